"""Commands on all the keys that a token may see: KEYS, SCAN, DBSIZE, FLUSHDB and FLUSHALL."""

import asyncio
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeVar

from app.errors import ForbiddenError
from app.ledger.push_state import PushState
from app.ledger.receipts import Reply
from app.ledger.transaction import Transaction
from app.ledger.writes import Action
from app.redis.commands.keys import drop_all, type_of
from app.redis.keyspace import Caller, WritableKeyspace
from app.redis.names import Pattern, key_of, start_of_names
from app.redis.replies import OK, ReplyError, Value
from app.redis.session import RedisSession
from app.redis.table import SYNTAX, at_least, integer, on_session
from app.sites import epochs
from app.storage.records import Listing
from app.tenants import charge
from app.tokens import ADMIN, READ
from sketchcore import TooLargeError
from sketchcore.core.work import stoppable
from sketchcore.factory import TTL_FIELD

T = TypeVar("T")

_PAGE = 1000
_BYTES_A_KEY = 100  # for the Python objects of a key and of its copy in the reply
_CURSORS_KEPT = 16_384
# Some clients hold a cursor in a double, so it has only the low 53 of an id's 64 bits.
_CURSOR_LIMIT, _ID_LIMIT = 2**53, 2**64
# The most bytes that one command may compare with its pattern. SCAN's take about a second.
_SCAN_WORK, _KEYS_WORK = 10**8, 10**9


async def _in_thread(session: RedisSession, work: Callable[[], T]) -> T:
    """The work is a read of no sketch, so it is stopped as any question is."""
    with session.admitted() as call:
        return await call.server.ledger.read_all((), lambda _: work())


def _expired_before(session: RedisSession) -> float:
    """Deadlines before this time have passed. At a site none has, since its host decides."""
    return -math.inf if session.caller.settings.upstream else session.caller.clock.now()


class _Search:
    """The sketches that may match a pattern, in the order of their names. Its methods block."""

    def __init__(
        self, session: RedisSession, pattern: bytes, type_name: bytes | None = None
    ) -> None:
        self.storage = session.gate.server.ledger.storage
        self.work = 0
        self._pattern, self._type_name = Pattern(pattern), type_name
        self._grant = session.caller.grant
        self._expired_before = _expired_before(session)

    def listings(self, first: str = "", page: int = _PAGE) -> Iterator[Listing]:
        try:
            prefix = self._grant.narrowed(start_of_names(self._pattern.start))
        except ForbiddenError:
            return
        # Storage lists the names after a given text, so this is a text just before `first`. No name
        # lies between the two, since names are ASCII below "~".
        after = first and f"{first[:-1]}{chr(ord(first[-1]) - 1)}~"
        while found := self.storage.listings(prefix, after, page):
            yield from stoppable(found)
            after = found[-1].name

    def key_if_wanted(self, listing: Listing) -> bytes | None:
        notes = listing.link.get("notes", {})
        deadline = None if TTL_FIELD in listing.spec else listing.expires_at
        if deadline is not None and deadline < self._expired_before:
            return None
        if self._type_name not in (None, type_of(listing.spec, notes).lower().encode()):
            return None
        key = bytes.fromhex(notes["key"]) if "key" in notes else key_of(listing.name)
        self.work += len(key) * self._pattern.work_per_byte
        return key if self._pattern.matches(key) else None


@on_session("KEYS", 2, [READ])
async def keys(session: RedisSession, pattern: bytes) -> Value:
    settings = session.caller.settings

    def find() -> Value:
        search, size = _Search(session, pattern), 0
        found: list[Value] = []
        for listing in search.listings():
            if (key := search.key_if_wanted(listing)) is not None:
                found.append(key)
                size += len(key)
                charge(_BYTES_A_KEY + 2 * len(key))
            if len(found) > settings.max_query_keys or size > settings.max_body_bytes:
                raise TooLargeError(
                    f"KEYS gives at most the server's max_query_keys, {settings.max_query_keys:,}, "
                    f"in its max_body_bytes, {settings.max_body_bytes:,}; use SCAN"
                )
            if search.work > _KEYS_WORK:
                raise TooLargeError(f"KEYS compares at most {_KEYS_WORK:,} bytes; use SCAN")
        return found

    return await _in_thread(session, find)


@on_session("SCAN", at_least(2), [READ])
async def scan(session: RedisSession, cursor: bytes, *options: bytes) -> Value:
    """A cursor is made from the id of the sketch that comes next, so any replica can go on from it.

    The server that gave it also keeps that sketch's name for a while, in case it is deleted.
    """
    if not (cursor.isdigit() and len(cursor) <= 20 and int(cursor) < _CURSOR_LIMIT):
        raise ReplyError("ERR invalid cursor")
    given = {word.upper(): value for word, value in zip(options[::2], options[1::2], strict=False)}
    count = min(integer(given.get(b"COUNT", b"10")), _PAGE)
    if len(options) % 2 or given.keys() - {b"MATCH", b"COUNT", b"TYPE"} or count < 1:
        raise ReplyError(SYNTAX)
    type_name = given[b"TYPE"].lower() if b"TYPE" in given else None
    cursors = session.port.scan_cursors
    remembered = cursors.get(int(cursor))

    def find() -> tuple[list[Value], Listing | None]:
        search, first = _Search(session, given.get(b"MATCH", b"*"), type_name), ""
        if int(cursor):
            ids = (f"{each:016x}" for each in range(int(cursor), _ID_LIMIT, _CURSOR_LIMIT))
            first = remembered or search.storage.name_with_id(*ids) or ""
            if not (first and first.startswith(session.caller.grant.prefix)):
                raise ReplyError("ERR invalid cursor: unknown or too old; scan again from 0")
        found: list[Value] = []
        for seen, listing in enumerate(search.listings(first, count + 1)):
            if seen == count or search.work > _SCAN_WORK:
                return found, listing
            if (key := search.key_if_wanted(listing)) is not None:
                found.append(key)
        return found, None

    found, following = await _in_thread(session, find)
    if following is None:
        return [b"0", found]
    next_cursor = int(following.id, 16) % _CURSOR_LIMIT
    cursors[next_cursor] = following.name
    cursors.move_to_end(next_cursor)
    if len(cursors) > _CURSORS_KEPT:
        cursors.popitem(last=False)
    return [b"%d" % next_cursor, found]


async def count_keys(session: RedisSession) -> tuple[int, int]:
    """How many keys the token may see, and how many of those will expire."""
    storage, prefix = session.gate.server.ledger.storage, session.caller.grant.prefix
    return await _in_thread(session, partial(storage.count_live, prefix, _expired_before(session)))


@on_session("DBSIZE", 1, [READ])
async def size(session: RedisSession) -> Value:
    return (await count_keys(session))[0]


@on_session("FLUSHDB", at_least(1), [ADMIN])
@on_session("FLUSHALL", at_least(1), [ADMIN])
async def flush(session: RedisSession, *options: bytes) -> Value:
    """ASYNC waits too, since every write is on disk before its reply."""
    if [each.upper() for each in options] not in ([], [b"SYNC"], [b"ASYNC"]):
        raise ReplyError(SYNTAX)
    caller, ledger = session.caller, session.gate.server.ledger
    is_site, after, page = bool(caller.settings.upstream), "", _PAGE
    with session.admitted():
        if is_site:
            await asyncio.to_thread(_require_all_droppable, _Search(session, b"*"))
        # It is logged first, since it may fail after it has dropped some.
        session.gate.audit.action(caller.tenant.name, "flushdb", f"prefix {caller.grant.prefix!r}")
        names_after = partial(ledger.storage.names, caller.grant.prefix)
        while names := await asyncio.to_thread(names_after, page, after):
            action = partial(_drop_page, caller, names)
            try:
                await ledger.write(Action(names, action, alone=True, loads=is_site))
                after = names[-1]
            except TooLargeError:  # these sketches do not fit in memory together
                if not (page := len(names) // 2):
                    raise
    return OK


def _require_all_droppable(search: _Search) -> None:
    for each in search.listings():
        shares = search.storage.shares(each.id)
        epochs.require_droppable(each.name, PushState.of(each.id, each.link), shares)


def _drop_page(caller: Caller, names: Sequence[str], transaction: Transaction) -> Reply:
    if caller.settings.upstream:  # a site must keep what its host has not yet received
        drop_all(WritableKeyspace(caller, transaction, is_alone=True), names)
    else:
        for listing in transaction.storage.latest(names)[0]:
            transaction.drop_unread(listing, tell_sites=True)
    return {}

"""EXPIRE, TTL and their relatives. They work in milliseconds, as Redis does."""

import math
from collections.abc import Sequence
from functools import partial

from app.ledger.named import NamedSketch
from app.redis.keyspace import Keyspace, WritableKeyspace
from app.redis.replies import ReplyError, Value, shown
from app.redis.table import at_least, integer, on_keys
from app.tokens import ADMIN, READ

_LATEST = 2**63 - 1
_MISSING, _NEVER = -2, -1


def _now(keyspace: Keyspace) -> int:
    return int(keyspace.clock.now() * 1000)


def _find(keyspace: Keyspace, key: bytes) -> NamedSketch | None:
    named = keyspace.find(key)
    if named and keyspace.settings.upstream:
        raise ReplyError(
            "ERR this server is a site, and its top host decides when a sketch expires; "
            "send the command there"
        )
    return named


def _deadline_of(named: NamedSketch) -> int | None:
    return None if named.expires_at is None else min(round(named.expires_at * 1000), _LATEST)


def _set_deadline(keyspace: WritableKeyspace, named: NamedSketch, deadline: int | None) -> None:
    if named.ttl:
        raise ReplyError(
            f"ERR the spec of {named.name!r} has ttl_seconds, so each write renews its expiry; "
            "create it without ttl_seconds to use EXPIRE and PERSIST"
        )
    keyspace.transaction.edit(named.name).set_expiry(deadline and deadline / 1000)


def _conditions(options: Sequence[bytes]) -> set[bytes]:
    for option in options:
        if option.upper() not in (b"NX", b"XX", b"GT", b"LT"):
            raise ReplyError(f"ERR Unsupported option {shown(option)}")
    given = {option.upper() for option in options}
    if b"NX" in given and len(given) > 1:
        raise ReplyError("ERR NX and XX, GT or LT options at the same time are not compatible")
    if given >= {b"GT", b"LT"}:
        raise ReplyError("ERR GT and LT options at the same time are not compatible")
    return given


def expire(
    verb: str,
    unit: int,
    from_now: bool,
    keyspace: WritableKeyspace,
    key: bytes,
    when: bytes,
    *more: bytes,
) -> Value:
    conditions, span, now = _conditions(more), integer(when) * unit, _now(keyspace)
    deadline = span + now * from_now
    if span < -_LATEST - 1 or deadline > _LATEST:
        raise ReplyError(f"ERR invalid expire time in '{verb.lower()}' command")
    if (named := _find(keyspace, key)) is None:
        return 0
    old = _deadline_of(named) or math.inf
    holds = {
        b"NX": old == math.inf,
        b"XX": old < math.inf,
        b"GT": deadline > old,
        b"LT": deadline < old,
    }
    if not all(holds[each] for each in conditions):
        return 0
    if deadline <= now:
        keyspace.drop(named.name)
    else:
        _set_deadline(keyspace, named, deadline)
    return 1


def time_to_live(unit: int, from_now: bool, keyspace: Keyspace, key: bytes) -> Value:
    if (named := _find(keyspace, key)) is None:
        return _MISSING
    if (deadline := _deadline_of(named)) is None:
        return _NEVER
    return (max(deadline - _now(keyspace) * from_now, 0) + unit // 2) // unit


for _setter, _getter, _unit, _from_now in [
    ("EXPIRE", "TTL", 1000, True),
    ("PEXPIRE", "PTTL", 1, True),
    ("EXPIREAT", "EXPIRETIME", 1000, False),
    ("PEXPIREAT", "PEXPIRETIME", 1, False),
]:
    _expire = partial(expire, _setter, _unit, _from_now)
    on_keys(_setter, at_least(3), [ADMIN], is_light=True)(_expire)
    on_keys(_getter, 2, [READ], is_light=True)(partial(time_to_live, _unit, _from_now))


@on_keys("PERSIST", 2, [ADMIN], is_light=True)
def persist(keyspace: WritableKeyspace, key: bytes) -> Value:
    named = _find(keyspace, key)
    if named is None or named.expires_at is None:
        return 0
    _set_deadline(keyspace, named, None)
    return 1

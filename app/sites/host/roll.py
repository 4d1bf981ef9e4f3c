"""Lists a host's sites across all its sketches, and retires one from all of them."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import suppress

from app.errors import DamagedError, NotFoundError
from app.ledger.ledger import Ledger
from app.ledger.long_reads import LongRead
from app.ledger.receipts import IdempotencyKey, Reply
from app.ledger.transaction import Transaction
from app.ledger.writes import Action
from app.sites.host.pushes import retire_from
from app.storage.records import Change, FedSketch
from app.tenants import REQUESTER
from sketchcore import TooLargeError
from sketchcore.core.work import watched_by

_PAGE = 1024
# One commit retires a site from this many sketches, or from those whose shares have this size.
_NAMES_A_COMMIT = 128
_BYTES_A_COMMIT = 2**22


class Roll:
    """Each `prefix` is that of the caller's token."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._storage = ledger, ledger.storage

    async def page(self, prefix: str, after: str, limit: int) -> Reply:
        """It is stopped as a question is, since a prefix may have a million names."""
        read = LongRead((), REQUESTER.get(), self._ledger.committer.resources.settings)

        def watch(_: int) -> None:
            if reason := read.reason_to_stop():
                raise reason

        with watched_by(watch):
            found = await asyncio.to_thread(self._storage.sites, prefix, after, limit + 1)
        return {
            "sites": [each._asdict() for each in found[:limit]],
            "next": found[limit - 1].site if len(found) > limit else None,
        }

    async def retire(self, site: str, prefix: str, idempotency_key: IdempotencyKey | None) -> Reply:
        """It takes many commits. If it is cut short, a repeat does what is left."""
        place = [f"site/{site}/{prefix}"]  # The receipt is kept under a name that no sketch has.
        if idempotency_key:
            with suppress(NotFoundError):
                return await self._ledger.write(Action(place, _has_no_receipt, idempotency_key))
        retired, after, damaged = 0, "", list[DamagedError]()
        while page := await asyncio.to_thread(self._storage.fed_by, site, prefix, after, _PAGE):
            for names in _in_commits(page):
                retired += await self._retire_from(names, site, damaged)
            after = page[-1].id
        if damaged:
            raise DamagedError(f"site {site!r} is retired from the others, but {damaged[0]}")
        # A token with a prefix may not end the contact of a site that it cannot see.
        if retired or not prefix:
            await self._forget_contact(site)
        reply = {"sketches": retired}
        return await self._ledger.write(Action(place, lambda _: reply, idempotency_key))

    async def _retire_from(
        self, names: Sequence[str], site: str, damaged: list[DamagedError]
    ) -> int:
        """Returns from how many. The first damaged sketch's error is put in `damaged`."""

        def action(transaction: Transaction) -> Reply:
            edits = [transaction.edit(name) for name in names]
            fed = [edit for edit in edits if edit.named and edit.named.has_site(site)]
            for edit in fed:
                retire_from(edit, site)
            return {"sketches": len(fed)}

        try:
            return int((await self._ledger.write(Action(names, action, alone=True)))["sketches"])
        except (DamagedError, TooLargeError) as error:
            if len(names) > 1:
                return sum([await self._retire_from([name], site, damaged) for name in names])
            if isinstance(error, TooLargeError):
                raise
            damaged[:] = damaged or [error]
            return 0

    async def _forget_contact(self, site: str) -> None:
        """Free the site's place among max_sites, unless it still has a share in some sketch."""
        is_fed = await asyncio.to_thread(self._storage.fed_by, site, "", "", 1)
        if not is_fed:
            await self._ledger.commit(Change(removed_contacts=[site]))
            self._ledger.contacts.pop(site, None)


def _has_no_receipt(transaction: Transaction) -> Reply:
    raise NotFoundError("it has not been done")


def _in_commits(sketches: Sequence[FedSketch]) -> Iterator[list[str]]:
    names, size = dict[str, None](), 0
    for each in sketches:
        names[each.name] = None
        size += _BYTES_A_COMMIT if each.share_bytes is None else each.share_bytes
        if len(names) == _NAMES_A_COMMIT or size >= _BYTES_A_COMMIT:
            yield list(names)
            names, size = {}, 0
    if names:
        yield list(names)

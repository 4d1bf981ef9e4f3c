"""Drops the sketches whose time has run out.

A deadline, as Redis's EXPIRE sets, simply passes. A time to live runs out only if nobody has
written for that long, and a silence proves nothing while writers cannot reach this server. So such
a sketch gets a grace period after the server has been down, and waits for the sites that may still
have counts to push.
"""

import asyncio
import math
import time
from collections.abc import Sequence
from functools import partial

from app.errors import ServiceError
from app.ledger.ledger import Ledger
from app.ledger.receipts import Reply
from app.ledger.transaction import Transaction
from app.ledger.writes import Action
from app.storage.records import Listing
from sketchcore.factory import TTL_FIELD

_PASS_SECONDS = 1
_LONGEST_PASS_SECONDS = 60
_EXPIRED_AT_ONCE = 1000
_NOTICED_PAUSE_SECONDS = 5
_LONGEST_GRACE_SECONDS = 3600  # for writers to come back after the server has
_LONGEST_SILENCE_SECONDS = 86_400  # after this, a silent site is taken to be gone for good


class Expiry:
    def __init__(self, ledger: Ledger, most_sketches: int) -> None:
        self._ledger = ledger
        self._most_sketches = most_sketches
        self._now = ledger.clock.last_ran_at
        self._resumed_at, self._grace = -math.inf, 0.0  # of the latest pause
        self._latest_contacts: dict[str, float] = {}
        self._earlier_contacts: dict[str, float] = {}
        self._pushed_until: dict[str, float] = {}  # a site has pushed what it counted before this

    async def run(self) -> None:
        self._note_pause(expected_seconds=-math.inf)
        while True:
            began = time.monotonic()
            self._note_contacts()
            try:
                await self._drop_expired()
            except ServiceError:  # writers are being refused too, so their silence proves nothing
                self._begin_grace(self._grace + _PASS_SECONDS)
            # Very many sketches can be waiting for a site, and each pass looks at them all.
            took = min(time.monotonic() - began, _LONGEST_PASS_SECONDS)
            await asyncio.sleep(_PASS_SECONDS + took)
            self._note_pause(_PASS_SECONDS + 2 * took)

    def _note_pause(self, expected_seconds: float) -> None:
        """Begin a grace period if the server was down or asleep, or if its clock has jumped."""
        before, self._now = self._now, self._ledger.clock.now()
        if self._now - before > expected_seconds + _NOTICED_PAUSE_SECONDS:
            self._begin_grace(self._now - before)

    def _begin_grace(self, seconds: float) -> None:
        self._resumed_at, self._grace = self._now, min(seconds, _LONGEST_GRACE_SECONDS)

    def _note_contacts(self) -> None:
        """Note how far each site has pushed.

        A site pushes just after it checks in, so only its next check-in shows that it has done so.
        """
        contacts, earlier = dict(self._ledger.contacts), self._earlier_contacts
        self._pushed_until = {site: earlier.get(site, -math.inf) for site in contacts}
        for site, at in self._latest_contacts.items():
            if contacts.get(site, at) != at:
                earlier[site] = at
        self._latest_contacts = contacts

    async def _drop_expired(self) -> None:
        storage = self._ledger.storage
        names = await asyncio.to_thread(storage.expired, self._now, self._most_sketches)
        for start in range(0, len(names), _EXPIRED_AT_ONCE):
            due = await asyncio.to_thread(self._due, names[start : start + _EXPIRED_AT_ONCE])
            if chosen := [listing.name for listing in due]:
                drop = partial(self._drop, chosen)
                await self._ledger.write(Action(chosen, drop, alone=True, loads=False))

    def _drop(self, names: Sequence[str], transaction: Transaction) -> Reply:
        for listing in self._due(names):  # checked again, since a write may have renewed one
            transaction.drop_unread(listing, tell_sites=True)
        return {}

    def _due(self, names: Sequence[str]) -> list[Listing]:
        return list(filter(self._is_due, self._ledger.storage.latest(names)[0]))

    def _is_due(self, listing: Listing) -> bool:
        if listing.expires_at is None or listing.expires_at >= self._now:
            return False
        if (ttl := listing.spec.get(TTL_FIELD)) is None:
            return True
        has_had_grace = self._now >= self._resumed_at + min(ttl, self._grace)
        return has_had_grace and not self._awaits_a_site(listing, listing.expires_at)

    def _awaits_a_site(self, listing: Listing, expires_at: float) -> bool:
        """Whether a site that knows the sketch may hold counts that would have renewed it."""
        silent = {site for site, until in self._pushed_until.items() if until < expires_at}
        if not silent or self._now > max(expires_at, self._resumed_at) + _LONGEST_SILENCE_SECONDS:
            return False
        if any(self._latest_contacts[site] >= listing.created_at for site in silent):
            return True
        # A region's contact is that of its stalest site, so it can predate a sketch that it feeds.
        shares = self._ledger.storage.shares(listing.id)
        return any(share.site in silent and share.state == "counted" for share in shares)

"""Drops the sketches whose time to live has run out."""

import asyncio
import time
from collections.abc import Sequence
from functools import partial

from app.ledger.ledger import Ledger
from app.ledger.receipts import Reply
from app.ledger.transaction import Transaction
from app.ledger.writes import Action

_EXPIRED_AT_ONCE = 1000


async def expire(ledger: Ledger) -> None:
    def action(names: Sequence[str], transaction: Transaction) -> Reply:
        for listing in transaction.storage.latest(names)[0]:
            if listing.expires_at and listing.expires_at < time.time():
                transaction.drop_unread(listing, tell_sites=True)
        return {}

    while names := await asyncio.to_thread(ledger.storage.expired, time.time(), _EXPIRED_AT_ONCE):
        await ledger.write(Action(names, partial(action, names), alone=True, loads=False))

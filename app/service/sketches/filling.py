"""Notices that a window is no longer near its limit on groups, as its full buckets expire.

A write keeps a sketch's `filling` up to date, but time may pass without one.
"""

import asyncio
import time
from contextlib import suppress

from app.errors import ServiceError
from app.ledger.edit import Edit
from app.ledger.ledger import Ledger
from app.ledger.receipts import Reply
from app.storage.records import Listing
from sketchcore.windows.spec import to_window

_PASS_SECONDS = 5.0


async def follow_filling(ledger: Ledger) -> None:
    checked: dict[str, int] = {}  # for each sketch, the bucket that was newest at its last check
    while True:
        await asyncio.sleep(_PASS_SECONDS)
        with suppress(ServiceError):
            listings = await asyncio.to_thread(ledger.storage.filling)
            # A check loads the sketch, so it waits until another bucket may have expired.
            newest = {each.name: _newest(each) for each in listings if "window" in each.spec}
            checked = {name: at for name, at in checked.items() if newest.get(name) == at}
            for name in newest.keys() - checked.keys():
                with suppress(ServiceError):
                    await ledger.edit(name, _check, alone=True)
                    checked[name] = newest[name]


def _newest(listing: Listing) -> int:
    """In the coarsest tier, whose buckets are the fullest and the last to expire."""
    return to_window(listing.spec["window"]).tiers[-1].steps.bucket_of(time.time())


def _check(edit: Edit) -> Reply:
    edit.check_filling()
    return {}

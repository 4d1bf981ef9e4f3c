"""Listing a stream's positions, and an operator's changes to them. Events move them otherwise."""

import asyncio
from collections.abc import Callable

from app.errors import NotFoundError
from app.ledger import streams
from app.ledger.ledger import Ledger
from app.ledger.positions import Positions
from app.ledger.receipts import IdempotencyKey, Reply
from app.ledger.streams import Stream
from app.ledger.transaction import Transaction
from app.service.streams.definitions import PreparedWrite, existing, write_to_stream
from app.tenants import charge
from sketchcore.streams.positions import checked_place, checked_source

_BYTES_A_POSITION = 300  # about, beside its text, in the rows and dicts that a listing makes


class StreamPositions:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger

    async def list(self, name: str) -> Reply:
        storage = self._ledger.storage

        def read() -> Reply:
            existing(name, streams.find(storage, name))
            listing = Positions(storage, name).listing()
            places = listing["positions"].items()
            charge(sum(_BYTES_A_POSITION + 2 * len(source + place) for source, place in places))
            return listing

        return await asyncio.to_thread(read)

    async def move(
        self, name: str, source: str, place: str, idempotency_key: IdempotencyKey | None
    ) -> None:
        source, place = checked_source(source), checked_place(place)

        def change(positions: Positions) -> None:
            positions.require_room(1 - len(positions.places([source])))
            positions.put(source, place)

        await self._write(name, change, idempotency_key)

    async def forget(self, name: str, source: str, idempotency_key: IdempotencyKey | None) -> None:
        checked_source(source)

        def change(positions: Positions) -> None:
            if not positions.places([source]):
                raise NotFoundError(f"the stream {name!r} has no position for {source!r}")
            positions.forget([source])

        await self._write(name, change, idempotency_key)

    async def _write(
        self, name: str, change: Callable[[Positions], None], idempotency_key: IdempotencyKey | None
    ) -> None:
        def apply(transaction: Transaction) -> Reply:
            change(Positions(transaction.storage, name, transaction.change))
            return {}

        def prepare(found: Stream | None) -> PreparedWrite:
            existing(name, found)
            return PreparedWrite([], apply, alone=True)

        await write_to_stream(self._ledger, name, prepare, idempotency_key)

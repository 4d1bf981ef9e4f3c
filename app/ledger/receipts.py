"""Idempotency keys: a write that carries one is made once, and a repeat gets the first reply."""

import json
import time
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import orjson

from app.errors import KeyReusedError
from app.ledger.clock import Clock
from app.storage.records import Change, Receipt

Reply = dict[str, Any]

RECEIPT_SECONDS = 24 * 3600


class IdempotencyKey(NamedTuple):
    """An idempotency key, and a digest of the request that carried it."""

    key: str
    digest: bytes
    # The header itself, if it was quoted. Earlier releases stored a receipt under that spelling.
    as_sent: str | None = None

    def spellings(self) -> tuple[str, ...]:
        return (self.key,) if self.as_sent is None else (self.key, self.as_sent)


class Receipts:
    """The receipts that one commit's writes may repeat, and those that it adds."""

    def __init__(self, stored: Iterable[Receipt], change: Change, clock: Clock) -> None:
        self._change = change
        self._expires_at = time.time() + RECEIPT_SECONDS
        self._known = {(r.name, r.key): r for r in stored if r.expires_at >= clock.now()}

    def first_reply(self, name: str, idempotency_key: IdempotencyKey) -> Reply | None:
        """The reply that this key has already had, or None if the key is fresh."""
        key, digest, as_sent = idempotency_key
        receipt = self._known.get((name, as_sent or key)) or self._known.get((name, key))
        if receipt is None:
            return None
        if receipt.digest != digest:
            raise KeyReusedError(
                "this Idempotency-Key was used for a different request; give each request its own"
            )
        reply: Reply = json.loads(receipt.reply)
        return reply

    def are_fresh(self, name: str, keys: Sequence[IdempotencyKey]) -> bool:
        """Whether the keys all differ, and none of them has a receipt."""
        if len({each.key for each in keys}) < len(keys):
            return False
        known = self._known
        return not (
            known and any((name, key) in known for each in keys for key in each.spellings())
        )

    def add(self, name: str, idempotency_key: IdempotencyKey, reply: Reply) -> None:
        try:
            # orjson's result keeps a buffer of some kilobytes, so the receipt holds a copy.
            encoded = memoryview(orjson.dumps(reply)).tobytes()
        except TypeError:  # orjson takes no integer beyond 64 bits, and no lone surrogate
            encoded = json.dumps(reply, separators=(",", ":")).encode()
        key, digest, _ = idempotency_key
        self._known[name, key] = receipt = Receipt(name, key, digest, encoded, self._expires_at)
        self._change.receipts.append(receipt)

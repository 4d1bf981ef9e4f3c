"""Idempotency keys: a write that carries one is made once, and a repeat gets the first reply."""

import json
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from app.errors import KeyReusedError
from app.ledger.clock import Clock
from app.storage.interface import Storage
from app.storage.records import Change, Receipt

Reply = dict[str, Any]

RECEIPT_SECONDS = 24 * 3600


class IdempotencyKey(NamedTuple):
    """An idempotency key, and a digest of the request that carried it."""

    key: str
    digest: bytes
    as_sent: str | None = None  # if it was quoted. Older releases stored it so.

    def spellings(self) -> list[str]:
        return [self.key] if self.as_sent is None else [self.key, self.as_sent]


class Receipts:
    """Those that a commit's writes may repeat, and those that it adds."""

    def __init__(
        self,
        storage: Storage,
        change: Change,
        wanted: Sequence[tuple[str, IdempotencyKey]],
        clock: Clock,
    ) -> None:
        self._change = change
        self._now = time.time()
        keys = [(name, key) for name, each in wanted for key in each.spellings()]
        found = storage.receipts(keys) if keys else []
        self._known = {(r.name, r.key): r for r in found if r.expires_at >= clock.now()}

    def first_reply(self, name: str, idempotency_key: IdempotencyKey) -> Reply | None:
        key, _, as_sent = idempotency_key
        receipt = self._known.get((name, as_sent or key)) or self._known.get((name, key))
        if receipt is None:
            return None
        if receipt.digest != idempotency_key.digest:
            raise KeyReusedError(
                "this Idempotency-Key was used for a different request; give each request its own"
            )
        reply: Reply = json.loads(receipt.reply)
        return reply

    def add(self, name: str, idempotency_key: IdempotencyKey, reply: Reply) -> None:
        encoded = json.dumps(reply, separators=(",", ":")).encode()
        receipt = Receipt(
            name, idempotency_key.key, idempotency_key.digest, encoded, self._now + RECEIPT_SECONDS
        )
        self._known[name, idempotency_key.key] = receipt
        self._change.receipts.append(receipt)

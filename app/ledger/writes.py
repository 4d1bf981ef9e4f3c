"""Writes that wait in a name's queue, and how a group of them is applied, each at most once."""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from app.errors import DamagedError, KeyReusedError, OverloadedError, ServiceError, StorageError
from app.ledger.edit import Edit
from app.storage.interface import Storage
from app.storage.records import Receipt
from sketchcore import SketchError

Reply = dict[str, Any]
Action = Callable[[Edit], Reply]
Outcome = Reply | Exception
Done = Callable[[Outcome], None]  # called on the event loop, and never raises

RECEIPT_SECONDS = 24 * 3600


class RequestKey(NamedTuple):
    """An idempotency key, and a digest of the request that carried it."""

    key: str
    digest: bytes


@dataclass(slots=True)
class Write:
    action: Action
    keys: int | None  # None for a write that needs a commit to itself
    request_key: RequestKey | None
    done: Done
    despite_damage: bool = False


def apply_group(edit: Edit, group: list[Write]) -> list[Outcome]:
    outcomes: list[Outcome] = []
    for write in group:
        applied = len(edit.operations)
        try:
            outcomes.append(_apply_once(edit, write))
        except (SketchError, ServiceError) as refusal:
            # A write that failed part way takes its whole edit with it.
            is_half_made = len(edit.operations) > applied or (
                write.keys is None and not edit.change.is_empty()
            )
            if isinstance(refusal, StorageError | DamagedError):
                raise
            if is_half_made and len(group) > 1:
                raise OverloadedError("a write that shared this commit failed; retry") from None
            if is_half_made:
                raise
            outcomes.append(refusal.with_traceback(None))  # or a cycle would keep every batch
    edit.finish()
    return outcomes


def _apply_once(edit: Edit, write: Write) -> Reply:
    request_key = write.request_key
    if request_key is None:
        return write.action(edit)
    pending = next((r for r in edit.change.receipts if r.key == request_key.key), None)
    first = _reply_of(pending, request_key) or first_reply(edit.storage, edit.name, request_key)
    if first is not None:
        return first
    reply = write.action(edit)
    expires_at = time.time() + RECEIPT_SECONDS
    edit.change.receipts.append(
        Receipt(edit.name, *request_key, json.dumps(reply).encode(), expires_at)
    )
    return reply


def first_reply(storage: Storage, name: str, request_key: RequestKey) -> Reply | None:
    """The reply to a request that has been made before."""
    return _reply_of(storage.receipt(name, request_key.key), request_key)


def _reply_of(receipt: Receipt | None, request_key: RequestKey) -> Reply | None:
    if receipt is None or receipt.expires_at < time.time():
        return None
    if receipt.digest != request_key.digest:
        raise KeyReusedError(
            "this Idempotency-Key was used for a different request; give each request its own"
        )
    reply: Reply = json.loads(receipt.reply)
    return reply


def first_group(writes: list[Write]) -> list[Write]:
    """The writes at the head of a queue that may share a commit."""
    for position, write in enumerate(writes):
        if write.keys is None:
            return writes[: position or 1]
    return writes[:]


def keys_in(group: list[Write]) -> int | None:
    return None if group[0].keys is None else sum([write.keys or 0 for write in group])

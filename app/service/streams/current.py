"""Prepares a write from a stream's definition, and does so again if that changes meanwhile."""

import asyncio
from collections.abc import Callable, Sequence
from typing import NamedTuple

from app.errors import ConflictError, NotFoundError, OverloadedError, ServiceError
from app.ledger import streams
from app.ledger.ledger import Ledger
from app.ledger.receipts import IdempotencyKey, Reply
from app.ledger.streams import Stream
from app.ledger.transaction import Transaction
from app.ledger.writes import Action
from sketchcore import SketchError

_TRIES = 5


class PrepareAgainError(ConflictError):
    """The write was not applied, and no caller is told of that."""


class FullViewError(ConflictError):
    """A view's sketch has refused its rows. The caller is told of the `refusal`, if at all."""

    def __init__(self, view: str, refusal: SketchError) -> None:
        refusal.args = (f"the view {view!r}: {refusal}",)
        self.refusal = refusal.with_traceback(None)


class Plan(NamedTuple):
    """A write to a stream. `names` are the others that it touches; the rest is as in a `Write`."""

    names: Sequence[str]
    apply: Callable[[Transaction], Reply]
    size: int = 0
    alone: bool = False
    memory: int = 0  # the bytes that it holds while it waits


def existing(name: str, stream: Stream | None) -> Stream:
    if stream is None:
        raise NotFoundError(f"there is no stream named {name!r}; create it with PUT")
    return stream


async def write(
    ledger: Ledger,
    name: str,
    plan: Callable[[Stream | None], Plan],
    idempotency_key: IdempotencyKey | None,
    charge: Callable[[int], None] = lambda size: None,
) -> Reply:
    """`plan` runs in a thread. `charge` is told the memory of what it made."""
    for _ in range(_TRIES):
        action, memory = await asyncio.to_thread(_action, ledger, name, plan, idempotency_key)
        charge(memory)
        try:
            return await ledger.write(action)
        except PrepareAgainError:
            continue
    raise OverloadedError(f"the stream {name!r} keeps changing; retry shortly")


def _action(
    ledger: Ledger,
    name: str,
    plan: Callable[[Stream | None], Plan],
    idempotency_key: IdempotencyKey | None,
) -> tuple[Action, int]:
    stream = streams.find(ledger.storage, name)
    try:
        planned = plan(stream)
    except (SketchError, ServiceError) as error:
        if idempotency_key is None:
            raise
        planned = _refusal(error)  # unless it is a repeat, which must get its first reply

    def apply(transaction: Transaction) -> Reply:
        if ledger.streams.read(name) != stream:
            raise PrepareAgainError
        return planned.apply(transaction)

    names = [streams.place_of(name), *planned.names]
    return Action(
        names, apply, idempotency_key, size=planned.size, alone=planned.alone
    ), planned.memory


def _refusal(error: Exception) -> Plan:
    def refuse(transaction: Transaction) -> Reply:
        raise error

    return Plan([], refuse)

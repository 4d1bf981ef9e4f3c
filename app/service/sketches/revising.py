"""Revisions of a sketch: erasing some of its counts, or changing its spec and keeping them."""

import asyncio
from collections.abc import Mapping
from typing import Any

from app.errors import ConflictError
from app.ledger import streams
from app.ledger.ledger import Ledger
from app.ledger.receipts import IdempotencyKey, Reply
from app.ledger.transaction import Transaction
from app.ledger.writes import Action
from app.service.sketches import answers, limits
from app.service.sketches.subset import Subset
from app.settings import Settings
from app.sites.revisions import names_to_revise, revise
from sketchcore import SpecError
from sketchcore.factory import TTL_FIELD, resolve, time_to_live
from sketchcore.revisions import Erasure, Reshape, Revision
from sketchcore.revisions.stale import PATCHED_FIELDS

MAY_REMAIN = (
    "rows of the erased groups may remain in the overflow group, where they have no labels; "
    "to remove those too, erase the span with no where, or reset the whole"
)


class Revising:
    def __init__(self, ledger: Ledger, settings: Settings) -> None:
        self._ledger = ledger
        self._settings = settings

    async def erase(
        self, name: str, subset: Subset, idempotency_key: IdempotencyKey | None
    ) -> Reply:
        def action(transaction: Transaction) -> Reply:
            may_remain = erase(transaction, name, subset)
            description = answers.describe(transaction.edit(name).existing())
            return description | ({"warning": MAY_REMAIN} if may_remain else {})

        names = await asyncio.to_thread(names_to_revise, self._ledger.storage, name)
        reply = await self._ledger.write(Action(names, action, idempotency_key, alone=True))
        await finish_erasing(self._ledger)
        return reply

    async def patch(
        self, name: str, changes: Mapping[str, Any], idempotency_key: IdempotencyKey | None
    ) -> Reply:
        stream_name, _, view = name.rpartition(":")

        def action(transaction: Transaction) -> Reply:
            named = transaction.edit(name).existing()
            stream = self._ledger.streams.read(stream_name)
            if stream and view in stream.spec.views and stream.spec.views[view].spec == named.spec:
                raise ConflictError(
                    f"{name!r} is a view of the stream {stream_name!r}, whose definition must "
                    f"change with it; PATCH /v1/streams/{stream_name}/views/{view}"
                )
            patch(transaction, name, changes, self._settings)
            return answers.describe(transaction.edit(name).existing())

        names = await asyncio.to_thread(names_to_revise, self._ledger.storage, name)
        names.append(streams.place_of(stream_name))
        return await self._ledger.write(Action(names, action, idempotency_key, alone=True))


def erase(transaction: Transaction, name: str, subset: Subset) -> bool:
    """Returns whether rows of the erased groups may remain in an overflow group."""
    transaction.storage.expect_long_work()
    sketch = transaction.edit(name).existing().view()
    erasure = Erasure.checked(sketch, subset.where, subset.start, subset.end)
    may_remain = erasure.may_remain_in(sketch)
    _revise(transaction, name, erasure)
    return may_remain


def _revise(transaction: Transaction, name: str, revision: Revision) -> None:
    revise(transaction, name, revision)
    transaction.edit(name).check_filling()


async def finish_erasing(ledger: Ledger) -> None:
    """A repeat is answered from its receipt, though the first try may have left traces on disk."""
    await asyncio.wrap_future(ledger.storage.scrubbed())


def patch(
    transaction: Transaction, name: str, changes: Mapping[str, Any], settings: Settings
) -> dict[str, Any]:
    """Returns the new spec, resolved."""
    if (stray := changes.keys() - PATCHED_FIELDS) or not changes:
        problem = f"{min(stray)!r:.60} cannot change" if stray else "nothing is to change"
        raise SpecError(f"{problem}; PATCH takes any of {', '.join(PATCHED_FIELDS)}")
    edit = transaction.edit(name)
    named = edit.existing()
    if settings.upstream and named.push_state.aside is None:
        raise ConflictError(f"a site follows its host's spec, so PATCH {name!r} at the top host")
    ttl = time_to_live(changes) if TTL_FIELD in changes else named.ttl
    if of_shape := {field: value for field, value in changes.items() if field != TTL_FIELD}:
        transaction.storage.expect_long_work()
        reshape = Reshape.checked(named.view(), of_shape)
        if reshape.after != reshape.before:
            limits.require_small_spec(resolve(reshape.after), settings)
            _revise(transaction, name, reshape)
    named = transaction.edit(name).existing()
    if ttl != named.ttl:
        transaction.edit(name).set_spec(named.own.spec | ({TTL_FIELD: ttl} if ttl else {}))
    return named.spec

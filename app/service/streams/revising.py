"""Revisions of a stream: a reset or an erasure in all its views at once, and a change to one."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from app.errors import ConflictError
from app.ledger.ledger import Ledger
from app.ledger.receipts import IdempotencyKey, Reply
from app.ledger.streams import ALL_STREAMS, Stream
from app.ledger.transaction import Transaction
from app.service.sketches.changes import reset_sketch
from app.service.sketches.revising import MAY_REMAIN, erase, finish_erasing, patch
from app.service.sketches.subset import WHOLE, Subset
from app.service.streams.definitions import (
    PreparedWrite,
    describe,
    existing,
    existing_view,
    resolved,
    view_sketch,
    write_to_stream,
)
from app.settings import Settings
from app.sites.revisions import names_to_revise
from sketchcore import InputError, SketchError
from sketchcore.conditions import label_conditions
from sketchcore.streams.definition import View, sketch_name


class StreamRevising:
    def __init__(self, ledger: Ledger, settings: Settings) -> None:
        self._ledger = ledger
        self._settings = settings

    async def reset(
        self,
        name: str,
        subset: Subset,
        views: Sequence[str],
        idempotency_key: IdempotencyKey | None,
    ) -> Reply:
        """Erases the subset from those views, or else from all that can tell it from the rest."""

        def prepare(found: Stream | None) -> PreparedWrite:
            stream = existing(name, found)
            chosen = {view: existing_view(stream, view) for view in views} or stream.spec.views
            left_out = {v: why for v, each in chosen.items() if (why := _lack_of(each, subset))}
            if left_out and (views or len(left_out) == len(chosen)):
                lacks = "; ".join(f"the view {view!r} {why}" for view, why in left_out.items())
                raise InputError(f"nothing was erased, since {lacks}")
            taken = [view for view in chosen if view not in left_out]

            def apply(transaction: Transaction) -> Reply:
                warnings = [_untouched(left_out)] if left_out else []
                if full := [v for v in taken if self._reset_view(transaction, stream, v, subset)]:
                    warnings.append(f"in {', '.join(full)}, {MAY_REMAIN}")
                reply = {"reset": taken, "left_out": left_out}
                return reply | ({"warning": "; also, ".join(warnings)} if warnings else {})

            return PreparedWrite(self._names_of(stream, taken), apply, alone=True)

        reply = await write_to_stream(self._ledger, name, prepare, idempotency_key)
        if subset != WHOLE:
            await finish_erasing(self._ledger)
        return reply

    def _reset_view(
        self, transaction: Transaction, stream: Stream, view: str, subset: Subset
    ) -> bool:
        """Returns whether rows of the erased groups may remain in an overflow group."""
        with _naming(view):
            edit = view_sketch(transaction, stream, view, self._settings)
            if subset != WHOLE:
                return erase(transaction, edit.name, subset)
            reset_sketch(edit, self._settings.upstream is not None)
            return False

    async def patch_view(
        self,
        name: str,
        view: str,
        changes: Mapping[str, Any],
        idempotency_key: IdempotencyKey | None,
    ) -> Reply:
        """The view's sketch and the stream's definition change in one commit."""

        def prepare(found: Stream | None) -> PreparedWrite:
            stream = existing(name, found)
            existing_view(stream, view)

            def apply(transaction: Transaction) -> Reply:
                edit = view_sketch(transaction, stream, view, self._settings)
                definition = stream.spec.as_dict()
                spec = patch(transaction, edit.name, changes, self._settings)
                definition["views"][view]["spec"] = spec
                after = stream._replace(spec=resolved(name, definition, self._settings))
                if after != stream:
                    self._ledger.streams.put(transaction.change, after)
                return describe(after)

            return PreparedWrite([ALL_STREAMS, *self._names_of(stream, [view])], apply, alone=True)

        return await write_to_stream(self._ledger, name, prepare, idempotency_key)

    def _names_of(self, stream: Stream, views: Sequence[str]) -> list[str]:
        storage, sketches = self._ledger.storage, [sketch_name(stream.name, v) for v in views]
        return [name for sketch in sketches for name in names_to_revise(storage, sketch)]


def _lack_of(view: View, subset: Subset) -> str | None:
    """Why the view cannot tell the subset's rows from its others, if it cannot."""
    for each in label_conditions(subset.where, view.labels):
        if each.name not in view.labels:
            return f"has no label {each.name!r:.80}"
    return "has no window" if subset.names_a_span and not view.spec.get("window") else None


def _untouched(views: Mapping[str, str]) -> str:
    return (
        "these views still count the rows, which they cannot tell from others: "
        f"{', '.join(views)}; only a whole reset removes the rows from them"
    )


@contextmanager
def _naming(view: str) -> Iterator[None]:
    try:
        yield
    except (SketchError, ConflictError) as refusal:
        refusal.args = (f"the view {view!r}: {refusal}",)
        raise

"""Whole streams: creating, listing and dropping them, and adding or dropping their views."""

import asyncio
import re
import time
from functools import partial
from typing import Any

from app.errors import ConflictError, NotFoundError
from app.ledger import streams
from app.ledger.edit import Edit
from app.ledger.ledger import Ledger
from app.ledger.named import NamedSketch
from app.ledger.receipts import IdempotencyKey, Reply
from app.ledger.streams import ALL_STREAMS, Stream
from app.ledger.transaction import Transaction
from app.readers.cells.times import check_time_options
from app.readers.formats.paths import whole
from app.readers.options import FileError
from app.service.sketches.changes import drop_sketch, require_existing_spec
from app.service.sketches.preconditions import require_existence
from app.service.sketches.specs import recipe_of
from app.service.streams import current
from app.service.streams.bodies import in_a_streams_words
from app.service.streams.current import Plan, existing
from app.settings import NAME_PATTERN, Settings
from app.sites.streams import ask_host_again
from sketchcore import IncompatibleError, SketchError, SpecError, TooLargeError
from sketchcore.streams.definition import StreamSpec, View, sketch_name


def describe(stream: Stream) -> Reply:
    return {"name": stream.name, **stream.spec.as_dict(), "created_at": stream.created_at}


def view_sketch(transaction: Transaction, stream: Stream, view: str, settings: Settings) -> Edit:
    """Created if it is missing, so a view whose sketch was dropped starts again."""
    name, spec = sketch_name(stream.name, view), stream.spec.views[view].spec
    edit = transaction.edit(name)
    if edit.named is None:
        recipe = recipe_of(spec, settings)
        transaction.create(name, recipe.empty(), recipe.spec)
    elif edit.named.spec != spec:
        require_existing_spec(edit.named, spec)
    return edit


class Streams:
    def __init__(self, ledger: Ledger, settings: Settings) -> None:
        self._ledger = ledger
        self._settings = settings
        self._is_site = settings.upstream is not None

    async def find(self, name: str) -> Stream:
        return existing(name, await asyncio.to_thread(streams.find, self._ledger.storage, name))

    async def list(self, prefix: str, after: str, limit: int) -> Reply:
        storage = self._ledger.storage
        found = await asyncio.to_thread(streams.listed, storage, prefix, after, limit + 1)
        return {
            "streams": [describe(each) for each in found[:limit]],
            "next": found[limit - 1].name if len(found) > limit else None,
        }

    async def create(
        self,
        name: str,
        definition: dict[str, Any],
        idempotency_key: IdempotencyKey | None = None,
        must_exist: bool | None = None,
        *,
        site: str | None = None,
    ) -> Reply:
        """The description, with `created` false if the stream was there, whatever it has gained.

        `site` is the one that offers it at a check-in.
        """

        def plan(before: Stream | None) -> Plan:
            require_existence(name, before is not None, must_exist)
            spec = self._resolved(name, definition)
            if before is None:
                after = Stream(name, spec, time.time())
            elif (grown := _grown(before, spec)) != before.spec:
                after = Stream(name, grown, before.created_at)
            else:
                after = before
            store = partial(self._store, before, after, site)
            return Plan([ALL_STREAMS, *after.sketch_names], store, alone=True)

        return await current.write(self._ledger, name, plan, idempotency_key)

    def _resolved(self, name: str, definition: dict[str, Any]) -> StreamSpec:
        spec = StreamSpec.checked(_without_description(name, definition))
        try:
            for field in spec.fields:
                whole(field)
            check_time_options(spec.time_format, spec.timezone)
        except FileError as error:
            raise SpecError(in_a_streams_words(str(error))) from None
        views = {}
        for view_name, view in spec.views.items():
            if not re.fullmatch(NAME_PATTERN, sketch_name(name, view_name)):
                raise SpecError(f"views.{view_name}: with its stream's, a name has 128 characters")
            try:
                resolved = recipe_of(view.spec, self._settings).spec
            except SketchError as refusal:
                refusal.args = (f"views.{view_name}.spec: {refusal}",)
                raise
            views[view_name] = view.model_copy(update={"spec": resolved})
        return spec.model_copy(update={"views": views})

    def _store(
        self, before: Stream | None, after: Stream, site: str | None, transaction: Transaction
    ) -> Reply:
        limit = self._settings.max_streams
        if before is None and len(streams.listed(transaction.storage, limit=limit)) >= limit:
            raise TooLargeError(f"the server has its max_streams, {limit:,}; drop some")
        after = _with_sketches_found(transaction, before, after, site)
        for view in after.spec.views:
            view_sketch(transaction, after, view, self._settings)
        if after != before:
            self._ledger.streams.put(transaction.change, after)
        return describe(after) | {"created": before is None}

    async def drop(
        self, name: str, view: str | None, idempotency_key: IdempotencyKey | None
    ) -> None:
        """The stream or one of its views, with the sketches that are their own."""

        def plan(found: Stream | None) -> Plan:
            stream = existing(name, found)
            kept = {} if view is None else _other_views(stream, view)
            gone = {
                sketch_name(name, v): each for v, each in stream.spec.views.items() if v not in kept
            }

            def apply(transaction: Transaction) -> Reply:
                for sketch, each in gone.items():
                    if (named := transaction.peek(sketch)) is None or _is_own(named, stream, each):
                        drop_sketch(transaction, sketch, self._is_site, must_exist=False)
                if kept:
                    spec = stream.spec.model_copy(update={"views": kept})
                    self._ledger.streams.put(transaction.change, stream._replace(spec=spec))
                else:
                    self._ledger.streams.remove(transaction.change, name)
                if stream.host:
                    ask_host_again(transaction.change)
                return {"dropped": True}

            return Plan([ALL_STREAMS, *gone], apply, alone=True)

        await current.write(self._ledger, name, plan, idempotency_key)


def _with_sketches_found(
    transaction: Transaction, before: Stream | None, after: Stream, site: str | None
) -> Stream:
    """A new view takes over no sketch, but a site may push a view's sketch before its stream.

    The stream then dates from that sketch, which makes it its own. One that only other sites feed
    may be theirs. It is counted in, as a host that has lost its disk needs, but is never dropped.
    """
    new = [view for view in after.spec.views if before is None or view not in before.spec.views]
    births, are_own = [after.created_at], True
    for view in new:
        if named := transaction.edit(sketch_name(after.name, view)).named:
            require_existing_spec(named, after.spec.views[view].spec)
            is_own = site is not None and (named.sums is None or named.has_site(site))
            if site is None or named.own_version or (before and not is_own):
                raise ConflictError(
                    f"the view {view!r} would count in {named.name!r}, and there is a sketch of "
                    "that name; drop it first, or choose another name"
                )
            births.append(named.created_at)
            are_own &= is_own
    return after._replace(created_at=min(births)) if are_own and before is None else after


def _is_own(named: NamedSketch, stream: Stream, view: View) -> bool:
    """Not one that was there before the stream, nor one of another spec that took a view's name."""
    try:
        require_existing_spec(named, view.spec)
    except IncompatibleError:
        return False
    return named.created_at >= stream.created_at


def _without_description(name: str, definition: dict[str, Any]) -> dict[str, Any]:
    """So that what GET gives can be sent back."""
    told = {"created_at", "never_seen"} | ({"name"} if definition.get("name") == name else set())
    return {field: value for field, value in definition.items() if field not in told}


def _grown(stream: Stream, wanted: StreamSpec) -> StreamSpec:
    ours, theirs = stream.spec.as_dict(), wanted.as_dict()
    for field in ("time", "time_format", "timezone"):
        if ours.get(field) != theirs.get(field):
            raise ConflictError(
                f"{stream.name!r} exists with {field} {ours.get(field)!r}, not "
                f"{theirs.get(field)!r}; drop it first, or choose another name"
            )
    for name, view in wanted.views.items():
        if (part := _difference(stream.spec.views.get(name, view), view)) is not None:
            raise ConflictError(
                f"the view {name!r} exists with another {part}, and a view cannot change; "
                "add it under a new name, or drop it first"
            )
    return StreamSpec.checked(ours | {"views": ours["views"] | theirs["views"]})


def _difference(ours: View, theirs: View) -> str | None:
    return next((field for field, value in ours if value != getattr(theirs, field)), None)


def _other_views(stream: Stream, view: str) -> dict[str, View]:
    if view not in stream.spec.views:
        raise NotFoundError(f"the stream {stream.name!r} has no view {view!r:.80}")
    if len(stream.spec.views) == 1:
        raise ConflictError(f"{view!r} is the only view of {stream.name!r}; drop the stream")
    return {name: each for name, each in stream.spec.views.items() if name != view}

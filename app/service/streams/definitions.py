"""Streams' definitions: creating, listing and dropping streams, and adding or dropping views.

A definition may change at any moment. So every write to a stream is prepared from the definition
that was found, holds the stream's place in the ledger, and is prepared again if by then the
definition is another. `write_to_stream` does that.
"""

import asyncio
import re
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from app.errors import ConflictError, NotFoundError, OverloadedError, ServiceError, UnknownNameError
from app.ledger import streams
from app.ledger.edit import Edit
from app.ledger.ledger import Ledger
from app.ledger.named import NamedSketch
from app.ledger.receipts import IdempotencyKey, Reply
from app.ledger.streams import ALL_STREAMS, Stream
from app.ledger.transaction import Transaction
from app.ledger.writes import Action
from app.readers.formats.paths import whole
from app.readers.options import FileError
from app.service.sketches.changes import drop_sketch, require_existence, require_existing_spec
from app.service.sketches.specs import recipe_of
from app.settings import NAME_PATTERN, Settings
from app.sites.streams import ask_host_again
from app.tenants import charge
from sketchcore import IncompatibleError, SketchError, SpecError, TooLargeError
from sketchcore.core.base import supported_by
from sketchcore.revisions.stale import differ_by_a_patch
from sketchcore.streams.definition import StreamSpec, View, canonical, sketch_name
from sketchcore.streams.events import time_parser
from sketchcore.streams.shaping import Shaping

_TRIES = 5


class PrepareAgainError(ConflictError):
    """The write was not applied, and must be prepared again. No caller is told of this."""


class PreparedWrite(NamedTuple):
    """A write to a stream. `names` are its sketches, and the next fields are as in a `Write`."""

    names: Sequence[str]
    apply: Callable[[Transaction], Reply]
    size: int = 0
    alone: bool = False


def existing(name: str, stream: Stream | None) -> Stream:
    if stream is None:
        raise UnknownNameError(f"there is no stream named {name!r}; create it with PUT")
    return stream


def existing_view(stream: Stream, view: str) -> View:
    if view not in stream.spec.views:
        raise NotFoundError(f"the stream {stream.name!r} has no view {view!r:.80}")
    return stream.spec.views[view]


async def write_to_stream(
    ledger: Ledger,
    name: str,
    prepare: Callable[[Stream | None], PreparedWrite],
    idempotency_key: IdempotencyKey | None,
) -> Reply:
    """`prepare` runs in a thread."""
    for _ in range(_TRIES):
        action = await asyncio.to_thread(_action, ledger, name, prepare, idempotency_key)
        try:
            return await ledger.write(action)
        except PrepareAgainError:
            continue
    raise OverloadedError(f"the stream {name!r} keeps changing; retry shortly")


def _action(
    ledger: Ledger,
    name: str,
    prepare: Callable[[Stream | None], PreparedWrite],
    idempotency_key: IdempotencyKey | None,
) -> Action:
    stream = streams.find(ledger.storage, name)
    try:
        prepared = prepare(stream)
    except (SketchError, ServiceError) as error:
        if idempotency_key is None:
            raise
        # The ledger refuses it, since a repeat must get its first reply and no refusal.
        prepared = _refusal(error)

    def apply(transaction: Transaction) -> Reply:
        if ledger.streams.read(name) != stream:
            raise PrepareAgainError
        return prepared.apply(transaction)

    names = [streams.place_of(name), *prepared.names]
    action = Action(names, apply, idempotency_key, size=prepared.size, alone=prepared.alone)
    action.must_fit = False
    return action


def _refusal(error: Exception) -> PreparedWrite:
    def refuse(transaction: Transaction) -> Reply:
        raise error

    return PreparedWrite([], refuse)


def describe(stream: Stream) -> Reply:
    return {"name": stream.name, **stream.spec.as_dict(), "created_at": stream.created_at}


def view_sketch(transaction: Transaction, stream: Stream, view: str, settings: Settings) -> Edit:
    """The view's sketch. It is created if it is missing, so one that was dropped starts again."""
    name, spec = sketch_name(stream.name, view), stream.spec.views[view].spec
    edit = transaction.edit(name)
    if edit.named is None:
        recipe = recipe_of(spec, settings)
        transaction.create(name, recipe.empty(), recipe.spec)
    elif edit.named.spec != spec and not _is_catching_up(edit.named, spec, settings):
        require_existing_spec(edit.named, spec)
    return edit


def _is_catching_up(named: NamedSketch, spec: dict[str, Any], settings: Settings) -> bool:
    """A site takes a PATCH of a view in two steps: the definition, and the sketch's new spec."""
    return settings.upstream is not None and differ_by_a_patch(named.spec, spec)


def resolved(name: str, definition: dict[str, Any], settings: Settings) -> StreamSpec:
    """The definition, checked, with each view's spec resolved."""
    spec = StreamSpec.checked(_without_description(name, definition))
    try:
        for field in spec.fields:
            whole(field)
    except FileError as error:
        raise SpecError(str(error)) from None
    time_parser(spec)  # This refuses a format or a zone that could read no time.
    Shaping(spec)  # This refuses a pattern, a mask or a factor that cannot be used.
    views = {}
    for view_name, view in spec.views.items():
        if not re.fullmatch(NAME_PATTERN, sketch_name(name, view_name)):
            raise SpecError(f"views.{view_name}: with its stream's, a name has 128 characters")
        try:
            recipe = recipe_of(view.spec, settings)
        except SketchError as refusal:
            refusal.args = (f"views.{view_name}.spec: {refusal}",)
            raise
        if not view.field and (
            view.takes_numbers or "total" not in supported_by(recipe.shape, False)
        ):
            raise SpecError(
                f"views.{view_name}: a {recipe.spec['kind']} needs a field; a view with none "
                "counts events, in a kind that has a total, such as count_min"
            )
        views[view_name] = view.model_copy(update={"spec": recipe.spec})
    return spec.model_copy(update={"views": views})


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
        """Gives the description. Its `created` is false if the stream only gained views, or none.

        It has `gained_views` if it gained some.
        `site` names the site that offers the stream at a check-in.
        """

        def prepare(before: Stream | None) -> PreparedWrite:
            require_existence(name, before is not None, must_exist)
            spec = resolved(name, definition, self._settings)
            if before and site:
                spec = _as_patched(spec, before.spec)
                _require_same_derived(before.spec, spec)  # The site has counted by its own.
            if before is None:
                after = Stream(name, spec, time.time())
            elif (grown := _grown(before, spec)) != before.spec:
                after = before._replace(spec=grown, host=None)
            else:
                after = before
            if after is not before:  # A write to a stream has all its views in memory at once.
                recipes = (recipe_of(v.spec, self._settings) for v in after.spec.views.values())
                charge(sum(each.shape.bucket_bytes() for each in recipes))
            store = partial(self._store, before, after, site)
            return PreparedWrite([ALL_STREAMS, *after.sketch_names], store, alone=True)

        return await write_to_stream(self._ledger, name, prepare, idempotency_key)

    def _store(
        self, before: Stream | None, after: Stream, site: str | None, transaction: Transaction
    ) -> Reply:
        if before is None:
            self._require_place(transaction)
            after = after._replace(
                creator=transaction.tenant.creator if transaction.tenant else None
            )
        after = _with_sketches_found(transaction, before, after, site)
        for view in after.spec.views:
            view_sketch(transaction, after, view, self._settings)
        if after != before:
            self._ledger.streams.put(transaction.change, after)
        gains = {"gained_views": True} if before and after != before else {}
        return describe(after) | {"created": before is None} | gains

    def _require_place(self, transaction: Transaction) -> None:
        """The write holds ALL_STREAMS, so no other can create one meanwhile, on any replica."""
        limit, tenant = self._settings.max_streams, transaction.tenant
        if len(stored := streams.listed(transaction.storage, limit=limit)) >= limit:
            raise TooLargeError(f"the server has its max_streams, {limit:,}; drop some")
        if (
            tenant
            and [each.creator for each in stored].count(tenant.creator) >= tenant.quota.streams
        ):
            raise TooLargeError(
                f"this token has its quota of streams, {tenant.quota.streams:,}; drop some"
            )

    async def drop(
        self, name: str, view: str | None, idempotency_key: IdempotencyKey | None
    ) -> None:
        """Drops the stream or one of its views, and the sketches that belong to what goes."""

        def prepare(found: Stream | None) -> PreparedWrite:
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

            return PreparedWrite([ALL_STREAMS, *gone], apply, alone=True)

        await write_to_stream(self._ledger, name, prepare, idempotency_key)


def _with_sketches_found(
    transaction: Transaction, before: Stream | None, after: Stream, site: str | None
) -> Stream:
    """Refuses a new view whose sketch exists, unless a site pushed that before offering the stream.

    If the offering site pushed it, the stream takes the sketch's date of creation, and so owns it.
    A sketch that only other sites feed may be theirs. The view counts in it, as a host that has
    lost its disk needs, but the stream keeps its later date, and so never drops that sketch.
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
    """A stream owns a view's sketch unless that is older than the stream, or has another spec."""
    try:
        require_existing_spec(named, view.spec)
    except IncompatibleError:
        return False
    return named.created_at >= stream.created_at


def _without_description(name: str, definition: dict[str, Any]) -> dict[str, Any]:
    """Drops the fields that only a description has, so that what GET gives can be sent back."""
    told = {"created_at", "never_seen", "never_matched"}
    told |= {"name"} if definition.get("name") == name else set()
    return {field: value for field, value in definition.items() if field not in told}


def _as_patched(offered: StreamSpec, ours: StreamSpec) -> StreamSpec:
    """A site may have added a view before it heard of a PATCH to another."""
    views = dict(offered.views)
    for name in views.keys() & ours.views.keys():
        if differ_by_a_patch(views[name].spec, spec := ours.views[name].spec):
            views[name] = views[name].model_copy(update={"spec": spec})
    return offered.model_copy(update={"views": views})


def _grown(stream: Stream, wanted: StreamSpec) -> StreamSpec:
    ours, theirs = stream.spec.as_dict(), wanted.as_dict()
    for field in ("time", "time_format", "timezone"):
        if ours.get(field) != theirs.get(field):
            raise ConflictError(
                f"{stream.name!r} exists with {field} {ours.get(field)!r}, not "
                f"{theirs.get(field)!r}; drop it first, or choose another name"
            )
    if canonical(stream.spec.conditions()) != canonical(wanted.conditions()):
        raise ConflictError(
            f"{stream.name!r} exists with where {ours.get('where')!r:.200}, not "
            f"{theirs.get('where')!r:.200}; drop it first, or choose another name"
        )
    for name, view in wanted.views.items():
        if (part := _difference(stream.spec.views.get(name, view), view)) is not None:
            raise ConflictError(
                f"the view {name!r} exists with another {part}, and PUT changes no view; "
                "PATCH its window or labels, add it under a new name, or drop it first"
            )
    joined = {"views": ours["views"] | theirs["views"]}
    if wanted.derive:
        joined["derive"] = ours.get("derive", {}) | theirs["derive"]
    grown = StreamSpec.checked(ours | joined)
    Shaping(grown)  # The limits hold for the whole.
    _require_same_derived(stream.spec, grown)
    return grown


def _require_same_derived(before: StreamSpec, after: StreamSpec) -> None:
    """A derived field may be added or changed only if no view has counted by that name."""
    for name in sorted(before.views.keys() & after.views.keys()):
        for field in before.fields_behind(before.views[name]):
            if (before.derive or {}).get(field) != (after.derive or {}).get(field):
                raise ConflictError(
                    f"derive.{field} would change what the view {name!r} counts; "
                    "give the field a new name, or drop that view first"
                )


def _difference(ours: View, theirs: View) -> str | None:
    return next((field for field, value in ours if value != getattr(theirs, field)), None)


def _other_views(stream: Stream, view: str) -> dict[str, View]:
    existing_view(stream, view)
    if len(stream.spec.views) == 1:
        raise ConflictError(f"{view!r} is the only view of {stream.name!r}; drop the stream")
    return {name: each for name, each in stream.spec.views.items() if name != view}

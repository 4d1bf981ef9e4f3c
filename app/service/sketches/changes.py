"""Whole sketches: creating, listing, merging, resetting and dropping them."""

import asyncio
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import sketchcore
from app.errors import ConflictError, DamagedError, OverloadedError, PreconditionError
from app.ledger.edit import Edit, missing
from app.ledger.ledger import Ledger
from app.ledger.log import Merge
from app.ledger.named import LARGE_BYTES, NamedSketch
from app.ledger.receipts import IdempotencyKey, Reply
from app.ledger.transaction import Transaction
from app.ledger.writes import Action
from app.service.sketches import answers, foreign, limits
from app.service.sketches.by_site import silent_sites
from app.service.sketches.specs import recipe_of
from app.settings import Settings
from app.sites import epochs, uploads
from app.sites.host.pushes import forget_shares
from app.tenants import charge
from sketchcore.core.base import AnySketch, require_same_spec
from sketchcore.core.format import unseal
from sketchcore.core.memory import Holding
from sketchcore.factory import TTL_FIELD
from sketchcore.windows.spec import WINDOW_CODE


def _decoded_in_steps(data: bytes, limit: int) -> AnySketch:
    """A few bytes may decode to a large sketch, so room is charged first, and more if need be."""
    with Holding(charge) as room:
        room.resize(min(limit, 4 * max(len(data), LARGE_BYTES)))
        while room.size < limit:
            with suppress(sketchcore.TooLargeError):
                return sketchcore.from_bytes(data, max_bytes=room.size)
            room.resize(min(limit, 2 * room.size))
        return sketchcore.from_bytes(data, max_bytes=limit)


class Sketches:
    def __init__(self, ledger: Ledger, settings: Settings) -> None:
        self._ledger = ledger
        self._settings = settings
        self._is_site = settings.upstream is not None
        self._reading_a_large_window = asyncio.Lock()

    async def decode(self, data: bytes) -> AnySketch:
        """A caller's bytes as a sketch, within the server's limits."""
        limit = self._settings.max_sketch_bytes
        sketch = None
        if len(data) <= LARGE_BYTES:  # decoding a small one is quicker than going to a thread
            with suppress(sketchcore.TooLargeError):
                sketch = sketchcore.from_bytes(data, max_bytes=min(limit, LARGE_BYTES))
        if sketch is None:
            sketch = await self._decode_large(data)
        sketch.require_not_ahead()
        return sketch

    async def _decode_large(self, data: bytes) -> AnySketch:
        """The limit is for each bucket of a window, so the whole may pass it."""
        limit, most = self._settings.max_sketch_bytes, self._settings.max_pending_bytes
        try:
            return await asyncio.to_thread(_decoded_in_steps, data, limit)
        except sketchcore.TooLargeError:
            if most <= limit or unseal(data).kind_code != WINDOW_CODE:
                raise
        # A few bytes may decode to all of that memory, so only one such window is read at a time.
        async with self._reading_a_large_window:
            try:
                sketch = await asyncio.to_thread(sketchcore.from_bytes, data, max_bytes=most)
            except sketchcore.TooLargeError:
                raise sketchcore.TooLargeError(
                    f"the window's buckets together pass the server's max_pending_bytes, {most:,}; "
                    "send fewer at once"
                ) from None
        limits.require_small_spec(sketch.shape, self._settings)
        # An overflow group may lie beyond the limit.
        size = sketch.largest_bucket_bytes() - sketch.has_overflowed * sketch.shape.bucket_bytes()
        limits.require_small_sketch(size, self._settings)
        return sketch

    async def decode_foreign(self, data: bytes) -> AnySketch:
        limit = self._settings.max_sketch_bytes
        return await asyncio.to_thread(foreign.read, data, limit)

    async def create(
        self,
        name: str,
        spec: dict[str, Any],
        idempotency_key: IdempotencyKey | None = None,
        must_exist: bool | None = None,
    ) -> Reply:
        """The description, with `created` false if the name already has this spec."""
        resolved = recipe_of(spec, self._settings)

        def action(transaction: Transaction) -> Reply:
            require_existence(name, transaction.edit(name).named is not None, must_exist)
            if named := transaction.edit(name).named:
                require_existing_spec(named, resolved.spec)
                return answers.describe(named) | {"created": False}
            named = transaction.create(name, resolved.empty(), resolved.spec)
            return answers.describe(named) | {"created": True}

        size = resolved.shape.memory_bytes() // 4
        return await self._ledger.write(Action([name], action, idempotency_key, size=size))

    async def import_(
        self,
        name: str,
        sketch: AnySketch,
        idempotency_key: IdempotencyKey | None,
        must_exist: bool | None = None,
    ) -> Reply:
        """Create the name with these counts. A repeat succeeds, and changes nothing."""
        limits.require_small_spec(sketch.shape, self._settings)

        def action(transaction: Transaction) -> Reply:
            require_existence(name, transaction.edit(name).named is not None, must_exist)
            if (named := transaction.edit(name).named) is None:
                named = transaction.create(name, sketch, sketch.spec, counted=True)
                return answers.describe(named) | {"created": True}
            require_existing_spec(named, sketch.spec | {TTL_FIELD: named.ttl})
            if limits.whole(named.view(), self._settings) != sketch:
                raise ConflictError(
                    f"{name!r} exists with other counts; POST the bytes to its merge route to "
                    "add them, or drop it first to replace it"
                )
            return answers.describe(named) | {"created": False}

        # It has a commit of its own. Other writes would change `sketch`, which a retry needs.
        return await self._ledger.write(Action([name], action, idempotency_key, alone=True))

    async def describe(self, name: str, with_usage: bool = False) -> Reply:
        if not with_usage:
            return await self._ledger.read(name, answers.describe, keys=0)
        return await self._ledger.read(name, _described_in_full)

    async def list(self, prefix: str, after: str, limit: int) -> Reply:
        def page() -> Reply:
            found = self._ledger.storage.listings(prefix, after, limit + 1)
            return {
                "sketches": [
                    answers.description(each.name, each.spec, each.created_at)
                    for each in found[:limit]
                ],
                "next": found[limit - 1].name if len(found) > limit else None,
            }

        return await asyncio.to_thread(page)

    async def drop(self, name: str, idempotency_key: IdempotencyKey | None) -> None:
        def action(transaction: Transaction) -> Reply:
            drop_sketch(transaction, name, self._is_site)
            return {"dropped": True}

        await self._ledger.write(Action([name], action, idempotency_key, alone=True))

    async def reset(self, name: str, idempotency_key: IdempotencyKey | None) -> Reply:
        def action(edit: Edit) -> Reply:
            reset_sketch(edit, self._is_site)
            return answers.describe(edit.existing())

        return await self._ledger.edit(name, action, idempotency_key, alone=True)

    async def merge_named(
        self,
        name: str,
        sources: Sequence[tuple[str, int]],
        idempotency_key: IdempotencyKey | None,
    ) -> Reply:
        # A repeat must get its first reply even if a source has gone since.
        if idempotency_key:
            keys = [(name, key) for key in idempotency_key.spellings()]
            found = await asyncio.to_thread(self._ledger.storage.receipts, keys)
            if any(receipt.expires_at > time.time() for receipt in found):
                return await self._ledger.edit(name, _receipt_has_gone, idempotency_key)

        def copy_all(sketches: Iterator[NamedSketch]) -> dict[str, AnySketch]:
            copies, size, uses = {}, 0, Counter(source for source, _ in sources)
            for named in sketches:
                view = limits.whole(named.view(), self._settings)
                charge(view.whole_bytes)
                copies[named.name] = part = _detached(view)
                charge(part.nbytes - view.whole_bytes)
                part.require_not_ahead()
                size += part.nbytes * uses[named.name]
                if size > max(self._settings.max_pending_bytes, part.nbytes):
                    raise sketchcore.TooLargeError(
                        "the sources together pass the server's max_pending_bytes; "
                        "merge fewer at once"
                    )
            return copies

        copies = await self._ledger.read_all(list(dict(sources)), copy_all)
        for source, _ in sources:
            if source not in copies:
                raise missing(source)
        parts = [(copies[source], weight) for source, weight in sources]
        return await self.merge(name, parts, idempotency_key)

    async def merge(
        self,
        name: str,
        parts: Sequence[tuple[AnySketch, int]],
        idempotency_key: IdempotencyKey | None,
    ) -> Reply:
        mutation = Merge(parts)

        def action(edit: Edit) -> Reply:
            edit.apply(mutation)
            return answers.describe(edit.existing())

        return await self._ledger.edit(name, action, idempotency_key, size=mutation.size())

    async def merge_foreign(
        self, name: str, data: bytes, idempotency_key: IdempotencyKey | None
    ) -> Reply:
        def action(edit: Edit) -> Reply:
            limit = self._settings.max_sketch_bytes
            part = foreign.read_to_merge(data, name, edit.existing().own, limit)
            edit.apply(Merge([(part, 1)]))
            return answers.describe(edit.existing())

        return await self._ledger.edit(name, action, idempotency_key, size=len(data))


def _described_in_full(named: NamedSketch) -> Reply:
    found = answers.describe(named) | {"usage": _usage(named)}
    silent = silent_sites(named)
    return found | {"silent_sites": silent} if silent else found


def _usage(named: NamedSketch) -> Reply:
    sketch = named.view() if named.has_groups else named.own
    since = named.filling["overflowed_since"] if named.filling and sketch.has_overflowed else None
    return {
        "memory_bytes": named.nbytes,
        "disk_bytes": named.resources.storage.disk_bytes(named.id) + named.logged_bytes,
        "groups": sketch.group_count,
        "fullest": sketch.limited_to(*named.size_limit).fullness(),
        "overflowed_since": since,
    }


def _detached(sketch: AnySketch) -> AnySketch:
    """A copy that needs no stored bucket, since a later write to the original may remove those."""
    return sketchcore.from_bytes(sketch.to_bytes()) if sketch.has_closed_buckets else sketch.copy()


def reset_sketch(edit: Edit, is_site: bool) -> None:
    named = edit.existing()
    if is_site:
        epochs.post_final_pushes(edit)
    forget_shares(edit, named.shares(), keep_data=is_site)
    if named.own.has_window:
        uploads.discard_all(edit)
    named.sums = None
    edit.start_new_epoch()


def drop_sketch(
    transaction: Transaction, name: str, is_site: bool, must_exist: bool = True
) -> None:
    try:
        edit = transaction.edit(name)
        if edit.named:
            epochs.require_sound_buckets(edit.named)
        if is_site and (edit.named or must_exist):
            epochs.prepare_drop(edit)  # This reads every bucket, so it too may find damage.
    except DamagedError:
        for listing in transaction.storage.latest([name])[0]:
            transaction.drop_unread(listing, tell_sites=False)
        return
    if edit.named or must_exist:
        edit.drop()


def _receipt_has_gone(edit: Edit) -> Reply:
    """Runs only if the receipt expired just after it was found, and so was not used."""
    raise OverloadedError("the reply to this Idempotency-Key has just expired; retry")


def require_existing_spec(named: NamedSketch, spec: dict[str, Any]) -> None:
    try:
        require_same_spec(named.spec, spec)
    except sketchcore.IncompatibleError as error:
        field = error.field or "kind"
        raise sketchcore.IncompatibleError(
            f"{named.name!r} exists with {field} {named.spec.get(field)}, not "
            f"{spec.get(field)}; drop it first, or choose another name",
            field,
        ) from None


def require_existence(name: str, exists: bool, must_exist: bool | None) -> None:
    """Check an If-Match or If-None-Match. Call it within the write, which holds the name."""
    if must_exist is True and not exists:
        raise PreconditionError(f"{name!r} does not exist, and If-Match: * requires that it does")
    if must_exist is False and exists:
        raise PreconditionError(f"{name!r} exists, and If-None-Match: * requires that it does not")

"""Gathers the pages of a window that a site is pushing.

The site says which buckets its window has, by a digest of its outline, and sends those that differ
from the host's. Until the last has come, the window so far is an **upload**, which is stored in a
note and counts for nothing. So a push in pages is still applied whole or not at all, and one that
is interrupted goes on where it stopped.

A large delta for a region comes in the same way, and waits as an upload until its push arrives.
"""

import time
from collections.abc import Iterator

from app.errors import ConflictError
from app.ledger.edit import Edit
from app.ledger.shares import NOTES, pushed_sketch
from app.ledger.snapshots import header_of
from app.sites.messages import Attachment, Push
from app.storage.records import Share
from sketchcore import InputError, TooLargeError
from sketchcore.core.base import AnySketch
from sketchcore.windows.pages import Outline, digest_of, outline_of, with_page
from sketchcore.windows.windowed import Windowed

_PREFIX = "upload "
_ABANDONED_SECONDS = 86_400


def _key(push: Push, of_delta: bool = False) -> str:
    return f"{_PREFIX}{push.site} {push.epoch}" + " delta" * of_delta


def take_page(
    edit: Edit, push: Push, held: Share | None, page: AnySketch, attachment: Attachment
) -> AnySketch | Outline:
    """The site's whole window if the host now has it, or else the outline of what it has."""
    if push.increment:
        raise InputError("only the whole push of a window comes in pages")
    window = _with_page(edit, _key(push), held, page, attachment)
    if digest_of(outline := outline_of(window)) == attachment.outline_digest:
        return window
    _keep(edit, push, _key(push), window)
    return outline


def take_delta_page(
    edit: Edit, push: Push, page: AnySketch, attachment: Attachment
) -> Outline | None:
    """The outline of what the region has of the delta, or None if that is all of it."""
    if not edit.resources.settings.upstream:
        raise InputError("only a region takes the pages of a delta")
    window = _with_page(edit, key := _key(push, of_delta=True), None, page, attachment)
    outline = outline_of(window)
    _keep(edit, push, key, window)
    return None if digest_of(outline) == attachment.outline_digest else outline


def with_delta(edit: Edit, push: Push, attachment: Attachment | None) -> Attachment | None:
    """The attachment, with the stored bytes of any delta that went ahead of its push."""
    if attachment is None or attachment.delta_digest is None:
        return attachment
    data = edit.note(_key(push, of_delta=True))
    delta = edit.existing().codec.decode(data) if data else None
    if not isinstance(delta, Windowed) or digest_of(outline_of(delta)) != attachment.delta_digest:
        raise ConflictError("the host lacks the delta that this push names; send its pages first")
    return attachment.model_copy(update={"delta": data})


def _with_page(
    edit: Edit, key: str, held: Share | None, page: AnySketch, attachment: Attachment
) -> Windowed:
    if not isinstance(page, Windowed):
        raise InputError("only a window comes in pages")
    named, settings, listed = edit.existing(), edit.resources.settings, attachment.buckets or {}
    # A listed bucket with no bytes becomes an empty table, so a tiny page could fill the memory.
    size = sum(each is not None for each in listed.values()) * page.bucket_like().full_bytes
    if size > max(settings.max_pending_bytes, settings.max_sketch_bytes):
        raise TooLargeError("the page's buckets pass the server's max_pending_bytes; list fewer")
    if upload := edit.note(key):
        before = named.codec.decode(upload)
    elif held and held.data:
        before = pushed_sketch(named.codec, held)
    else:
        before = named.empty()
    assert isinstance(before, Windowed)
    named.codec.limited(window := with_page(before, page, listed))
    return window


def _keep(edit: Edit, push: Push, key: str, window: Windowed) -> None:
    if not edit.note(key):
        _make_room(edit, push)
    data = edit.existing().codec.encode(window)
    edit.put_note(key, data, header_of(data).keys)


def _uploads(edit: Edit) -> Iterator[tuple[Share, str, str]]:
    """The note of each upload, with its site and its epoch."""
    for note in edit.resources.storage.shares(edit.existing().id, NOTES):
        if note.epoch.startswith(_PREFIX) and note.pushed_at:
            _, site, epoch, *_ = note.epoch.split(" ")
            yield note, site, epoch


def _make_room(edit: Edit, push: Push) -> None:
    """Discard the uploads that were given up, and keep the others within the server's limits."""
    settings, sites, epochs = edit.resources.settings, set(), set()
    for note, site, epoch in _uploads(edit):
        if note.pushed_at < time.time() - _ABANDONED_SECONDS:
            edit.put_note(note.epoch, None)
        elif site != push.site:
            sites.add(site)
        elif epoch != push.epoch:
            epochs.add(epoch)
    if len(sites) >= settings.max_sites or len(epochs) >= settings.max_epochs:
        raise TooLargeError(
            "unfinished pushes of this sketch have reached the server's max_sites or max_epochs"
        )


def end(edit: Edit, push: Push) -> None:
    """Discard the uploads of an epoch whose push has been applied."""
    for key in (_key(push), _key(push, of_delta=True)):
        if edit.note(key):
            edit.put_note(key, None)


def discard_all(edit: Edit, of_site: str | None = None) -> None:
    for note, site, _ in _uploads(edit):
        if of_site in (None, site):
            edit.put_note(note.epoch, None)

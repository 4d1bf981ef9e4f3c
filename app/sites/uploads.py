"""Gathers the pages of a window that a site is pushing.

The site says which buckets its window has, by a digest of its outline, and sends those that differ
from the host's. Until the last has come, the window so far is an **upload**, which is stored in a
note and counts for nothing. So a push in pages is still applied whole or not at all, and one that
is interrupted goes on where it stopped.
"""

import time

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


def take_page(
    edit: Edit, push: Push, held: Share | None, page: AnySketch, attachment: Attachment
) -> AnySketch | Outline:
    """The site's whole window if the host now has it, or else the outline of what it has."""
    if push.increment or not isinstance(page, Windowed):
        raise InputError("only the whole push of a window comes in pages")
    named, key = edit.existing(), f"{_PREFIX}{push.site} {push.epoch}"
    if upload := edit.note(key):
        before = named.codec.decode(upload)
    elif held and held.data:
        before = pushed_sketch(named.codec, held)
    else:
        before = named.empty()
    assert isinstance(before, Windowed)
    window = with_page(before, page, attachment.buckets or {})
    named.codec.limited(window)
    if digest_of(outline := outline_of(window)) == attachment.outline_digest:
        if upload:
            edit.put_note(key, None)
        return window
    if not upload:
        _make_room(edit, push.site)
    data = named.codec.encode(window)
    edit.put_note(key, data, header_of(data).keys)
    return outline


def _uploads(edit: Edit) -> list[Share]:
    notes = edit.resources.storage.shares(edit.existing().id, NOTES)
    return [each for each in notes if each.epoch.startswith(_PREFIX) and each.pushed_at]


def _make_room(edit: Edit, site: str) -> None:
    """Discard the uploads that were given up, and keep the others within the server's limits."""
    settings, live = edit.resources.settings, []
    for upload in _uploads(edit):
        if upload.pushed_at < time.time() - _ABANDONED_SECONDS:
            edit.put_note(upload.epoch, None)
        else:
            live.append(upload.epoch.split(" ")[1])
    if len(set(live) - {site}) >= settings.max_sites or live.count(site) >= settings.max_epochs:
        raise TooLargeError(
            "unfinished pushes of this sketch have reached the server's max_sites or max_epochs"
        )


def discard_all(edit: Edit) -> None:
    for upload in _uploads(edit):
        edit.put_note(upload.epoch, None)

"""What a host does when a region starts a new relay, as it must after it has lost its disk.

Live sites refill the region, but the old relay alone has the counts of sites that have ended. So it
goes on counting, and the new one adds only what the old one lacks. The region learns that from the
old relay's **manifest**: the version of each share in it. Once a relay covers the whole manifest,
it replaces the earlier ones.
"""

import logging

from pydantic import BaseModel

from app.errors import ConflictError
from app.ledger.edit import Edit
from app.ledger.push_state import stored_note
from app.ledger.shares import add_up, counted_terms
from app.ledger.site_notes import put_note, read_note
from app.sites.aside import set_aside
from app.sites.attachments import Attachment
from app.sites.messages import Manifest, Push
from app.storage.interface import Storage
from app.storage.records import Share
from sketchcore.core.base import AnySketch

log = logging.getLogger("sketchd.sites")


class LatestRelay(BaseModel):
    """Of a region's relays that count, only this one takes pushes."""

    epoch: str
    manifest: Manifest | None


def covers(manifest: Manifest, other: Manifest) -> bool:
    return all(
        manifest.get(site, {}).get(epoch, -1) >= version
        for site, versions in other.items()
        for epoch, version in versions.items()
    )


def ignores_repeats(sketch: AnySketch) -> bool:
    """Whether it is a set of keys, so that relays may overlap."""
    return sketch.shape.merges_exactly() and not sketch.linear


def is_live_relay(share: Share) -> bool:
    return share.relay and share.state in ("counted", "forgotten")


def stored_latest_relay(storage: Storage, sketch_id: str, site: str) -> LatestRelay | None:
    """None for a relay that an earlier release took, which is its region's only one."""
    data = stored_note(storage, sketch_id, _key(site))
    return LatestRelay.model_validate_json(data) if data else None


def latest_relay(edit: Edit, site: str) -> LatestRelay | None:
    data = read_note(edit.change, edit.existing(), _key(site))
    return LatestRelay.model_validate_json(data) if data else None


def note_relay(edit: Edit, push: Push, attachment: Attachment | None) -> None:
    latest = LatestRelay(epoch=push.epoch, manifest=attachment and attachment.manifest)
    put_note(edit.change, edit.existing(), _key(push.site), latest.model_dump_json().encode())


def relays_replaced_by(edit: Edit, push: Push, attachment: Attachment | None) -> list[Share]:
    """For the first push of a relay. They come with their bytes."""
    named, latest = edit.existing(), latest_relay(edit, push.site)
    live = list(filter(is_live_relay, named.shares(push.site)))
    last = next((each for each in live if not latest or each.epoch == latest.epoch), None)
    follows = attachment.follows if attachment else None
    # A late push from before the region started over must not displace the present one.
    if last and push.replaces != last.epoch:
        raise ConflictError(f"a new relay must name the one it replaces, {last.epoch!r}")
    if follows is not None and (last is None or last.version != follows):
        raise ConflictError(f"the host no longer has version {follows} of the last relay")
    if follows is not None or ignores_repeats(named.own):
        if last:  # its region may be alive, under the same id
            edit.change.news.append((push.site, named.name))
        return []
    return list(filter(None, (named.full_share(each.site, each.epoch) for each in live)))


def supersede(edit: Edit, replaced: list[Share], attachment: Attachment | None) -> None:
    """End these relays. They are set aside, unless the new one surely has all their counts."""
    named, site = edit.existing(), replaced[0].site
    latest, manifest = latest_relay(edit, site), attachment and attachment.manifest
    is_covered = latest and latest.manifest and manifest and covers(manifest, latest.manifest)
    lost = None if is_covered else add_up(counted_terms(named.name, replaced, named.size_limit))
    if lost is not None:
        name = set_aside(edit, lost, f"the region {site!r} started over")
        log.warning(
            "region %s started over in %s, and may lack what it had relayed, kept as %s",
            site,
            named.name,
            name,
        )
    for share in replaced:
        parts = None if share.parts is None else ()
        edit.put_share(share._replace(state="superseded", data=None, baseline=None, parts=parts))


def _key(site: str) -> str:
    return f"relay {site}"

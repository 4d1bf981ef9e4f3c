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
from app.sites.epochs import set_aside
from app.sites.messages import Attachment, Manifest, Push
from app.sites.relay import covers, emptied, ignores_repeats
from app.storage.interface import Storage
from app.storage.records import Share

log = logging.getLogger("sketchd.sites")


class LatestRelay(BaseModel):
    """Of a region's relays that count, only this one takes pushes."""

    epoch: str
    manifest: Manifest | None


def is_live_relay(share: Share) -> bool:
    return share.relay and share.state in ("counted", "forgotten")


def stored_latest_relay(storage: Storage, sketch_id: str, site: str) -> LatestRelay | None:
    """None if an earlier release stored the relay. It is then its region's only one."""
    data = stored_note(storage, sketch_id, _key(site))
    return LatestRelay.model_validate_json(data) if data else None


def latest_relay(edit: Edit, site: str) -> LatestRelay | None:
    data = edit.note(_key(site))
    return LatestRelay.model_validate_json(data) if data else None


def note_relay(edit: Edit, push: Push, attachment: Attachment | None) -> None:
    latest = LatestRelay(epoch=push.epoch, manifest=attachment and attachment.manifest)
    edit.put_note(_key(push.site), latest.model_dump_json().encode())


def relays_replaced_by(edit: Edit, push: Push, attachment: Attachment | None) -> list[Share]:
    """The relays, with their bytes, that stop counting at this first push of a new relay."""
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
        if last:  # its region may still be alive, and should hear that another has its id
            edit.change.news.append((push.site, named.name))
        return []
    return list(filter(None, (named.full_share(each.site, each.epoch) for each in live)))


def supersede(edit: Edit, replaced: list[Share], attachment: Attachment | None) -> None:
    """End these relays. They are set aside, unless the new one surely has all their counts."""
    named, site = edit.existing(), replaced[0].site
    latest, manifest = latest_relay(edit, site), attachment and attachment.manifest
    is_covered = latest and latest.manifest and manifest and covers(manifest, latest.manifest)
    lost = None if is_covered else add_up(counted_terms(named.codec, replaced))
    if lost is not None:
        name = set_aside(edit, lost, f"the region {site!r} started over")
        log.warning(
            "region %s started over in %s, and may lack what it had relayed, kept as %s",
            site,
            named.name,
            name,
        )
    for share in replaced:
        edit.put_share(emptied(share)._replace(state="superseded"))


def _key(site: str) -> str:
    return f"relay {site}"

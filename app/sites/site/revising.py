"""Follows the revisions that a site hears of from its host. app/sites/revisions.py has the idea.

A region's relay is the sum of its sites' shares, so a region erases from those as if the erasure
had been made there. The erased rows that it had not yet relayed become a frozen epoch of its own.
"""

from app.ledger.edit import Edit
from app.ledger.named import NamedSketch
from app.ledger.receipts import Reply
from app.ledger.shares import SELF, add_up
from app.ledger.transaction import Transaction
from app.sites import epochs, revisions
from app.sites.messages import HeldEpoch, HostRevision, Manifest
from app.sites.relay import Relay
from app.sites.site.offers import Remote
from sketchcore.revisions import Erasure, Reshape


def follow(name: str, made: HostRevision, remote: Remote, transaction: Transaction) -> Reply:
    """Revise a sketch and its copies, unless they have been through this revision already."""
    edit = transaction.edit(name)
    if edit.named and is_behind(edit, remote) and edit.named.push_state.revised < made.at:
        _revise(edit, made, remote)
    revisions.revise_copies(transaction, name, made, made.versions.get)
    return {}


def is_behind(edit: Edit, remote: Remote) -> bool:
    """Whether the sketch has revisions to follow before it can be compared with the host's."""
    state, unheard = edit.existing().push_state, remote.sketch.revisions if remote.sketch else []
    is_the_hosts = not state.aside and state.host_sketch_id not in remote.dropped
    # The host gives no spec for a dropped sketch, whose revisions must not touch a newer one.
    if remote.sketch and not remote.sketch.spec:
        is_the_hosts = state.host_sketch_id == remote.sketch.id
    return is_the_hosts and bool(unheard) and state.revised < unheard[-1].at


def note_as_followed(edit: Edit, remote: Remote) -> None:
    """A sketch that starts over has nothing to revise, but its own sites may have."""
    if remote.sketch and (made := remote.sketch.revisions):
        last = remote.last_relay()
        erased = [each for each in made if last and last.epoch in each.versions]
        earlier = made[: made.index(erased[0])] if erased else made
        if earlier:
            revisions.list_for_sites(edit, earlier, {})
        if erased:
            versions = _erased_shares(edit, erased[0], remote)
            revisions.list_for_sites(edit, made[len(earlier) :], versions)


def has_moved(named: NamedSketch, remote: Remote) -> bool:
    """Whether the sketch's pushes went by another route, so that it must be set aside."""
    state = named.push_state
    frozen = [s.epoch for s in named.shares(SELF) if s.state == "counted"]
    return remote.has_moved(state.route, state.epoch, state.relay_epoch, *frozen)


def _revise(edit: Edit, made: HostRevision, remote: Remote) -> None:
    named, revision, relay = edit.existing(), made.revision, Relay(edit)
    state, erased_shares = named.push_state, _erased_shares(edit, made, remote)
    assert remote.sketch
    # A sketch that began with the host's present spec must not go through earlier ones.
    is_newer = not state.takes_revisions and named.own.spec == remote.sketch.shape()
    if revisions.applies_to(named.own, revision) and not (
        is_newer and isinstance(revision, Reshape)
    ):
        unrelayed, last = [], _last_relay(edit, remote)
        if isinstance(revision, Erasure) and last and relay.goes_on_from(last):
            relayed = made.versions.get(state.relay_epoch, 0)
            for tail in relay.tails_of(erased_shares):
                unrelayed += revisions.rows_after(relayed, tail, revision, named.codec)
        revisions.revise_sketch(edit, revision, _erased_epochs(named, made, remote), erased_shares)
        _ask_again_after(edit, erased_shares)
        if (
            total := add_up((each, 1) for each in unrelayed)
        ) is not None and total != named.empty():
            epochs.add_frozen(edit, total)
            named.survey_shares()
    revisions.list_for_sites(edit, [made], erased_shares)


def _erased_epochs(named: NamedSketch, made: HostRevision, remote: Remote) -> revisions.ErasedUpTo:
    """The host lists no epoch of a site that has moved, so that erases from all that it sent."""
    if not has_moved(named, remote):
        return made.versions.get
    sent = {share.epoch: share.version for share in named.shares(SELF)}
    return (sent | {named.push_state.epoch: named.push_state.offered}).get


def _ask_again_after(edit: Edit, erased_shares: Manifest) -> None:
    """Put back the version of each share whose site keeps later rows, so that it pushes them."""
    named = edit.existing()
    for facts in named.shares():
        version = erased_shares.get(facts.site, {}).get(facts.epoch, facts.version)
        if version < facts.version and facts.state in ("counted", "forgotten"):
            share = named.full_share(facts.site, facts.epoch)
            assert share
            edit.put_share(share._replace(version=version))


def _last_relay(edit: Edit, remote: Remote) -> HeldEpoch | None:
    """The relay that takes pushes at the host, or this region's own if a reset has closed it."""
    held = remote.held(edit.existing().push_state.relay_epoch)
    return held if held.state == "closed" else remote.last_relay()


def _erased_shares(edit: Edit, made: HostRevision, remote: Remote) -> Manifest:
    """The shares that were in the relays from which the host erased.

    Each has the version after which its site must keep its rows, since the region has none of them.
    """
    relay, last = Relay(edit), _last_relay(edit, remote)
    if last is None or last.epoch not in made.versions:
        return {}
    ours = relay.manifest()
    theirs = ours if last.manifest is None else last.manifest
    if not relay.goes_on_from(last):
        return theirs
    return {
        site: {epoch: ours.get(site, {}).get(epoch, version) for epoch, version in versions.items()}
        for site, versions in theirs.items()
    }

"""Follows the revisions that a site hears of from its host. app/sites/revisions.py has the idea.

A region's relay is the sum of its sites' shares, so a region erases from those as if the erasure
had been made there. The erased rows that it had not yet relayed become a frozen epoch of its own.
"""

from app.ledger.edit import Edit
from app.ledger.receipts import Reply
from app.ledger.shares import add_up
from app.ledger.transaction import Transaction
from app.sites import epochs, revisions
from app.sites.messages import HostRevision, Manifest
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
    return is_the_hosts and bool(unheard) and state.revised < unheard[-1].at


def note_as_followed(edit: Edit, remote: Remote) -> None:
    """A sketch that starts over has nothing to revise, but its own sites may have."""
    if remote.sketch and (made := remote.sketch.revisions):
        relay, last = Relay(edit), remote.last_relay()
        erased = [each for each in made if last and last.epoch in each.versions]
        earlier = made[: made.index(erased[0])] if erased else made
        if earlier:
            revisions.list_for_sites(edit, earlier, {})
        if erased:
            versions = _erased_shares(relay, erased[0], remote)
            revisions.list_for_sites(edit, made[len(earlier) :], versions)


def _revise(edit: Edit, made: HostRevision, remote: Remote) -> None:
    named, revision, relay = edit.existing(), made.revision, Relay(edit)
    state, erased_shares = named.push_state, _erased_shares(relay, made, remote)
    assert remote.sketch
    # A sketch that was made here with the host's present spec must not go through earlier ones.
    is_newer = state.host_sketch_id is None and named.own.spec == remote.sketch.shape()
    if revisions.applies_to(named.own, revision) and not (
        is_newer and isinstance(revision, Reshape)
    ):
        unrelayed = []
        if isinstance(revision, Erasure):
            relayed = made.versions.get(state.relay_epoch, 0)
            for tail in relay.tails_of(erased_shares):
                unrelayed += revisions.rows_after(relayed, tail, revision, named.codec)
        revisions.revise_sketch(edit, revision, made.versions.get, erased_shares)
        if (
            total := add_up((each, 1) for each in unrelayed)
        ) is not None and total != named.empty():
            epochs.add_frozen(edit, total)
            named.survey_shares()
    revisions.list_for_sites(edit, [made], erased_shares)


def _erased_shares(relay: Relay, made: HostRevision, remote: Remote) -> Manifest:
    """The shares that were in the relays from which the host erased.

    Each has the version after which its site must keep its rows, since the region has none of them.
    """
    last = remote.last_relay()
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

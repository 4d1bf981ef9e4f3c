"""Fills the feeds: it says which of a commit's changes are news, and to whom.

One of these functions runs at the end of every commit. Check-ins look only at the names in a feed.
"""

from app.ledger.shares import NOTES, SELF
from app.ledger.transaction import Transaction
from app.storage.feed import FOR_ALL_SITES, FOR_UPLINK


def tell_sites(transaction: Transaction) -> None:
    """Sites hear of new specs, drops and shares that stop counting, but not of writes or pushes."""
    change, edits = transaction.change, transaction.edits
    if change.created:
        change.news += [(FOR_ALL_SITES, listing.name) for listing in change.created]
    if change.specs:
        ids = {sketch_id for sketch_id, _ in change.specs}
        change.news += [
            (FOR_ALL_SITES, n) for n, e in edits.items() if e.named and e.named.id in ids
        ]
    if change.dropped or change.lost:
        change.news += [(FOR_ALL_SITES, n) for n, e in edits.items() if e.steps and not e.named]
    if change.shares:
        ended = [(i, s.site) for i, s in change.shares if s.state != "counted"]
        ended = [(sketch_id, site) for sketch_id, site in ended if site not in (SELF, NOTES)]
        names = {edit.named.id: name for name, edit in edits.items() if edit.named} if ended else {}
        change.news += [(site, names[sketch_id]) for sketch_id, site in ended if sketch_id in names]


def tell_sites_and_uplink(transaction: Transaction) -> None:
    """The uplink hears of every drop and new version, but not of a change of push state."""
    tell_sites(transaction)
    change = transaction.change
    advanced = {sketch_id for sketch_id, _, _ in change.entries}
    advanced.update(sketch_id for sketch_id, _ in change.snapshots)
    change.news += [
        (FOR_UPLINK, name)
        for name, edit in transaction.edits.items()
        if (edit.named.id in advanced if edit.named else edit.steps)
    ]

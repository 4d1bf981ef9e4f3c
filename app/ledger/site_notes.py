"""What a server notes about a sketch's pushes, where that is too large for its push state.

A note is a row beside the sketch's shares, under a site id that no site can have. So it is stored
in the same commit as they are, and goes when the sketch is dropped. It never counts.
"""

from app.ledger.named import NamedSketch
from app.ledger.shares import NOTES
from app.storage.records import Change, Share


def read_note(named: NamedSketch, key: str) -> bytes | None:
    row = named.full_share(NOTES, key)
    return row.data if row else None


def put_note(change: Change, named: NamedSketch, key: str, data: bytes | None) -> None:
    """None erases it."""
    row = Share(NOTES, key, 0, 0, None, state="closed", data=data)
    change.shares.append((named.id, row))
    if named.unsaved_shares is not None:  # a later write of this commit may read it
        named.unsaved_shares[NOTES, key] = row

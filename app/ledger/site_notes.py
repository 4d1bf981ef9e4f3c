"""What a server notes about a sketch's pushes, where that is too large for its push state.

A note is a row beside the sketch's shares, under a site id that no site can have. So it is stored
in the same commit as they are, and goes when the sketch is dropped. It never counts.
"""

from app.ledger.named import NamedSketch
from app.ledger.push_state import note_row, stored_note
from app.ledger.shares import NOTES
from app.storage.records import Change


def read_note(change: Change, named: NamedSketch, key: str) -> bytes | None:
    """As the commit that makes this `change` has left it so far."""
    for sketch_id, row in reversed(change.shares):
        if row.epoch == key and row.site == NOTES and sketch_id == named.id:
            return row.data
    return stored_note(named.resources.storage, named.id, key)


def put_note(change: Change, named: NamedSketch, key: str, data: bytes | None) -> None:
    """None erases it."""
    change.shares.append((named.id, note_row(key, data)))

"""Counts that a host can no longer take are set aside in a local sketch, never thrown away."""

import time

from app.ledger.edit import Edit
from app.ledger.push_state import new_id
from app.storage.records import Listing, Snapshot
from sketchcore.core.base import AnySketch


def set_aside(edit: Edit, sketch: AnySketch, reason: str) -> str:
    """Keep `sketch` under a new name, in the commit that removes it from its old one."""
    sketch_id = new_id()
    name = f"{edit.name[:100]}:aside-{sketch_id[:8]}"
    link = {"owner": edit.resources.storage.server_id, "aside": reason}
    edit.change.created.append(Listing(sketch_id, name, sketch.spec, time.time(), link, 0))
    edit.change.snapshots.append((sketch_id, Snapshot(1, 1, sketch.to_bytes())))
    return name

"""Spreads a buffer's labelled rows over several sketches, so that none is large or overflows.

Only the host knows which groups it has. A row that overflowed here would stay out of its group
there, and would widen the bounds of the others.
"""

from typing import Any, NamedTuple

from sketchcore import factory
from sketchcore.groups.labels import Labelled

FULL_BYTES = 8 * 2**20
_PIECE = 2**16  # rows between looks at the size


class Filled(NamedTuple):
    sketch: Any
    rows: int


def spread(filling: Filled, batch: Labelled, room: int) -> list[Filled]:
    """Count all of a batch or none. Gives up to `room` full sketches, and then the one to fill."""
    sketch = filling.sketch
    free = min(sketch.grouping.max_groups - sketch.group_count, _PIECE)
    if not room or (len(batch) <= free and sketch.size < FULL_BYTES):
        sketch.insert(batch)
        return [Filled(sketch, filling.rows + len(batch))]
    parts = [filling]
    pieces = [batch.select(slice(at, at + _PIECE)) for at in range(0, len(batch), _PIECE)][::-1]
    while pieces:
        piece, last, has_room = pieces.pop(), parts[-1], len(parts) <= room
        may_start_anew = has_room and last.rows > 0
        if not (may_start_anew and last.sketch.size >= FULL_BYTES):
            trial = last.sketch.copy()
            trial.insert(piece)
            if not (trial.has_overflowed and has_room and last.rows + len(piece) > 1):
                parts[-1] = Filled(trial, last.rows + len(piece))
                continue
        if may_start_anew:
            parts.append(Filled(factory.create_increment(sketch.spec), 0))
            pieces.append(piece)
        else:
            middle = len(piece) // 2
            pieces += [piece.select(slice(middle, None)), piece.select(slice(middle))]
    return parts

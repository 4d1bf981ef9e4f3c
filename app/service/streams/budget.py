"""Bounds the rows that a body becomes: views repeat its fields, and arrays repeat its labels."""

import numpy as np

from app.ledger.log import bytes_of
from app.readers.bad_rows import BadRows
from app.readers.cells.arrays import packed, to_arrow
from app.readers.cells.lists import elements_of, is_list
from app.readers.cells.texts import as_text, coded, taken
from app.readers.table import Column, Rows
from app.service.sketches.limits import require_few_keys
from app.settings import Settings
from sketchcore import TooLargeError
from sketchcore.core.keys import Batch
from sketchcore.kernels.arrays import Int64s
from sketchcore.streams.definition import View

_MOST_ELEMENTS = 10_000
_MOST_REPEATED_BYTES = 2**20
_BODIES = 4  # the rows of all views may be as large as so many of the largest body


def text_lengths(column: Column) -> Int64s:
    cells = coded(column)
    spans = packed(as_text(cells.values, "key", "")[0]).spans
    return cells.spread(spans[:, 1] - spans[:, 0]).astype(np.int64)


class Budget:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._keys = self._bytes = 0

    def affordable(self, rows: Rows, view: View, bad_rows: BadRows) -> Rows:
        """Without the events whose arrays are too large, which is seen before they are spread."""
        columns, size = [rows.columns[name] for name in view.counted_fields], len(rows.numbers)
        if not any(map(is_list, columns)):
            return rows
        spread = [elements_of(column) for column in columns]
        counts = np.array([np.bincount(owners, minlength=size) for _, owners in spread])
        texts = np.array([np.bincount(owners, text_lengths(c), size) for c, owners in spread])
        longest = counts.max(axis=0)
        repeated = (texts * (longest - counts)).sum(axis=0)
        is_large = (longest > _MOST_ELEMENTS) | (repeated > _MOST_REPEATED_BYTES)
        self._require_room(int(repeated[~is_large].sum()))
        if not is_large.any():
            return rows
        field = view.counted_fields[counts[:, is_large.argmax()].argmax()]
        problem = f"its array has over {_MOST_ELEMENTS:,} elements, or repeats over 1 MiB of text"
        bad_rows.add(rows.numbers[is_large], "too_large", problem, field)
        kept = to_arrow(np.flatnonzero(~is_large))
        return Rows(rows.numbers[~is_large], {n: taken(c, kept) for n, c in rows.columns.items()})

    def spend(self, batch: Batch) -> None:
        self._keys += len(batch)
        self._bytes += bytes_of(batch)
        require_few_keys(self._keys, self._settings.max_keys, "max_keys")
        self._require_room(0)

    def _require_room(self, more: int) -> None:
        if self._bytes + more > _BODIES * self._settings.max_body_bytes:
            raise TooLargeError(
                f"the views' keys and labels come to over {_BODIES} times the server's "
                f"max_body_bytes, {self._settings.max_body_bytes:,}; send smaller batches"
            )

"""What makes a record a bad event, whatever its format. Only fields that are read matter."""

from collections.abc import Iterator

import numpy as np

from app.records.cells.arrays import nulls_in, packed, pc, to_mask
from app.records.cells.lists import elements_of
from app.records.cells.texts import as_text, coded
from app.records.names import listed
from app.records.table import Column, Reading, Rows
from app.records.text import DAMAGE_MARK
from sketchcore.arrays import Int64s

_MARK = DAMAGE_MARK.encode()
_DAMAGED = "has a stray byte or control character; if the text is not UTF-8, give --encoding NAME"


def refuse_unrelated(numbers: Int64s, reading: Reading) -> None:
    """For the records that have none of the views' fields, not even as a null."""
    problem = (
        f"it has none of the fields that the stream counts, {listed(reading.options.view_fields)}; "
        "--field NAME=COLUMN reads one from a column of another name"
    )
    reading.bad_rows.add(numbers, "no_fields", problem)


def checked_text(batches: Iterator[Rows], reading: Reading) -> Iterator[Rows]:
    """Tells `reading.bad_rows` of the bad events among rows of text, and leaves them in."""
    for rows in batches:
        for name, column in rows.columns.items():
            problem = f"{name!r} {_DAMAGED}"
            reading.bad_rows.add_not_text(rows.numbers[_damaged(column)], problem, name)
        if reading.options.format == "logfmt":  # which has no null, so each stands for no field
            absent = [nulls_in(rows.columns[name]) for name in reading.options.view_fields]
            refuse_unrelated(rows.numbers[np.logical_and.reduce(absent)], reading)
        yield rows


def _damaged(column: Column) -> Int64s:
    """The places of the rows whose cell has the mark."""
    elements, owners = elements_of(column)
    cells = coded(elements)
    texts, _ = as_text(cells.values, "malformed", "")
    data = packed(texts).data
    if _MARK[:1] not in data or _MARK not in data:  # a search for one byte is far quicker
        return owners[:0]
    return np.unique(owners[cells.spread(to_mask(pc.match_substring(texts, DAMAGE_MARK)))])

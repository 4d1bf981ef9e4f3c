"""Decides whether a table's first row is a header, where no column was asked for by name.

Each of its cells is compared with the cells below. Text above numbers, or a usual name for a
column, speaks for a header, and a cell like those below speaks for a row. Any doubt is an error
that asks for --header or --no-header.
"""

import re
from collections.abc import Sequence
from itertools import pairwise

from app.readers.cells.numbers import MISSING, read_written
from app.readers.options import FileError
from app.readers.table import Reading

_VALUE = re.compile(r"\W{0,3}\d|/|\S+@\S|\w+://")  # a date, an address or a path, but no name
_YEAR = re.compile(r"(19|20)\d\d")
_COLUMN_NAME = re.compile(
    r"(.*[ _.-])?(id|name|key|value|type|kind|category|status|state|level|user|username|customer"
    r"|client|email|ip|host|page|path|url|method|city|country|region|product|item|title|label|tag"
    r"|event|action|message|description|source|date|time|timestamp|count|amount|price)",
    re.IGNORECASE,
)


def has_header(number: int, rows: Sequence[Sequence[str]], reading: Reading) -> bool:
    """Decides about `rows[0]`, whose number in the file is `number`, or raises if in doubt."""
    options, first = reading.options, rows[0]
    if options.header or options.no_header:
        return options.header
    if any(
        name.isdecimal() and name in first and int(name) > len(first) for name in reading.wanted
    ):
        return True  # a name such as 2024, which is too large for a position
    if (verdict := is_header(rows)) is None:
        raise in_doubt(number, first, reading)
    return verdict


def in_doubt(number: int, cells: Sequence[str], reading: Reading) -> FileError:
    return FileError(
        f"{reading.bad_rows.unit} {number} ({' '.join(cells[:50])!r:.60}) could be a header or a "
        "row; give --header or --no-header"
    )


def is_header(rows: Sequence[Sequence[str]]) -> bool | None:
    """Compares each cell of the first row with those below it. Gives None if in doubt."""
    first = [cell.strip() for cell in rows[0][:100]]
    others = [[cell.strip() for cell in row[:100]] for row in rows[1:20]]
    if len(first) > 1:
        others = [row for row in others if row != first]  # joined files repeat their header
    if (filled := [*filter(None, first)])[1:] and filled == [*map(str, range(len(filled)))]:
        return None  # pandas numbers the columns that have no name
    if len(first) > 3 and first[1:] == [*map(str, range(1, len(first)))]:
        return None  # reports number their months or weeks
    if _counts_in_steps(first[1:]) and not any(_counts_in_steps(row[1:]) for row in others):
        return None  # columns may be named by wavelengths or sizes
    as_header = as_row = unlike = 0
    for at, cell in enumerate(first):
        below = [row[at] for row in others if at < len(row) and not MISSING.fullmatch(row[at])]
        kind, kinds = _kind(cell), set(map(_kind, below))
        if MISSING.fullmatch(cell):
            continue
        if kind == "text" and below and "text" not in kinds:
            as_header += 1
        elif kind == "text":
            as_row += _shape(cell) in map(_shape, below)
        elif below and (kind not in kinds or _is_lone_year(cell, below)):
            unlike += 1
        else:
            as_row += 1
    names = sum(bool(_COLUMN_NAME.fullmatch(cell[:100])) for cell in first)
    if as_row:
        return False if as_row > as_header + unlike and not names else None
    is_lone_name = len(first) == 1 and " " not in first[0]  # and not Mexico City
    if as_header or names >= (1 if is_lone_name else 2):
        return True
    # Where nothing tells the columns apart, a line that comes again and again is no header.
    return False if len(rows) > 2 and not others else None


def _counts_in_steps(cells: Sequence[str]) -> bool:
    if len(cells) < 3 or not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
        return False
    steps = {int(after) - int(before) for before, after in pairwise(cells)}
    return len(steps) == 1 and min(steps) > 0


def _kind(cell: str) -> str:
    return "number" if read_written(cell).plain else "value" if _VALUE.match(cell[:100]) else "text"


def _shape(cell: str) -> str:
    """Replaces each number with 0, so that user1 is like user27."""
    return re.sub(r"\d+", "0", cell)


def _is_lone_year(cell: str, below: list[str]) -> bool:
    return bool(_YEAR.fullmatch(cell)) and not all(map(_YEAR.fullmatch, below))

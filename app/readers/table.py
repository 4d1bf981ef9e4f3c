"""What every format is given, and what it gives: batches of rows, held as Arrow columns."""

from __future__ import annotations

from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any, NamedTuple, TypeAlias

from app.readers.bad_rows import BadRows
from app.readers.options import ReadOptions
from sketchcore.kernels.arrays import Int64s

Column: TypeAlias = Any  # a pyarrow.Array; that library has no types, and is imported late

# Stands for the column that holds each row's time, whatever the format calls it.
OWN_TIME = "\0time"


class Rows(NamedTuple):
    """A batch of rows. Text formats give cells as they are written, and null for an absent one."""

    numbers: Int64s  # the line or row where each starts, from 1, never falling
    columns: dict[str, Column]  # by the names that were asked for


@dataclass
class Reading:
    """What the parser and its caller share during one pass through a file or body."""

    options: ReadOptions
    wanted: Sequence[str]  # columns: names, numbers from 1, or paths
    optional: Set[str]  # those of them that the file need not have at all
    bad_rows: BadRows
    note: Callable[[str], None]  # tells the user of a guess that changes the answer
    written_at: float  # the file's date, which settles the year of a time that has none

    # What the caller will do with the rows, where that changes how they are given.
    keys: Sequence[str] = ()  # the columns that become keys
    needs_keys: bool = True  # if not, and no column is wanted, rows may come with none
    takes_gaps: bool = False  # whether a record that lacks a field has a null there, and is not bad

    # What the format found out before its first rows, for reading cells.
    delimiter: str | None = None
    zone: tzinfo | None = None  # of its times, where the format fixes one
    blank: str | None = None  # what it writes for a number that is missing, such as "-"

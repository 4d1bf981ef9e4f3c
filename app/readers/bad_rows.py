"""Collects the rows that cannot be counted.

They are found a column at a time, and so out of order. `BadRows.settle` puts each batch's in order,
so that an error always names the first.
"""

from collections import Counter
from typing import Any, Literal, NamedTuple

import numpy as np

from app.readers.options import FileError
from sketchcore.kernels.arrays import Int64s

_NONE = np.empty(0, np.int64)
MOST_NUMBERS = 1000  # of skipped rows that are kept, for each cause

Cause = Literal[
    "malformed", "no_fields", "too_large", "key", "number", "weight", "label", "time", "window"
]


class BadRow(NamedTuple):
    """The first of some rows that share a fault."""

    number: int
    cause: Cause
    problem: str
    column: str | None = None
    is_text: bool = True


class BadRowError(FileError):
    def __init__(self, message: str, row: BadRow) -> None:
        super().__init__(message)
        self.row = row

    def __reduce__(self) -> tuple[Any, ...]:
        return BadRowError, (str(self), self.row)


class BadRows:
    """The bad rows of one file or body.

    With a `remedy`, the first bad row is an error, and that text tells the user how to go on
    without such rows. With None, they are skipped and counted.
    """

    def __init__(self, remedy: str | None) -> None:
        self.unit = "line"
        self.skipped = Counter[Cause]()
        self.not_text = 0  # how many of those the right encoding might have saved
        self.first: dict[Cause, BadRow] = {}
        self.numbers: dict[Cause, list[int]] = {}
        self._remedy = remedy
        self._found: list[tuple[Any, BadRow]] = []

    def copy(self) -> "BadRows":
        """Copies what has been settled."""
        twin = BadRows(self._remedy)
        twin.unit, twin.not_text, twin.first = self.unit, self.not_text, dict(self.first)
        twin.skipped.update(self.skipped)
        twin.numbers = dict(self.numbers)
        return twin

    def add(self, numbers: Any, cause: Cause, problem: str, column: str | None = None) -> None:
        """Adds rows by their rising `numbers`. `problem` describes the first of them."""
        if len(numbers):
            self._found.append((numbers, BadRow(int(numbers[0]), cause, problem, column)))

    def add_not_text(self, numbers: Any, problem: str, column: str | None = None) -> None:
        """Adds rows that another encoding might have saved."""
        if len(numbers):
            row = BadRow(int(numbers[0]), "malformed", problem, column, is_text=False)
            self._found.append((numbers, row))

    @property
    def pending(self) -> int:
        """How many faults have been added since `settle`."""
        return sum(len(numbers) for numbers, _ in self._found)

    def settle(self) -> Int64s:
        """Raises for the first bad row since the last call, or counts them and gives their numbers.

        Call it once a batch has been checked, and before it is used.
        """
        found, self._found = sorted(self._found, key=lambda each: each[1].number), []
        if found and self._remedy is not None:
            # Scripts match "line N is not valid UTF-8", so that message keeps its wording.
            told = self.describe(found[0][1]).replace(": it is not valid UTF", " is not valid UTF")
            raise BadRowError(f"{told}; {self._remedy}", found[0][1])
        if not found:
            return _NONE
        # A row with several faults counts once.
        owners = np.arange(len(found)).repeat([len(numbers) for numbers, _ in found])
        bad, firsts = np.unique(np.concatenate([each for each, _ in found]), return_index=True)
        counts = np.bincount(owners[firsts], minlength=len(found)).tolist()
        by_owner, end = bad[owners[firsts].argsort(kind="stable")], 0
        for count, (_, row) in zip(counts, found, strict=True):
            if count:
                if room := MOST_NUMBERS - len(kept := self.numbers.get(row.cause, [])):
                    self.numbers[row.cause] = kept + by_owner[end : end + min(count, room)].tolist()
                end += count
                self.skipped[row.cause] += count
                self.not_text += 0 if row.is_text else count
                self.first.setdefault(row.cause, row)
        return bad.astype(np.int64)

    def describe(self, row: BadRow) -> str:
        return f"{self.unit} {row.number}: {row.problem}"

"""The rows that cannot be counted. They are found a column at a time, and told in their order."""

from collections import Counter
from typing import Any, Literal, NamedTuple

import numpy as np

from app.readers.options import FileError
from sketchcore.kernels.arrays import Int64s

_NONE = np.empty(0, np.int64)

Cause = Literal[
    "malformed", "no_fields", "too_large", "key", "number", "weight", "label", "time", "window"
]


class BadRow(NamedTuple):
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
    """`remedy` says how to go on without them, and is None if they are skipped."""

    def __init__(self, remedy: str | None) -> None:
        self.unit = "line"
        self.skipped = Counter[Cause]()
        self.not_text = 0  # how many of those the right encoding might have saved
        self.first: dict[Cause, BadRow] = {}
        self._remedy = remedy
        self._found: list[tuple[Any, BadRow]] = []

    def copy(self) -> "BadRows":
        """Of what is settled."""
        twin = BadRows(self._remedy)
        twin.unit, twin.not_text, twin.first = self.unit, self.not_text, dict(self.first)
        twin.skipped.update(self.skipped)
        return twin

    def add(self, numbers: Any, cause: Cause, problem: str, column: str | None = None) -> None:
        """`numbers` rise, and `problem` is that of the first. The caller leaves these rows out."""
        if len(numbers):
            self._found.append((numbers, BadRow(int(numbers[0]), cause, problem, column)))

    def add_not_text(self, numbers: Any, problem: str, column: str | None = None) -> None:
        if len(numbers):
            row = BadRow(int(numbers[0]), "malformed", problem, column, is_text=False)
            self._found.append((numbers, row))

    @property
    def pending(self) -> int:
        """How many faults have been added since `settle`."""
        return sum(len(numbers) for numbers, _ in self._found)

    def settle(self) -> Int64s:
        """Once a batch has been checked, and before it is used: refuse its first bad row, or count
        them all and give their numbers."""
        found, self._found = sorted(self._found, key=lambda each: each[1].number), []
        if found and self._remedy is not None:
            # Scripts know this one by its wording as a sentence.
            told = self.describe(found[0][1]).replace(": it is not valid UTF", " is not valid UTF")
            raise BadRowError(f"{told}; {self._remedy}", found[0][1])
        if not found:
            return _NONE
        # A row with several faults counts once.
        owners = np.arange(len(found)).repeat([len(numbers) for numbers, _ in found])
        bad, firsts = np.unique(np.concatenate([each for each, _ in found]), return_index=True)
        counts = np.bincount(owners[firsts], minlength=len(found)).tolist()
        for count, (_, row) in zip(counts, found, strict=True):
            if count:
                self.skipped[row.cause] += count
                self.not_text += 0 if row.is_text else count
                self.first.setdefault(row.cause, row)
        return bad.astype(np.int64)

    def describe(self, row: BadRow) -> str:
        return f"{self.unit} {row.number}: {row.problem}"

"""What is wrong with some cells of a column, before it is known whether their rows count."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.readers.bad_rows import BadRows, Cause
from app.readers.cells.arrays import Mask
from app.readers.options import FileError
from sketchcore.kernels.arrays import Int64s


class Fault(NamedTuple):
    """What is wrong with some cells of a column, before it is known whether their rows count."""

    where: Mask
    cause: Cause
    problem: Callable[[int], str]  # words the problem of the cell at a place
    column: str | None = None
    is_unclear: bool = False  # an option is missing, so this stops the file even when skipping

    def spread(self, codes: NDArray[Any] | None) -> Fault:
        """Turns a fault of a dictionary's values into one of the rows that hold them."""
        if codes is None:
            return self
        return self._replace(where=self.where[codes], problem=lambda at: self.problem(codes[at]))


def faults_at(
    where: Mask, cause: Cause, problem: Callable[[int], str], column: str | None = None
) -> list[Fault]:
    return [Fault(where, cause, problem, column)] if where.any() else []


def report(
    faults: Iterable[Fault], numbers: Int64s, bad_rows: BadRows, among: Mask | None = None
) -> Mask:
    """Adds the faults to `bad_rows`, but only for the rows `among`. Gives where they are."""
    bad = np.zeros(len(numbers), bool)
    for fault in faults:
        where = fault.where if among is None else fault.where & among
        if not where.any():
            continue
        first = int(where.argmax())
        if fault.is_unclear:
            raise FileError(f"{bad_rows.unit} {numbers[first]}: {fault.problem(first)}")
        bad_rows.add(numbers[where], fault.cause, fault.problem(first), fault.column)
        bad |= where
    return bad


def once(note: Callable[[str], None]) -> Callable[[str], None]:
    """Wraps `note` so that it says nothing twice."""
    said: set[str] = set()

    def say(text: str) -> None:
        if text not in said:
            said.add(text)
            note(text)

    return say

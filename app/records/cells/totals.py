"""Notices a last row that sums the others, as reports and spreadsheets add."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

_SUM_LABEL = (
    r"\W*((grand |sub-?)?total[se]?|sum(me|ma)?|gesamt(summe|ergebnis)?|totaal|total général"
    r"|итого|合计|合計|总计)\W*"
)


class Totals:
    def __init__(self) -> None:
        self._number = self._count = 0
        self._cells: list[bytes] = []
        self._sums: dict[str, tuple[float, float]] = {}  # of all, and the last

    def add(
        self, numbers: NDArray[Any], cells: Iterable[bytes], amounts: dict[str, NDArray[Any]]
    ) -> None:
        """Rows that were counted, the last one's key and labels, and their values and weights."""
        self._number, self._cells = int(numbers[-1]), list(cells)
        self._count += len(numbers)
        for what, each in amounts.items():
            with np.errstate(over="ignore", invalid="ignore"):
                total = float(each.sum(dtype=np.float64))
            self._sums[what] = self._sums.get(what, (0, 0))[0] + total, float(each[-1])

    def doubt(self, unit: str) -> str | None:
        start = f"{unit} {self._number} is counted"
        for cell in self._cells:
            text = cell.decode(errors="replace")
            if any(re.fullmatch(_SUM_LABEL, part, re.IGNORECASE) for part in text.split("\t")):
                return f"{start} as the key {text!r:.80}; remove it if it sums the other rows"
        for what, (total, last) in self._sums.items():
            # Fractions are often rounded after they were summed.
            slack = 1e-12 if total.is_integer() and last.is_integer() else 1e-3
            if self._count > 2 and last and math.isclose(total - last, last, rel_tol=slack):
                return (
                    f"{start}, though its {what} {last:.15g} is the sum of those before it; "
                    "remove it if it sums the other rows"
                )
        return None

"""Finds the rows that reports and spreadsheets add to sum the others, such as Total.

Such a row is known by all of its cells, and by its place or its sum, since "total" may be a key.
"""

import math
import re
import sys
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import takewhile

from app.readers.cells.numbers import MISSING, read_written
from app.readers.options import FileError
from app.readers.table import Reading

Row = tuple[int, Sequence[str]]  # its number and its cells

LAST_ROWS = 5
_HEAD_ROWS = 1000  # sums are checked among so many first rows
_TOTAL = r"(sub-?)?total(s|es?)?|totaal|gesamt(summe|ergebnis)?|zwischensumme|итого|[合总小][计計]"
_PLAIN_LABEL = re.compile(rf"[^\w/]*(sum(me|ma)?|{_TOTAL})\W*", re.IGNORECASE)
# These are keys as often as not, so their sums decide wherever those can be checked.
_OTHERS = r"all(\s\w+)?|overall|razem|toplam|celkem"
_LABEL = re.compile(rf"[^\w/]*(sum(me|ma)?|{_OTHERS}|(.*\s)?({_TOTAL})(:?\s.*)?)\W*", re.IGNORECASE)
_WORD = re.compile("tota|sum|gesamt|all|razem|toplam|celkem|итого|计|計")
_STATISTIC = re.compile(
    r"\W*(average|avg|mean|median|min(imum)?|max(imum)?|count)\W*", re.IGNORECASE
)
_NEVER_A_KEY = re.compile(r"\W*(Sub[- ]?|Grand |SUB[- ]?|GRAND )(?i:totals?)\W*")


class TotalRows:
    """Finds such rows in one table. With `labels_last`, a label may come last, as in `wc`."""

    def __init__(self, reading: Reading, labels_last: bool = False) -> None:
        self._reading, self._labels_last = reading, labels_last
        self._is_on = reading.options.totals != "count"
        self._skips = reading.options.totals == "skip"
        self._head: list[Sequence[str]] = []
        self._keys: set[str] = set()  # labels that have stood among the rows and summed nothing
        self._left_out = self._first = 0

    @property
    def rows_wanted(self) -> int:
        """How many of a batch's first rows `among` needs, besides the `LAST_ROWS`."""
        return sys.maxsize if self._skips else _HEAD_ROWS - len(self._head)

    def places_wanted(self, count: int) -> list[int]:
        head = min(self.rows_wanted, count)
        return [*range(head), *range(max(head, count - LAST_ROWS), count)]

    def among(self, rows: Iterable[Row]) -> list[int]:
        """Gives the numbers of the rows to leave out. Without --totals, such a row is an error."""
        if not self._is_on:
            return []
        rows = [(number, cells[:100]) for number, cells in rows]
        start, found = len(self._head), []
        self._head += [cells for _, cells in rows[: _HEAD_ROWS - start]]
        # Only notes, and statistics such as an average, may follow the last row.
        tail = [(n, cells) for n, cells in rows[-LAST_ROWS:] if any(map(_amounts, cells))]
        statistics = [n for n, cells in tail if _STATISTIC.fullmatch(cells[0])]
        last = max((n for n, _ in tail if n not in statistics), default=None)
        for place, (number, cells) in enumerate(rows, start):
            if not self._is_total(cells, place, number == last):
                continue
            if not self._skips:
                raise FileError(
                    f"{self._reading.bad_rows.unit} {number}: {' '.join(cells).strip()!r:.60} "
                    "looks like a total of other rows; give --totals skip or --totals count"
                )
            beside = statistics if number == last else []
            found += [number, *beside]
            self._left_out += 1 + len(beside)
        self._first = self._first or min(found, default=0)
        return found

    def finish(self) -> None:
        if self._left_out:
            where = f"{self._reading.bad_rows.unit} {self._first}"
            self._reading.note(f"left out {self._left_out:,} row(s) of totals, from {where}")

    def _is_total(self, cells: Sequence[str], place: int, is_last: bool) -> bool:
        can_check = place < len(self._head)
        if (at := _label_in(cells)) is None:  # a spreadsheet's sum may have no label at all
            is_bare = is_last and not cells[0].strip() and _are_figures(cells)
            is_only_one = is_bare and all(row[0].strip() for row in self._head[:place])
            return is_only_one and place > 1 and (not can_check or self._is_sum(place, 1, 2))
        label, before, after = cells[at], cells[:at], cells[at + 1 :]
        is_first = not "".join(before).strip() or (self._labels_last and _are_figures(before))
        if label in self._keys or not any(map(_amounts, cells if is_first else after)):
            return False
        if _NEVER_A_KEY.fullmatch(label):
            return True
        if _PLAIN_LABEL.fullmatch(label) or not can_check:
            if is_last and (is_first or not can_check):
                return True
            if self._skips and (is_first or self._left_out):
                return True
        if can_check and self._is_sum(place, 0 if is_first else at, 1 if is_first else 2):
            return True
        if len(self._keys) < _HEAD_ROWS and not self._skips:
            self._keys.add(label)
        return False

    def _is_sum(self, place: int, first_column: int, fewest_rows: int) -> bool:
        """Whether a cell sums all the rows above it, or its own section above or below."""
        cells, above, below = self._head[place], self._head[:place], self._head[place + 1 :]
        parts = [
            [row for row in above if _is_unlabelled(row)],
            list(takewhile(_is_unlabelled, reversed(above))),
            list(takewhile(_is_unlabelled, below)),
        ]
        for others in (above, *parts):
            for at in range(first_column, len(cells)) if len(others) >= fewest_rows else ():
                if _sums_to(cells[at], [row[at] for row in others if at < len(row)]):
                    return True
        return False


def _sums_to(cell: str, others: Sequence[str]) -> bool:
    for mark, amount in _amounts(cell).items():
        total = sum(_amounts(each).get(mark, 0) for each in others)
        # Fractions are often rounded after they were summed.
        slack = 1e-12 if total == round(total) and amount.is_integer() else 1e-3
        if amount and math.isclose(total, amount, rel_tol=slack):
            return True
    return False


def _label_in(cells: Sequence[str]) -> int | None:
    if not _WORD.search("".join(cells).lower()):  # far quicker than matching each cell
        return None
    labels = (at for at, cell in enumerate(cells) if len(cell) < 60 and _LABEL.fullmatch(cell))
    return next(labels, None)


def _is_unlabelled(cells: Sequence[str]) -> bool:
    return _label_in(cells) is None


@lru_cache(4096)
def _amounts(cell: str) -> dict[str, float]:
    """Gives the cell's value under each decimal mark that fits it."""
    amounts = {mark: float(plain) for mark, plain in read_written(cell).plain.items()}
    return {mark: amount for mark, amount in amounts.items() if abs(amount) < 1e300}


def _are_figures(cells: Sequence[str]) -> bool:
    return all(MISSING.fullmatch(cell) or _amounts(cell) for cell in cells)

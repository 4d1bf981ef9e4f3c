"""A column of values or weights. Its decimal mark is settled once, and holds for every row."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from app.records.bad_rows import Cause
from app.records.cells.arrays import (
    Floats,
    Mask,
    matching,
    nulled,
    nulls_in,
    of_texts,
    pa,
    packed,
    pc,
    rewritten,
    text_at,
    to_arrow,
    to_mask,
    to_numpy,
    to_texts,
)
from app.records.cells.faults import Fault, faults_at
from app.records.cells.number_forms import GROUPING, LONGEST, read_written
from app.records.cells.texts import as_text
from app.records.options import FileError
from app.records.table import Column, Reading
from sketchcore import kernels
from sketchcore.arrays import MAX_COUNT, Int64s
from sketchcore.streams import NO_NUMBER

_MARK_NAMES = {".": "point", ",": "comma"}
_EITHER_WAY = r"^[^\d.,]*[1-9]\d{0,2}[.,]\d{3}([^\d.,eE][^\d]*|E[A-Z]+)?$"
_PLAIN = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,4})?$"
_USUAL = r"^-?(\d+|[1-9]\d{{0,2}}([{0}]\d{{3}})+)([{1}]\d+)?$"
_WHOLE_EITHER_WAY = re.compile(r"\s*([+-]?[0-9]+)[.,](0{1,2}|0{4,})\s*")
_WRITTEN_BY_PROGRAMS = ("json", "jsonl", "logfmt", "w3c", "access", "xlsx")
_VOTERS = 1000
_ASK = "give --decimal '.' or --decimal ','"


class Parsed(NamedTuple):
    values: Floats  # NaN where there is a fault or a blank
    faults: list[Fault]
    blank: Mask | None = None  # where the format says that there is no number
    exact: Column = None  # cells whose text has every digit


class NumberReader:
    """`is_plain` takes only numbers as JSON writes them, so that no row bears on another."""

    def __init__(
        self, name: str, cause: Cause, reading: Reading, is_plain: bool, note: Callable[[str], None]
    ) -> None:
        self._name, self._cause, self._reading, self._note = name, cause, reading, note
        self._what = "weight" if cause == "weight" else "value"
        self._is_plain = is_plain
        self._mark = "." if is_plain else reading.options.decimal
        if self._mark not in (None, *GROUPING):
            raise FileError("--decimal is '.' or ','")
        self._is_guess = False
        self._unit = ""
        self._of = f" in {name!r:.60}" if name else ""

    def values(self, column: Column) -> Parsed:
        if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
            if column.type == pa.float32():  # so that 0.1 stays 0.1
                column = column.cast(pa.string()).cast(pa.float64())
            with np.errstate(invalid="ignore"):
                values = to_numpy(column).astype(np.float64)
            values[nulls_in(column) | np.isinf(values)] = np.nan

            def problem(at: int) -> str:
                return self._problem(text_at(column.slice(at, 1).cast(pa.string()), 0))

            faults = faults_at(np.isnan(values), self._cause, problem, self._name)
            return Parsed(values, faults, None, column)
        texts, faults = as_text(column, self._cause, self._name)
        parsed = self._of_texts(texts, column.type)
        return parsed._replace(faults=faults + parsed.faults)

    def weights(self, column: Column) -> tuple[Int64s, list[Fault]]:
        if pa.types.is_integer(column.type) and not column.null_count:
            integers = to_numpy(column)
            if integers.min(initial=0) >= -MAX_COUNT and integers.max(initial=0) <= MAX_COUNT:
                return integers.astype(np.int64), []
        texts, faults = as_text(column, "weight", self._name)
        if not faults and packed(texts).data.isdigit() and not texts.null_count:
            with suppress(pa.ArrowInvalid):  # a cell is empty, or too long
                return to_numpy(texts.view(pa.string()).cast(pa.int64())).copy(), []
        values, unread, _, exact = self._of_texts(texts, column.type)
        is_read = ~np.isnan(values)
        is_whole = (values == np.floor(values)) & (np.abs(values) < 2**53)
        weights = np.where(is_whole, values, 0).astype(np.int64)
        lengths = np.diff(packed(exact).spans)[:, 0]
        # A float holds 15 digits, and takes 1e-999 for 0.
        unsure = (lengths > 15) | (np.abs(values) >= 2**53) | ((values == 0) & (lengths > 5))
        for at in np.flatnonzero(is_read & unsure).tolist():
            text = text_at(exact, at)
            number = Decimal(text if len(text.lower().partition("e")[2]) < 7 else "0.5")
            is_whole[at] = number.copy_abs() <= MAX_COUNT and number == int(number)
            weights[at] = int(number) if is_whole[at] else 0

        def problem(at: int) -> str:
            if abs(values[at]) >= 2**63:
                return f"the weight {text_at(texts, at):.60} is past 2^63-1"
            return f"the weight {text_at(texts, at)!r:.60} is not a whole number, such as 3 or 3.0"

        return weights, faults + unread + faults_at(
            is_read & ~is_whole, "weight", problem, self._name
        )

    def _of_texts(self, texts: Column, type_: object) -> Parsed:
        data, spans = packed(texts)
        values = np.empty(len(texts))
        is_typed = pa.types.is_floating(type_) or pa.types.is_decimal(type_)
        blank = None
        if self._reading.blank is not None and self._reading.blank.encode() in data:
            blank = to_mask(pc.equal(texts, of_texts([self._reading.blank], texts.type)[0]))
        is_sure = is_typed or (self._mark == "." and not self._is_guess)
        if (is_sure or b"." not in data) and _parse(data, spans, values, blank):
            return Parsed(values, [], blank, texts)
        faults: list[Fault] = []
        if is_typed or self._is_plain:
            plain = pc.ascii_trim_whitespace(texts.view(pa.string())).view(pa.binary())
            plain = nulled(plain, ~matching(plain, _PLAIN))
        else:
            faults = self._settle(texts)
            plain = self._made_plain(texts)
        floats = plain.view(pa.string()).cast(pa.float64())
        values = np.where(nulls_in(floats), np.nan, to_numpy(floats))
        for where in (np.isinf(values), *(fault.where for fault in faults)):
            values[where] = np.nan
        unread = np.isnan(values) if blank is None else np.isnan(values) & ~blank
        faults += faults_at(
            unread, self._cause, lambda at: self._problem(text_at(texts, at)), self._name
        )
        return Parsed(values, faults, blank, plain)

    def _settle(self, texts: Column) -> list[Fault]:
        """Find the decimal mark from cells that fit only one, or else from the delimiter."""
        if self._mark and not self._is_guess:
            return []
        either = matching(texts, _EITHER_WAY)
        telling = texts.filter(to_arrow(matching(texts, r"[.,]\d") & ~either))
        fits = [read_written(text).plain for text in to_texts(telling[:_VOTERS])]
        if votes := Counter(mark for marks in fits if len(marks) == 1 for mark in marks):
            [(mark, _)] = votes.most_common(1)
            if self._is_guess and mark != self._mark:
                raise FileError(
                    f"the numbers{self._of} were read with a decimal "
                    f"{_MARK_NAMES[GROUPING[mark]]}, but later ones have a {_MARK_NAMES[mark]}; "
                    f"{_ASK}"
                )
            self._mark, self._is_guess = mark, False
            if mark == ",":
                self._note(f"the numbers{self._of} are read with a decimal comma")
        if self._mark or not either.any():
            return []
        return self._guess(texts, either)

    def _guess(self, texts: Column, either: Mask) -> list[Fault]:
        doubtful = (text for text in to_texts(texts.filter(to_arrow(either))))
        text = next((each for each in doubtful if len(read_written(each).plain) == 2), None)
        if text is None:
            return []
        delimiter, has_point = self._reading.delimiter, "." in text
        is_weight = self._cause == "weight"
        is_of_a_program = self._reading.options.format in _WRITTEN_BY_PROGRAMS
        if has_point:
            is_by_hand = not is_of_a_program or self._reading.options.format == "xlsx"
            mark = None if delimiter == ";" or (is_weight and is_by_hand) else "."
        else:
            mark = {",": ".", ";": None if is_weight else ","}.get(delimiter or "")
        if mark:
            self._mark, self._is_guess = mark, True
            if has_point and is_of_a_program and not is_weight:
                return []
            self._note(
                f"{text!r:.60}{self._of} is read as {read_written(text).plain[mark]}; "
                f"if that is wrong, give --decimal {GROUPING[mark]!r}"
            )
            return []

        def problem(at: int) -> str:
            cell = text_at(texts, at)
            if len(ways := read_written(cell).plain) < 2:
                return self._problem(cell)
            return f"the {self._what} {cell!r:.60} could be {ways['.']} or {ways[',']}; {_ASK}"

        # Skipping would drop real thousands. But a column of those has more than round ones.
        is_round = matching(texts, r"^\d\.000$") & (delimiter != ";")
        return [
            Fault(either & ~is_round, self._cause, problem, self._name, is_unclear=True),
            Fault(is_round, self._cause, problem, self._name),
        ]

    def _made_plain(self, texts: Column) -> Column:
        mark = self._mark or "."
        usual = matching(texts, _USUAL.format(GROUPING[mark], mark))
        plain = pc.replace_substring(nulled(texts, ~usual), GROUPING[mark], "")
        if mark == ",":
            plain = pc.replace_substring(plain, ",", ".")
        return rewritten(texts, ~usual, self._plain, plain)

    def _plain(self, text: str) -> str | None:
        if self._cause == "weight" and (whole := _WHOLE_EITHER_WAY.fullmatch(text)):
            return whole[1]
        written = read_written(text)
        if (plain := written.plain.get(self._mark or ".")) is None:
            return None
        if written.unit:
            self._unit = self._unit or written.unit
            if written.unit != self._unit:
                return None
            self._note(f"the numbers{self._of} are read without their {self._unit}")
        if written.is_bracketed:
            self._note(f"numbers in brackets{self._of} are read as negative")
        return plain

    def _problem(self, text: str) -> str:
        if not text.strip():
            return f"the {self._what}{self._of} is empty"
        start = f"the {self._what} {text[:LONGEST]!r:.60}{self._of}"
        written = read_written(text)
        if written.plain and not self._is_plain:
            if (mark := self._mark or ".") not in written.plain:
                return f"{start} does not fit the column's decimal {_MARK_NAMES[mark]}"
            if written.unit not in ("", self._unit):
                return f"{start} is in {written.unit}, and earlier ones are in {self._unit}"
        if self._cause == "weight":
            return f"{start} is not a whole number, such as 3 or 3.0"
        return f"{start} is not a finite number, such as 3, -0.5 or 1e6"


def no_number_in(values: Column) -> Mask:
    """Where an event's number or weight is missing: a null, a float's NaN, a blank or a dash."""
    texts, faults = as_text(values, "number", "")
    if faults and not pa.types.is_floating(values.type):
        return nulls_in(values)
    return nulls_in(texts) | matching(texts, rf"^\s*({'|'.join(NO_NUMBER)})\s*$")


def _parse(data: bytes, spans: np.ndarray, values: Floats, blank: Mask | None) -> bool:
    """Fill `values`, if every cell is a plain number or a blank."""
    if blank is None:
        return kernels.active.parse_numbers(data, spans, values) == len(values)
    filled = np.empty(len(values) - int(blank.sum()))
    if not _parse(data, spans.compress(~blank, axis=0), filled, None):
        return False
    values[blank], values[~blank] = np.nan, filled
    return True

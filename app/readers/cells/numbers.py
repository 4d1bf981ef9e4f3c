"""Reads a file's values and weights, as people and spreadsheets write them.

`read_written` defines what one cell may mean: its number under each decimal mark that fits, and its
unit. `NumberReader` settles a column's decimal mark from the cells that fit only one, and holds it
for every row. As its columnar twins, the kernel reads a column of plain numbers, and Arrow reads
those with the usual marks between thousands.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from app.readers.bad_rows import Cause
from app.readers.cells.arrays import (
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
from app.readers.cells.faults import Fault, faults_at
from app.readers.cells.texts import as_text
from app.readers.options import FileError
from app.readers.table import Column, Reading
from sketchcore import kernels
from sketchcore.kernels.arrays import MAX_COUNT, Int64s
from sketchcore.streams.definition import NO_NUMBER

# The mark between thousands, by the decimal mark.
_GROUPING = {".": ",", ",": "."}
_LONGEST = 400
# How databases, R, pandas and spreadsheets write a number that is missing.
MISSING = re.compile(r"(?i)\s*(-|#?n/?a|<na>|nan|null|none|\\N)?\s*")

_SAME = str.maketrans(dict(zip("\u2212\u2013\u2019\u066c\u066b", "--''.", strict=True)))
_SIGN = r"(?:[A-Z]{0,2}\$|[^\w\s.,()+'-]|kr\.?|zł|Kč|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD)"
_WRITTEN = (
    rf"(?P<first>[+-])? ?(?P<before>{_SIGN})? ?(?P<second>[+-])?"
    r"(?P<digits>[0-9.,](?:[0-9.,' ]*[0-9.,])??)(?P<exponent>[eE][+-]?[0-9]{1,4})?"
    rf"(?P<last>-)? ?(?P<after>{_SIGN})?"
)

_MARK_NAMES = {".": "point", ",": "comma"}
_EITHER_WAY = r"^[^\d.,]*[1-9]\d{0,2}[.,]\d{3}([^\d.,eE][^\d]*|E[A-Z]+)?$"
_PLAIN = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,4})?$"
_USUAL = r"^-?(\d+|[1-9]\d{{0,2}}([{0}]\d{{3}})+)([{1}]\d+)?$"
_WHOLE_EITHER_WAY = re.compile(r"\s*([+-]?[0-9]+)[.,](0{1,2}|0{4,})\s*")
_WRITTEN_BY_PROGRAMS = ("json", "jsonl", "logfmt", "w3c", "access", "xlsx")
_NO_NUMBER = rf"^\s*({'|'.join(NO_NUMBER)})\s*$"
_VOTERS = 1000
_ASK = "give --decimal '.' or --decimal ','"


class Written(NamedTuple):
    plain: dict[str, str]  # the number as a program writes it, by each decimal mark that fits
    unit: str = ""  # a currency's sign, or %


def read_written(text: str) -> Written:
    # Folding would make 10² into 102, and ½ into 1 and 2.
    if len(text) > _LONGEST or any(unicodedata.category(each) == "No" for each in text):
        return Written({})
    text = " ".join(unicodedata.normalize("NFKC", text).translate(_SAME).split())
    bracketed = re.fullmatch(rf"({_SIGN}? ?)\((.*)\)( ?{_SIGN}?)", text)
    found = re.fullmatch(_WRITTEN, "".join(bracketed.groups()).strip() if bracketed else text)
    if not found or (found["before"] and found["after"]):
        return Written({})
    signs = [sign for sign in found.group("first", "second", "last") if sign]
    signs += ["-"] * bool(bracketed)
    unit = found["before"] or found["after"] or ""
    is_unit = len(unit) != 1 or unit == found["after"] == "%" or unicodedata.category(unit) == "Sc"
    if len(signs) > 1 or not is_unit:
        return Written({})
    plain = {
        mark: f"{'-' * (signs == ['-'])}{digits}{found['exponent'] or ''}"
        for mark in _GROUPING
        if (digits := _plain_digits(found["digits"], mark))
    }
    return Written(plain, unit)


def _plain_digits(digits: str, mark: str) -> str | None:
    whole, _, fraction = digits.partition(mark)
    between = f"[{_GROUPING[mark]}' ]"
    # In India, groups before the last have two digits.
    grouped = rf"[1-9][0-9]{{0,2}}({between})(?:(?:[0-9]{{3}}\1)*|(?:[0-9]{{2}}\1)*)[0-9]{{3}}"
    if not re.fullmatch(f"[0-9]*|{grouped}", whole) or not re.fullmatch("[0-9]*", fraction):
        return None
    whole = re.sub(between, "", whole)
    return f"{whole}.{fraction}" if fraction else whole


class ParsedNumbers(NamedTuple):
    values: Floats  # NaN where there is a fault or no number
    faults: list[Fault]
    blank: Mask | None = None  # where a log has its own mark for no number, which weighs 0
    exact: Column = None  # the same numbers with every digit, which a float may have lost
    missing: Mask | None = None  # where there is no number, by that mark or in any other way


class NumberReader:
    """`is_plain` takes only numbers as JSON writes them, so that no row bears on another."""

    def __init__(
        self, name: str, cause: Cause, reading: Reading, is_plain: bool, note: Callable[[str], None]
    ) -> None:
        self._name, self._cause, self._reading, self._note = name, cause, reading, note
        self._what = "weight" if cause == "weight" else "value"
        self._is_plain = is_plain or reading.options.are_records
        self._mark = "." if self._is_plain else reading.options.decimal
        if self._mark not in (None, *_GROUPING):
            raise FileError("--decimal is '.' or ','")
        self._has_read_points = False  # whether 1.234 was read before a cell showed the mark
        self._unit = ""
        self._has_bare = False  # whether a number other than 0 came with no unit
        self._of = f" in {name!r:.60}" if name else ""

    def values(self, column: Column) -> ParsedNumbers:
        if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
            if column.type == pa.float32():  # so that 0.1 stays 0.1
                column = column.cast(pa.string()).cast(pa.float64())
            with np.errstate(invalid="ignore"):
                values = to_numpy(column).astype(np.float64)
            missing, is_infinite = nulls_in(column) | np.isnan(values), np.isinf(values)
            values[missing | is_infinite] = np.nan

            def problem(at: int) -> str:
                return self._problem(text_at(column.slice(at, 1).cast(pa.string()), 0))

            faults = faults_at(is_infinite & ~missing, self._cause, problem, self._name)
            return ParsedNumbers(values, faults, None, column, missing)
        texts, faults = as_text(column, self._cause, self._name)
        parsed = self._of_texts(texts, column.type, faults)
        return parsed._replace(faults=faults + parsed.faults)

    def weights(self, column: Column) -> tuple[Int64s, list[Fault], Mask | None]:
        """Gives the weights, their faults, and where they are missing."""
        if pa.types.is_integer(column.type) and not column.null_count:
            integers = to_numpy(column)
            if integers.min(initial=0) >= -MAX_COUNT and integers.max(initial=0) <= MAX_COUNT:
                return integers.astype(np.int64), [], None
        texts, faults = as_text(column, "weight", self._name)
        if not faults and packed(texts).data.isdigit() and not texts.null_count:
            with suppress(pa.ArrowInvalid):  # a cell is empty, or too long
                return to_numpy(texts.view(pa.string()).cast(pa.int64())).copy(), [], None
        values, unread, blank, exact, missing = self._of_texts(texts, column.type, faults)
        if missing is not None and blank is not None:
            missing = missing & ~blank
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

        broken = faults_at(is_read & ~is_whole, "weight", problem, self._name)
        return weights, faults + unread + broken, missing

    def _of_texts(self, texts: Column, type_: object, textless: list[Fault]) -> ParsedNumbers:
        data, spans = packed(texts)
        values = np.empty(len(texts))
        is_typed = pa.types.is_floating(type_) or pa.types.is_decimal(type_)
        blank = None
        if self._reading.blank is not None and self._reading.blank.encode() in data:
            blank = to_mask(pc.equal(texts, of_texts([self._reading.blank], texts.type)[0]))
        is_sure = is_typed or self._mark == "."
        is_quick = (is_sure or b"." not in data) and self._unit != "%"
        if is_quick and _parse(data, spans, values, blank):
            self._has_bare = self._has_bare or bool(np.nan_to_num(values).any())
            return ParsedNumbers(values, [], blank, texts, blank)
        faults: list[Fault] = []
        if is_typed or self._is_plain:
            plain = pc.ascii_trim_whitespace(texts.view(pa.string())).view(pa.binary())
            plain = nulled(plain, ~matching(plain, _PLAIN))
        else:
            faults = self._settle(texts)
            plain = self._made_plain(texts)
            faults += self._doubts(texts, plain)
        floats = plain.view(pa.string()).cast(pa.float64())
        values = np.where(nulls_in(floats), np.nan, to_numpy(floats))
        for where in (np.isinf(values), *(fault.where for fault in faults)):
            values[where] = np.nan
        missing = np.zeros(len(values), bool) if blank is None else blank.copy()
        if np.isnan(values).any():
            spelt = _NO_NUMBER if self._is_plain else f"^(?:{MISSING.pattern})$"
            missing |= nulls_in(texts) | matching(texts, spelt)
        for fault in textless:
            missing &= ~fault.where
        unread = np.isnan(values) & ~missing
        faults += faults_at(
            unread, self._cause, lambda at: self._problem(text_at(texts, at)), self._name
        )
        return ParsedNumbers(values, faults, blank, plain, missing)

    def _settle(self, texts: Column) -> list[Fault]:
        """Finds the decimal mark from cells that fit only one. Gives faults for those in doubt."""
        if self._mark:
            return []
        either = matching(texts, _EITHER_WAY)
        has_point = either & matching(texts, r"\d\.\d") if either.any() else either
        delimiter, form = self._reading.delimiter, self._reading.options.format
        self._has_read_points |= form in _WRITTEN_BY_PROGRAMS and bool(has_point.any())
        telling = texts.filter(to_arrow(matching(texts, r"[.,]\d") & ~either))
        fits = [read_written(text).plain for text in to_texts(telling[:_VOTERS])]
        if votes := Counter(mark for marks in fits if len(marks) == 1 for mark in marks):
            [(self._mark, _)] = votes.most_common(1)
            if self._mark == "," and self._has_read_points:
                raise FileError(
                    f"some numbers{self._of} have a decimal point, and others a comma; {_ASK}"
                )
            return []
        # 1.234 is how programs write a fraction, but semicolons are a sign of decimal commas.
        # A weight is whole, so there only a program's 3.000, or 1,234 among commas, is clear.
        if self._cause != "weight":
            is_clear = has_point & (delimiter != ";")
        elif form in _WRITTEN_BY_PROGRAMS and form != "xlsx":
            is_clear = has_point
        else:
            is_clear = either & ~has_point & (delimiter == ",")
        self._has_read_points |= bool(is_clear.any())
        if not (either := either & ~is_clear).any():
            return []
        fit_both = rewritten(texts, either, lambda t: t if len(read_written(t).plain) > 1 else None)
        either &= ~nulls_in(fit_both)

        def problem(at: int) -> str:
            cell = text_at(texts, at)
            ways = read_written(cell).plain
            return f"the {self._what} {cell!r:.60} could be {ways['.']} or {ways[',']}; {_ASK}"

        # Skipping would drop real thousands. But a column of those has more than round ones.
        is_round = either & matching(texts, r"^\d\.000$") & (delimiter != ";")
        return [
            Fault(either & ~is_round, self._cause, problem, self._name, is_unclear=True),
            Fault(is_round, self._cause, problem, self._name),
        ]

    def _doubts(self, texts: Column, plain: Column) -> list[Fault]:
        """Gives faults for the numbers that have two meanings, whatever the decimal mark."""
        options, is_read, doubts = self._reading.options, ~nulls_in(plain), {}
        if not options.accounting and b"(" in packed(texts).data:
            # Money in brackets is negative, but statistics mark an unreliable figure so.
            problem = "is in brackets; give --accounting if it is negative"
            doubts[problem] = is_read & matching(texts, r"^\s*\([^\p{Sc}\pL]*\)\s*$")
        if not options.percent and (self._unit == "%" or not self._has_bare):
            is_percent = is_read & matching(texts, "[%\uff05]")
            is_bare = is_read & ~is_percent & matching(texts, "[1-9]")
            self._has_bare |= bool(is_bare.any())
            problem = "is in a column both with and without %; give --percent number or fraction"
            doubts[problem] = (is_percent if is_percent.any() else is_bare) & self._has_bare
            doubts[problem] &= self._unit == "%"

        def fault(problem: str, where: Mask) -> Fault:
            def told(at: int) -> str:
                return f"the {self._what} {text_at(texts, at)!r:.60}{self._of} {problem}"

            return Fault(where, self._cause, told, self._name, is_unclear=True)

        return [fault(problem, where) for problem, where in doubts.items() if where.any()]

    def _made_plain(self, texts: Column) -> Column:
        """Rewrites each number as a program would write it, and any other cell as null."""
        mark = self._mark or "."
        usual = matching(texts, _USUAL.format(_GROUPING[mark], mark))
        plain = pc.replace_substring(nulled(texts, ~usual), _GROUPING[mark], "")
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
            if written.unit == "%" and self._reading.options.percent == "fraction":
                return str(Decimal(plain).scaleb(-2))
            self._note(f"the numbers{self._of} are read without their {self._unit}")
        return plain

    def _problem(self, text: str) -> str:
        start = f"the {self._what} {text[:_LONGEST]!r:.60}{self._of}"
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
    return nulls_in(texts) | matching(texts, _NO_NUMBER)


def _parse(data: bytes, spans: np.ndarray, values: Floats, blank: Mask | None) -> bool:
    """Fills `values` with the kernel. Returns False unless every cell is plain or blank."""
    if blank is None:
        return kernels.active.parse_numbers(data, spans, values) == len(values)
    filled = np.empty(len(values) - int(blank.sum()))
    if not _parse(data, spans.compress(~blank, axis=0), filled, None):
        return False
    values[blank], values[~blank] = np.nan, filled
    return True

"""Reads logs that name their columns in a `#Fields:` line, as IIS, CloudFront and Zeek do."""

import re
from collections.abc import Iterator
from datetime import UTC

import numpy as np

from app.readers.cells.arrays import pa
from app.readers.formats.logs.lines import (
    BLANKS,
    SplitFields,
    Substrings,
    numbered_lines,
    refuse_lines,
    rows_of,
    time_among,
)
from app.readers.names import ask_for_a_column, is_number, place_of, places_of
from app.readers.options import MOST_COLUMNS, FileError
from app.readers.table import OWN_TIME, Reading, Rows
from sketchcore.kernels.arrays import Int64s

_DIRECTIVE = re.compile(r"\ufeff?#([\w-]+(?: Format)?)(:[ \t]*|\W)(.*)", re.DOTALL)
_TAB = ord("\t")


class _Directives:
    """What the lines that start with `#` have said so far, and how rows are read under them."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self.names: list[str] = []
        self._declared: int | None = None  # by Zeek's #separator
        self._separator: int | None = None
        self._places: dict[str, list[int]] = {}
        self._unseen = [name for name in reading.wanted if name not in reading.optional]
        reading.zone, reading.blank = UTC, "-"

    def obey(self, line: str) -> None:
        if not (directive := _DIRECTIVE.match(line)):
            return
        name, value = directive[1].lower(), directive[3].strip()
        if name == "separator":
            code = re.fullmatch(r"\\x([0-7][0-9a-fA-F])", value)
            mark = chr(int(code[1], 16)) if code else value
            if len(mark) != 1 or not mark.isascii() or mark == '"':
                raise FileError(f"its #separator, {value[:20]!r}, is not one plain character")
            self._declared = ord(mark)
        elif name == "unset_field":
            self._reading.blank = value
        elif name == "time format" and value.lower() == "local":
            self._reading.zone = None
        elif name == "fields":
            self._name_columns(value)

    def check_columns(self) -> None:
        if self.names and self._unseen:
            place_of(self._unseen[0], self.names)

    def rows(self, numbers: Int64s, lines: Substrings) -> Rows:
        if not self.names:
            raise FileError(f"line {numbers[0]} comes before any #Fields line to name its columns")
        fields = self._split(lines)
        kept = fields.counts == len(self.names)
        problem = f"does not have the {len(self.names)} fields that #Fields names"
        refuse_lines(self._reading, numbers, lines, ~kept, problem)
        columns = {name: Substrings.absent(len(lines)) for name in self._reading.wanted}
        for name, places in self._places.items():
            cells = fields.at(places[0])
            if self._declared is None:
                cells = cells.unquoted()
            columns[name] = cells.joined(fields.at(places[1])) if places[1:] else cells
        return rows_of(self._reading, numbers, columns, kept)

    def _name_columns(self, written: str) -> None:
        self._separator = self._declared
        if self._separator is None and "," in written and len(written.split()) == 1:
            self._separator = ord(",")
        mark = chr(self._separator) if self._separator else None
        self.names = written.split(mark, MOST_COLUMNS)
        if len(self.names) > MOST_COLUMNS:
            raise FileError(f"its #Fields line names over {MOST_COLUMNS:,} columns")
        if not self._reading.wanted:
            ask_for_a_column(self.names)
        self._places = {}
        for name in self._reading.wanted:
            if name == OWN_TIME:
                if places := self._time_places():
                    self._places[name] = places
            elif places_of(name, self.names) or (is_number(name) and int(name) <= len(self.names)):
                self._places[name] = [place_of(name, self.names)]
        self._unseen = [name for name in self._unseen if name not in self._places]

    def _time_places(self) -> list[int]:
        date, time = places_of("date", self.names), places_of("time", self.names)
        if date and time:
            return [date[0], time[0]]
        if "ts" in self.names:
            return [self.names.index("ts")]
        name = time_among(self.names, self._reading)
        return [self.names.index(name)] if name else []

    def _split(self, lines: Substrings) -> SplitFields:
        count = len(self.names)
        if self._separator is not None:
            return lines.split(count + 1, self._separator, quoted=self._declared is None)
        # CloudFront puts spaces between the names, but tabs between the values.
        tabbed = lines.split(count + 1, _TAB) if b"\t" in lines.text else None
        if tabbed is not None and (tabbed.counts == count).any():
            return tabbed
        # Some servers quote a value with spaces. IIS does not, and may write a lone quote.
        fields = lines.split(count + 1, BLANKS, quoted=True)
        if (fits := fields.counts == count).all():
            return fields
        plain = lines[~fits].split(count + 1)
        fields.firsts[~fits], fields.counts[~fits] = plain.firsts + len(fields.every), plain.counts
        every = Substrings(lines.text, np.concatenate([fields.every.spans, plain.every.spans]))
        return SplitFields(every, fields.firsts, fields.counts)


def w3c_rows(blocks: Iterator[bytes], reading: Reading) -> Iterator[Rows]:
    log = _Directives(reading)
    for numbers, lines in numbered_lines(blocks, reading):
        # Files that were joined may each start with a byte-order mark.
        places = np.flatnonzero(lines.starts_with(b"#") | lines.starts_with("\ufeff#".encode()))
        found, start = [], 0
        for place, directive in zip(
            [*places.tolist(), len(lines)], [*lines[places], ""], strict=True
        ):
            if place > start:
                found.append(log.rows(numbers[start:place], lines[start:place]))
            log.obey(directive)
            start = place + 1
        if not reading.options.skip_bad_rows:  # else a later #Fields line may yet name it
            log.check_columns()
        if found:
            yield _joined(found)
    log.check_columns()


def _joined(batches: list[Rows]) -> Rows:
    if len(batches) == 1:
        return batches[0]
    columns = {
        name: pa.concat_arrays([rows.columns[name] for rows in batches])
        for name in batches[0].columns
    }
    return Rows(np.concatenate([rows.numbers for rows in batches]), columns)

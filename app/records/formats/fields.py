"""Fields between runs of blanks, as awk has them: syslog, and what `ps` or `uniq -c` prints."""

import re
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from app.records.formats import logs
from app.records.formats.slices import Slices
from app.records.names import is_number, listed, own_time_in, place_of, places_of
from app.records.options import MOST_COLUMNS, FileError
from app.records.table import OWN_TIME, Reading, Rows
from sketchcore.arrays import Int64s

_SAMPLED_LINES = 20
_WORD = re.compile(r"[^ \t]+")
_NUMERIC = re.compile(r"[-+\[<]?\.?[0-9]")


class _Header(NamedTuple):
    row: int
    line: bytes
    names: list[str]


def resembles_fields(sample: list[str]) -> bool:
    lines = logs.filled_lines(sample)
    if not lines or len(lines[0].split()) < 2:
        return False
    if all(re.match(r"[^ ]*( [\d:.]+)?[;|\t]", line) for line in lines):
        return False
    # A comma may start the fraction of a second, but otherwise makes the time a table's cell.
    times = [re.match(logs.LEADING_TIME + r"(?![,;|\t\d.:])\]?:? ", line) for line in lines]
    if sum(map(bool, times)) * 2 > len(lines):
        return True
    if any(all(mark in line for line in lines) for mark in ",;|\t"):
        return False
    return sum(len(line.split()) > 1 for line in lines) * 10 >= len(lines) * 9


def _words(line: str) -> list[str]:
    words = _WORD.findall(line[: 10 * MOST_COLUMNS])[:MOST_COLUMNS]
    return words[1:] if words[:1] == ["#"] else words


def _heads(first: list[str], others: list[list[str]]) -> bool:
    """Whether a line is plainly a header: it has no number, above a column of numbers."""
    if not others or any(_NUMERIC.match(word) for word in " ".join(first).split()):
        return False
    return any(all(map(_NUMERIC.match, column)) for column in zip(*others, strict=False))


def _header_row(sample: list[list[str]], numbers: Int64s, reading: Reading) -> int | None:
    named = [name for name in reading.wanted if name != OWN_TIME and not is_number(name)]
    needed = [name for name in named if name not in reading.optional]
    if reading.options.no_header:
        if needed:
            raise FileError(f"with --no-header, columns are numbers from 1, not {needed[0]!r}")
        return None
    for row, words in enumerate(sample if named else []):
        is_wordy = not row or not any(map(_NUMERIC.match, words))
        if is_wordy and (all if needed else any)(places_of(n, words) for n in needed or named):
            if row:
                reading.note(f"line {numbers[row]} is taken as the header, and all above left out")
            return row
    if needed:
        missing = next(name for name in needed if not places_of(name, sample[0]))
        raise FileError(
            f"there is no column {missing!r}; give a field's number, from 1, "
            f"or a name in a header. Its first line has {listed(sample[0])}"
        )
    if _heads(sample[0], sample[1:]):
        reading.note(f"line {numbers[0]} is taken as a header; --no-header counts it")
        return 0
    if reading.wanted and not any(map(_NUMERIC.match, sample[0])):
        reading.note(f"line {numbers[0]} is counted; if it is a header, give columns by name")
    return None


def _find_header(numbers: Int64s, lines: Slices, reading: Reading) -> _Header | None:
    sample = [_words(line) for line in lines[:_SAMPLED_LINES]]
    row = _header_row(sample, numbers, reading)
    if not reading.wanted:
        raise FileError(
            f"choose the keys with --column, by number from 1; its first line has "
            f"{listed(sample[0])}. Or count whole lines with --format lines"
        )
    if row is None:
        return None
    return _Header(row, lines.text[lines.starts[row] : lines.ends[row]], sample[row])


def _named_places(header: _Header | None, lines: Slices, reading: Reading) -> dict[str, int]:
    names = header.names if header else []
    places = {
        name: place_of(name, names)
        for name in reading.wanted
        if name != OWN_TIME and places_of(name, names) and not is_number(name)
    }
    needs_time = OWN_TIME in reading.wanted and OWN_TIME not in reading.optional
    if needs_time and not any(map(logs.starts_with_a_time, lines[:_SAMPLED_LINES])):
        if header is None:
            raise FileError(
                "its lines start with no time; give its field's number to --time-column"
            )
        name = own_time_in(names, reading.note)
        places[OWN_TIME] = names.index(name)
    return places


def fields_rows(blocks: Iterator[bytes], reading: Reading) -> Iterator[Rows]:
    batches = logs.numbered_lines(blocks, reading)
    if (first := next(batches, None)) is None:
        return
    reading.blank = "-"
    header = _find_header(*first, reading)
    places = _named_places(header, first[1], reading)
    width = len(header.names) if header else 0
    if header:
        first = first[0][header.row + 1 :], first[1][header.row + 1 :]
    ragged = logs.FirstNote(
        reading,
        f"does not have the header's {width} fields; "
        "names go to fields from the left, and the last takes the rest of the line",
    )
    for numbers, lines in chain([first], batches):
        columns = {name: Slices.absent(len(lines)) for name in reading.wanted}
        columns |= logs.numbered_fields(lines, reading.wanted)
        kept = np.ones(len(lines), np.bool_)
        if header:  # vmstat and its like repeat it
            kept = lines.lengths != len(header.line)
            kept[~kept] = ~lines[~kept].starts_with(header.line)
        if places:
            fields = lines.split(width + 1)
            ragged.tell(numbers, kept & (fields.counts != width))
            for name, place in places.items():
                cells = fields.at(place)
                if place == width - 1:
                    ends = np.where(fields.counts > width, lines.ends, cells.ends)
                    cells = cells.between(cells.starts, ends)
                columns[name] = cells
        if OWN_TIME in reading.wanted and OWN_TIME not in places:
            columns[OWN_TIME] = logs.leading_times(lines)
        yield logs.rows_of(reading, numbers, columns, kept)

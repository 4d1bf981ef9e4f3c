"""Reads fields between runs of blanks, as awk does: syslog, or what `ps` and `uniq -c` print.

Such text may have a header, and its cells may hold blanks themselves. So where a column is found
through a header, each line is checked to have that field under its name.
"""

import re
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from app.readers.cells.arrays import Mask
from app.readers.formats.logs.lines import (
    SplitFields,
    Substrings,
    leading_times,
    numbered_fields,
    numbered_lines,
    rows_of,
    starts_with_a_time,
)
from app.readers.guesses.first_row import has_header, is_header
from app.readers.guesses.totals import TotalRows
from app.readers.names import is_number, listed, own_time_in, place_of, places_of
from app.readers.options import MOST_COLUMNS, FileError
from app.readers.table import OWN_TIME, Reading, Rows
from sketchcore.kernels.arrays import Int64s

_SAMPLED_LINES = 20
_WORD = re.compile(r"[^ \t]+")
_FREE_TEXT = re.compile(r"command|cmd|args|message|msg|description|comment", re.IGNORECASE)
_NUMERIC = re.compile(r"[-+\[<]?\.?[0-9]")


class _Header(NamedTuple):
    row: int
    line: bytes
    names: list[str]


def _words(line: str) -> list[str]:
    words = _WORD.findall(line[: 10 * MOST_COLUMNS])[:MOST_COLUMNS]
    return words[1:] if words[:1] == ["#"] else words


def _header_row(sample: list[list[str]], numbers: Int64s, reading: Reading) -> int | None:
    """Finds the header among the first lines, or gives None if there is none."""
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
                reading.note(
                    f"the header is on line {numbers[row]}; what is above it is not counted"
                )
            return row
    if needed:
        missing = next(name for name in needed if not places_of(name, sample[0]))
        raise FileError(
            f"there is no column {missing!r}; give a field's number, from 1, "
            f"or a name in a header. Its first line has {listed(sample[0])}"
        )
    is_a_log = starts_with_a_time(" ".join(sample[0])) and not reading.options.header
    if is_a_log or not reading.wanted:
        return None
    # Commands such as `docker ps` name their columns in capitals.
    is_capitals = [" ".join(words).isupper() for words in sample]
    has_titles = len(sample[0]) > 3 and is_capitals[0] and not any(is_capitals[1:])
    if has_titles and is_header(sample) is None:
        return 0
    return 0 if has_header(int(numbers[0]), sample, reading) else None


def _find_header(numbers: Int64s, lines: Substrings, reading: Reading) -> _Header | None:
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


def _named_places(header: _Header | None, lines: Substrings, reading: Reading) -> dict[str, int]:
    names = header.names if header else []
    places = {
        name: place_of(name, names)
        for name in reading.wanted
        if name != OWN_TIME and places_of(name, names) and not is_number(name)
    }
    needs_time = OWN_TIME in reading.wanted and OWN_TIME not in reading.optional
    if needs_time and not any(map(starts_with_a_time, lines[:_SAMPLED_LINES])):
        if header is None:
            raise FileError(
                "its lines start with no time; give its field's number to --time-column"
            )
        name = own_time_in(names, reading.note)
        places[OWN_TIME] = names.index(name)
    return places


def _shifted(header: _Header, lines: Substrings, fields: SplitFields, places: list[int]) -> Mask:
    """Gives the lines where a field at one of these places may belong to another name."""
    width = len(header.names)
    names = [each.span() for each in re.finditer(rb"[^ \t]+", header.line)][-width:]
    origins = lines.starts.astype(np.int64)

    def is_under_its_name(place: int) -> Mask:
        (start, end), cells = names[place], fields.at(place)
        found: Mask = (cells.starts - origins == start) | (cells.ends - origins == end)
        return found

    is_padded = b"  " in header.line.strip()
    # The last column may hold blanks, as in `ps aux`. It never starts to the left of its name.
    is_rest = (fields.counts > width) & bool(_FREE_TEXT.fullmatch(header.names[-1]))
    if is_padded:
        is_rest = (fields.counts > width) & (fields.at(width - 1).starts - origins >= names[-1][0])
    is_whole = (fields.counts == width) | is_rest
    # A name such as CONTAINER ID is two words, and its cells run on under the blank between them.
    below = ~lines.starts_with(header.line)
    joined = [
        place
        for place, (_, end) in enumerate(names[:-1] if is_padded else [])
        if names[place + 1][0] == end + 1
        and (is_under_its_name(place) & (fields.at(place).ends - origins > end))[below].all()
    ]
    shifted = np.zeros(len(lines), np.bool_)
    for place in (place for place in places if place < width):
        cells = fields.at(place)
        # A wide cell pushes the others to the right, so only blanks in one can bring them left.
        is_early = (cells.ends - origins <= names[place][0]) & (lines.lengths > names[-1][0])
        is_odd = ~is_whole | (is_early & is_padded) | any(each < place for each in joined)
        is_placed = is_under_its_name(place) & is_under_its_name(min(place + 1, width - 1))
        is_placed &= is_padded and place < width - 1
        shifted |= cells.present & is_odd & ~is_placed
    return shifted


def fields_rows(blocks: Iterator[bytes], reading: Reading) -> Iterator[Rows]:
    batches = numbered_lines(blocks, reading)
    if (first := next(batches, None)) is None:
        return
    reading.blank = "-"
    header = _find_header(*first, reading)
    places = _named_places(header, first[1], reading)
    width = len(header.names) if header else 0
    if header:
        first = first[0][header.row + 1 :], first[1][header.row + 1 :]
    # With --header, the user has confirmed that blanks alone divide the columns.
    numbered = [int(name) - 1 for name in reading.wanted if is_number(name) and reading.needs_keys]
    checked = [*places.values(), *numbered] if header and not reading.options.header else []
    totals = TotalRows(reading, labels_last=True)
    for numbers, lines in chain([first], batches):
        columns = {name: Substrings.absent(len(lines)) for name in reading.wanted}
        columns |= numbered_fields(lines, reading.wanted)
        kept = np.ones(len(lines), np.bool_)
        if header:  # vmstat and its like repeat their header
            kept = lines.lengths != len(header.line)
            kept[~kept] = ~lines[~kept].starts_with(header.line)
        seen = np.flatnonzero(kept)[totals.places_wanted(int(kept.sum()))]
        words = (_words(line[:1000]) or [""] for line in lines[seen])
        kept &= ~np.isin(numbers, totals.among(zip(numbers[seen].tolist(), words, strict=True)))
        if header and (places or checked):
            fields = lines.split(width + 1)
            if (shifted := kept & _shifted(header, lines, fields, checked)).any():
                raise FileError(
                    f"line {numbers[shifted][0]}: its fields do not line up with the header, as "
                    "when cells hold blanks or are empty; pick them out with --regex, or give "
                    "--header to match them to the names from the left"
                )
            for name, place in places.items():
                cells = fields.at(place)
                if place == width - 1:
                    ends = np.where(fields.counts > width, lines.ends, cells.ends)
                    cells = cells.between(cells.starts, ends)
                columns[name] = cells
        if OWN_TIME in reading.wanted and OWN_TIME not in places:
            columns[OWN_TIME] = leading_times(lines)
        yield rows_of(reading, numbers, columns, kept)
    totals.finish()

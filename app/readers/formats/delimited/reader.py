"""CSV and TSV: finds the header, then gives the rows below it."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, takewhile
from typing import NamedTuple

from app.readers.formats.delimited.body import Body
from app.readers.formats.delimited.fast import Layout
from app.readers.formats.delimited.header import (
    Record,
    has_row_names,
    header_naming,
    header_naming_most,
    named,
    names_in,
    opening_header,
    readings_of,
    rows_below,
    typical_record,
)
from app.readers.formats.first_row import has_header, in_doubt, is_header
from app.readers.names import ask_for_a_column, own_time_in, place_of, places_of
from app.readers.options import FileError, ReadOptions
from app.readers.table import OWN_TIME, Reading, Rows

_SAMPLE_LINES = 100
_SAMPLE_BYTES = 2**18
_PATIENCE_LINES = 20  # how long a pipe is waited on for a header that names the columns


class _Top(NamedTuple):
    """What has been read in search of the header."""

    text: bytes
    first_line: int
    sample: list[str]
    readings: list[list[Record]]
    header: Record | None


def delimited_rows(blocks: Iterator[bytes], reading: Reading) -> Iterator[Rows]:
    options = reading.options
    reading.bad_rows.unit = "line"
    names = named(column for column in reading.wanted if column not in reading.optional)
    if names and options.no_header:
        raise FileError("with --no-header, give columns by number, as in --column 1")
    text, first_line, sample, readings, header = _read_top(blocks, names, options)
    if not any(readings):
        below = text[_length_of_lines(text, len(sample)) :]
        if any(block.strip() for block in chain([below], blocks)):
            raise FileError(f"there is no header in the first {len(sample)} lines")
        return
    if options.as_sent:
        header = opening_header(options.view_fields, readings)
    if not (header or names or options.no_header):
        header = header_naming_most(named(reading.wanted), readings)
    is_headed = True
    if header is None:
        header = typical_record(readings, must_be_sure=bool(reading.wanted) and not names)
        if reading.wanted and not names:
            rows = [each.cells for each in [header, *rows_below(header, readings)]]
            is_headed = has_header(first_line - 1 + header.first_line, rows, reading)
    elif not options.header and _may_be_a_row(header, readings):
        raise in_doubt(first_line - 1 + header.first_line, header.cells, reading)
    layout = _layout_of(header, is_headed and not options.no_header, readings, sample, reading)
    reading.delimiter = layout.delimiter
    above = header.last_line if is_headed else int(sample[0] == "\n")  # `sep=` was blanked
    if is_headed and (
        first_line > options.first_line or "".join(sample[: header.first_line - 1]).strip()
    ):
        line = first_line - 1 + header.first_line
        reading.note(f"the header is on line {line}; what is above it is not counted")
    body = Body(layout, reading, first_line + above)
    for block in chain([text[_length_of_lines(text, above) :]], blocks):
        yield from body.rows(block)
    yield from body.last_rows()


def _may_be_a_row(header: Record, readings: list[list[Record]]) -> bool:
    """A name that the real header lacks may be the value of a cell further down."""
    above = [
        each.cells
        for each in chain(*readings)
        if each.delimiter == header.delimiter and each.last_line == header.first_line - 1
    ]
    if not above or len(above[0]) != len(header.cells) or above[0][0].startswith("#"):
        return False
    if sum(bool(cell.strip()) for cell in above[0]) < max(len(header.cells), 2):
        return False
    return not is_header([each.cells for each in [header, *rows_below(header, readings)]])


def _read_top(blocks: Iterator[bytes], names: list[str], options: ReadOptions) -> _Top:
    def look_at(text: bytes, first_line: int) -> _Top:
        sample = _sample_of(text)
        readings = readings_of(sample, replace(options, first_line=first_line))
        return _Top(text, first_line, sample, readings, header_naming(names, readings))

    top = _Top(b"", options.first_line, [], [], None)
    for block in blocks:
        top = look_at(top.text + block, top.first_line)
        if names and not top.header and (count := _comment_lines(top.text)) >= _PATIENCE_LINES:
            # The last comment stays, since it may be the header.
            below = top.text[_length_of_lines(top.text, count - 1) :]
            top = look_at(below, top.first_line + count - 1)
        if len(top.sample) >= _PATIENCE_LINES and any(top.readings):
            break
        if len(top.sample) == _SAMPLE_LINES or len(top.text) > _SAMPLE_BYTES:
            break
        last_row = max((records[-1].first_line for records in top.readings if records), default=0)
        if top.header and last_row > top.header.last_line:
            break
        if not names and any(len(records) > (not options.no_header) for records in top.readings):
            break
    return top


def _comment_lines(text: bytes) -> int:
    return sum(1 for _ in takewhile(lambda line: line.startswith(b"#"), text.splitlines()))


def _sample_of(text: bytes) -> list[str]:
    lines = text[: 2**14].splitlines()
    if len(text) > 2**14 and len(lines) <= _SAMPLE_LINES:
        lines = text[: _length_of_lines(text, _SAMPLE_LINES)].splitlines()
    sample, size = [], 0
    for line in lines[:_SAMPLE_LINES]:
        sample.append(line.decode(errors="surrogateescape") + "\n")
        if (size := size + len(line)) > _SAMPLE_BYTES and len(sample) > 1:
            break
    return sample


def _length_of_lines(text: bytes, count: int) -> int:
    size = 2**12
    while len(lines := text[:size].splitlines(keepends=True)) <= count and size < len(text):
        size *= 4
    return sum(map(len, lines[:count]))


def _layout_of(
    header: Record,
    is_headed: bool,
    readings: list[list[Record]],
    sample: list[str],
    reading: Reading,
) -> Layout:
    options, wanted = reading.options, list(reading.wanted)
    names = names_in(header, named(wanted)) if is_headed else [""] * len(header.cells)
    if not wanted and names != [""]:
        ask_for_a_column(header.cells)
    if is_headed and not options.as_sent and has_row_names(header, readings, sample):
        names = ["", *names]
        reading.note("each row has one more field than the header, so its first is the row's name")
    places = {column: _place_of(column, names, reading) for column in wanted} or {"": 0}
    # A header written `a, b, c` shows that the space belongs to the delimiter.
    gaps = sample[header.last_line - 1].split(header.delimiter)[1:]
    last_named = max((i for i, name in enumerate(names) if name), default=len(names) - 1)
    return Layout(
        delimiter=header.delimiter,
        has_quotes=not options.no_quotes,
        is_spaced=bool(gaps) and all(gap.startswith(" ") for gap in gaps),
        is_binary=options.encoding == "binary",
        header=header.cells if header.cells[1:] and is_headed else None,
        least=max([last_named, *(place for place in places.values() if place is not None)]) + 1,
        most=len(names),
        places=places,
    )


def _place_of(column: str, names: list[str], reading: Reading) -> int | None:
    # A stream's fields are names, even those that are numbers.
    exact = [place for place, name in enumerate(names) if name.strip() == column]
    if len(exact) == 1 and (reading.options.as_sent or column in reading.optional):
        return exact[0]
    if reading.options.as_sent and not exact:
        return None
    try:
        if column == OWN_TIME:
            name = own_time_in(names, reading.note)
            return names.index(name)
        return place_of(column, names)
    except FileError:
        if column in reading.optional and not places_of(column, names):
            return None
        raise

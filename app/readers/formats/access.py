"""The common and combined log formats, which Apache, nginx and most web servers write."""

import re
from collections.abc import Iterator
from itertools import chain

from app.readers.formats import logs
from app.readers.formats.access_lines import AccessLines, parts_of
from app.readers.formats.pairs import Pairs
from app.readers.formats.slices import Slices
from app.readers.names import ask_for_a_column, is_number, listed, places_of
from app.readers.options import FileError
from app.readers.table import OWN_TIME, Reading, Rows

COLUMNS = (
    *("client", "user", "time", "method", "path", "query", "protocol", "status", "bytes"),
    *("referer", "agent", "request", "vhost", "ident"),
)
_EXTRA = re.compile("extra([1-9][0-9]{0,2})")
_LINE = re.compile(
    r'[^\s,;"{]++(?>(?:, ?[^\s,]++)*)(?: [^\s"]++){2,6}'
    r' \[\d[^\[\]]{6,40}\] ".*" (?:\d{3}|-) (?:\d|-)'
)


def resembles_access(sample: list[str]) -> bool:
    lines = logs.filled_lines(sample)
    # A line of syslog may hold one.
    found = sum(bool(_LINE.match(line)) and not logs.starts_with_a_time(line) for line in lines)
    return found > 0 and found * 2 >= len(lines)


def _parts_named(reading: Reading) -> dict[str, str]:
    parts = {}
    for column in reading.wanted:
        if column == OWN_TIME:
            parts[column] = "time"
        elif places := places_of(column, COLUMNS):
            parts[column] = COLUMNS[places[0]]
    return parts


def _check_extras(lines: Slices, columns: list[str], reading: Reading) -> None:
    """Where the lines end with the usual fields, a misspelt name is known at once."""
    needed = [column for column in columns if column not in reading.optional]
    if needed and not AccessLines(lines, {"extras"}).extras.counts.any():
        raise FileError(f"there is no column {needed[0]!r}; the columns are {listed(COLUMNS)}")


def _with_plain_quotes(rows: Rows, columns: list[str]) -> Rows:
    """Other escapes stay, since they stand for bytes that need not be text."""
    from pyarrow import compute

    for column in columns:
        rows.columns[column] = compute.replace_substring(rows.columns[column], '\\"', '"')
    return rows


def access_rows(blocks: Iterator[bytes], reading: Reading) -> Iterator[Rows]:
    if not reading.wanted:
        ask_for_a_column(COLUMNS)
    batches = logs.numbered_lines(blocks, reading)
    if (first := next(batches, None)) is None:
        return
    reading.blank = "-"
    parts = _parts_named(reading)
    others = [name for name in reading.wanted if name not in parts and not is_number(name)]
    _check_extras(first[1], others, reading)
    extras = {name: int(place[1]) - 1 for name in others if (place := _EXTRA.fullmatch(name))}
    keys = [name for name in others if name not in extras]
    pairs = Pairs(reading, keys, [*COLUMNS, "extra1"])
    garbage = logs.FirstNote(reading, "has a request with no method and path; such count as '-'")
    for numbers, lines in chain([first], batches):
        columns = logs.numbered_fields(lines, reading.wanted)
        if not (parts or others):
            yield logs.rows_of(reading, numbers, columns)
            continue
        found, is_garbage = parts_of(lines, set(parts.values()))
        kept = found["client"].present
        logs.refuse(reading, numbers, lines, ~kept, "is not a line of an access log")
        garbage.tell(numbers, is_garbage)
        columns |= {name: found[part] for name, part in parts.items()}
        if others:
            fields = AccessLines(lines, {"extras"}).extras
            columns |= {name: fields.at(place).unquoted() for name, place in extras.items()}
            columns |= pairs.columns(numbers, fields)
        rows = logs.rows_of(reading, numbers, columns, kept)
        yield _with_plain_quotes(rows, [*parts, *extras]) if b"\\" in lines.text else rows
    pairs.finish()

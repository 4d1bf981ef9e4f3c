"""CSV and TSV: finds the delimiter and the header, then gives rows."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

from app.records.blocks import LONGEST_LINE
from app.records.options import FileError, ReadOptions
from app.records.rows import Reject, Row, ask_for_a_column, is_number, listed, place_of, places_of

_DELIMITERS = ",\t;|"
_SAMPLE_LINES = 100
_SUM_LABEL = re.compile(r"\s*((grand )?totals?|sum):?\s*", re.IGNORECASE)
_EXCEL_HINT = re.compile(r'"?sep=([^"\n])"?\s*')


@dataclass(frozen=True)
class _Record:
    first_line: int
    last_line: int
    delimiter: str
    cells: list[str]


def _parser(lines: Iterable[str], delimiter: str, options: ReadOptions, **dialect: Any) -> Any:
    quoting: Any = csv.QUOTE_NONE if options.no_quotes else csv.QUOTE_MINIMAL
    return csv.reader(lines, delimiter=delimiter, quoting=quoting, **dialect)


def _records(sample: list[str], delimiter: str, options: ReadOptions) -> list[_Record]:
    parser = _parser(sample, delimiter, options, skipinitialspace=delimiter != " ")
    records, line = [], 0
    with suppress(csv.Error):  # reported when the rows are read
        for cells in parser:
            if "".join(cells).strip():
                records.append(_Record(line + 1, parser.line_num, delimiter, cells))
            line = parser.line_num
    return records


def _table_in(records: list[_Record]) -> list[_Record]:
    """The records of the commonest width."""
    widths = [len(record.cells) for record in records]
    width = max(widths, key=lambda width: (widths.count(width), width), default=0)
    return [record for record in records if len(record.cells) == width]


def looks_delimited(sample: list[str]) -> bool:
    for delimiter in _DELIMITERS:
        records = _records(sample, delimiter, ReadOptions())
        table = _table_in(records)
        if len(table) > max(1, 0.7 * len(records)) and len(table[0].cells) > 1:
            return True
    return False


def _first_record(readings: list[list[_Record]], options: ReadOptions) -> _Record:
    """The header; or where there is none, a typical row."""
    names = [column for column in options.columns if not is_number(column)]
    if names and options.no_header:
        raise FileError("with --no-header, give columns by number, as in --column 1")
    headers = [
        record
        for record in chain(*readings)
        if names and all(places_of(name, record.cells) for name in names)
    ]
    if headers:
        return min(headers, key=lambda record: (len(record.cells) == 1, record.first_line))
    tables = [table for table in map(_table_in, readings) if table and len(table[0].cells) > 1]
    tables.sort(key=len, reverse=True)
    if options.columns and not names and len(tables) > 1 and len(tables[0]) == len(tables[1]):
        found = " or ".join(repr(table[0].delimiter) for table in tables[:2])
        raise FileError(f"the delimiter could be {found}; choose with --delimiter")
    return tables[0][0] if tables else next(chain(*readings))


def delimited_rows(
    lines: Iterator[str],
    options: ReadOptions,
    usual: str,
    reject: Reject,
    note: Callable[[str], None],
) -> Iterator[Row]:
    csv.field_size_limit(LONGEST_LINE)
    sample = list(islice(lines, _SAMPLE_LINES))
    delimiters = options.delimiter or usual + _DELIMITERS.replace(usual, "")
    if sample and (hint := _EXCEL_HINT.fullmatch(sample[0])):
        sample[0], delimiters = "\n", options.delimiter or hint[1]
    readings = [_records(sample, delimiter, options) for delimiter in delimiters]
    if not any(readings):
        if any(line.strip() for line in lines):
            raise FileError(f"there is no header in the first {_SAMPLE_LINES} lines")
        return
    header = _first_record(readings, options)
    if not options.columns:
        ask_for_a_column(header.cells)
    names = [""] * len(header.cells) if options.no_header else header.cells
    places = [place_of(column, names) for column in options.columns]
    above = 0 if options.no_header else header.last_line
    if above and not any(places_of(column, names) for column in options.columns):
        note(f"line {above} is taken as the header ({listed(names)}); if not, give --no-header")
    elif above and "".join(sample[: header.first_line - 1]).strip():
        note(f"the header is on line {header.first_line}; what is above it is not counted")
    # A header written `a, b, c` shows that the space belongs to the delimiter.
    gaps = sample[header.last_line - 1].split(header.delimiter)[1:]
    is_spaced = bool(gaps) and all(gap.startswith(" ") for gap in gaps)
    body = chain(sample[above:], lines)
    parser = _parser(body, header.delimiter, options, strict=True, skipinitialspace=is_spaced)
    row = None
    for row in _rows(parser, above, names, places, reject):
        yield row
    if row and _SUM_LABEL.fullmatch(key := row[1][0]):
        note(f"line {row[0]} is counted as the key {key!r}; remove it if it sums the other rows")


def _rows(
    parser: Any, above: int, names: list[str], places: list[int], reject: Reject
) -> Iterator[Row]:
    most = len(names)
    least = max(*places, *[i for i, name in enumerate(names) if name] or [most - 1]) + 1
    while True:
        line = above + parser.line_num + 1
        try:
            cells = next(parser)
        except StopIteration:
            return
        except csv.Error as error:
            problem = f"its quotes are broken ({error}); if they are plain text, give --no-quotes"
            if above + parser.line_num > line:  # skipping it would drop good rows uncounted
                raise FileError(f"line {line}: {problem}") from None
            reject(line, problem)
            continue
        if not "".join(cells).strip():
            continue
        if len(cells) < least or (len(cells) > most and "".join(cells[most:]).strip()):
            reject(line, f"it has {len(cells)} field(s), and the table has {most}")
        elif most > 1 and cells == names:
            reject(line, "it repeats the header")
        else:
            yield line, [cells[place] for place in places]

"""Finds the delimiter and the header of a CSV or TSV file, from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from typing import Any

from app.readers.names import is_number, listed, places_of
from app.readers.options import LONGEST_LINE, MOST_COLUMNS, FileError, ReadOptions
from app.readers.table import OWN_TIME

DELIMITERS = ",\t;|"
_EXCEL_HINT = re.compile(r'"?sep=([^"\n])"?[\s,;]*')
_ASIDE = re.compile(r"\[[^][\t\n]{0,200}\]|\([^()\t\n]{0,200}\)|\{[^{}\t\n]{0,200}\}")
_R_HEADER = re.compile(r'"[^"\n]*"( "[^"\n]*")+\s*')


@dataclass(frozen=True)
class Record:
    """Lines are counted from the sample's first, which is 1."""

    first_line: int
    last_line: int
    delimiter: str
    cells: list[str]


def parser_of(lines: Iterable[str], delimiter: str, no_quotes: bool, **dialect: Any) -> Any:
    if csv.field_size_limit() < LONGEST_LINE:
        csv.field_size_limit(LONGEST_LINE)
    quoting: Any = csv.QUOTE_NONE if no_quotes else csv.QUOTE_MINIMAL
    return csv.reader(lines, delimiter=delimiter, quoting=quoting, **dialect)


def records_in(sample: list[str], delimiter: str, no_quotes: bool = False) -> list[Record]:
    parser = parser_of(sample, delimiter, no_quotes, skipinitialspace=delimiter != " ")
    records, line = [], 0
    with suppress(csv.Error):  # reported when the rows are read
        for cells in parser:
            if "".join(cells).strip():
                records.append(Record(line + 1, parser.line_num, delimiter, cells))
            line = parser.line_num
    return records


def _table_in(records: list[Record]) -> list[Record]:
    """The records of the commonest width."""
    widths = Counter(len(record.cells) for record in records)
    width = max(widths, key=lambda width: (widths[width], width), default=0)
    return [record for record in records if len(record.cells) == width]


def without_asides(line: str) -> str:
    """In `[pid: 1|app: 0]` and `(X11; Linux)`, the mark is part of a phrase."""
    return _ASIDE.sub("x", line)


def likely_table(sample: list[str]) -> list[Record]:
    """The sample's rows, if some delimiter cuts most of its lines into as many cells."""
    sample = list(map(without_asides, sample))
    for delimiter in DELIMITERS:
        records = records_in(sample, delimiter) if any(delimiter in s for s in sample) else []
        table = _table_in(records)
        if len(table) > 1 and len(table) > 0.7 * len(records) and table[0].cells[1:]:
            return table
    return []


def readings_of(sample: list[str], options: ReadOptions) -> list[list[Record]]:
    """The sample's records under each delimiter that it may have, the likeliest first.

    A `sep=` line is blanked in the sample.
    """
    delimiters = options.delimiter or ("\t,;|" if options.format == "tsv" else DELIMITERS)
    if sample and (hint := _EXCEL_HINT.fullmatch(sample[0])):
        sample[0], delimiters = "\n", options.delimiter or hint[1]
    elif sample and not options.delimiter and _R_HEADER.fullmatch(sample[0]):
        delimiters = " "
    text = "".join(sample)
    present = [each for each in delimiters if each in text or each == delimiters[0]]
    for number, line in enumerate(sample, options.first_line):
        if len(line) > MOST_COLUMNS and max(map(line.count, present)) >= MOST_COLUMNS:
            if not "".join(sample[: number - options.first_line]).strip():
                raise FileError(f"line {number} has over {MOST_COLUMNS:,} columns")
            sample = sample[: number - options.first_line]
            break
    return [records_in(sample, delimiter, options.no_quotes) for delimiter in present]


def named(columns: Iterable[str]) -> list[str]:
    return [column for column in columns if not is_number(column) and column != OWN_TIME]


def names_in(record: Record, columns: list[str]) -> list[str]:
    """A header may be written as a comment, as in `# time,page`."""
    first, *others = record.cells
    if first.startswith("#") and not any(places_of(column, [first]) for column in columns):
        return [first.lstrip("# ") or first, *others]
    return record.cells


def header_naming(columns: list[str], readings: list[list[Record]]) -> Record | None:
    records = sorted(chain(*readings), key=lambda each: (len(each.cells) == 1, each.first_line))
    for record in records if columns else ():
        names = names_in(record, columns)
        if all(places_of(column, names) for column in columns):
            # A comment may list the columns above the header itself.
            bare = [record.cells[0].lstrip("# "), *record.cells[1:]]
            is_comment = record.cells[0].startswith("#")
            return next((each for each in records if is_comment and each.cells == bare), record)
    return None


def opening_header(columns: Iterable[str], readings: list[list[Record]]) -> Record:
    """The first record, under the delimiter with which it has most of these exact names."""
    wanted = dict.fromkeys(columns)
    firsts = [records[0] for records in readings if records]
    counts = [sum(cell.strip() in wanted for cell in each.cells) for each in firsts]
    if not any(counts):
        raise FileError(
            "it is not JSON, and its first line is not a CSV header with any of the fields "
            + listed(wanted)
        )
    return firsts[counts.index(max(counts))]


def header_naming_most(columns: list[str], readings: list[list[Record]]) -> Record | None:
    """For columns that a file need not have."""
    headers = [each for column in columns if (each := header_naming([column], readings))]
    return max(headers, key=lambda each: (headers.count(each), -each.first_line), default=None)


def typical_record(readings: list[list[Record]], *, must_be_sure: bool) -> Record:
    """The first of those that make the longest table: the header, if there is one."""
    tables = [table for table in map(_table_in, readings) if table and len(table[0].cells) > 1]
    tables.sort(key=len, reverse=True)
    if must_be_sure and len(tables) > 1 and len(tables[0]) == len(tables[1]):
        found = " or ".join(repr(table[0].delimiter) for table in tables[:2])
        raise FileError(f"the delimiter could be {found}; choose with --delimiter")
    if not tables:
        return next(chain(*readings))
    # A spreadsheet pads a title with empty cells to the table's width.
    return next((each for each in tables[0] if "".join(each.cells[1:]).strip()), tables[0][0])


def rows_below(header: Record, readings: list[list[Record]]) -> list[Record]:
    return [
        record
        for record in chain(*readings)
        if record.delimiter == header.delimiter and record.first_line > header.last_line
    ]


def has_row_names(header: Record, readings: list[list[Record]], sample: list[str]) -> bool:
    """R starts each row with its name, and gives that column no place in the header."""
    rows = rows_below(header, readings)
    if not rows or any(len(row.cells) != len(header.cells) + 1 for row in rows):
        return False
    return (
        all(sample[row.first_line - 1].startswith('"') for row in (header, *rows))
        and len({row.cells[0] for row in rows}) == len(rows)
        and any(row.cells[-1].strip() for row in rows)
    )

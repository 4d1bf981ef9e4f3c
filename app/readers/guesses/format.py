"""Chooses a file's format by its name and its start, where that is safe."""

import json
import re
from collections.abc import Sequence

from app.readers.archives import Member
from app.readers.formats import lines
from app.readers.formats.delimited import Record, parses_of
from app.readers.guesses.delimited import (
    header_naming,
    header_naming_most,
    likely_table,
    named,
    without_asides,
)
from app.readers.names import is_number, places_of
from app.readers.options import FileError, ReadOptions
from app.readers.table import Reading
from sketchcore.core.format import MAGIC

BINARY_FORMATS = ("parquet", "arrow", "xlsx")
_SUFFIX = re.compile(r"\.(csv|tsv|jsonl|ndjson|parquet)(\.(gz|zstd?|bz2|xz))*$")
_JSON_OBJECT = re.compile(r'\s*\{\s*"')
_ARRAY_OF_OBJECTS = re.compile(rb"\[\s*\{")
_JSON_SUFFIX = re.compile(r"\.json(\.(gz|zstd?|bz2|xz))*$")
_DATE = re.compile(r"\d+[-/.]\w+[-/.]\d+ [\d:.]+( \w+)?$")
_GROUPED_NUMBER = re.compile(r"[^\w,]{0,2}\d{1,3}(,\d{3})*\.\d+")
_URL_WITH_QUERY = re.compile(r"(\w+://|/)[^\s,;|?]*\?\S*")
_BANNER_LINES = 20


def declared_format(member: Member, options: ReadOptions) -> str | None:
    """What the options, the first bytes or the name say."""
    if member.is_workbook:
        return "xlsx"
    if member.start.startswith(b"PAR1\x15"):
        return "parquet"
    if options.format or options.regex is not None:
        return options.format or "regex"
    if member.start.startswith(MAGIC):
        raise FileError("it is a saved sketch, not keys; `sketchd merge` adds one")
    if member.start.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileError("it is an old or locked Office file; save it as xlsx or CSV")
    if member.start.startswith((b"ARROW1\0\0", b"\xff\xff\xff\xff")):
        return "arrow"
    suffix = _SUFFIX.search(member.name.lower())
    form = suffix[1].replace("ndjson", "jsonl") if suffix else None
    return "json" if form == "jsonl" and _ARRAY_OF_OBJECTS.match(member.start) else form


def shows_enough(start: bytes, reading: Reading) -> bool:
    """Whether a pipe's first lines will do for a guess. Waiting for more must hold back no row."""
    if len(start) > 2**12 or start.count(b"\n") >= _BANNER_LINES:
        return True
    filled = [line for line in start.splitlines() if line.strip()]
    if not filled or filled in ([b"["], [b"{"]):
        return False
    if not reading.wanted or reading.options.no_header:
        return True
    # Neither comments nor a banner, which has no names in it, show what is to come.
    if not named(reading.wanted):
        return not filled[-1].startswith(b"#")
    sample = [line.decode(errors="replace") + "\n" for line in filled]
    return (
        set(reading.wanted) <= set(lines.COLUMNS)
        or any(map(_JSON_OBJECT.match, sample))
        or _has_header(sample, reading)
        or _format_with_columns(sample, reading) in ("w3c", "access", "logfmt")
        or (len(filled) > 1 and any(_has_words(line, reading.wanted) for line in sample))
    )


def _has_words(line: str, wanted: Sequence[str]) -> bool:
    return all(places_of(column, line.split()) for column in named(wanted))


def guess_format(name: str, sample: list[str], reading: Reading) -> str:
    """Of a text. It is an error if two formats fit and would give different answers."""
    if reading.options.delimiter:
        return "csv"
    is_named_json = bool(_JSON_SUFFIX.search(name.lower()))
    as_json = _json_format(sample, reading, is_named_json)
    if set(reading.wanted) <= set(lines.COLUMNS) and not (
        reading.wanted and (_has_header(sample, reading) or '"line"' in "".join(sample[:1]))
    ):
        return _format_without_columns(sample, reading, as_json, is_named_json)
    return as_json or _format_with_columns(sample, reading)


def _json_format(sample: list[str], reading: Reading, is_named_json: bool) -> str | None:
    filled = [line.strip() for line in sample if line.strip()]
    if not any(line.startswith(("{", "[")) for line in filled):
        return None
    from app.readers.guesses.json import may_wrap_records, resembles_json, resembles_json_lines

    if resembles_json_lines(sample):
        # One line may be a whole document, or the first that a pipe has given.
        return "json" if len(filled) == 1 and may_wrap_records(filled[0], reading) else "jsonl"
    is_opened = filled[0] == "[" or (is_named_json and filled[0].startswith(("{", "[")))
    return "json" if is_opened or resembles_json(sample) else None


def _is_json(text: str) -> bool:
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        return False
    return True


def _format_without_columns(
    sample: list[str], reading: Reading, as_json: str | None, is_named_json: bool
) -> str:
    is_array = as_json == "json" and "".join(sample).lstrip().startswith("[")
    is_array_a_line = len(sample) > 1 and sample[1].strip() and _is_json(sample[0])
    if as_json == "json" and (is_named_json or is_array) and not is_array_a_line:
        return "json"
    if not (reading.wanted or reading.needs_keys):
        from app.readers.formats.w3c import resembles_w3c

        if form := as_json or (resembles_w3c(sample) and "w3c"):
            return form
    if reading.wanted:
        return "lines"
    table = likely_table(sample)
    if table and (_may_be_words(table) or _are_whole(sample, table[0].delimiter, reading)):
        table = []
    if not reading.needs_keys and (table or reading.options.header):
        return "csv" if table else "fields"
    if as_json or table:
        raise FileError(
            f"it looks like {'JSON' if as_json else 'a table'}; choose the keys with --column, "
            "or confirm whole lines with --format lines"
        )
    return "lines"


def _are_whole(sample: list[str], delimiter: str, reading: Reading) -> bool:
    """Whether the delimiter is only a part of each line's number, URL or time."""
    from app.readers.formats.logs import starts_with_a_time

    filled = [line.strip() for line in sample if line.strip()]
    return (
        delimiter == reading.options.decimal
        or all(map(_GROUPED_NUMBER.fullmatch, filled))
        or all(map(_URL_WITH_QUERY.fullmatch, filled))
        or any(map(starts_with_a_time, filled))
    )


def _has_header(sample: list[str], reading: Reading) -> bool:
    parses = parses_of(list(sample), reading.options)
    if needed := named(name for name in reading.wanted if name not in reading.optional):
        return header_naming(needed, parses) is not None
    return header_naming_most(named(reading.wanted), parses) is not None


def _format_with_columns(sample: list[str], reading: Reading) -> str:
    from app.readers.formats.access import resembles_access
    from app.readers.formats.logfmt import resembles_logfmt
    from app.readers.formats.logs import has_a_time_among_words, starts_with_a_time
    from app.readers.formats.w3c import resembles_w3c
    from app.readers.guesses.fields import resembles_fields

    if resembles_w3c(sample):
        return "w3c"
    filled = [line for line in sample if line.strip()]
    objects = [bool(_JSON_OBJECT.match(line)) for line in filled]
    if any(objects[:_BANNER_LINES]) and 2 * sum(objects) >= len(filled) - objects.index(True):
        return "jsonl"
    if resembles_access(sample):
        # Numbers count fields as awk does.
        return "access" if named(reading.wanted) or not reading.options.no_header else "fields"
    if _has_header(sample, reading):
        return "csv"
    if not all(map(is_number, reading.wanted)) and resembles_logfmt(sample):
        return "logfmt"
    if filled and all(map(has_a_time_among_words, filled)):
        return "fields"
    table = likely_table(sample) or likely_table(sample[1:])  # below a title
    if table and not any(map(starts_with_a_time, filled)):
        if not named(reading.wanted) and _may_be_words(table):
            raise FileError(
                f"its columns could be split by {table[0].delimiter!r} or by blanks; "
                "give --format csv or --format fields"
            )
        return "csv"
    return "fields" if resembles_fields(list(map(without_asides, sample))) else "csv"


def _may_be_words(table: list[Record]) -> bool:
    """As in `GET /a,b 200`, where blanks come before the delimiter and are not within a name."""
    return table[0].delimiter != "\t" and all(
        " " in row.cells[0].strip()
        and not (row.cells[0].istitle() or _DATE.match(row.cells[0]))
        and len(row.delimiter.join(row.cells).split()) > 2
        for row in table
    )

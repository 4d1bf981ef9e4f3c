"""Chooses a file's format from the options, its name and its first lines.

`declared_format` goes by the options, the first bytes and the name. Where those leave it open,
`guess_format` looks at a sample of lines, and at which columns are wanted. If two formats fit and
would give different answers, that is an error which names the flag to give. The log of a container
is found first, by `container_in`, and the guess is then about the lines inside it.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

from app.readers.archives import Member
from app.readers.formats.containers import (
    DOCKER_NAMES,
    WRAPPER_FIELDS,
    Container,
    docker_pieces,
    wrapper_of,
)
from app.readers.formats.delimited import Record, parses_of
from app.readers.formats.json import parse_json
from app.readers.formats.logs.lines import (
    INNER_TIME,
    LEADING_TIME,
    split_at_feeds,
    starts_with_a_time,
)
from app.readers.formats.logs.logfmt import KEY
from app.readers.formats.plain import LINE_COLUMNS
from app.readers.guesses.delimited import (
    header_naming,
    header_naming_most,
    likely_table,
    named,
    without_asides,
)
from app.readers.names import is_number, places_of
from app.readers.options import FileError, ReadOptions
from app.readers.table import OWN_TIME, Reading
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

_ACCESS_LINE = re.compile(
    r'[^\s,;"{]++(?>(?:, ?[^\s,]++)*)(?: [^\s"]++){2,6}'
    r' \[\d[^\[\]]{6,40}\] ".*" (?:\d{3}|-) (?:\d|-)'
)
_W3C_FIELDS = re.compile(r"#fields(:|\t)|#separator \S", re.IGNORECASE)
_QUOTED = re.compile(r'"(?>(?:[^"\\]|\\.)*)"?')


def declared_format(member: Member, options: ReadOptions) -> str | None:
    """Gives the format that the options, the first bytes or the name show, if any do."""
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
    """Whether a pipe's first lines are enough for a guess, so that no row is held back."""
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
        set(reading.wanted) <= set(LINE_COLUMNS)
        or any(map(_JSON_OBJECT.match, sample))
        or _has_header(sample, reading)
        or _format_with_columns(sample, reading) in ("w3c", "access", "logfmt")
        or (len(filled) > 1 and any(_has_words(line, reading.wanted) for line in sample))
    )


def _has_words(line: str, wanted: Sequence[str]) -> bool:
    return all(places_of(column, line.split()) for column in named(wanted))


def guess_format(name: str, sample: list[str], reading: Reading) -> str:
    """Guesses the format of a text from its first lines."""
    if reading.options.delimiter:
        return "csv"
    is_named_json = bool(_JSON_SUFFIX.search(name.lower()))
    as_json = _json_format(sample, reading, is_named_json)
    if set(reading.wanted) <= set(LINE_COLUMNS) and not (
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


def _format_without_columns(
    sample: list[str], reading: Reading, as_json: str | None, is_named_json: bool
) -> str:
    is_array = as_json == "json" and "".join(sample).lstrip().startswith("[")
    has_more = len(sample) > 1 and sample[1].strip()
    is_array_a_line = has_more and not isinstance(parse_json(sample[0]), ValueError)
    if as_json == "json" and (is_named_json or is_array) and not is_array_a_line:
        return "json"
    if not (reading.wanted or reading.needs_keys) and (as_json or resembles_w3c(sample)):
        return as_json or "w3c"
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
    if filled and all(map(_has_a_time_among_words, filled)):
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
    """Whether the rows look like `GET /a,b 200`: words, one of which holds the delimiter."""
    return table[0].delimiter != "\t" and all(
        " " in row.cells[0].strip()
        and not (row.cells[0].istitle() or _DATE.match(row.cells[0]))
        and len(row.delimiter.join(row.cells).split()) > 2
        for row in table
    )


def resembles_access(sample: list[str]) -> bool:
    lines = _filled_lines(sample)
    # A line of syslog may hold one.
    found = sum(bool(_ACCESS_LINE.match(line)) and not starts_with_a_time(line) for line in lines)
    return found > 0 and found * 2 >= len(lines)


def resembles_w3c(sample: list[str]) -> bool:
    for line in _filled_lines(sample):
        if _W3C_FIELDS.match(line):
            return True
        if not line.startswith("#"):
            break
    return False


def resembles_logfmt(sample: list[str]) -> bool:
    lines = _filled_lines(sample)
    if not lines or lines[0].startswith(("{", '"')):
        return False
    # A table may hold pairs in a cell.
    start = re.split("[ =]", lines[0])[0]
    if re.search("[,;|\t]", start if starts_with_a_time(lines[0]) else lines[0].split("=")[0]):
        return False
    return sum(map(_is_pairs, lines)) * 2 > len(lines)


def _is_pairs(line: str) -> bool:
    words = _QUOTED.sub("", line).split()
    pairs = sum(bool(KEY.match(word)) for word in words)
    return pairs >= 2 and pairs * 2 >= len(words) - 5 * starts_with_a_time(line)


def resembles_fields(sample: list[str]) -> bool:
    lines = _filled_lines(sample)
    if not lines or len(lines[0].split()) < 2:
        return False
    if all(re.match(r"[^ ]*( [\d:.]+)?[;|\t]", line) for line in lines):
        return False
    # A comma may start the fraction of a second, but otherwise makes the time a table's cell.
    times = [re.match(LEADING_TIME + r"(?![,;|\t\d.:])\]?:? ", line) for line in lines]
    if sum(map(bool, times)) * 2 > len(lines):
        return True
    if any(all(mark in line for line in lines) for mark in ",;|\t"):
        return False
    return sum(len(line.split()) > 1 for line in lines) * 10 >= len(lines) * 9


def _filled_lines(sample: Iterable[str]) -> list[str]:
    return [line.strip()[:2000] for line in sample if line.strip()]


def _has_a_time_among_words(line: str) -> bool:
    """Before any delimiter, as load balancers and S3 write it."""
    return bool(re.match(INNER_TIME, line[:300]))


def container_in(start: bytes, reading: Reading) -> Container | None:
    """Gives None for any file but a container's log, and where the wrapper itself is wanted."""
    options = reading.options
    if options.unwrap == "none":
        return None
    if (wrapper := wrapper_of(start)) is None:
        if options.unwrap and start.strip():
            raise FileError(f"--unwrap {options.unwrap} is for a container's log; this is not one")
        return None
    names = {re.split(r"[.\[]", name)[0] for name in reading.wanted if name != OWN_TIME}
    if wrapper is docker_pieces and not options.unwrap and names and names <= DOCKER_NAMES:
        inner = wrapper(split_at_feeds(start)).text.text
        is_plain = names & {"log", "attrs"} or options.format in ("json", "jsonl")
        if is_plain and not any(_mentions(inner, name) for name in names):
            return None
    return Container(wrapper, reading)


def _mentions(text: bytes, name: str) -> bool:
    """Whether a wrapped line seems to have a field of that name."""
    key = re.escape(name.encode(errors="surrogateescape"))
    return bool(re.search(rb'"%b\\?"\s*:|\b%b=' % (key, key), text))


def guess_wrapped_format(sample: list[str], reading: Reading) -> str:
    """Guesses the format of a container's lines, by the columns that the wrapper cannot give."""

    text = "".join(sample).encode(errors="surrogateescape")
    own = [name for name in reading.wanted if name not in WRAPPER_FIELDS or _mentions(text, name)]
    if own or not reading.wanted:
        return guess_format("", sample, replace(reading, wanted=own))
    if OWN_TIME in reading.wanted and not reading.needs_keys:
        from app.readers.guesses.json import resembles_json_lines

        timed = (
            ("jsonl", resembles_json_lines),
            ("access", resembles_access),
            ("logfmt", resembles_logfmt),
        )
        return next((form for form, resembles in timed if resembles(sample)), "lines")
    return "lines"

"""Finds the records in a JSON file, and the fields that the user means.

A file may be JSON Lines, an array of records, objects one after another, or an object that only
wraps its records, such as `{"Records": [...]}`. The wrapped array is chosen from an outline of the
first megabyte: it is the one whose elements have the wanted columns. If several fit, the error
lists the paths that choose among them.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np

from app.readers.blocks import gathered
from app.readers.cells.arrays import Mask
from app.readers.formats.json import (
    ARRAY,
    LONGEST_VALUE,
    OBJECT,
    SAMPLE,
    Cursor,
    Found,
    JsonRecords,
    JsonValues,
    either,
    elements_among,
    objects_among,
    parse_json,
    paths_in,
    rows_of_document,
    rows_of_lines,
)
from app.readers.formats.logs.lines import time_among
from app.readers.formats.paths import steps_among, whole
from app.readers.names import ask_for_a_column, is_number, listed
from app.readers.options import FileError
from app.readers.table import OWN_TIME, Reading, Rows
from sketchcore.kernels.arrays import Int64s, Spans
from sketchcore.streams.fields import MOST_ARRAYS, array_step

_OUTLINE_BYTES = 2**20  # the records of a wrapper begin within these
_OPENING = re.compile(r'\s*(\[\s*)*\{\s*"([^"\\\n]|\\.)*"\s*:')
_BELOW_A_REMARK = re.compile(r"\s*(?:(?://|/\*|#|```).*\n\s*+)+[\[{]\s*\n")
_SCALAR = r'\s*("([^"\\\n]|\\.)*"|-?[0-9][0-9.eE+-]*|true|false|null)\s*'
_SCALARS = re.compile(rf"\s*(\[\s*)+({_SCALAR}(\]\s*)?,\s*\[?){{8}}")

Names = tuple[str, ...]  # the fields that lead from the outer object to an array
_DEEPEST = 4
_MOST_NAMES = 200  # of one object; a wrapper has few

_SAMPLE_BYTES = 2**16
_MOST_SPELLINGS = 8
_SPREAD = re.compile(rb"\s*[\[{][ \t]*[\r\n]|\s*\[\s*\{[^\r\n]*,[ \t]*[\r\n]")


def resembles_json(sample: list[str]) -> bool:
    """Whether the text opens an object or is one array. A log's `[1] started` does neither."""
    text = "\n".join(sample).removeprefix("\ufeff")
    if _OPENING.match(text) or _BELOW_A_REMARK.match(text):
        return True
    if not text.lstrip().startswith("["):
        return False
    if isinstance(parse_json(text), list):
        return True
    return bool(_SCALARS.match(text)) and not isinstance(parse_json(sample[0]), list)


def json_lines_rows(blocks: Iterator[bytes], reading: Reading) -> Iterator[Rows]:
    first = next(filter(None, blocks), b"")
    if reading.options.first_line == 1:
        _refuse_a_document(first)
    records = LooseRecords(reading)
    yield from rows_of_lines(chain([first], blocks), records, reading)
    records.finish()


def resembles_json_lines(sample: list[str]) -> bool:
    """Whether at least half of the lines are whole objects, which allows for a banner."""
    lines = [text for line in sample if (text := line.strip(" \t\r\n\ufeff"))]
    objects = sum(line.startswith("{") and isinstance(parse_json(line), dict) for line in lines)
    is_cut = len(lines) > 1 and lines[-1].startswith("{")  # as a sample's last line may be
    return objects > 0 and 2 * objects >= len(lines) - is_cut and lines[0] not in ("[", "{")


def _refuse_a_document(block: bytes) -> None:
    """Refuses a document given as JSON Lines, of which only stray lines would count."""
    sample = block[: 2**15].decode(errors="replace").split("\n") if _SPREAD.match(block) else []
    if sample and not resembles_json_lines(sample[1:] if len(sample) > 5 else sample):
        raise FileError("its JSON is spread over lines, not one object a line; use --format json")


def json_rows(blocks: Iterator[bytes], reading: Reading) -> Iterator[Rows]:
    start = _first_line(blocks)
    if _BELOW_A_REMARK.match(start[: 2**12].decode(errors="replace")):
        raise FileError("it starts with a comment or a fence, which JSON cannot have; remove that")
    route: Names = ()
    if start.lstrip().startswith(b"{"):
        if not _is_whole(start):
            start += gathered(blocks, _OUTLINE_BYTES - len(start))
        try:
            route = _route_to_records(start[:_OUTLINE_BYTES], reading)
        except _UnclearRecordsError:
            # In JSON Lines each line is a record, and a pipe may not have given the second yet.
            while b"\n" not in start.strip() and (more := _first_line(blocks)):
                start += more
                if len(start) > _OUTLINE_BYTES:
                    break
            if not _is_by_lines(start):
                raise
    if not route and _is_by_lines(start):
        yield from json_lines_rows(_whole_lines(chain([start], blocks)), reading)
        return
    records = LooseRecords(reading)
    find_records = partial(_wrapped, route=route, reading=reading) if route else None
    yield from rows_of_document(chain([start], blocks), records, reading, find_records)
    records.finish()


def _first_line(blocks: Iterator[bytes]) -> bytes:
    start = b""
    for block in blocks:
        start += block
        if b"\n" in start.lstrip() or len(start) >= _OUTLINE_BYTES:
            break
    return start


def _is_whole(start: bytes) -> bool:
    try:
        return bool(Cursor(iter([start])).value())
    except FileError:
        return False


def _is_by_lines(start: bytes) -> bool:
    """Many a `.json` is JSON Lines, where a broken line costs only itself."""
    lines = start[: 2**16].decode(errors="replace").strip().split("\n", 100)[:100]
    if not lines[0].startswith(("{", "[")):
        return True
    return len(lines) > 1 and resembles_json_lines(lines)


def _whole_lines(blocks: Iterator[bytes]) -> Iterator[bytes]:
    rest = b""
    for block in blocks:
        text = rest + block
        cut = max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1
        rest = text[cut:]
        if len(rest) > LONGEST_VALUE:
            raise FileError(f"a line is over {LONGEST_VALUE:,} bytes long")
        yield text[:cut]
    yield rest


def _wrapped(cursor: Cursor, route: Names, reading: Reading) -> Iterator[Spans]:
    while cursor.peek():
        yield from _under(cursor, route, 0, reading)


def _under(cursor: Cursor, route: Names, depth: int, reading: Reading) -> Iterator[Spans]:
    if depth == len(route):
        yield from cursor.elements()
        return
    is_found = False
    for name in cursor.names():
        if name != route[depth]:
            _pass_other_value(cursor, (*route[:depth], name), route, reading)
        elif is_found:
            cursor.fail(f"the object has {name!r} twice")
        else:
            is_found = True
            yield from _under(cursor, route, depth + 1, reading)
    if not is_found:
        cursor.fail(f"the object that ends here has no {route[depth]!r}, as the first had")


class _UnclearRecordsError(FileError):
    """More than one part of a document could be its records."""


def _sample_array(cursor: Cursor, into: list[Any]) -> None:
    for spans in cursor.elements():
        first = spans[: SAMPLE - len(into)].tolist()
        into += [parse_json(cursor.data[start:end]) for start, end in first]


def _outline(cursor: Cursor, into: dict[str, Any], depth: int = 1) -> None:
    """Fills `into` with an object as far as the text goes, and only the start of each array."""
    for count, name in enumerate(cursor.names()):
        if count == _MOST_NAMES:
            cursor.fail("it is no wrapper")
        if cursor.peek() == b"{" and depth < _DEEPEST:
            into[name] = {}
            _outline(cursor, into[name], depth + 1)
        elif cursor.peek() == b"[":
            into[name] = []
            _sample_array(cursor, into[name])
        else:
            into[name] = parse_json(cursor.value())


def _arrays(value: Any, route: Names = ()) -> Iterator[tuple[Names, list[Any]]]:
    if isinstance(value, list) and value:
        yield route, value
    elif isinstance(value, dict) and len(route) < _DEEPEST:
        for name, inner in value.items():
            yield from _arrays(inner, (*route, name))


def _has(records: list[Any], column: str) -> bool:
    if is_number(column) and isinstance(records[0], list):
        return True
    return spelling(whole(column), records) is not None


def _columns(reading: Reading) -> list[str]:
    return [name for name in reading.wanted if name not in ("", OWN_TIME)]


def _choice(column: str, routes: list[Names], is_outer_too: bool) -> _UnclearRecordsError:
    inner = listed(".".join((*route, column)) for route in routes)
    if not is_outer_too:
        return _UnclearRecordsError(f"several arrays have {column!r}; name one of {inner}")
    return _UnclearRecordsError(
        f"both the outer object and its records have {column!r}; "
        f"name {inner} for the records', or {'.' + column!r} for the outer one"
    )


def _route_to_records(start: bytes, reading: Reading) -> Names:
    """Gives the names that lead to the records, or none if the object is itself a record."""
    root: dict[str, Any] = {}
    with suppress(FileError):
        _outline(Cursor(iter([start])), root)
    arrays = dict(islice(_arrays(root), _MOST_NAMES))
    is_bare = len(arrays) == len(root) == 1  # it holds one array, and nothing else
    if not (columns := _columns(reading)):
        if is_bare:
            return next(iter(arrays))
        inner = [".".join(route) for route, each in arrays.items() if isinstance(each[0], dict)]
        if inner and not reading.needs_keys:
            raise _UnclearRecordsError(
                f"its rows could be the records in {listed(inner)}, or the outer object; give "
                f"--column a field of either, as in '{inner[0]:.60}.NAME' or '.NAME'"
            )
        return ()
    if any(name.startswith(".") and _has([root], name) for name in columns):
        return ()
    found = [name for name in columns if any(_has(each, name) for each in arrays.values())]
    own = [name for name in columns if _has([root], name)]
    # If every column is optional, the choice goes by those that the document has.
    needed = [name for name in columns if name not in reading.optional]
    columns = needed or (found if len(found) > len(own) else own) or columns
    fitting = [route for route in arrays if all(_has(arrays[route], name) for name in columns)]
    if is_outer := set(columns) <= set(own):
        if not fitting:
            return ()
    elif not fitting and set(columns).isdisjoint(own):
        # A rare field, such as CloudTrail's errorCode, may be in none of the first records.
        fitting = [route for route in arrays if any(_has(arrays[route], name) for name in columns)]
        if is_bare and not columns[0].startswith(next(iter(root))):
            fitting = list(arrays)
    if len(fitting) + is_outer > 1:
        raise _choice(columns[0], fitting, is_outer)
    return fitting[0] if fitting else ()


def may_wrap_records(line: str, reading: Reading) -> bool:
    try:
        return "[" in line and bool(_route_to_records(line.encode(errors="replace"), reading))
    except _UnclearRecordsError:
        return True


def _pass_other_value(cursor: Cursor, route: Names, chosen: Names, reading: Reading) -> None:
    """Passes a value that is not the chosen array, and raises if it would fit as well.

    `_route_to_records` saw only the start of the file, so a rival may come later.
    """
    if cursor.peek() == b"[":
        value: Any = []
        _sample_array(cursor, value)
    elif isinstance(value := parse_json(cursor.value()), ValueError):
        cursor.fail(f"the value of {route[-1]!r:.60} is not valid")
    if not (columns := _columns(reading)):
        return
    if len(route) == 1 and all(_has([{route[0]: value}], name) for name in columns):
        raise _choice(columns[0], [chosen], is_outer_too=True)
    for other, records in _arrays(value, route):
        if all(_has(records, name) for name in columns):
            raise _choice(columns[0], [chosen, other], is_outer_too=False)


class LooseRecords(JsonRecords):
    """Finds a field whatever its case and punctuation, and a column of arrays by its number.

    A column's spelling is that of the first records to have it. Other spellings are tried only for
    the records that lack that one.
    """

    def __init__(self, reading: Reading) -> None:
        super().__init__(reading)
        self._respelt: dict[str, list[str]] = {column: [] for column in self._rests}
        self._unseen = set(self._rests)  # the columns that no record has had yet
        self._names: list[str] | None = None  # the fields to offer, once a column is missed

    def rows(self, data: bytes, spans: Spans, numbers: Int64s) -> Rows:
        is_first = self._names is None
        rows = super().rows(data, spans, numbers)
        if is_first and self._reading.takes_gaps and (missing := self._missing()):
            self._reading.note(f"up to {self._reading.bad_rows.unit} {numbers[-1]}, {missing}")
        return rows

    def _find(self, values: JsonValues, is_good: Mask, numbers: Int64s) -> dict[str, Found]:
        if self._unseen and self._number_columns(values):
            values = self._scan(values.data, values.spans)
        found = self._follow(values)
        if self._unseen and is_good.any() and self._respell(values, found, is_good):
            values = self._scan(values.data, values.spans)
            found = self._follow(values)
        return {
            column: self._in_other_spellings(column, values, each, is_good)
            for column, each in found.items()
        }

    def finish(self) -> None:
        if missing := self._missing():
            raise FileError(missing)

    def _missing(self) -> str | None:
        lacking = [name for name in self._rests if name in self._unseen - self._reading.optional]
        if lacking and self._names is not None:
            names = listed(self._names) or "none"
            return f"there is no field {lacking[0]!r}; the fields are {names}"
        return None

    def _in_other_spellings(
        self, column: str, values: JsonValues, found: Found, is_good: Mask
    ) -> Found:
        """Searches the records that lack the column, as when `page` is now and then `Page`."""
        others = self._respelt[column]
        for place in range(_MOST_SPELLINGS):
            if not (lack := is_good & ~found.is_present).any():
                break
            if place == len(others):
                rest = spelling(self._rests[column], _sample(values, lack))
                if rest is None or rest in (self._rests[column], *others):
                    break
                others.append(rest)
            rest = others[place]
            found = either(found, JsonValues(values.data, values.spans, [rest]).follow(rest))
        return found

    def _number_columns(self, values: JsonValues) -> bool:
        """Where rows are arrays, a number is a column, and counts from 1 as in any table."""
        numbered = {name for name in self._unseen if is_number(name)}
        if not numbered or OBJECT in values.kinds or ARRAY not in values.kinds:
            return False
        self._rests |= {name: whole(f"[{int(name) - 1}]") for name in numbered}
        self._unseen -= numbered
        return True

    def _respell(self, values: JsonValues, found: dict[str, Found], is_good: Mask) -> bool:
        """Looks for the columns not yet seen. Returns whether any is spelt another way."""
        self._unseen -= {name for name in self._unseen if name and found[name].spans.any()}
        if not self._unseen:
            return False
        records, before = _sample(values, is_good), dict(self._rests)
        for column in [name for name in self._rests if name in self._unseen]:
            spelt: str | None
            if column == "":
                if names := list(islice(paths_in(records), 200)):
                    ask_for_a_column(names, self._reading.bad_rows.unit == "line")
                spelt = ""
            elif column == OWN_TIME:
                name = time_among(islice(paths_in(records), 1000), self._reading)
                spelt = whole(name) if name else None
            else:
                spelt = spelling(self._rests[column], records)
            if spelt is not None:
                self._rests[column] = spelt
                self._unseen.remove(column)
        if self._names is None and self._unseen - self._reading.optional:
            self._names = list(islice(paths_in(records), 200))
        return self._rests != before


def _sample(values: JsonValues, among: Mask) -> list[Any]:
    spans = values.spans[np.flatnonzero(among)[:SAMPLE]]
    count = 1 + int(np.searchsorted((spans[:, 1] - spans[:, 0]).cumsum(), _SAMPLE_BYTES))
    return [parse_json(values.data[start:end]) for start, end in spans[:count].tolist()]


def spelling(rest: str, values: list[Any], arrays: int = 0) -> str | None:
    """Gives the rest of a path as these values spell it, or None if none of them has it."""
    if not rest:
        return ""
    objects = objects_among(values)
    names = list({name: None for each in objects for name in each})
    for place, tail in steps_among(rest, names):
        inner = [each[names[place]] for each in objects if names[place] in each]
        if (spelt := spelling(tail, inner, arrays)) is not None:
            return f".{names[place]}{spelt}"
    if arrays < MOST_ARRAYS and (elements := elements_among(values)):
        tail = array_step(rest)[1]
        if (spelt := spelling(tail, elements, arrays + 1)) is not None:
            return rest.removesuffix(tail) + spelt
    return None

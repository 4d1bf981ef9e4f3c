"""Reads JSON Lines and JSON documents as rows, without building a Python object for each value.

A value is a span of the text, which the kernel checks and searches. `Cursor` walks through a
document of any size to find the spans of its records. `JsonValues` follows paths through many
records at once, and `JsonRecords` turns what it finds into columns. Python's own parser, in
`parse_json`, sees only the few records that a guess or a message needs.
"""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from app import kernels
from app.kernels.twin.json import JSON_DEEPEST
from app.readers.blocks import gathered, with_feeds
from app.readers.cells.arrays import (
    Mask,
    at_places,
    list_column,
    matching,
    offsets_of,
    packed,
    rewritten,
    text_column,
)
from app.readers.events import refuse_unrelated
from app.readers.formats.paths import whole
from app.readers.names import listed
from app.readers.options import FileError, most_rows
from app.readers.table import Column, Reading, Rows
from app.readers.text import DAMAGE_MARK
from sketchcore import kernels as core_kernels
from sketchcore.core.memory import briefly, hold
from sketchcore.kernels.arrays import Int64s, Spans
from sketchcore.streams.definition import MOST_ZEROS, number_text
from sketchcore.streams.fields import AN_OBJECT, MOST_ARRAYS, array_step, name_steps

Kinds = NDArray[np.uint8]
BLANK, BROKEN, OBJECT, ARRAY, NULL = b"\0!{[n"

LONGEST_VALUE = 2**26
_BATCH = 2**15
_BYTES_AN_ELEMENT = 40  # of an array, for its span, its owner and its cell
_FEW_ELEMENTS = 2**21  # up to this, room is made for as many as the text could hold
_SPACES = re.compile(rb"(?>(?:[ \t\r\n]+|\xef\xbb\xbf)*)")

SAMPLE = 100  # records, or elements of an array
_DECODER = json.JSONDecoder(parse_int=float)  # an integer may have more digits than int takes

_RETURN_IN_AN_EVENT = re.compile(rb"\r(?<!\}\r)(?![\r\n{]|\Z)")

_TEXT = b'"'
_NO_CELL = {
    OBJECT: AN_OBJECT,
    ARRAY: f"has arrays within arrays, over {MOST_ARRAYS} deep",
    BROKEN: "has half of a surrogate pair, which is no character",
    ord("N"): "is NaN or infinite",
}

# A string that never closes matches too, or else each quote inside it would start another search.
_STRING = re.compile(rb'"[^"\\]*(?:\\.[^"\\]*)*"?', re.DOTALL)
_PLAIN = rb'[^"\\\x00-\x1f]*'
_VALID_STRING = re.compile(rb'"%b(?:\\(?:["\\/bfnrt]|u[0-9a-fA-F]{4})%b)*"' % (_PLAIN, _PLAIN))
_MARKED = f'"{DAMAGE_MARK}"'.encode()
_MAY_BE_RESPELT = rf"[eE]|\.[0-9]*0$|^-0$|0\.000000|0{{{MOST_ZEROS}}}$"


class Found(NamedTuple):
    """What one path leads to, from each of some values. An absent value has the span (0, 0)."""

    spans: Spans
    owners: Int64s | None  # which value each span is from, or None if each gave just one
    is_present: Mask  # for each value

    def owner_list(self) -> Int64s:
        return np.arange(len(self.spans)) if self.owners is None else self.owners


class JsonValues:
    """Many values of one text. It checks them, and finds the first fields of the `rests`.

    A rest is what is left of a path. `kinds` has each value's first byte, or BLANK or BROKEN, and
    `arrays` counts the arrays that the path has passed through.
    """

    def __init__(
        self,
        data: bytes,
        spans: Spans,
        rests: Sequence[str],
        arrays: int = 0,
        deepest: int = JSON_DEEPEST,
    ) -> None:
        self.data, self.spans, self._arrays = data, spans.copy(), arrays
        self.kinds: Kinds = np.empty(len(spans), np.uint8)
        names = list({name: None for rest in rests for name, _ in name_steps(rest)})
        texts = [name.encode(errors="surrogateescape") for name in names]
        edges = np.array([0, *map(len, texts)], np.uint32).cumsum(dtype=np.uint32).repeat(2)
        hold(8 * len(names) * len(spans))
        fields = np.empty((len(names), len(spans), 2), np.uint32)
        kernels.active.json_fields(
            data,
            self.spans,
            b"".join(texts),
            edges[1:-1].reshape(-1, 2),
            fields,
            self.kinds,
            deepest,
        )
        self.fields = dict(zip(names, fields, strict=True))

    def follow(self, rest: str) -> Found:
        if not rest:
            spans = np.where((self.kinds == BROKEN)[:, None], np.uint32(0), self.spans)
            return _at_the_end(self.data, spans, self._arrays)
        found = None
        for name, tail in name_steps(rest):
            if (spans := self.fields[name]).any():
                found = either(found, _follow(self.data, spans, tail, self._arrays))
        if ARRAY in self.kinds.tobytes() and self._arrays < MOST_ARRAYS:
            within = _in_arrays(self.data, self.spans, self.kinds == ARRAY, rest, self._arrays)
            found = either(found, within)
        return found or Found(np.zeros_like(self.spans), None, np.zeros(len(self.spans), bool))


def _follow(data: bytes, spans: Spans, rest: str, arrays: int) -> Found:
    if not rest:
        return _at_the_end(data, spans, arrays)
    values = JsonValues(data, spans, [rest], arrays)
    found = values.follow(rest)
    # All that is under a null is null, as in Parquet.
    return found._replace(is_present=found.is_present | (values.kinds == NULL))


def _at_the_end(data: bytes, spans: Spans, arrays: int) -> Found:
    found = Found(spans, None, spans[:, 1] != 0)
    is_array = (np.frombuffer(data, np.uint8).take(spans[:, 0]) == ARRAY) & found.is_present
    if arrays < MOST_ARRAYS and is_array.any():
        return either(_in_arrays(data, spans, is_array, "", arrays), found)
    return found


def _in_arrays(data: bytes, spans: Spans, is_array: Mask, rest: str, arrays: int) -> Found:
    insides = np.zeros_like(spans)
    insides[is_array] = spans[is_array] + np.array([1, 0], np.uint32)
    counts = np.empty(len(spans), np.uint32)
    if (most := int((insides[:, 1] - insides[:, 0]).sum()) // 2) > _FEW_ELEMENTS:
        most = min(most, data.count(b",") + len(spans))
    hold(8 * most)
    items = np.empty((most, 2), np.uint32)
    items = items[: kernels.active.json_items(data, insides, True, counts, items)]
    hold(_BYTES_AN_ELEMENT * len(items) - 8 * most)
    index, tail = array_step(rest)
    if index is not None:
        chosen, has_it = np.zeros_like(spans), counts > index
        chosen[has_it] = items[offsets_of(counts)[:-1][has_it] + index]
        found = _follow(data, chosen, tail, arrays + 1)
        return found._replace(is_present=found.is_present | is_array & ~has_it)
    found, owners = _follow(data, items, tail, arrays + 1), np.arange(len(spans)).repeat(counts)
    is_present = is_array & (counts == 0)
    is_present[owners[found.is_present]] = True
    return Found(found.spans, owners[found.owner_list()], is_present)


def either(first: Found | None, second: Found) -> Found:
    """Takes from each value what the first path found there, or else what the second did."""
    if first is None:
        return second
    is_present = first.is_present | second.is_present
    if first.owners is None and second.owners is None:
        spans = np.where(first.is_present[:, None], first.spans, second.spans)
        return Found(spans, None, is_present)
    ours, theirs = first.owner_list(), second.owner_list()
    kept = np.concatenate([first.is_present[ours], ~first.is_present[theirs]])
    owners = np.concatenate([ours, theirs])[kept]
    order = owners.argsort(kind="stable")
    return Found(
        np.concatenate([first.spans, second.spans])[kept][order], owners[order], is_present
    )


class Cursor:
    """Walks through JSON text that comes in blocks, holding little more than one value.

    The blocks may be cut anywhere. Spans point into `data` as it is when they are given.
    """

    def __init__(self, blocks: Iterator[bytes], line: int = 1) -> None:
        self.data, self.at = b"", 0
        self._blocks, self._line = blocks, line

    def read_more(self, least: int = 1) -> bool:
        if more := gathered(self._blocks, least):
            self._line += self.data.count(b"\n", 0, self.at)
            self.data, self.at = self.data[self.at :] + more, 0
        return bool(more)

    def peek(self) -> bytes:
        """The next byte that is not a space, or nothing at the end."""
        while True:
            if spaces := _SPACES.match(self.data, self.at):
                self.at = spaces.end()
            if self.at < len(self.data) or not self.read_more():
                return self.data[self.at : self.at + 1]

    def accept(self, mark: bytes) -> bool:
        found = self.peek() == mark
        self.at += found
        return found

    def expect(self, mark: bytes, expected: str) -> None:
        if not self.accept(mark):
            self.fail(f"{expected} should come here" if self.peek() else "it is cut short")

    def fail(self, problem: str) -> NoReturn:
        line = self._line + self.data.count(b"\n", 0, self.at)
        where = f"line {line}" if self.at < len(self.data) else "at its end"
        raise FileError(f"{where}: it cannot be read as JSON: {problem}")

    def values(self, has_commas: bool, most: int = _BATCH) -> Spans:
        """Passes as many whole values as are at hand, and at least one, and gives their spans."""
        if self.peek() in b",:]}":
            self.fail("a value should come here" if self.peek() else "it is cut short")
        while True:
            held = len(self.data) - self.at
            spans = np.empty((min(most, held), 2), np.uint32)
            rest = np.array([[self.at, len(self.data)]], np.uint32)
            counts = np.empty(1, np.uint32)
            if count := kernels.active.json_items(self.data, rest, has_commas, counts, spans):
                self.at = int(spans[count - 1, 1])
                return spans[:count]
            if held > LONGEST_VALUE:
                self.fail(f"the value that starts here is over {LONGEST_VALUE:,} bytes long")
            # A long value is read by doubling, so that it is not scanned again for every block.
            if not self.read_more(min(held, LONGEST_VALUE + 1 - held) if held > 2**16 else 1):
                self.fail("the value that starts here never ends, so the file may be cut short")

    def value(self) -> bytes:
        start, end = self.values(False, 1)[0]
        return self.data[start:end]

    def elements(self, most: int = _BATCH) -> Iterator[Spans]:
        """Passes an array, and gives the spans of its elements in batches."""
        self.expect(b"[", "an array")
        if self.accept(b"]"):
            return
        yield self.values(True, most)
        while self.accept(b","):
            yield self.values(True, most)
        self.expect(b"]", "a comma or ]")

    def names(self) -> Iterator[str]:
        """Passes an object, and gives its names. After each, the caller must pass the value."""
        self.expect(b"{", "an object")
        if self.accept(b"}"):
            return
        while True:
            if not isinstance(name := parse_json(self.value()), str):
                self.fail("a name in double quotes should come here")
            self.expect(b":", "a colon")
            yield name
            if not self.accept(b","):
                break
        self.expect(b"}", "a comma or }")


def parse_json(text: bytes | str) -> Any:
    """Gives the value, or else the ValueError that says why the text is not JSON."""
    text = text if isinstance(text, str) else text.decode(errors="surrogateescape")
    try:
        return _DECODER.decode(text.removeprefix("\ufeff"))
    except ValueError as error:
        return error
    except RecursionError:
        return ValueError()


def objects_among(values: list[Any]) -> list[dict[str, Any]]:
    return [value for value in values if isinstance(value, dict)]


def elements_among(values: list[Any]) -> list[Any]:
    return [each for value in values if isinstance(value, list) for each in value[:SAMPLE]]


def paths_in(values: list[Any], depth: int = 4) -> Iterator[str]:
    """Gives a path to each field, for a user to choose from."""
    objects = objects_among(values + elements_among(values))
    for name in {name: None for each in objects for name in each}:
        fields = [each[name] for each in objects if name in each]
        inner = (f"{name}.{path}" for path in paths_in(fields, depth - 1) if depth)
        yield next(inner, name)
        yield from inner


class JsonRecords:
    """Turns batches of JSON objects into columns. A field is found by its exact name."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        columns = reading.wanted or [""] * reading.needs_keys
        self._rests = {column: whole(column) for column in columns}

    def batches(self, data: bytes, spans: Spans, numbers: Int64s) -> Iterator[Rows]:
        """As `rows`, for any number of records."""
        at_once = most_rows(sum(len(list(name_steps(rest))) for rest in self._rests.values()))
        for start in range(0, len(spans), at_once):
            with briefly():
                hold(len(data))
                rows = self.rows(
                    data, spans[start : start + at_once], numbers[start : start + at_once]
                )
            yield rows

    def rows(self, data: bytes, spans: Spans, numbers: Int64s) -> Rows:
        """Each span of `data` is a record. Bad ones are reported and left out."""
        view_fields = self._reading.options.view_fields
        values = self._scan(data, spans)
        if view_fields and (is_broken := values.kinds == BROKEN).any():
            data, spans = with_damage_marked(data, spans, is_broken)
            values = self._scan(data, spans)
        is_good = (values.kinds != BLANK) & (values.kinds != BROKEN)
        if not is_good.all():
            self._refuse_broken(values, numbers)
        found, columns = self._find(values, is_good, numbers), {}
        for column, each in found.items():
            if not each.is_present.all():
                lack = is_good & ~each.is_present
                is_good &= ~self._refuse_lacking(column, values, lack, numbers)
            columns[column] = self._cells(column, data, each, is_good, numbers)
        if view_fields:
            has_one = np.logical_or.reduce([found[name].is_present for name in view_fields])
            refuse_unrelated(numbers[is_good & ~has_one], self._reading)
        if is_good.all():
            return Rows(numbers, columns)
        kept = np.flatnonzero(is_good)
        return Rows(
            numbers[kept], {name: at_places(cells, kept) for name, cells in columns.items()}
        )

    def _scan(self, data: bytes, spans: Spans) -> JsonValues:
        deepest = self._reading.options.max_json_depth
        return JsonValues(data, spans, list(self._rests.values()), deepest=deepest)

    def _follow(self, values: JsonValues) -> dict[str, Found]:
        return {column: values.follow(rest) for column, rest in self._rests.items()}

    def _find(self, values: JsonValues, is_good: Mask, numbers: Int64s) -> dict[str, Found]:
        """Finds each column, and clears `is_good` for the records that are not objects."""
        if (others := is_good & (values.kinds != OBJECT)).any():
            self._reading.bad_rows.add(numbers[others], "malformed", "it is not a JSON object")
            is_good &= ~others
        return self._follow(values)

    def _refuse_broken(self, values: JsonValues, numbers: Int64s) -> None:
        if len(broken := np.flatnonzero(values.kinds == BROKEN)):
            start, end = values.spans[broken[0]]
            options = self._reading.options
            too_deep = f"nested over {options.max_json_depth} deep{options.wording.depth_limit}"
            why = getattr(parse_json(values.data[start:end]), "msg", too_deep)
            problem = f"it is not one whole JSON object ({why})"
            self._reading.bad_rows.add(numbers[broken], "malformed", problem)

    def _refuse_lacking(self, column: str, values: JsonValues, lack: Mask, numbers: Int64s) -> Mask:
        """Reports the records that lack a column and may not, and gives where they are."""
        if column in self._reading.optional or self._reading.takes_gaps:
            lack = lack & (values.kinds != OBJECT)
        if lack.any():
            name = self._rests[column][1:]
            start, end = values.spans[lack.argmax()]
            if values.data[start] == OBJECT:
                others = listed(paths_in([parse_json(values.data[start:end])]))
                problem = f"it has no field {name!r}" + (others and f", only {others}")
            else:
                problem = f"it is not a JSON object with a field {name!r}"
            self._reading.bad_rows.add(numbers[lack], "malformed", problem, column)
        return lack

    def _cells(
        self, column: str, data: bytes, found: Found, is_good: Mask, numbers: Int64s
    ) -> Column:
        """Makes a column, and clears `is_good` for the rows whose value cannot be a cell."""
        offsets = np.empty(len(found.spans) + 1, np.int32)
        kinds = np.empty(len(found.spans), np.uint8)
        text = kernels.active.json_texts(data, found.spans, offsets, kinds)
        odd = set(kinds.tobytes().translate(None, _TEXT))
        for kind in sorted(odd & _NO_CELL.keys()):
            rows = np.unique(found.owner_list()[kinds == kind])
            problem = f"{repr(column) if column else 'it'} {_NO_CELL[kind]}"
            self._reading.bad_rows.add(numbers[rows[is_good[rows]]], "malformed", problem, column)
            is_good[rows] = False
        is_binary = ord("b") in odd or self._reading.options.encoding == "binary"
        is_null = (kinds == BLANK) | (kinds == NULL) if odd else None
        cells = text_column(text, offsets, is_null, is_binary)
        if column in self._reading.options.key_fields:
            cells = numbers_by_value(cells, data, found.spans)
        if found.owners is None:
            return cells
        counts = np.bincount(found.owners, minlength=len(numbers))
        return list_column(cells, offsets_of(counts), ~found.is_present)


def rows_of_lines(
    blocks: Iterator[bytes], records: JsonRecords, reading: Reading
) -> Iterator[Rows]:
    """Reads JSON Lines, from blocks of whole lines."""
    reading.bad_rows.unit = "line"
    line = reading.options.first_line
    for block in blocks:
        if b"\r" in block:
            if reading.options.view_fields:  # JSON takes a tab as it does a CR, but no line ends
                block = _RETURN_IN_AN_EVENT.sub(b"\t", block)
            block = with_feeds(block)
        spans = np.empty((core_kernels.active.count_lines(block), 2), np.uint32)
        if not len(spans):
            line += len(block)
            continue
        core_kernels.active.split_lines(block, spans)
        # Whatever lies between the lines is line ends.
        lengths = (spans[:, 1] - spans[:, 0]).cumsum(dtype=np.int64)
        yield from records.batches(block, spans, line + (spans[:, 1] - lengths))
        line += len(block) - int(lengths[-1])


def rows_of_document(
    blocks: Iterable[bytes],
    records: JsonRecords,
    reading: Reading,
    find_records: Callable[[Cursor], Iterator[Spans]] | None = None,
) -> Iterator[Rows]:
    """Reads a document. Unless `find_records` says otherwise, its records are at its top."""
    reading.bad_rows.unit = "record"
    # The last line end shows that a number before it is whole.
    cursor, count = Cursor(chain(blocks, [b"\n"]), reading.options.first_line), 0
    for spans in (find_records or _unwrapped)(cursor):
        yield from records.batches(cursor.data, spans, np.arange(count + 1, count + 1 + len(spans)))
        count += len(spans)


def _unwrapped(cursor: Cursor) -> Iterator[Spans]:
    """Finds the records in arrays, or else those that follow one another with nothing around."""
    are_arrays = cursor.peek() == b"["
    while mark := cursor.peek():
        if are_arrays and mark == b"[":
            yield from cursor.elements()
        else:
            yield cursor.values(has_commas=False)


def with_damage_marked(data: bytes, spans: Spans, is_broken: Mask) -> tuple[bytes, Spans]:
    """In the broken records, a mark replaces each string with a control character or bad escape.

    The new records are put after the data, and their spans lead there.
    """

    def marked(string: re.Match[bytes]) -> bytes:
        return string[0] if _VALID_STRING.fullmatch(string[0]) else _MARKED

    records = [_STRING.sub(marked, data[start:end]) for start, end in spans[is_broken].tolist()]
    edges, spans = np.cumsum([len(data), *map(len, records)]), spans.copy()
    spans[is_broken] = np.column_stack([edges[:-1], edges[1:]])
    return b"".join([data, *records]), spans


def numbers_by_value(cells: Column, data: bytes, spans: Spans) -> Column:
    """Respells the cells that are numbers at their `spans`. Strings stay as they are written."""
    firsts = np.frombuffer(data, np.uint8).take(spans[:, 0])
    is_number = ((firsts - ord("0") < 10) | (firsts == ord("-"))) & (spans[:, 1] != 0)
    if not is_number.any():
        return cells
    if packed(cells).data.isdigit() and (spans[:, 1] - spans[:, 0]).max() <= MOST_ZEROS:
        return cells  # the usual ids and statuses, for which the pattern would be slow
    return rewritten(cells, is_number & matching(cells, _MAY_BE_RESPELT), number_text)

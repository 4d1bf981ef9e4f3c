"""Finds values in JSON text without building Python objects for them.

A value is a span of the text, which the kernel checks and searches. `Cursor` walks through a
document of any size to find the spans of its records, and `Values` follows paths through many
records at once. Python's own parser, in `parsed`, sees only the few records that are needed for a
guess or a message.
"""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from app import kernels
from app.readers.cells.arrays import Mask, offsets_of
from app.readers.formats.paths import MOST_ARRAYS, array_step, name_steps
from app.readers.options import FileError
from sketchcore.kernels.arrays import Int64s, Spans

Kinds = NDArray[np.uint8]
BLANK, BROKEN, OBJECT, ARRAY, NULL = b"\0!{[n"

LONGEST_VALUE = 2**26
_BATCH = 2**15
_SPACES = re.compile(rb"(?>(?:[ \t\r\n]+|\xef\xbb\xbf)*)")

SAMPLE = 100  # records, or elements of an array
_DECODER = json.JSONDecoder(parse_int=float)  # an integer may have more digits than int takes


class Found(NamedTuple):
    """What one path leads to, from each of some values. An absent value has the span (0, 0)."""

    spans: Spans
    owners: Int64s | None  # which value each span is from, or None if each gave just one
    is_present: Mask  # for each value

    def owner_list(self) -> Int64s:
        return np.arange(len(self.spans)) if self.owners is None else self.owners


class Values:
    """Checks the values, and finds in one pass the fields with which the `rests` may begin."""

    def __init__(self, data: bytes, spans: Spans, rests: Sequence[str], arrays: int = 0) -> None:
        self.data, self.spans, self._arrays = data, spans.copy(), arrays
        self.kinds: Kinds = np.empty(len(spans), np.uint8)
        names = list({name: None for rest in rests for name, _ in name_steps(rest)})
        texts = [name.encode(errors="surrogateescape") for name in names]
        edges = np.array([0, *map(len, texts)], np.uint32).cumsum(dtype=np.uint32).repeat(2)
        fields = np.empty((len(names), len(spans), 2), np.uint32)
        kernels.active.json_fields(
            data, self.spans, b"".join(texts), edges[1:-1].reshape(-1, 2), fields, self.kinds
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
    values = Values(data, spans, [rest], arrays)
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
    items = np.empty((int((insides[:, 1] - insides[:, 0]).sum()) // 2, 2), np.uint32)
    items = items[: kernels.active.json_items(data, insides, True, counts, items)]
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
    """From each value, what the first found, or else the second."""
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
    """Spans are of `data` as it is when they are given. The blocks may be cut anywhere."""

    def __init__(self, blocks: Iterator[bytes], line: int = 1) -> None:
        self.data, self.at = b"", 0
        self._blocks, self._line = blocks, line

    def read_more(self, least: int = 1) -> bool:
        pieces = []
        while least > 0 and (block := next(self._blocks, None)) is not None:
            pieces.append(block)
            least -= len(block)
        if pieces:
            self._line += self.data.count(b"\n", 0, self.at)
            self.data, self.at = b"".join([self.data[self.at :], *pieces]), 0
        return bool(pieces)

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
        """Pass as many whole values as are at hand, and at least one."""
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
        """Pass an array."""
        self.expect(b"[", "an array")
        if self.accept(b"]"):
            return
        yield self.values(True, most)
        while self.accept(b","):
            yield self.values(True, most)
        self.expect(b"]", "a comma or ]")

    def names(self) -> Iterator[str]:
        """Pass an object. After each name, the caller passes its value."""
        self.expect(b"{", "an object")
        if self.accept(b"}"):
            return
        while True:
            if not isinstance(name := parsed(self.value()), str):
                self.fail("a name in double quotes should come here")
            self.expect(b":", "a colon")
            yield name
            if not self.accept(b","):
                break
        self.expect(b"}", "a comma or }")


def parsed(text: bytes | str) -> Any:
    """The value, or else the ValueError that says why it is none."""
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
    """A path to each field, for a user to choose from."""
    objects = objects_among(values + elements_among(values))
    for name in {name: None for each in objects for name in each}:
        fields = [each[name] for each in objects if name in each]
        inner = (f"{name}.{path}" for path in paths_in(fields, depth - 1) if depth)
        yield next(inner, name)
        yield from inner

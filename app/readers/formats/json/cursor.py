"""Walks through JSON text of any size, holding little more than one value."""

import re
from collections.abc import Iterator
from typing import NoReturn

import numpy as np

from app.readers.formats.json.names import parsed
from app.readers.options import FileError
from sketchcore import kernels
from sketchcore.kernels.arrays import Spans

LONGEST_VALUE = 2**26
_BATCH = 2**15
_SPACES = re.compile(rb"(?>(?:[ \t\r\n]+|\xef\xbb\xbf)*)")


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

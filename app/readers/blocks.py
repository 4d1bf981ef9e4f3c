"""Cuts a stream of any encoding into large blocks of whole UTF-8 lines.

`read_blocks` notes which lines are too long or are not text (its "strays"), but keeps them. A
format of lines then passes the blocks through `sound_lines`, which makes those into bad rows, and a
JSON document passes them through `whole_text`, which refuses them.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import IO, NamedTuple

import numpy as np

from app import kernels
from app.readers.bad_rows import BadRows
from app.readers.options import LONGEST_LINE, FileError, ReadOptions
from app.readers.pipes import arrived, arrived_lines
from app.readers.text import (
    BINARY,
    choose_encoding,
    describe_stray,
    find_stray,
    transcoder,
    without_mark,
)

BLOCK_BYTES = 2**21  # at most LONGEST_LINE, as only a line that spans blocks is measured
_FIELD_QUOTE = re.compile(rb'(^|[,;|\t])"')
_LINE_END = re.compile(rb"[\r\n]")


class Block(NamedTuple):
    text: bytes
    first_line: int
    strays: list[int]  # the lines, from 0, that are not text in the encoding
    is_cut: bool  # whether it is the start or middle of a line that is too long
    # For messages: the encoding of the file, and the option that names another.
    encoding: str
    option: str

    def why_not_text(self, place: int) -> str:
        line = self.text.splitlines()[place]
        return describe_stray(line[find_stray(line) or 0], self.encoding, self.option)

    def refusal(self, place: int) -> str:
        return f"line {self.first_line + place} is {self.why_not_text(place)}"


class FirstStray:
    """Remembers the first line that is not text.

    Such a line often causes another error later, as when it is the header, and then the user
    must hear of the cause.
    """

    def __init__(self, options: ReadOptions) -> None:
        self._options, self._refusal = options, ""

    def remember(self, block: Block) -> None:
        self._refusal = self._refusal or block.refusal(block.strays[0])

    def explain(self, problem: str) -> str:
        options = self._options
        if not self._refusal or options.wording.encoding.strip() in problem:
            return problem
        may_pass = options.skip_bad_rows or options.view_fields
        return f"{self._refusal}. Besides, {problem}" if may_pass else self._refusal


def read_blocks(
    stream: IO[bytes],
    options: ReadOptions,
    on_strays: Callable[[Block], None],
    *,
    is_body: bool = False,
) -> Iterator[Block]:
    """Shows `on_strays` each block that has lines which are not text.

    A body is all at hand, so with `is_body` a short read means that the end is near.
    """
    option = options.wording.encoding
    data = arrived(stream, BLOCK_BYTES)
    while 0 < len(data) < 4 and data[-1] not in b"\r\n" and (more := arrived(stream, BLOCK_BYTES)):
        data += more  # enough for a byte-order mark
    encoding = choose_encoding(data, options.encoding, option)
    transcode = transcoder(encoding, option)
    data = without_mark(data, encoding) or arrived(stream, BLOCK_BYTES)
    line, rest, held = options.first_line, bytearray(), b""
    has_quotes = ended_in_return = False

    def checked(text: bytes, is_cut: bool) -> Block:
        strays = [] if encoding == BINARY else _strays(text)
        block = Block(text, line, strays, is_cut, encoding, option)
        if block.strays:
            on_strays(block)
        return block

    while True:
        text = held + transcode(data, not data)
        # A last CR may be half of a CRLF, which a quoted field keeps whole, so it waits. Where
        # nothing is quoted, its line goes on at once, and the LF is dropped when it comes.
        has_quotes = has_quotes or b'"' in text
        held = b"\r" if has_quotes and data and text.endswith(b"\r") else b""
        if text:
            text = text.removeprefix(b"\n" * ended_in_return).removesuffix(held)
            ended_in_return = not held and text.endswith(b"\r")
        feed = text.rfind(b"\n")
        cut = max(feed, text.rfind(b"\r", feed + 1)) + 1 if data else len(text)
        if is_body and 0 < len(data) < BLOCK_BYTES:
            cut = feed + 1  # the end is near, and a CR before it may be inside a JSON string
        end = _LINE_END.search(text) if len(rest) + len(text) > LONGEST_LINE else None
        head = end.start() if end else len(text)
        if len(rest) + head > LONGEST_LINE:
            rest += text[:head]
            piece, rest = _cut_between_characters(rest)
            yield checked(piece, is_cut=True)
            text, cut = text[head:], max(cut - head, 0)
        if (cut or not data) and (block := _joined(rest, text, cut)):
            yield checked(block, is_cut=False)
            line, rest = line + kernels.active.count_line_ends(block), bytearray()
        if not data:
            return
        rest += text[cut:]
        data = arrived_lines(stream, BLOCK_BYTES)


def _strays(text: bytes) -> list[int]:
    if find_stray(text) is None:
        return []
    lines = enumerate(text.splitlines())
    return [place for place, line in lines if line and find_stray(line) is not None]


def _joined(rest: bytearray, text: bytes, cut: int) -> bytes:
    """Joins what was left over to the start of `text`, with no copy if nothing was."""
    return b"".join((rest, memoryview(text)[:cut])) if rest else text[:cut]


def _cut_between_characters(text: bytearray) -> tuple[bytes, bytearray]:
    cut = len(text) - 1
    while cut > len(text) - 4 and text[cut] & 0xC0 == 0x80:
        cut -= 1
    return bytes(text[:cut]), text[cut:]


def sound_lines(blocks: Iterable[Block], bad_rows: BadRows, *, has_quotes: bool) -> Iterator[bytes]:
    """Makes bad rows of lines that are too long or not text, and blanks them to keep the count.

    With `has_quotes`, such a line may be part of a longer row. Leaving it out would spoil its
    neighbours, so it is then an error.
    """
    too_long = f"it is over {LONGEST_LINE:,} bytes long"
    is_within_long_line = False
    for block in blocks:
        text, first_line, strays, is_cut = block.text, block.first_line, block.strays, block.is_cut
        if is_cut or is_within_long_line:
            end = _LINE_END.search(text)
            head = end.start() if end else len(text)
            if has_quotes and b'"' in text[:head]:
                raise FileError(f"line {first_line}: {too_long}")
            if not is_within_long_line:
                bad_rows.add([first_line], "too_large", too_long)
                bad_rows.settle()  # the line may never end
            text, strays = text[head:], [place for place in strays if place]
            is_within_long_line = is_cut
        if strays:
            lines = text.splitlines(keepends=True)
            if has_quotes and (bound := _bound_by_quotes(lines).intersection(strays)):
                raise FileError(block.refusal(min(bound)))
            problem = f"it is {block.why_not_text(strays[0])}"
            bad_rows.add_not_text(np.add(strays, first_line), problem)
            for place in strays:
                lines[place] = b"\r\n"  # a lone CR or LF could pair with its neighbour's
            text = b"".join(lines)
        if text:
            yield text


def _bound_by_quotes(lines: list[bytes]) -> set[int]:
    """Gives the lines that may open, continue or close a quoted field."""
    bound, is_open = set(), False
    for place, line in enumerate(lines):
        if (is_odd := line.count(b'"') % 2) or is_open:
            bound.add(place)
        if is_odd:
            is_open = not is_open and bool(_FIELD_QUOTE.search(line))
    return bound


def whole_text(blocks: Iterable[Block]) -> Iterator[bytes]:
    """Gives a document's text. Its lines may be of any length, and none can be left out."""
    for block in blocks:
        if block.strays:
            raise FileError(block.refusal(block.strays[0]))
        yield block.text


def sample_lines(block: bytes, most: int = 100) -> list[str]:
    """Gives the first lines, ending in LF. Bytes that are not UTF-8 become surrogate escapes."""
    lines = block[: 2**16].splitlines()
    if len(block) > 2**16 and len(lines) > 1:
        lines.pop()
    return [line.decode(errors="surrogateescape") + "\n" for line in lines[:most]]


def with_feeds(text: bytes) -> bytes:
    """Makes every line end an LF."""
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text


def in_few_lines(blocks: Iterable[bytes], most: int) -> Iterator[bytes]:
    """Cuts up each block that has more than `most` lines."""
    for block in blocks:
        if len(block) <= most or kernels.active.count_line_ends(block) <= most:
            yield block
            continue
        codes = np.frombuffer(block, np.uint8)
        is_end = codes == ord("\n")
        is_end[:-1] |= (codes[:-1] == ord("\r")) & ~is_end[1:]
        cuts = (np.flatnonzero(is_end)[most - 1 :: most] + 1).tolist()
        yield from filter(None, (block[a:b] for a, b in pairwise([0, *cuts, len(block)])))


def gathered(blocks: Iterator[bytes], least: int) -> bytes:
    """Joins the next blocks until they have `least` bytes, or there are no more."""
    pieces = []
    while least > 0 and (block := next(blocks, None)) is not None:
        pieces.append(block)
        least -= len(block)
    return b"".join(pieces)

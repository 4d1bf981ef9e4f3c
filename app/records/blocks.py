"""A stream of any encoding as large blocks of whole UTF-8 lines."""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator
from typing import IO, NamedTuple

import numpy as np

from app.records.bad_rows import BadRows
from app.records.code_pages import Mender
from app.records.options import LONGEST_LINE, FileError, ReadOptions
from app.records.pipes import arrived, arrived_lines
from app.records.text import BINARY, MARK_DAMAGE, TextError, Utf8Decoder, choose_encoding
from sketchcore import kernels

BLOCK_BYTES = 2**21  # at most LONGEST_LINE, as only a line that spans blocks is measured
_NAME_IT = (
    "name the encoding, as in --encoding windows-1252, "
    f"or use --encoding {BINARY} to count the bytes as they are"
)
_LINE_END = re.compile(rb"[\r\n]")


class Block(NamedTuple):
    text: bytes
    first_line: int
    strays: list[int]  # the lines, from 0, that are not text in the encoding
    is_cut: bool  # whether it is the start or middle of a line that is too long


def read_blocks(
    stream: IO[bytes], options: ReadOptions, note: Callable[[str], None]
) -> Iterator[Block]:
    data = arrived(stream, BLOCK_BYTES)
    while 0 < len(data) < 4 and data[-1] not in b"\r\n" and (more := arrived(stream, BLOCK_BYTES)):
        data += more  # enough for a byte-order mark
    line, rest, ended_in_return = options.first_line, bytearray(), False
    try:
        encoding = choose_encoding(data, options.encoding)
        is_utf8 = encoding.startswith("utf-8")
        errors = MARK_DAMAGE if options.view_fields else "strict"
        decoder = Utf8Decoder(data, BINARY if is_utf8 else options.encoding, errors)
        may_guess = encoding == "utf-8" and not (options.encoding or options.as_sent)
        mender = Mender(note if may_guess else None)
        if encoding == "utf-8-sig":
            data = data.removeprefix(codecs.BOM_UTF8) or arrived(stream, BLOCK_BYTES)
        while True:
            text = decoder.decode(data, is_last=not data, lines_before=line - 1)
            if text:
                text = text.removeprefix(b"\n") if ended_in_return else text  # half of a CRLF
                ended_in_return = text.endswith(b"\r")
            feed = text.rfind(b"\n")
            cut = max(feed, text.rfind(b"\r", feed + 1)) + 1 if data else len(text)
            if options.as_sent and 0 < len(data) < BLOCK_BYTES:
                cut = feed + 1  # the end is near, and a CR before it may be inside a JSON string
            end = _LINE_END.search(text) if len(rest) + len(text) > LONGEST_LINE else None
            head = end.start() if end else len(text)
            if len(rest) + head > LONGEST_LINE:
                rest += text[:head]
                piece, rest = _cut_between_characters(rest)
                piece, strays = mender.mend(piece) if is_utf8 else (piece, [])
                yield Block(piece, line, strays, is_cut=True)
                text, cut = text[head:], max(cut - head, 0)
            if (cut or not data) and (block := _joined(rest, text, cut)):
                block, strays = mender.mend(block) if is_utf8 else (block, [])
                yield Block(block, line, strays, is_cut=False)
                line, rest = line + kernels.active.count_line_ends(block), bytearray()
            if not data:
                return
            rest += text[cut:]
            data = arrived_lines(stream, BLOCK_BYTES)
    except TextError as error:
        raise FileError(f"{error}; {_NAME_IT}") from None


def with_strays_marked(blocks: Iterable[Block]) -> Iterator[Block]:
    for block in blocks:
        if block.strays:
            block = block._replace(text=block.text.decode(errors=MARK_DAMAGE).encode(), strays=[])
        yield block


def _joined(rest: bytearray, text: bytes, cut: int) -> bytes:
    """With no copy, if that is the whole text."""
    return b"".join((rest, memoryview(text)[:cut])) if rest else text[:cut]


def _cut_between_characters(text: bytearray) -> tuple[bytes, bytearray]:
    cut = len(text) - 1
    while cut > len(text) - 4 and text[cut] & 0xC0 == 0x80:
        cut -= 1
    return bytes(text[:cut]), text[cut:]


def sound_lines(blocks: Iterable[Block], bad_rows: BadRows, *, has_quotes: bool) -> Iterator[bytes]:
    """Lines that are too long, or not text, are bad rows. They are left blank, to keep the count.

    With `has_quotes`, such a line may open a field that goes on below, and then cannot be left out.
    """
    too_long = f"it is over {LONGEST_LINE:,} bytes long"
    is_within_long_line = False
    for text, first_line, strays, is_cut in blocks:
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
            for place in strays:
                if has_quotes and lines[place].count(b'"') % 2:
                    raise FileError(f"line {first_line + place}: {_not_text(lines[place])}")
            bad_rows.add(np.add(strays, first_line), "malformed", _not_text(lines[strays[0]]))
            for place in strays:
                lines[place] = b"\r\n"  # which joins neither a CR before it nor an LF after
            text = b"".join(lines)
        if text:
            yield text


def whole_text(blocks: Iterable[Block]) -> Iterator[bytes]:
    """For a document, whose lines may be of any length, and none of which can be left out."""
    for text, first_line, strays, _ in blocks:
        if strays:
            raise FileError(
                f"line {first_line + strays[0]}: {_not_text(text.splitlines()[strays[0]])}"
            )
        yield text


def _not_text(line: bytes) -> str:
    try:
        line.decode()
    except UnicodeDecodeError as error:
        byte = f"0x{line[error.start]:02X}"
        return f"it is not valid UTF-8 (byte {byte}); --encoding {BINARY} counts bytes as they are"
    return "it is not in the encoding of the other lines"


def sample_lines(block: bytes, most: int = 100) -> list[str]:
    """The first lines, with LF ends. Bytes that are not UTF-8 stay as surrogate escapes."""
    lines = block[: 2**16].splitlines()
    if len(block) > 2**16 and len(lines) > 1:
        lines.pop()
    return [line.decode(errors="surrogateescape") + "\n" for line in lines[:most]]

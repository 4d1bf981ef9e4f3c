"""A stream of any encoding as large blocks of whole UTF-8 lines."""

import io
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from app.records.options import FileError
from app.records.text import BINARY, TextError, Utf8Decoder

BLOCK_BYTES = 2**19  # stays in the cache
LONGEST_LINE = 2**22


def _line_ends(text: bytes) -> int:
    """As `count_line_ends`, several times as fast on a large block."""
    array = np.frombuffer(text, np.uint8)
    feeds = array == ord("\n")
    if b"\r" not in text:
        return int(np.count_nonzero(feeds))
    returns = array == ord("\r")
    return int(np.count_nonzero(feeds | returns) - np.count_nonzero(returns[:-1] & feeds[1:]))


def read_blocks(stream: IO[bytes], encoding: str | None) -> Iterator[bytes]:
    data, rest, lines = stream.read(BLOCK_BYTES), b"", 0
    try:
        decoder = Utf8Decoder(data, encoding)
        while data:
            following = stream.read(BLOCK_BYTES)
            before = lines + (rest.endswith(b"\r") and not data.startswith(b"\n"))
            text = rest + decoder.decode(data, is_last=not following, lines_before=before)
            # A last CR may be half of a CRLF, so it waits.
            feed = text.rfind(b"\n")
            cut = max(feed, text.rfind(b"\r", feed + 1, -1)) + 1 if following else len(text)
            block, rest, data = text[:cut], text[cut:], following
            lines += _line_ends(block)
            if block:
                yield block
            if len(rest) > LONGEST_LINE:
                raise FileError(f"line {lines + 1} is over {LONGEST_LINE:,} bytes long")
    except TextError as error:
        raise FileError(
            f"{error}; name the encoding, as in --encoding windows-1252, "
            f"or use --encoding {BINARY} to count the bytes as they are"
        ) from None


def text_lines(blocks: Iterable[bytes]) -> Iterator[str]:
    """Lines with their ends as LF. Bytes that are not UTF-8 stay as surrogate escapes."""
    for block in blocks:
        yield from io.StringIO(block.decode(errors="surrogateescape"), newline=None)

"""Reads plain text, in which each line that is not blank is a key."""

import codecs
from collections.abc import Iterator

import numpy as np

from app.readers.blocks import Block, with_feeds
from app.readers.cells.arrays import at_places, pa, text_column
from app.readers.options import LONGEST_LINE, RAISE_LIMIT, FileError
from app.readers.table import OWN_TIME, Reading, Rows
from app.readers.text import BINARY
from sketchcore.core.keys import Batch

LINE_COLUMNS = ("", "line")


def _check_wanted(reading: Reading) -> None:
    for column in reading.wanted:
        if column not in LINE_COLUMNS and column not in reading.optional:
            missing = "time" if column == OWN_TIME else f"column {column!r}"
            raise FileError(f"--format lines counts whole lines, so it has no {missing}")


def lines_rows(blocks: Iterator[bytes], reading: Reading) -> Iterator[Rows]:
    _check_wanted(reading)
    is_binary = reading.options.encoding == BINARY
    first_line = reading.options.first_line
    for block in blocks:
        text = with_feeds(block)
        feeds = np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n"))
        ends = feeds if text.endswith(b"\n") else np.append(feeds, len(text))
        offsets = np.append(0, ends - np.arange(len(ends))).astype(np.int32)
        cells = text_column(text.replace(b"\n", b""), offsets, None, is_binary)
        places = np.arange(len(ends))
        if len(keys := Batch.of_lines(b"\n" + text)) < len(ends):
            places = np.searchsorted(feeds, keys.spans[:, 0].astype(np.int64) - 1)
            cells = at_places(cells, places)
        columns = {
            name: cells if name in LINE_COLUMNS else pa.nulls(len(cells), cells.type)
            for name in ("", *reading.wanted)
        }
        yield Rows(places + first_line, columns)
        first_line += len(feeds)


def plain_lines(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Gives the blocks as `insert_lines` needs them."""
    # `insert_lines` drops a leading U+FEFF, but only the file's first one is a byte-order mark.
    for number, block in enumerate(blocks):
        yield b"\n" + block if number and block.startswith(codecs.BOM_UTF8) else block


def without_long_keys(blocks: Iterator[Block], reading: Reading) -> Iterator[Block]:
    """Makes bad rows of the lines that are too long for a key, and blanks them."""
    limit, was_cut = reading.options.max_key_bytes, False
    for block in blocks:
        if not block.is_cut and _may_have_a_line_over(limit, block.text):
            lines = block.text.splitlines()
            # The end of a line that was cut has been refused with its start.
            long = [place for place in range(was_cut, len(lines)) if len(lines[place]) > limit]
            problem = f"the key is over {limit:,} bytes long{RAISE_LIMIT * (limit < LONGEST_LINE)}"
            reading.bad_rows.add([block.first_line + place for place in long], "too_large", problem)
            for place in long:
                lines[place] = b""
            strays = sorted({*block.strays} - {*long})
            block = block._replace(text=b"\n".join([*lines, b""]), strays=strays)
        was_cut = block.is_cut
        yield block


def _may_have_a_line_over(limit: int, block: bytes) -> bool:
    start = 0
    while start + limit < len(block):
        if not (start := block.rfind(b"\n", start, start + limit + 1) + 1):
            return True
    return False

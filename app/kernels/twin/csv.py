"""Copies one column out of a table whose rows are one line each, and counts a text's lines."""

import re

import numpy as np
from numpy.typing import NDArray

_QUOTE = ord('"')


def count_line_ends(text: bytes, /) -> int:
    """An end is an LF, a CR, or a CR and an LF together. Those of empty lines count too."""
    return text.count(b"\n") + text.count(b"\r") - text.count(b"\r\n")


def cut_column(
    text: bytes,
    delimiter: int,
    width: int,
    place: int,
    cells: NDArray[np.uint8],
    offsets: NDArray[np.int32],
    quoted: bool = False,
    /,
) -> int:
    """Line n's field at `place` goes to `cells[offsets[n]:offsets[n + 1]]`. Returns the lines.

    Returns -1, with the outputs undefined, unless each line has `width` fields and ends in LF.
    If `quoted`, a field has no quotes, or is enclosed in them and has its own doubled.
    """
    array = np.frombuffer(text, np.uint8)
    is_end = (array == delimiter) | (array == ord("\n"))
    is_text = ~is_end
    if quoted:
        # Python 3.11.2 mistakes possessive repeats of groups, so these are atomic groups.
        field = rb'(?:(?>(?:"[^"\n]*+")+)|[^"\n\x%02x]*+)[\n\x%02x]' % (delimiter, delimiter)
        if not re.fullmatch(rb"(?>(?:%b)*)" % field, text):
            return -1
        is_quote = array == _QUOTE
        is_inside = np.logical_xor.accumulate(is_quote)
        is_end &= ~is_inside
        is_text = ~is_end & (~is_quote | is_inside & np.roll(is_quote, 1))
    ends = np.flatnonzero(is_end)
    is_last = np.arange(len(ends)) % width == width - 1
    if text[-1:] not in (b"", b"\n") or not np.array_equal(array[ends] == ord("\n"), is_last):
        return -1
    is_wanted = np.repeat(np.arange(len(ends)) % width == place, np.diff(ends, prepend=-1))
    kept, rows = np.flatnonzero(is_text & is_wanted), len(ends) // width
    offsets[0], offsets[1 : rows + 1] = 0, kept.searchsorted(ends[is_last])
    cells[: len(kept)] = array[kept]
    return rows

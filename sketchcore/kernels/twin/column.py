"""Copying one column out of a table that has no quotes."""

import numpy as np
from numpy.typing import NDArray


def cut_column(
    text: bytes,
    delimiter: int,
    width: int,
    place: int,
    cells: NDArray[np.uint8],
    offsets: NDArray[np.int32],
    /,
) -> int:
    """Line n's field at `place` goes to `cells[offsets[n]:offsets[n + 1]]`. Returns the lines.

    Returns -1, with the outputs undefined, unless each line has `width` fields and ends in LF.
    """
    array = np.frombuffer(text, np.uint8)
    ends = np.flatnonzero((array == delimiter) | (array == ord("\n")))
    is_last = np.arange(len(ends)) % width == width - 1
    if text[-1:] not in (b"", b"\n") or not np.array_equal(array[ends] == ord("\n"), is_last):
        return -1
    sizes = (np.diff(ends, prepend=-1) - 1)[place::width]
    offsets[0], offsets[1 : len(sizes) + 1] = 0, sizes.cumsum()
    shifts = (ends[place::width] - sizes.cumsum()).repeat(sizes)
    cells[: len(shifts)] = array[shifts + np.arange(len(shifts))]
    return len(sizes)

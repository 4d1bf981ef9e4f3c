"""Keys as one buffer, with a (start, end) span for each."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchcore.kernels.arrays import Spans


def pack_keys(keys: list[Any], encode: Callable[[Any, int], bytes], out: Spans, /) -> bytes:
    """Join the keys' bytes. `encode(key, position)` gives them, or raises."""
    encoded = [encode(key, position) for position, key in enumerate(keys)]
    lengths = np.fromiter(map(len, encoded), np.int64, len(encoded))
    if lengths.sum() >= 2**32:
        raise OverflowError("keys exceed 4 GiB")
    out[:, 1] = np.cumsum(lengths)
    out[:, 0] = out[:, 1] - lengths
    return b"".join(encoded)


def pack_integers(values: NDArray[Any], signed: bool, out: Spans, /) -> bytes:
    """Join the decimal text of 64-bit integers."""
    numbers = values.view(np.int64 if signed else np.uint64).tolist()
    return pack_keys(numbers, lambda number, _: b"%d" % number, out)


def _line_edges(text: bytes) -> NDArray[np.intp]:
    codes = np.frombuffer(text, np.uint8)
    in_line = (codes != ord("\n")) & (codes != ord("\r"))
    return np.flatnonzero(np.diff(in_line, prepend=False, append=False))


def count_lines(text: bytes, /) -> int:
    """The number of runs of bytes other than CR and LF."""
    return len(_line_edges(text)) // 2


def split_lines(text: bytes, out: Spans, /) -> None:
    out[:] = _line_edges(text).reshape(-1, 2)


def drop_blank_lines(text: bytes, spans: Spans, /) -> int:
    """Move the lines that hold more than spaces and tabs to the front. Returns their number."""
    codes = np.frombuffer(text, np.uint8)
    marks_before = np.concatenate([[0], np.cumsum((codes != ord(" ")) & (codes != ord("\t")))])
    kept = spans[marks_before[spans[:, 1]] > marks_before[spans[:, 0]]]
    spans[: len(kept)] = kept
    return len(kept)

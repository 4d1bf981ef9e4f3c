"""The three forms to which every column is reduced, and the refusals that readers share."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sketchcore.errors import InputError, TooLargeError
from sketchcore.kernels.arrays import Spans

TOO_LARGE = "a batch holds at most 4 GiB of keys; send them in several"


class Texts(NamedTuple):
    """Strings that lie end to end from the start of `data`, and fill it."""

    data: bytes
    spans: Spans

    @classmethod
    def between(cls, data: bytes | memoryview, offsets: NDArray[Any]) -> Texts:
        """String i runs from `offsets[i]` to `offsets[i + 1]` in `data`."""
        first, last = int(offsets[0]), int(offsets[-1])
        if last - first >= 2**32:
            raise TooLargeError(TOO_LARGE)
        edges = offsets - first if first else offsets
        spans = np.empty((len(edges) - 1, 2), np.uint32)
        spans[:, 0], spans[:, 1] = edges[:-1], edges[1:]
        return cls(bytes(data[first:last]), spans)


# Packed text; a flat array of integers or floats; or Python objects, which are not yet checked.
Cells: TypeAlias = Texts | NDArray[Any] | list[Any]


def read_numpy(items: Any, what: str) -> Cells:
    array = np.asanyarray(items)
    if array.ndim > 1:
        raise InputError(f"an array of {what}s has one dimension, not {array.ndim}")
    if array.dtype.kind in "mM":
        raise time_refusal(what, array.dtype)
    if array.dtype.kind in "iuf" and type(array) is np.ndarray:
        return array.reshape(-1)
    cells: list[Any] = array.reshape(-1).tolist()
    return cells


def null_refusal(what: str, position: int) -> InputError:
    return InputError(f"the {what} at position {position} is null; drop or fill the nulls first")


def time_refusal(what: str, dtype: object) -> InputError:
    return InputError(
        f"the {what} at position 0 is a time, of type {dtype}; convert it to text or a number first"
    )


def refuse_floats(numbers: NDArray[Any], what: str) -> None:
    """Blame a NaN first, since one blank turns a whole column of integers into floats."""
    if numbers.dtype.kind != "f" or not len(numbers):
        return
    if (blanks := np.isnan(numbers)).any():
        raise null_refusal(what, int(blanks.argmax()))
    raise InputError(
        f"the {what} at position 0 is of type float; convert the column to integers first"
    )

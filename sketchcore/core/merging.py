"""The merge of many sketches."""

from collections.abc import Iterable
from typing import TypeVar

from sketchcore.core.base import AnySketch, Sketch
from sketchcore.errors import InputError

S = TypeVar("S", bound=AnySketch)


def merge_all(sketches: Iterable[S]) -> S:
    """A new sketch of all the sketches' streams, as if they were merged one by one.

    They are left unchanged. They are read one at a time, and each one's spec is checked before the
    next is read.
    """
    remaining = iter(sketches)
    for first in remaining:
        if not isinstance(first, Sketch):
            raise InputError(f"expected a sketch, not {type(first).__name__}")
        total = first.copy()
        del first
        total._absorb_all(remaining)
        return total
    raise InputError("there is no sketch to merge")

"""The merge of many sketches."""

from collections.abc import Iterable
from typing import TypeVar

from sketchcore.base import AnySketch, Sketch
from sketchcore.errors import InputError

S = TypeVar("S", bound=AnySketch)


def merge_all(sketches: Iterable[S]) -> S:
    """A new sketch of all their streams, as if merged one by one. They are left unchanged.

    They are read one at a time, and each one's spec is checked before the next is read.
    """
    total: S | None = None
    for sketch in sketches:
        if total is not None:
            total._absorb(sketch)
        elif isinstance(sketch, Sketch):
            total = sketch.copy()
        else:
            raise InputError(f"expected a sketch, not {type(sketch).__name__}")
    if total is None:
        raise InputError("there is no sketch to merge")
    return total

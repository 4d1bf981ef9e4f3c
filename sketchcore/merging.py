"""The merge of many sketches."""

from collections.abc import Iterable
from typing import TypeVar

from sketchcore.base import AnySketch
from sketchcore.errors import InputError

S = TypeVar("S", bound=AnySketch)


def merge_all(sketches: Iterable[S]) -> S:
    """A new sketch of all their streams. Each one's spec is checked before the next is read."""
    remaining = iter(sketches)
    if (first := next(remaining, None)) is None:
        raise InputError("there is no sketch to merge")
    total = first.copy()
    for sketch in remaining:
        total.merge(sketch)
    return total

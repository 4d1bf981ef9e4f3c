"""The merge of many sketches."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

from sketchcore.core.base import AnySketch, Sketch
from sketchcore.core.memory import Holding, has_keeper, hold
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
        if has_keeper() and (first.has_window or first.labels):
            return _merged_and_weighed(first, remaining)
        total = first.copy()
        del first
        total._absorb_all(remaining)
        return total
    raise InputError("there is no sketch to merge")


def _merged_and_weighed(first: S, others: Iterator[S]) -> S:
    """A total of buckets or groups may grow with each sketch, so its memory is held as it does."""

    def weighing() -> Iterator[S]:
        for sketch in others:
            yield sketch
            holding.resize(total.nbytes)

    with Holding(hold) as holding:
        holding.resize(first.nbytes)
        total = first.copy()
        total._absorb_all(weighing())
    return total

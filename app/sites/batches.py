"""Gathers small sketches, so that many share a commit and yet little memory is held."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

_MOST_NAMES = 128  # few enough that PostgreSQL locks only these
_MOST_BYTES = 2**22


def batches_of(items: Iterable[T], memory_of: Callable[[T], int]) -> Iterator[list[T]]:
    """A large item is a batch by itself."""
    batch: list[T] = []
    held = 0
    for item in items:
        memory = memory_of(item)
        if batch and (len(batch) == _MOST_NAMES or held + memory > _MOST_BYTES):
            yield batch
            batch, held = [], 0
        batch.append(item)
        held += memory
    if batch:
        yield batch

"""Lets whoever asks for some work keep count of the memory that it builds, and refuse more.

Work that builds something large calls `hold`, where it could stop without harm. That goes to the
**keeper**, if `kept_by` has named one. A write never has a keeper, since it must not stop half way.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Self

Keeper = Callable[[int], None]  # It is told of bytes taken. Bytes let go are negative.

_keeper: ContextVar[Keeper | None] = ContextVar("keeper", default=None)


def hold(size: int) -> None:
    if keeper := _keeper.get():
        keeper(size)


def has_keeper() -> bool:
    return _keeper.get() is not None


class Holding:
    """Some memory that a keeper has been told of. It is let go at the end of a `with` block."""

    def __init__(self, keeper: Keeper | None) -> None:
        self._keeper = keeper
        self.size = 0

    def add(self, size: int) -> None:
        if self._keeper and size:
            self._keeper(size)
        self.size += size

    def resize(self, size: int) -> None:
        self.add(size - self.size)

    def keep(self) -> None:
        """Leave what is held with the keeper, past the end of the block."""
        self.size = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.resize(0)


@contextmanager
def kept_by(keeper: Keeper | None) -> Iterator[Holding]:
    """Within it, `hold` goes to the keeper. At its end, all that was held is let go."""
    with Holding(keeper) as holding:
        token = _keeper.set(holding.add if keeper else None)
        try:
            yield holding
        finally:
            _keeper.reset(token)


def briefly() -> AbstractContextManager[Holding]:
    """As `kept_by`, for the present keeper."""
    return kept_by(_keeper.get())

"""Lets whoever puts a question watch its work, and stop it.

A question that goes through many groups, buckets or keys calls `spend` before each step. The sketch
is whole at that moment, so the watcher may copy it, or raise to end the question. Writes never call
it, since they must not stop half way.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import TypeVar

from sketchcore.core.memory import kept_by

T = TypeVar("T")
Watcher = Callable[[int], None]

_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


def spend(counters: int = 0) -> None:
    """Say that the question is about to touch so many counters, or only that it may stop here."""
    if watcher := _watcher.get():
        watcher(counters)


def is_watched() -> bool:
    return _watcher.get() is not None


def stoppable(steps: Iterable[T]) -> Iterator[T]:
    """The steps, with a chance to stop before each."""
    for step in steps:
        spend()
        yield step


@contextmanager
def watched_by(watcher: Watcher | None) -> Iterator[None]:
    """Within it, `spend` calls the watcher. None is for work that nothing may stop."""
    token = _watcher.set(watcher)
    try:
        with nullcontext() if watcher else kept_by(None):
            yield
    finally:
        _watcher.reset(token)

"""Which part of a sketch a read is about: one site's share, a span of its window, or all of it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from sketchcore import UnsupportedError, Windowed
from sketchcore.base import AnySketch

T = TypeVar("T")


class Scope(NamedTuple):
    site: str | None = None
    last: float | None = None
    start: str | None = None
    end: str | None = None

    @property
    def times(self) -> tuple[float | None, str | None, str | None]:
        return self.last, self.start, self.end

    @property
    def names_a_span(self) -> bool:
        return self.times != (None, None, None)


WHOLE = Scope()
_AHEAD = (
    "the window is ahead of this server's clock, so recent writes share its newest bucket and do "
    "not expire; correct the clock, or reset the sketch if the earlier time was wrong"
)


def as_window(sketch: AnySketch, asked: str) -> Windowed:
    if not isinstance(sketch, Windowed):
        raise UnsupportedError(f'{asked} needs a sketch created with a "window", and this has none')
    return sketch


def within(
    sketch: AnySketch, scope: Scope, ask: Callable[[AnySketch], T]
) -> tuple[T, dict[str, Any]]:
    """The answer of a plain sketch of the scope's span, and the span that it really covers."""
    if not (scope.names_a_span or isinstance(sketch, Windowed)):
        return ask(sketch), {}
    window = as_window(sketch, "last, from or to")
    span = window.span(*scope.times)
    with window.viewing(span) as part:
        covered: dict[str, Any] = {"from": span.start, "to": span.end}
        return ask(part), covered | ({"warning": _AHEAD} if window.is_ahead() else {})

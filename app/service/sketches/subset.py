"""Which part of a sketch a read is about: a site's share, a span of time, some groups, or all."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

from sketchcore import Selection, UnsupportedError, Windowed
from sketchcore.core.answers import Span
from sketchcore.core.base import AnySketch
from sketchcore.groups.grouped import HasGroups

T = TypeVar("T")


class Listed(NamedTuple):
    """Which groups get an answer each."""

    labels: tuple[str, ...]
    order: str = "largest"
    limit: int = 100
    offset: int = 0


class Subset(NamedTuple):
    site: str | None = None
    last: float | None = None
    start: str | None = None
    end: str | None = None
    where: tuple[tuple[str, bytes], ...] = ()
    by: Listed | None = None

    @property
    def times(self) -> tuple[float | None, str | None, str | None]:
        return self.last, self.start, self.end

    @property
    def names_a_span(self) -> bool:
        return self.times != (None, None, None)

    @property
    def whole(self) -> Self:
        """Of all the groups together."""
        return self._replace(where=(), by=None)


WHOLE = Subset()
_AHEAD = (
    "the window is ahead of this server's clock, so recent writes share its newest bucket and do "
    "not expire; correct the clock, or reset the sketch if the earlier time was wrong"
)


def as_window(sketch: AnySketch, asked: str) -> Windowed:
    if not isinstance(sketch, Windowed):
        raise UnsupportedError(f'{asked} needs a sketch created with a "window", and this has none')
    return sketch


def within(
    sketch: AnySketch, scope: Subset, ask: Callable[[AnySketch], T]
) -> tuple[T, dict[str, Any]]:
    """The answer of a plain sketch of the scope's span, and the span that it really covers."""
    if not (scope.names_a_span or isinstance(sketch, Windowed)):
        return ask(sketch), {}
    window = as_window(sketch, "last, from or to")
    span = window.span(*scope.times)
    with window.viewing(span) as part:
        return ask(part), _covered(window, span)


def covered(sketch: AnySketch, selection: Selection) -> dict[str, Any]:
    return (
        _covered(sketch, selection.span) if isinstance(sketch, Windowed) and selection.span else {}
    )


def _covered(window: Windowed, span: Span) -> dict[str, Any]:
    return {"from": span.start, "to": span.end} | ({"warning": _AHEAD} if window.is_ahead() else {})


def selected(sketch: AnySketch, scope: Subset) -> Selection:
    """The groups that match. Values of one label are alternatives."""
    if not isinstance(sketch, HasGroups):
        raise UnsupportedError(
            'where and by need a sketch created with "labels", and this has none'
        )
    wanted: dict[str, list[bytes]] = {}
    for name, value in scope.where:
        wanted.setdefault(name, []).append(value)
    selection = sketch.where(wanted)
    is_timed = scope.names_a_span or isinstance(sketch, Windowed)
    return selection.over(*scope.times) if is_timed else selection

"""Which part of a sketch a read is about: a site's share, a span of time, some groups, or all."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self, TypeVar

from sketchcore import Selection
from sketchcore.core.answers import Span
from sketchcore.core.base import AnySketch

T = TypeVar("T")


class Listed(NamedTuple):
    """The `by` of a read: the labels whose groups get an answer each, and which page."""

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
        """The same site and span, with all the groups together."""
        return self._replace(where=(), by=None)


WHOLE = Subset()
_AHEAD = (
    "the window is ahead of this server's clock, so recent writes share its newest bucket and do "
    "not expire; correct the clock, or reset the sketch if the earlier time was wrong"
)


def within(
    sketch: AnySketch, subset: Subset, ask: Callable[[AnySketch], T]
) -> tuple[T, dict[str, Any]]:
    """The answer for the subset's span, and the reply's fields that say what it really covers."""
    span = sketch.span(subset.last, subset.start, subset.end)
    return ask(sketch.during(span)), covered(sketch, span)


def covered(sketch: AnySketch, span: Span | None) -> dict[str, Any]:
    """The fields of a reply that give the span of its answer, if it has one."""
    if span is None:
        return {}
    return {"from": span.start, "to": span.end} | ({"warning": _AHEAD} if sketch.is_ahead() else {})


def selected(sketch: AnySketch, subset: Subset) -> Selection:
    """The subset's groups, in its span. Values of one label are alternatives."""
    wanted: dict[str, list[bytes]] = {}
    for name, value in subset.where:
        wanted.setdefault(name, []).append(value)
    selection: Selection = sketch.where(wanted)
    return replace(selection, span=sketch.span(*subset.times))


def plain_sketch(sketch: AnySketch, subset: Subset, span: Span | None) -> AnySketch:
    """A plain sketch of the subset's groups in that span. The caller must not change it."""
    if subset.where:
        return replace(selected(sketch, subset), span=span).sketch()
    return sketch.during(span).everything()

"""The sides of a comparison."""

from __future__ import annotations

from typing import NamedTuple

from sketchcore.core.answers import Estimate
from sketchcore.core.base import AnySketch
from sketchcore.windows.edges import Edges, compared, of_short_span


class Operand(NamedTuple):
    """One side of a comparison."""

    sketch: AnySketch
    edges: Edges | None = None
    is_short: bool = False

    def copy(self) -> Operand:
        edges = self.edges and Edges(self.edges.sketch.copy())
        return Operand(self.sketch.copy(), edges, self.is_short)

    @property
    def nbytes(self) -> int:
        return self.sketch.nbytes + (self.edges.sketch.nbytes if self.edges else 0)

    def compare(self, other: Operand, measure: str) -> Estimate:
        answer = compared(measure, self.sketch, other.sketch, [self.edges, other.edges])
        return of_short_span(answer) if self.is_short or other.is_short else answer

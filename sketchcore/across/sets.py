"""Set expressions over sketches and selections."""

from collections.abc import Mapping
from typing import Any

from sketchcore.core.answers import SetEstimate
from sketchcore.core.base import Sketch
from sketchcore.errors import InputError
from sketchcore.windows.operands import Operand, parse_expression
from sketchcore.windows.selection import SpanSelection


def sets(expression: Mapping[str, Any]) -> SetEstimate:
    """The number of keys in an expression such as `{"difference": [{"union": [a, b]}, c]}`.

    An operand is a sketch, or what its `where` or `within` gives.
    """
    parsed, operands = parse_expression(expression, _operand_of)
    return parsed.size(operands)


def _operand_of(given: object) -> Operand:
    if isinstance(given, Sketch):
        given = SpanSelection(given, given.cover())
    if not isinstance(given, SpanSelection):
        raise InputError(f"an operand is a sketch or a selection, not {type(given).__name__}")
    return given.operand()

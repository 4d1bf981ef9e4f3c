"""What follows from a spec alone, worked out once and shared by the sketches of that spec."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from sketchcore.core.spec import Spec

# Specs come from outside, so what is remembered of them is bounded in number and in size.
_MOST_REMEMBERED = 1024
_MOST_ARRAY_BYTES = 2**15


class Blueprint:
    """What follows from a spec alone, such as hash coefficients. Its sketches share it.

    `attributes` are set on each new sketch of the spec, and never change.
    """

    __slots__ = ("attributes", "memory_bytes", "parameters", "shape")

    def __init__(self, shape: Spec, attributes: dict[str, Any]) -> None:
        self.shape, self.attributes = shape, attributes
        self.parameters = shape.to_parameters()
        self.memory_bytes = shape.memory_bytes()
        for array in self.arrays():
            array.flags.writeable = False

    def arrays(self) -> list[Any]:
        return [each for each in self.attributes.values() if isinstance(each, np.ndarray)]


_remembered: dict[Hashable, Blueprint] = {}

recall = _remembered.get


def remember(key: Hashable, blueprint: Blueprint) -> None:
    """Keep a blueprint for `recall`, unless it is large. The cache is emptied when it is full."""
    if sum(each.nbytes for each in blueprint.arrays()) <= _MOST_ARRAY_BYTES:
        # Each step is atomic, so there is no lock that a forked child could find held.
        if len(_remembered) >= _MOST_REMEMBERED:
            _remembered.clear()
        _remembered[key] = blueprint

"""The chances with which Morris counters rise, which both kernels are given."""

import math
from typing import TypeVar

import numpy as np

from sketchcore.kernels.arrays import Floats

TOP = 255  # a counter stays here
_Real = TypeVar("_Real", float, Floats)


def log_ratio(s: _Real) -> _Real:
    """ln((1 + s) / (1 - s)) for s up to 1/3, by arithmetic that IEEE 754 fixes to the bit."""
    square, total = s * s, 0 * s
    for odd in range(31, 0, -2):
        total = total * square + 1 / odd
    return 2 * s * total


# -ln(1 - 2^-X): an exponential number over this, rounded down, is the failures before a rise.
RATES = np.array([math.inf] + [log_ratio(1 / (float(2 << x) - 1)) for x in range(1, TOP)])

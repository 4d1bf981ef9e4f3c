"""Morris counters: a byte X that one more unit raises with chance 2^-X.

Each group is kept in ascending order, so equal counters are skipped over together.
"""

import numpy as np
from numpy.typing import NDArray

from sketchcore.kernels.arrays import Floats, UInt64s
from sketchcore.kernels.layout import TOP, log_ratio

_LN_2 = float.fromhex("0x1.62e42fefa39efp-1")
_STEP = 0x9E3779B97F4A7C15
_AHEAD = 512


def _leading_zeros(words: UInt64s) -> NDArray[np.uint8]:
    for shift in (1, 2, 4, 8, 16, 32):
        words = words | words >> shift
    zeros: NDArray[np.uint8] = np.bitwise_count(~words)
    return zeros


class _Draws:
    """SplitMix64. Exponential numbers are worked out ahead, but only those used move the state."""

    def __init__(self, state: int) -> None:
        self.state = state
        self._ahead: list[float] = []

    def _peek(self, count: int) -> UInt64s:
        z: UInt64s = np.arange(1, count + 1, dtype=np.uint64)
        z = np.uint64(self.state) + z * np.uint64(_STEP)
        z = (z ^ z >> 30) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ z >> 27) * np.uint64(0x94D049BB133111EB)
        words: UInt64s = z ^ z >> 31
        return words

    def words(self, count: int) -> UInt64s:
        words = self._peek(count)
        self.state = (self.state + count * _STEP) % 2**64
        self._ahead = []
        return words

    def failures(self, rate: float) -> int:
        """The number of trials that fail before one succeeds."""
        if not self._ahead:
            words = self._peek(_AHEAD)[::-1] | 1
            zeros = _leading_zeros(words)
            fractions = (words << zeros >> 11) / float(2**53)
            self._ahead = (zeros * _LN_2 + log_ratio((1 - fractions) / (1 + fractions))).tolist()
        self.state = (self.state + _STEP) % 2**64
        return int(self._ahead.pop() / rate)


def morris_add(
    counters: NDArray[np.uint8], copies: int, weight: int, rates: Floats, state: int, /
) -> int:
    """Count `weight` units in every counter. Returns the new random state."""
    draws, rate_at = _Draws(state), rates.tolist()
    for group in counters.reshape(-1, copies):
        at_level = np.bincount(group, minlength=TOP + 1).tolist()
        for level in range(min(int(group[-1]), TOP - 1), int(group[0]) - 1, -1):
            waiting = at_level[level]
            while waiting:
                passed, used = divmod(draws.failures(rate_at[level]), weight)
                if passed >= waiting:
                    break
                waiting -= passed + 1
                reached, rest = level + 1, weight - used - 1
                while reached < TOP and rest > 0:
                    rest -= draws.failures(rate_at[reached]) + 1
                    reached += rest >= 0
                at_level[level] -= 1
                at_level[reached] += 1
        group[:] = np.repeat(np.arange(TOP + 1, dtype=np.uint8), at_level)
    return draws.state


def morris_merge(
    ours: NDArray[np.uint8], theirs: NDArray[np.uint8], copies: int, state: int, /
) -> int:
    """Add `theirs`, which is left shuffled, to `ours`. Returns the new random state.

    When one of their counters rose from the level `step`, that stood for 2^step units. So each such
    rise raises our counter X with chance 2^(step - X).
    """
    draws = _Draws(state)
    for group, other in zip(ours.reshape(-1, copies), theirs.reshape(-1, copies), strict=True):
        most, shuffled = int(other[-1]), other.tolist()
        for i, word in zip(range(copies - 1, 0, -1), draws.words(copies - 1).tolist(), strict=True):
            j = word * (i + 1) >> 64
            shuffled[i], shuffled[j] = shuffled[j], shuffled[i]
        other[:] = shuffled
        for step in range(most):
            zeros = _leading_zeros(draws.words(copies) | 1)
            group += (step < other) & (group < TOP) & (group.astype(np.int16) - step <= zeros)
        group.sort()
    return draws.state

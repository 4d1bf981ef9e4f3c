"""How many of a Count Sketch's counters may be above the level that bounds an error.

In each row, a key's error is a random counter of the table without that key, with a random sign.
If a share s of those counters has a magnitude above some level, a row is too high by more than
that with chance s / 2, and as often too low. The key changes one counter a row, so we allow for
`depth` more above the level than we see. That leaves nothing estimated, in a table of any size.
"""

import math

from sketchcore.core.sizing import allowed_row_failure

# `top` picks the largest estimates, and so the largest errors. Its bounds must hold for all the
# keys that it chose among, whose number the sketch does not know.
KEYS_AT_ONCE = 10**9


def _rank(width: int, depth: int, row_failure: float) -> int:
    return math.floor(2 * row_failure * width * depth) - depth


def rank_for_median(width: int, depth: int, delta: float) -> int:
    """For the median of one key's rows. Negative if the table is too small."""
    half, risk = (depth + 1) // 2, delta / 2
    # Rows differ in their shares. An even spread is the worst while the mean number that fail is
    # at least 1 under `half` (Hoeffding, 1956). Markov's inequality holds for any spread.
    binomial = min(allowed_row_failure(depth, risk), (half - 1) / depth)
    return _rank(width, depth, max(binomial, risk * half / depth))


def rank_for_extremes(width: int, depth: int, delta: float) -> int:
    """For the least and greatest row of every key at once, which miss only if all rows do."""
    return _rank(width, depth, min((delta / 2 / KEYS_AT_ONCE) ** (1 / depth), 0.5))

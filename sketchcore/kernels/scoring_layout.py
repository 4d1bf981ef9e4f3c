"""The gauge and the watch of `tracker_score`, which its callers need to know too."""

import numpy as np

from sketchcore.kernels.arrays import MAX_COUNT, Int64s

GAUGE = 32  # counters of a Count-Min's first row, from which its noise is judged
WAYS = 4  # places in each set of a watch
_QUARTER = GAUGE // 4
_CHANCE = 3  # how far luck lifts an estimate while counters are still small


def noise_of(gauge: Int64s) -> int:
    """It is 0 in a sparse table. In a fuller one, few absent keys are estimated above it."""
    quartile = max(int(np.sort(gauge)[_QUARTER - 1]), 0)
    is_filling = int((gauge > 0).sum()) >= _QUARTER
    return min(2 * quartile + _CHANCE * is_filling, MAX_COUNT)

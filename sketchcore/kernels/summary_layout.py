"""The state and the entries of a counter summary. twin/summary.py says how they are used."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
STATE_SIZE = 10
CAPACITY, TAKES_OVER, FLOOR, USED, LISTED, HEAPED, ARENA_USED, KEY_BYTES, SECRET = range(9)
INLINE_KEY = 16
ENTRY = np.dtype(
    [
        ("counter", np.int64),
        ("error", np.int64),
        ("head", f"V{INLINE_KEY}"),
        ("offset", np.int64),
        ("length", np.uint32),
        ("hash", np.uint32),
    ]
)

"""The sums of runs of buckets that were asked about lately.

They follow each write, so asking again costs what it does on a plain sketch.
"""

from collections.abc import Callable

from sketchcore.core.base import AnySketch
from sketchcore.errors import SketchError

_MOST = 4
_DICT_ENTRY_BYTES = 70


def held_bytes(sketch: AnySketch) -> int:
    """The memory of a sketch that a window holds, object and all."""
    return sketch.nbytes + sketch.object_bytes + _DICT_ENTRY_BYTES


class Sums:
    def __init__(self) -> None:
        self._sums: dict[range, AnySketch] = {}  # the least recently asked first

    @property
    def nbytes(self) -> int:
        return sum(map(held_bytes, list(self._sums.values()))) if self._sums else 0

    def over(self, indices: range, build: Callable[[range], AnySketch]) -> AnySketch:
        found = self._sums.pop(indices, None)
        self._sums[indices] = build(indices) if found is None else found
        if len(self._sums) > _MOST:
            del self._sums[next(iter(self._sums))]
        return self._sums[indices]

    def follow(self, index: int, change: Callable[[AnySketch], None]) -> None:
        """Make the change that a bucket has just taken."""
        for indices in [each for each in self._sums if index in each]:
            try:
                change(self._sums[indices])
            except SketchError:
                del self._sums[indices]

    def forget_before(self, oldest: int) -> None:
        self._sums = {run: found for run, found in self._sums.items() if run.start >= oldest}

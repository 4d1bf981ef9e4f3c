"""A window whose buckets are grouped. Each bucket has its own groups, which expire with it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sketchcore.core.answers import Novelty, Span
from sketchcore.core.base import AnySketch, Moment
from sketchcore.core.format import Envelope, require
from sketchcore.core.keys import Batch, Keys
from sketchcore.core.merging import merge_all
from sketchcore.core.weights import Weights
from sketchcore.groups.grouped import SIZE_LIMIT, Grouped, HasGroups
from sketchcore.groups.labels import Labelled, Labels
from sketchcore.groups.selection import Selection
from sketchcore.groups.spec import GroupedSpec
from sketchcore.groups.table import Table
from sketchcore.windows.ring import Ring
from sketchcore.windows.spec import WindowedSpec
from sketchcore.windows.windowed import Windowed


class _GroupedRing(Ring):
    """A ring whose buckets share one size limit, and whose sums are plain sketches."""

    buckets: dict[int, Grouped]  # type: ignore[assignment]
    size_limit = SIZE_LIMIT

    def __init__(self, shape: WindowedSpec, grouping: GroupedSpec) -> None:
        super().__init__(Grouped, shape)
        self._grouping, self._coding = grouping, grouping.coding
        self._keeps_total &= not self._coding.kind.is_random

    def _add_up(self, indices: range) -> AnySketch:
        parts = (self.buckets[i].table.everything() for i in sorted(self.buckets) if i in indices)
        return merge_all(parts) if any(i in indices for i in self.buckets) else self._coding.blank()

    def _of_sum(self, part: Any) -> Any:
        return part.rows if isinstance(part, Labelled) else part.table.everything()

    def _read_bucket(self, envelope: Envelope, room: int) -> AnySketch:
        """Unlike `from_envelope`, this does not ask that one full group would fit in `room`."""
        return Grouped.of_payload(self._grouping, envelope.payload, room)

    def _before_change(self, bucket: Any, index: int, incoming: dict[int, AnySketch]) -> None:
        """Give the bucket its part of the window's size limit."""
        # Empty buckets are left out, since they do not outlive a round trip through bytes.
        needs = {i: each.full_bytes for i, each in incoming.items() if each.full_bytes}
        oldest = self.oldest(max(self.newest, index, *needs))
        others = [each.size for i, each in self.buckets.items() if i != index and i >= oldest]
        if incoming:
            spare = max(self.size_limit - sum(others) - bucket.size, 0)
            bucket.size_limit = bucket.size + _share_of(spare, needs, index)
        else:
            # Half of the limit is kept in equal parts, so that no bucket starves those to come.
            count = self._shape.window.buckets
            kept = self.size_limit // (2 * count)
            taken = sum(max(size, kept) for size in others) + kept * (count - 1 - len(others))
            bucket.size_limit = max(self.size_limit - taken, 0)


def _share_of(spare: int, needs: dict[int, int], index: int) -> int:
    """A bucket's part of the spare room in a merge.

    It gets the size that it brings, and an equal part of what is then left, because a single entry
    can turn a list into a sketch.
    """
    needed = sum(needs.values())
    if index not in needs:
        return 0
    if spare < needed:
        return spare * needs[index] // needed
    return needs[index] + (spare - needed) // len(needs)


class GroupedWindow(HasGroups[WindowedSpec], Windowed):
    """What `create` gives for a spec with both `labels` and `window`, as do both wrappers together.

    Its questions are about all the groups in the whole window.
    """

    _ring: _GroupedRing

    @classmethod
    def _bucket_type_of(cls, code: int) -> type[AnySketch]:
        require(code == Grouped.code, "it is a window without labels")
        return Grouped

    def _prepare(self) -> None:
        super()._prepare()
        grouping = self.shape.inner
        assert isinstance(grouping, GroupedSpec)
        self.grouping, self.labels = grouping, grouping.labels
        self.linear = grouping.coding.kind.linear

    def _clear(self) -> None:
        limit = self.size_limit if hasattr(self, "_ring") else SIZE_LIMIT
        self._ring = _GroupedRing(self.shape, self.grouping)
        self._ring.size_limit = limit

    @property
    def estimators(self) -> tuple[str, ...]:
        return self.grouping.inner.estimators

    @property
    def size(self) -> int:
        return self.full_bytes

    @property
    def size_limit(self) -> int:
        return self._ring.size_limit

    @size_limit.setter
    def size_limit(self, limit: int) -> None:
        self._ring.size_limit = limit

    @property
    def group_count(self) -> int:
        """The number of groups in the fullest bucket, which is what `max_groups` limits."""
        with self._lock:
            return max((table.count for table in self.tables(None).values()), default=0)

    def tables(self, span: Span | None) -> dict[int, Table]:
        indices, buckets = self._indices(span or self.span()), self._ring.buckets
        return {i: buckets[i].table for i in sorted(buckets) if i in indices}

    def labels_in_use(self) -> set[str]:
        with self._lock:
            return {name for each in self._ring.buckets.values() for name in each.labels_in_use()}

    def plain_window(self, sketch_of: Callable[[Table], AnySketch | None]) -> Windowed:
        """A window without labels, of what `sketch_of` makes of each bucket."""
        kind = self.grouping.coding.kind
        shape = WindowedSpec.around(self.grouping.inner, kind.code, self.shape.window)
        window = Windowed.of_shape(shape)
        window.clock = self.clock
        parts = {i: sketch_of(each.table) for i, each in self._ring.buckets.items()}
        window._ring.fill({i: each for i, each in parts.items() if each is not None})
        return window

    def insert(
        self,
        items: Any,
        weights: Weights | None = None,
        *,
        labels: Labels | None = None,
        at: Moment | None = None,
    ) -> None:
        self._count(self.labelled(items, weights, labels), at)

    def insert_new(
        self, items: Keys, *, labels: Labels | None = None, at: Moment | None = None
    ) -> Novelty:
        """A row is new if its own group lacks its key in every bucket."""
        self.require("contains")
        return self._insert_new(self.labelled(items, None, labels), at)

    def insert_lines(
        self,
        text: bytes | bytearray | memoryview | str,
        *,
        labels: Labels | None = None,
        at: Moment | None = None,
    ) -> int:
        batch = Batch.of_lines(text)
        self.insert(batch, labels=labels, at=at)
        return len(batch)

    def delete(
        self,
        items: Any,
        weights: Weights | None = None,
        *,
        labels: Labels | None = None,
        at: Moment | None = None,
    ) -> None:
        self._count(self.labelled(items, weights, labels), at, delete=True)

    def over(  # type: ignore[override]
        self, last: float | None = None, start: Moment | None = None, end: Moment | None = None
    ) -> Selection:
        """All the groups in part of the window."""
        return self.where().over(last, start, end)


Grouped.window_type = GroupedWindow

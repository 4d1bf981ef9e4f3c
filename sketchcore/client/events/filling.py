"""The sketches of all views that a buffer is filling, and the batches that go into them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from sketchcore import factory
from sketchcore.client.events.picking import Picker
from sketchcore.client.events.plan import Picked, Plan
from sketchcore.client.spreading import FULL_BYTES
from sketchcore.core.keys import Batch
from sketchcore.groups.grouped import HasGroups
from sketchcore.windows.windowed import Windowed

_SAFE_WEIGHT = 2**56  # with less in all, no counter can overflow


class CountedViews(dict[str, Any]):
    """Views' sketches, with what each view meant as it counted. `merge_views` sends that along."""

    def __init__(self, sketches: dict[str, Any], meanings: dict[str, str]) -> None:
        super().__init__(sketches)
        self.meanings = meanings


class Part(NamedTuple):
    """The rows of one view that fall into one bucket."""

    picker: Picker
    bucket: int | None
    batch: Batch
    weight: int


def parts_of(plan: Plan, events: list[Picked]) -> list[Part]:
    """For each view the earliest bucket is first, since a later one may push it out."""
    seconds = np.array([each[0] for each in events])
    parts = []
    for place, picker in enumerate(plan.pickers):
        picked: list[Any] = [each[1][place] for each in events]
        if not isinstance(picker.model, Windowed):
            parts.append(_part(picker, None, picked))
            continue
        buckets = picker.model.shape.window.buckets_of(seconds)
        for bucket in np.unique(buckets).tolist():
            own = compress(picked, (buckets == bucket).tolist())
            parts.append(_part(picker, bucket, own))
    return [each for each in parts if each]


def _part(picker: Picker, bucket: int | None, picked: Iterable[Any]) -> Part | None:
    rows = list(filter(None, picked))
    if list in set(map(type, rows)):
        rows = [row for each in rows for row in (each if type(each) is list else [each])]
    if not rows:
        return None
    batch = picker.batch(rows)
    return Part(picker, bucket, batch, batch.gross_weight())


@dataclass
class Filling:
    sketches: dict[str, Any] = field(default_factory=dict)
    count: int = 0  # of events
    weight: int = 0

    def _grouped(self) -> list[Any]:
        return [each for each in self.sketches.values() if isinstance(each, HasGroups)]

    def is_large(self) -> bool:
        return bool(sum(each.size for each in self._grouped()) >= FULL_BYTES)

    def has_overflowed(self) -> bool:
        return any(each.has_overflowed for each in self._grouped())

    def has_counters_for(self, parts: list[Part]) -> bool:
        return self.weight + sum(each.weight for each in parts) < _SAFE_WEIGHT

    def has_groups_for(self, parts: list[Part]) -> bool:
        for picker, _, batch, _ in parts:
            sketch = self.sketches.get(picker.name, picker.model)
            if picker.labels and sketch.group_count + len(batch) > sketch.grouping.max_groups:
                return False
        return True

    def copy(self) -> Filling:
        sketches = {name: each.copy() for name, each in self.sketches.items()}
        return Filling(sketches, self.count, self.weight)

    def add(self, parts: list[Part], count: int) -> None:
        for picker, bucket, batch, weight in parts:
            if picker.name not in self.sketches:
                self.sketches[picker.name] = factory.create_increment(picker.view.spec)
            sketch = self.sketches[picker.name]
            if bucket is None:
                sketch.insert(batch)
            else:
                sketch.insert_into(bucket, batch)
            self.weight += weight
        self.count += count

"""Rows spread over time, and windows that hold them."""

from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

import sketchcore
from tests.support.kinds import fit

DAY = 86_400
PARIS = ZoneInfo("Europe/Paris")
TIERS = {"tiers": ["90x1m", "60x1h", "50x1d", "6x1mo"], "timezone": "Europe/Paris"}


def paris(*date_and_time):
    return int(datetime(*date_and_time, tzinfo=PARIS).timestamp())


NOW = paris(2026, 4, 10, 14, 30, 20)  # The clocks went forward on 29 March.


class Row(NamedTuple):
    at: float
    key: bytes
    page: str


def rows_before(now, count, like, seed=0, seconds=140 * DAY):
    """Ages are spread evenly in their logarithm, so that every tier gets many rows."""
    chance = np.random.default_rng(seed)
    ages = np.exp(chance.uniform(np.log(5), np.log(seconds), count))
    keys = fit(like, [b"k%d" % each for each in chance.zipf(1.4, count) % 300])
    pages = [f"/{each}" for each in chance.zipf(1.7, count) % 6]
    return list(map(Row, (now - ages).tolist(), keys, pages))


def window_of(spec, rows=(), window=TIERS, now=NOW):
    sketch = sketchcore.create(spec | {"window": window})
    sketch.clock = lambda: now
    for row in rows:
        sketch.insert(
            [row.key], at=row.at, **({"labels": {"page": row.page}} if sketch.labels else {})
        )
    return sketch


def plain_of(window, rows, start, end, page=None):
    """A sketch without labels or a window, of the rows in a span."""
    spec = {k: v for k, v in window.spec.items() if k not in ("window", "labels", "max_groups")}
    sketch = sketchcore.create(spec)
    sketch.insert([row.key for row in rows if start <= row.at < end and page in (None, row.page)])
    return sketch


def spans_before(now, count, seed=1):
    chance = np.random.default_rng(seed)
    for _ in range(count):
        older, newer = sorted(np.exp(chance.uniform(np.log(20), np.log(130 * DAY), 2)))[::-1]
        yield now - older, now - newer if chance.random() < 0.7 else None


class MemoryStore:
    """A `BucketStore` that notes what is read."""

    def __init__(self):
        self.buckets, self.reads = [], []

    def __deepcopy__(self, memo):
        return self

    def write(self, parts):
        self.buckets.append(list(parts))
        return len(self.buckets) - 1

    def read(self, key, part):
        self.reads.append((key, part))
        return self.buckets[key][part]

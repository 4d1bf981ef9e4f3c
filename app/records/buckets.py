"""Rows with a time, grouped by the bucket of a window that each belongs in."""

import numpy as np

from app.records.cutting import select
from app.records.picking import Counted

# A request goes for each bucket of each stretch, so long stretches keep an unsorted file quick.
STRETCH_ROWS = 500_000
STRETCH_BYTES = 2**26


def by_bucket(counted: Counted, bucket_seconds: int, offset: int = 0) -> dict[int, Counted]:
    """By the Unix second at which each bucket starts, earliest first. Rows keep their order."""
    assert counted.seconds is not None
    buckets = (counted.seconds - offset) // bucket_seconds
    order = np.argsort(buckets, kind="stable")
    found, firsts = np.unique(buckets[order], return_index=True)
    groups = np.split(order, firsts[1:]) if len(order) else []
    return {
        int(bucket) * bucket_seconds + offset: select(counted, rows)
        for bucket, rows in zip(found.tolist(), groups, strict=True)
    }

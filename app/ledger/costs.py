"""Reckons how long a write would take, so that a slow one holds up no other name.

Work is measured in counters that are touched. The figures need only tell milliseconds from seconds.
"""

from collections.abc import Mapping

from app.ledger.loading import COUNTER_BYTES, ENTRY_WORK, KEY_BYTES
from app.ledger.named import LARGE_BYTES, SMALL_WORK, NamedSketch
from app.ledger.writes import Write

# Once a group commit has this much work, it takes only writes that are light.
GROUP_COMMIT_WORK = 4 * SMALL_WORK
_LONG = SMALL_WORK + 1  # for work whose size only storage knows


def work_of(write: Write, sketches: Mapping[str, object]) -> int:
    """`sketches` has those of the write's sketches that are in memory."""
    work, keys = 0, write.keys
    if keys is None:
        keys = write.size // KEY_BYTES // (len(write.names) or 1)  # An empty batch has no names.
    for name in write.names:
        named = sketches.get(name)
        if type(named) is NamedSketch:
            work += keys * named.own.work_per_key
            if named.sums or named.bucket_keys or named.charged_bytes > LARGE_BYTES:
                work += _work_besides_keys(named, write.size // len(write.names))
        elif write.creates and (shape := write.creates.get(name)):
            work += keys * shape.work_per_key() + shape.bucket_bytes() // COUNTER_BYTES
    return work


def _work_besides_keys(named: NamedSketch, entry_bytes: int) -> int:
    """A write may open closed buckets, take a snapshot, or add up the sites' shares."""
    if named.has_closed_buckets or takes_long_snapshot(named, entry_bytes):
        return _LONG
    own, sums = named.own, named.sums
    if sums is None or sums.is_ready(own):
        return 0
    if own.labels or own.has_window:  # The shares may be far larger than the own counts.
        return _LONG
    return len(sums.contacts) * (ENTRY_WORK + own.nbytes // COUNTER_BYTES)


def takes_long_snapshot(named: NamedSketch, entry_bytes: int) -> bool:
    return named.charged_bytes > LARGE_BYTES and named.snapshot_is_due(entry_bytes)

"""Sketches made from rows, to compare with what a revision gives."""

import sketchcore
from tests.support.history import NOW

PAGES = {"labels": ["page"]}


def labels_of(row, names):
    """A row's `shape` follows from its key, and any label that it lacks is empty."""
    known = {"page": row.page, "shape": str(row.key)[-2:]}
    return {name: known.get(name, "") for name in names}


def filled(spec, rows, window=None, now=NOW):
    sketch = sketchcore.create(spec | {"window": window})
    if window:
        sketch.clock = lambda: now
    for row in rows:
        options = {"labels": labels_of(row, sketch.labels)} if sketch.labels else {}
        sketch.insert([row.key], **options, **({"at": row.at} if window else {}))
    return sketch


def buckets_of(sketch):
    if not sketch.has_window:
        return {None: sketch}
    tiers = range(len(sketch.shape.window.tiers))
    return {(t, i): each for t in tiers for i, each in sketch.stored_buckets(t).items()}


def assert_same_rows(found, expected):
    """Equal bytes in every bucket, or for a kind that merges with some loss, equal counts."""
    assert found.spec == expected.spec
    assert sketchcore.from_bytes(found.to_bytes()).spec == found.spec
    ours, theirs = buckets_of(found), buckets_of(expected)
    assert ours.keys() == theirs.keys()
    for key, bucket in ours.items():
        if found.shape.merges_exactly():
            assert bucket.to_bytes() == theirs[key].to_bytes()
        else:
            assert bucket.group_count == theirs[key].group_count
            count, other = (each.everything().total() for each in (bucket, theirs[key]))
            assert count.lower <= other.upper and other.lower <= count.upper

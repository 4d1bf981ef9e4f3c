"""What the server took before its clock was set back must still add up after."""

import time

import sketchcore
from app.ledger.log import Merge
from app.ledger.shares import add_up

SPEC = {"kind": "count_min", "window": {"bucket_seconds": 600, "buckets": 6}}


def tomorrows_window():
    sketch = sketchcore.create(SPEC)
    sketch.clock = lambda: time.time() + 86_400
    sketch.insert("a")
    return sketchcore.from_bytes(sketch.to_bytes())


def test_a_logged_merge_and_a_stored_share_do_not_depend_on_the_clock():
    terms = [(tomorrows_window(), 1)]
    assert Merge(terms).apply(sketchcore.create(SPEC)).total().estimate == 1
    assert add_up(terms, sketchcore.create(SPEC)).total().estimate == 1

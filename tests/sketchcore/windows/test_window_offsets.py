import pickle
from datetime import datetime

import numpy as np
import pytest

import sketchcore
from sketchcore.core.format import seal, unseal

DAY = 86_400


def at(text):
    return int(datetime.fromisoformat(text).timestamp())


NOW = at("2026-03-11T12:00Z")  # a Wednesday


def window(offset, step=DAY, now=NOW, **more):
    fields = {"bucket_seconds": step, "buckets": 3, "offset_seconds": offset}
    sketch = sketchcore.create({"kind": "count_min", "window": fields, **more})
    sketch.clock = lambda: now
    return sketch


@pytest.mark.parametrize(
    ("offset", "step", "edge"),
    [
        (-3600, DAY, "2026-03-11T00:00+01:00"),
        (-19800, DAY, "2026-03-11T00:00+05:30"),
        (18000, DAY, "2026-03-11T00:00-05:00"),
        (-19800, 3600, "2026-03-11T17:00+05:30"),
        (4 * DAY, 7 * DAY, "2026-03-09T00:00Z"),
        (342000, 7 * DAY, "2026-03-09T00:00+01:00"),
    ],
)
@pytest.mark.parametrize("labels", [None, ["page"]])
def test_buckets_turn_at_the_local_time(offset, step, edge, labels):
    sketch, edge = window(offset, step, labels=labels), at(edge)
    group = {"labels": {"page": "a"}} if labels else {}
    sketch.insert("k", 1, at=edge - 0.001, **group)
    sketch.insert("k", 2, at=edge, **group)
    sketch.insert("k", 4, **group)
    with pytest.raises(sketchcore.InputError, match="outside the window"):
        sketch.insert("k", at=edge - 2 * step - 1, **group)
    assert sketch.span() == (edge - 2 * step, edge + step)
    assert sketch.span(last=1) == sketch.span(start=edge) == (edge, edge + step)
    assert sketch.over(end=edge).total().estimate == 1
    assert sketch.over(end=edge + 1).total().estimate == 7
    buckets, is_inside = sketch.buckets_at(np.array([edge - 2 * step - 1, edge - 1, edge], float))
    assert is_inside.tolist() == [False, True, True]
    assert buckets[1:].tolist() == [sketch.bucket_at(edge - 1), sketch.bucket_at(edge)]

    every_series = [sketch.series()]
    if labels:
        chosen = sketch.where(page="a")
        every_series += [chosen.series(), chosen.sketch().series()]
        every_series.append(sketch.by("page").series()[0].answer)
    expected = [(edge + i * step, edge + (i + 1) * step, n) for i, n in ((-2, 0), (-1, 1), (0, 6))]
    for series in every_series:
        assert [(p.start, p.end, p.answer.estimate) for p in series] == expected
    for twin in (sketchcore.from_bytes(sketch.to_bytes()), pickle.loads(pickle.dumps(sketch))):
        assert (twin.spec, twin) == (sketch.spec, sketch)


def test_offsets_that_give_the_same_buckets_are_one_spec():
    plain = sketchcore.Windowed(sketchcore.CountMin(), bucket_seconds=DAY, buckets=3)
    assert window(0) == window(-DAY) == plain
    assert window(0).spec["window"] == {"bucket_seconds": DAY, "buckets": 3}
    assert window(-3600) == window(82800) == sketchcore.create(window(-3600).spec)
    assert "offset_seconds=82800" in repr(window(-3600)) and "offset" not in repr(plain)
    assert sketchcore.Grouped(window(5), ["page"]).spec["window"]["offset_seconds"] == 5
    with pytest.raises(sketchcore.IncompatibleError, match="offset_seconds"):
        window(1).merge(plain)


@pytest.mark.parametrize("offset", [DAY + 1, -3_600_000, 1.5, "1h", True])
def test_a_bad_offset_is_named(offset):
    with pytest.raises(sketchcore.SpecError, match="offset_seconds"):
        window(offset)


def test_times_before_the_first_offset_have_a_bucket():
    sketch = window(3600, now=4000)
    sketch.insert("k", at=0)
    points = [(p.start, p.end, p.answer.estimate) for p in sketch.series()]
    assert points == [(0, 3600, 1), (3600, 3600 + DAY, 0)]


def test_the_offset_is_stored_where_older_readers_refuse_it_and_in_one_way():
    envelope = unseal(window(1).to_bytes())
    assert envelope.parameters[0] == DAY + 2**32  # they take no bucket over 366 days
    forged = envelope._replace(parameters=(DAY + (DAY << 32), *envelope.parameters[1:]))
    with pytest.raises(sketchcore.FormatError, match="offset"):
        sketchcore.from_bytes(seal(forged))

"""Plain, grouped and windowed sketches take the same calls, so a caller need not branch."""

import pickle
import time

import numpy as np
import pytest

import sketchcore
from sketchcore.core.keys import Batch
from sketchcore.groups.labels import label

LABELS = {"labels": ["page", "land"]}
WINDOW = {"window": {"bucket_seconds": 3600, "buckets": 24}}
WRAPPINGS = {"plain": {}, "labels": LABELS, "window": WINDOW, "both": LABELS | WINDOW}


@pytest.fixture(params=WRAPPINGS)
def sketch(request):
    return sketchcore.create({"kind": "count_min"} | WRAPPINGS[request.param])


def rows_for(sketch, keys):
    batch = Batch.of(keys)
    return label(batch, {"page": "/", "land": ""}) if sketch.labels else batch


def test_one_sequence_of_calls_writes_and_reads_them_all(sketch):
    rows = rows_for(sketch, ["a", "b", "a"])
    bucket = sketch.bucket_for(rows, None)
    sketch.insert_into(bucket, rows)
    sketch.delete_from(bucket, rows_for(sketch, ["b"]))
    plain = sketchcore.CountMin()
    plain.insert(["a", "a"])
    assert sketch.everything() == plain
    assert sketch.during(sketch.cover()).total().estimate == 2
    assert sketch.newest_bucket == (bucket or 0)
    assert sketch.labels_in_use() == {"page"}.intersection(sketch.labels)
    assert not (sketch.is_ahead() or sketch.has_rewound() or sketch.has_closed_buckets)


def test_a_size_limit_makes_only_groups_overflow(sketch):
    sketch.limited_to(0).insert(rows_for(sketch, ["a"]))
    assert (sketch.total().estimate, sketch.has_overflowed) == (1, bool(sketch.labels))


def test_only_a_window_finds_rows_late_or_ahead(sketch):
    placed = sketch.place(time.time() + np.array([-(10**6), 0, 10**6]))
    outside = ([0], [2]) if sketch.has_window else ([], [])
    assert (placed.late.tolist(), placed.ahead.tolist()) == outside


def test_a_pickle_is_the_bytes_and_the_class_that_reads_them(sketch):
    sketch.insert(rows_for(sketch, ["a"]))
    assert sketch.__reduce__() == (type(sketch).from_bytes, (sketch.to_bytes(),))
    copy = pickle.loads(pickle.dumps(sketch))
    assert type(copy) is type(sketch) and copy == sketch


@pytest.mark.parametrize(
    ("call", "lacking"),
    [
        (lambda s: s.where(page="/"), "labels"),
        (lambda s: s.require_labels(["page"]), "labels"),
        (lambda s: s.cover(last=60), "window"),
        (lambda s: s.bucket_for(Batch.of(["a"]), at=0), "window"),
        (lambda s: s.insert_into(0, Batch.of(["a"])), "window"),
    ],
)
def test_a_plain_sketch_says_what_it_lacks(call, lacking):
    with pytest.raises(sketchcore.UnsupportedError, match=f'"{lacking}", and this has none'):
        call(sketchcore.CountMin())

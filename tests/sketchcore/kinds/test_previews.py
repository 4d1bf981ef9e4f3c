"""Previews say what inserting keys one by one would do, and change nothing."""

import random

import numpy as np
import pytest

from sketchcore import CountMin, CountOverflowError, HyperLogLog, InputError, UnsupportedError
from sketchcore.core.keys import Batch
from sketchcore.kernels.arrays import MAX_COUNT
from sketchcore.kernels.layout import OVERFLOW, UNDERFLOW
from sketchcore.kinds.distinct import sample


def some_keys(chance, count, among):
    return [b"k" * (n % 3) + b"%d" % n if n else b"" for n in chance.choices(range(among), k=count)]


def changes_one_by_one(sketch, keys):
    changes, before = [], sketch.payload()
    for key in keys:
        sketch.insert(Batch.of([key]))
        changes.append(before != (before := sketch.payload()))
    return changes


@pytest.mark.parametrize("hashing", [None, "datasketches"])
@pytest.mark.parametrize(
    ("precision", "among", "sizes"),
    [
        (4, 200, [0, 1, 5, 60, 1, 30]),  # the list ends within a batch
        (4, 200, [1] * 40),
        (4, 16, [70, 70, 3]),  # the list is exactly full, and repeats wait in the hash set
        (7, 200, [70, 30]),  # what waits in the hash set has already ended the list
        (10, 170, [70, 1, 70, 5, 70, 70, 30]),
    ],
)
def test_changed_by_marks_the_keys_that_change_the_bytes(kernel, hashing, precision, among, sizes):
    chance = random.Random(precision)
    whole, marked, single = (HyperLogLog(precision=precision, hash=hashing) for _ in range(3))
    for size in sizes:
        keys = some_keys(chance, size, among)
        batch, expected = Batch.of(keys), changes_one_by_one(single, keys)
        for sketch in (whole, marked, whole):
            assert sketch.changed_by(batch).tolist() == expected
        whole.insert(batch)
        marked.insert(batch.select(np.array(expected, bool)))
        assert whole.copy() == marked.copy() == single  # copies, so that the hash sets stay


def test_changed_by_sees_waiting_keys_and_takes_no_weights(kernel):
    sketch = HyperLogLog()
    for key in "abc":
        sketch.insert(key)
    assert sketch.changed_by(Batch.of(list("cdda"))).tolist() == [False, True, False, False]
    with pytest.raises(InputError, match="no weights"):
        sketch.changed_by(Batch.of(["a"], 0))


@pytest.mark.parametrize(("precision", "held"), [(14, 100), (18, 5000)])
def test_a_list_with_a_hash_set_is_not_sorted_at_each_key(kernel, monkeypatch, precision, held):
    sketch = HyperLogLog(precision=precision)
    sketch.insert(np.arange(held))
    sorts, union_of = [], sample.union_of
    monkeypatch.setattr(sample, "union_of", lambda *both: sorts.append(1) or union_of(*both))
    for key in range(held, held + 100):
        batch = Batch.of([key])
        assert sketch.changed_by(batch).all()
        sketch.insert(batch)
        assert not sketch.changed_by(batch).any()
    assert len(sorts) <= 1


def counts_one_by_one(sketch, keys, weights, most):
    counts = []
    for key, weight in zip(keys, weights, strict=True):
        tried = sketch.copy()
        try:
            tried.insert([key], [weight])
        except CountOverflowError:
            counts.append(OVERFLOW if weight > 0 else UNDERFLOW)
            continue
        cells = tried._counters.cells[tried._counters.cells != sketch._counters.cells]
        if weight > 0 and cells.max() > most:
            counts.append(OVERFLOW)
        elif weight < 0 and cells.min() < 0:
            counts.append(UNDERFLOW)
        else:
            sketch.insert([key], [weight])
            counts.append(sketch.query(key).estimate)
    return counts


@pytest.mark.parametrize("deleted", [0, 9])
@pytest.mark.parametrize(
    ("choices", "most"),
    [
        (None, MAX_COUNT),
        (None, 12),
        (range(-6, 7), 15),
        ([0, 1, -1, 2**61, -(2**61), 2**62, -(2**62), MAX_COUNT, -MAX_COUNT], MAX_COUNT),
    ],
)
def test_running_counts_are_those_of_single_inserts(kernel, deleted, choices, most):
    chance = random.Random(deleted)
    sketch = CountMin(width=5, depth=3)
    sketch.delete(some_keys(chance, deleted, 12))
    single = sketch.copy()
    for size in (0, 1, 40, 40):
        keys, weights = some_keys(chance, size, 12), choices and chance.choices(choices, k=size)
        batch, before = Batch.of(keys, weights), sketch.to_bytes()
        counts, refused = sketch.running_counts(batch, most)
        assert sketch.to_bytes() == before
        assert counts.tolist() == counts_one_by_one(single, keys, weights or [1] * size, most)
        accepted = ~np.isin(counts, [OVERFLOW, UNDERFLOW])
        assert refused is (not accepted.all())
        sketch.insert(batch.select(accepted))
        assert sketch == single
        assert sketch.counts(batch).tolist() == single.query(keys).estimate.tolist()


def test_no_count_passes_for_a_refusal(kernel):
    sketch = CountMin(width=1000, depth=2)
    sketch.insert(["low", "high", "lower"], [-MAX_COUNT, 5, -5])
    counts, refused = sketch.running_counts(Batch.of(["low", "high", "low"], [0, -1, 1]))
    assert (counts.tolist(), refused) == ([UNDERFLOW, UNDERFLOW, 1 - MAX_COUNT], True)
    with pytest.raises(InputError, match="most"):
        sketch.running_counts(Batch.of("a"), 2**63)


def test_running_counts_span_the_kernels_blocks(kernel):
    sketch = CountMin(width=1, depth=2)
    counts, refused = sketch.running_counts(Batch.of(np.arange(1300)), 1100)
    assert (counts.tolist(), refused) == ([*range(1, 1101), *[OVERFLOW] * 200], True)
    assert sketch == CountMin(width=1, depth=2)


def listed_keys(sketch):
    return set(sketch._tracker.keys())


@pytest.mark.parametrize("deletes", [False, True])
@pytest.mark.parametrize("choices", [None, [0, 1, 1, 2, 7]])
@pytest.mark.parametrize(("track", "width"), [(1, 3), (3, 8), (7, 40)])
def test_displaced_keys_are_those_of_single_inserts(kernel, track, width, choices, deletes):
    chance = random.Random(track)
    sketch, single = (CountMin(width=width, depth=2, track=track) for _ in range(2))
    displaced = 0
    for size in (0, 1, 30, 30, 30):
        keys, weights = some_keys(chance, size, 25), choices and chance.choices(choices, k=size)
        expected = []
        for key, weight in zip(keys, weights or [1] * size, strict=True):
            before = listed_keys(single)
            single.insert([key], [weight])
            expected.append(min(before - listed_keys(single), default=None))
        batch, tracker = Batch.of(keys, weights), sketch._tracker
        before = sketch.to_bytes(), tracker._tree.tobytes(), tracker._links.tobytes()
        assert sketch.displaced_by(batch) == expected
        assert (sketch.to_bytes(), tracker._tree.tobytes(), tracker._links.tobytes()) == before
        sketch.insert_in_order(batch)
        assert sketch == single
        assert sketch.nbytes == single.nbytes
        assert sketch.listed(batch).tolist() == [key in listed_keys(single) for key in keys]
        displaced += size - expected.count(None)
        if deletes:
            gone = some_keys(chance, size // 3, 99)
            sketch.delete(gone, 4)
            single.delete(gone, 4)
    assert displaced


def test_a_plain_insert_can_list_other_keys_than_single_inserts(kernel):
    differing = 0
    for keys in ("ab", "ba"):  # in one counter, so a plain insert scores both 2
        plain, ordered = (CountMin(width=1, depth=1, track=1) for _ in range(2))
        plain.insert(list(keys))
        ordered.insert_in_order(Batch.of(list(keys)))
        assert listed_keys(ordered) == {keys[1].encode()}
        differing += listed_keys(plain) != listed_keys(ordered)
    assert differing == 1


def test_of_equal_counts_the_higher_fingerprint_is_listed(kernel):
    keys = [b"a", b"b"]
    low, high = (keys[at] for at in Batch.of(keys).fingerprints(9001).argsort())
    sketch = CountMin(track=1, seed=9001)
    assert sketch.displaced_by(Batch.of([low, high])) == [None, low]
    assert sketch.displaced_by(Batch.of([high, low])) == [None, None]


@pytest.mark.parametrize("method", [CountMin.displaced_by, CountMin.insert_in_order])
def test_a_refused_batch_leaves_the_list_alone(kernel, method):
    sketch = CountMin(track=2)
    sketch.insert("a", MAX_COUNT - 1)
    before = sketch.to_bytes()
    with pytest.raises(CountOverflowError):
        method(sketch, Batch.of(["b", "c"]))
    with pytest.raises(InputError, match="negative"):
        method(sketch, Batch.of(["b", "a"], [1, -1]))
    assert sketch.to_bytes() == before
    with pytest.raises(UnsupportedError, match="track"):
        method(CountMin(), Batch.of("a"))

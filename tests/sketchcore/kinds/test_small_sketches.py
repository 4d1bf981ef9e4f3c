"""A small sketch is small, says so, and holds what it would if it had been filled at once."""

import gc
import pickle
import random
import tracemalloc

import numpy as np
import pytest

import sketchcore
from sketchcore import factory as kinds
from sketchcore.core import blueprints
from sketchcore.core.keys import Batch
from sketchcore.kernels import twin

MOST_FIXED_BYTES = 2000


def numbers(count, start=0):
    return Batch.of([str(n) for n in range(start, start + count)])


def measured(make, count):
    """The traced bytes and the `nbytes` of one sketch."""
    make()
    gc.freeze()  # so that collecting does not walk the whole test run's objects
    tracemalloc.start()
    try:
        sketches = [make() for _ in range(count)]
        gc.collect()
        return tracemalloc.get_traced_memory()[0] / count, sketches[0].nbytes
    finally:
        tracemalloc.stop()
        gc.unfreeze()


def holding(spec, batch):
    sketch = sketchcore.create(spec)
    sketch.insert(batch)
    return sketch


@pytest.mark.parametrize("keys", [0, 5, 300, 20_000])
@pytest.mark.parametrize("kind", sketchcore.KINDS)
def test_nbytes_is_the_memory_in_use(kind, keys, native):
    batch = numbers(keys)
    traced, nbytes = measured(lambda: holding({"kind": kind}, batch), 4)
    shared = 0.5 * nbytes if kind == "flajolet_martin" else 0  # its salts
    assert nbytes - shared <= traced <= nbytes * 1.02 + MOST_FIXED_BYTES


@pytest.mark.parametrize("keys", [5, 3000])
@pytest.mark.parametrize("kind", sketchcore.KINDS)
def test_a_window_counts_its_buckets_objects(kind, keys, native):
    batch = numbers(keys)

    def make():
        window = sketchcore.create({"kind": kind, "window": {"bucket_seconds": 1, "buckets": 12}})
        window.clock = lambda: 11
        for at in range(12):
            window.insert(batch, at=at)
        if kind in ("hyperloglog", "kmv"):
            window.series()  # which frees the buckets' hash sets
        return window

    traced, nbytes = measured(make, 1)
    shared = 0.5 * nbytes if kind == "flajolet_martin" else 0
    assert 0.7 * nbytes - shared <= traced <= nbytes * 1.3 + MOST_FIXED_BYTES


def test_a_hyperloglog_of_five_keys_takes_under_600_bytes():
    batch = numbers(5)

    def make():
        sketch = holding({"kind": "hyperloglog"}, batch)
        sketch.distinct()
        return sketch

    traced, nbytes = measured(make, 300)
    assert traced < 600
    assert nbytes == 40


@pytest.mark.parametrize("kind", ["kmv", "bjkst", "ddsketch", "space_saving", "misra_gries"])
def test_other_kinds_start_small_and_are_limited_by_their_plan(kind):
    sketch = holding({"kind": kind}, numbers(5))
    assert sketch.nbytes < 1200
    assert sketchcore.from_bytes(sketch.to_bytes()).nbytes < 1200
    planned = sketchcore.plan(sketch.spec).bytes
    assert sketchcore.from_bytes(sketch.to_bytes(), max_bytes=sketch.full_bytes) == sketch
    with pytest.raises(sketchcore.TooLargeError):
        sketchcore.from_bytes(sketch.to_bytes(), max_bytes=planned - 1)


@pytest.mark.parametrize(
    "spec",
    [
        {"kind": "hyperloglog", "precision": 9},
        {"kind": "kmv", "k": 90},
        {"kind": "bjkst", "capacity": 90, "copies": 3},
        {"kind": "ddsketch"},
        {"kind": "space_saving", "capacity": 70},
        {"kind": "misra_gries", "capacity": 70},
    ],
    ids=lambda spec: spec["kind"],
)
def test_growing_by_small_steps_gives_the_bytes_and_answers_of_one_batch(spec, kernel):
    chance, sketch, keys = random.Random(1), sketchcore.create(spec), []
    for _ in range(70):
        more = [
            str(chance.randrange(len(keys) + 3)) for _ in range(chance.choice([1, 2, 5, 9, 70]))
        ]
        before, frozen = sketch.copy(), sketch.to_bytes()
        if sketch.shape.merges_exactly() and chance.random() < 0.4:
            sketch.merge(holding(spec, more))
        else:
            sketch.insert(more)
        keys += more
        whole = holding(spec, keys)
        assert sketch == whole
        assert before.to_bytes() == frozen
        if "distinct" in sketch.supports:
            assert sketch.distinct() == whole.distinct()
        if chance.random() < 0.2:
            sketch = sketchcore.from_bytes(sketch.to_bytes())


def test_what_is_remembered_of_specs_is_bounded():
    first = sketchcore.HyperLogLog(seed=0)
    for seed in range(1, 1100):
        sketchcore.HyperLogLog(seed=seed)
    assert len(blueprints._remembered) <= 1024
    first.merge(holding({"kind": "hyperloglog", "seed": 0}, ["a"]))
    assert first.distinct().estimate == 1


def test_a_used_shape_still_compares_pickles_and_copies():
    shape = kinds.resolve({"kind": "kmv"})
    assert kinds.empty_of(shape).shape == kinds.resolve({"kind": "kmv"})
    assert pickle.loads(pickle.dumps(shape)) == shape
    assert kinds.empty_of(shape.model_copy(update={"seed": 4})).seed == 4


def test_the_kernels_insert_entries_alike(native):
    chance = np.random.default_rng(1)
    for _ in range(500):
        pool = chance.integers(0, 2**64, 30, np.uint64)
        ascending = np.unique(chance.choice(pool, chance.integers(40))).tobytes()
        more = chance.choice(pool, chance.integers(12))
        assert native.insert_entries(ascending, more) == twin.insert_entries(ascending, more)


def test_raising_registers_keeps_their_histogram(kernel):
    chance = np.random.default_rng(2)
    registers, plain = np.zeros((2, 16), np.uint8)
    histogram = np.bincount(registers, minlength=40)
    for _ in range(200):
        coupons = (chance.integers(0, 2**26, 3) << 6 | chance.integers(1, 40, 3)).astype(np.uint64)
        before = plain.copy()
        kernel.raise_registers(plain, coupons)
        assert kernel.raise_counted(registers, histogram, coupons) == (before != plain).any()
        assert registers.tolist() == plain.tolist()
        assert histogram.tolist() == np.bincount(plain, minlength=40).tolist()

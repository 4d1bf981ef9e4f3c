import itertools
import random
import struct
from collections import Counter

import numpy as np
import pytest

import sketchcore
from sketchcore import HeavyHitters
from sketchcore.core.format import PayloadReader, Writer, seal, unseal
from sketchcore.core.hashing import seed_stream
from sketchcore.kernels import twin

MAX = 2**63 - 1
CROWD = {f"user-{n}": 5 for n in range(5000)}


def counted(counts, **spec):
    sketch = HeavyHitters(**spec)
    sketch.insert(counts)
    return sketch


def zipf(seed, keys=2000, draws=20_000):
    weights = [rank**-1.1 for rank in range(1, keys + 1)]
    return Counter(map(str, random.Random(seed).choices(range(keys), weights, k=draws)))


def names(top):
    return [row.item for row in top]


def test_the_default_is_under_two_megabytes_and_keeps_its_promise():
    plan = sketchcore.plan({"kind": "heavy_hitters"})
    assert plan.bytes < 2_000_000
    assert (plan.confidence, plan.spec["max_key_bytes"]) == (0.99, 32)


def test_any_accuracy_resolves_to_a_shape_that_keeps_it():
    for phi, epsilon, delta in itertools.product(
        (1e-5, 0.01, 1 / 3, 0.5, 0.999), (1e-6, 0.01, 0.9), (1e-15, 0.01, 0.999)
    ):
        spec = {"kind": "heavy_hitters", "phi": phi, "epsilon": epsilon, "delta": delta}
        plan = sketchcore.plan(spec)
        assert plan.epsilon <= min(epsilon, phi)
        assert plan.confidence >= 1 - delta - 1e-15


@pytest.mark.parametrize(
    "fields",
    [
        {"phi": 0},
        {"phi": 1},
        {"max_key_bytes": 1025},
        {"epsilon": 1e-12},
        {"delta": 0.1, "width": 9},
    ],
)
def test_a_bad_spec_is_refused(fields):
    with pytest.raises(sketchcore.SpecError):
        HeavyHitters(**fields)


def test_a_key_becomes_heavy_only_because_others_were_deleted(kernel):
    sketch = counted(CROWD | {"quiet": 3})
    assert names(sketch.top()) == []
    sketch.delete(dict(list(CROWD.items())[1:]))
    assert list(sketch.top()) == [("user-0", 5, 5, 5, True), ("quiet", 3, 3, 3, True)]
    assert sketch.top().complete


def test_today_minus_yesterday_gives_the_keys_that_changed_most(kernel):
    yesterday, today = zipf(1), zipf(2)
    yesterday.update({"fell": 3000})
    today.update({"rose": 2000, "new": 1000})
    change = counted(today) - counted(yesterday)
    for top in (change.top(3), change.top()):
        assert names(top) == ["fell", "rose", "new"]
        assert (top.total, top.complete, top.confidence, top.warning) == (0, True, 0.99, None)
        for row, truth in zip(top, (-3000, 2000, 1000), strict=True):
            assert truth - 50 < row.lower <= truth <= row.upper < truth + 50
            assert row.guaranteed


def test_bounds_hold_for_a_negative_key_that_no_counter_shows():
    sketch = counted({str(n): 50 for n in range(10, 60_000)} | {"7": -20})
    payload = PayloadReader(unseal(sketch.to_bytes()).payload)
    payload.count()
    assert payload.counters(sketch.nbytes // 8).min() == 0
    answer = sketch.query("7")
    assert answer.lower <= -20 <= answer.upper


@pytest.mark.parametrize("signed", [False, True])
def test_heavy_keys_are_named_and_bounds_cover_as_often_as_promised(signed):
    # Keys barely above phi are the hardest. At the promised 1%, over 4 misses in 40 has chance
    # 5e-5. Each bound fails with chance 1% / 33, so by Markov a mean over 1% has chance under 3%.
    heavy = {f"{'x' * 28}{n:04}": 301 * (-1) ** (n * signed) for n in range(16)}
    counts = heavy | {str(n): 2 * (-1) ** (n * signed) for n in range(2592)}
    truth = np.array(list(counts.values()))
    misses, uncovered = 0, []
    for seed in range(40):
        sketch = counted(counts, seed=seed)
        misses += not set(heavy) <= set(names(sketch.top()))
        assert set(names(sketch.top(1000))) <= set(counts)
        found = sketch.query(list(counts))
        uncovered.append(np.mean((truth < found.lower) | (truth > found.upper)))
        assert (found.upper - found.lower).max() <= 0.006 * abs(truth).sum()
    assert misses <= 4
    assert np.mean(uncovered) <= 0.01


def test_peeling_names_keys_that_larger_ones_hid():
    counts = {"a": 10**6, "b": 10**4, "c": 100, "d": 1}
    top = counted(counts, width=1, depth=3, count_width=5000).top(4)
    assert {row.item: row.estimate for row in top} == counts


def test_keys_of_every_length_and_byte_come_back(kernel):
    keys = [b"", b"\0", b"\0\0", b"a\0", b"\xff" * 32, b"\0" * 32, "naïve".encode()]
    top = counted({key: 100 - n for n, key in enumerate(keys)}).top()
    assert names(top) == ["", "\0", "\0\0", "a\0", b"\xff" * 32, "\0" * 32, "naïve"]
    assert names(counted(["z" * 1024], phi=0.4, max_key_bytes=1024).top()) == ["z" * 1024]


def test_the_largest_counts_of_both_signs_come_back(kernel):
    top = counted({"up": MAX, "down": -MAX}).top()
    assert [row[:4] for row in top] == [("down", -MAX, -MAX, -MAX), ("up", MAX, MAX, MAX)]


def test_a_long_key_refuses_the_whole_batch():
    sketch = HeavyHitters()
    with pytest.raises(sketchcore.TooLargeError, match=r"position 1 .* max_key_bytes is 32"):
        sketch.insert(["a", "b" * 33])
    assert sketch == HeavyHitters()


def test_answers_follow_every_change_and_agree_with_query():
    sketch = counted(zipf(3))
    for change in (lambda: sketch.insert("b", 10**5), lambda: sketch.merge(counted({"c": 10**6}))):
        before = sketch.top(5)
        change()
        assert sketch.top(5)[0].item != before[0].item
        assert all(row.estimate == sketch.query(row.item).estimate for row in sketch.top(5))
    sketch.reset()
    assert names(sketch.top(5)) == []


def test_asking_for_more_than_the_spec_promises_gets_a_warning():
    sketch = counted(CROWD | {"big": 5000})
    assert sketch.top().warning is sketch.top(phi=0.1).warning is None
    assert "phi = 0.03" in sketch.top(phi=0.01).warning
    assert (names(sketch.top(5)), sketch.top(5).complete) == (["big"], False)
    assert "stands out" in sketch.top(5).warning


def test_a_heavy_key_that_could_not_be_read_is_not_passed_over_in_silence():
    keys = {f"key-{n}": 100 for n in range(20)}
    tops = [counted(keys, phi=0.04, width=2, depth=3, seed=seed).top() for seed in range(5)]
    assert all(len(top) < 20 and not top.complete and top.warning for top in tops)


def test_a_tiny_shape_promises_nothing():
    sketch = counted(["a"], width=2, depth=1, count_width=2)
    assert sketchcore.plan(sketch.spec).confidence is None
    for answer in (sketch.top(), sketch.query("a")):
        assert answer.confidence is None and "too small" in answer.warning


SMALL = {"phi": 0.25, "max_key_bytes": 4, "width": 3, "depth": 2, "count_width": 5, "seed": 7}


def counters_by_the_format_page(counts):
    words = seed_stream(7, 0, 12).tolist()
    cells = np.zeros(2 * 3 * 64 + 2 * 5, np.int64)
    for key, weight in counts.items():
        mark = sketchcore.fingerprint(key, 7)
        record = struct.pack("<I", 1 + 2 * len(key) + 4096 * (mark >> 44)) + key
        for row in range(4):
            a, b, c = words[3 * row : 3 * row + 3]
            spread = ((a + (mark >> 32)) * (b + mark % 2**32) + c) % 2**64 >> 32
            if row < 2:
                for bit in range(8 * len(record)):
                    at = (3 * row + (spread * 3 >> 32)) * 64 + bit
                    cells[at] += weight * (record[bit // 8] >> bit % 8 & 1)
            else:
                cells[384 + 5 * (row - 2) + (spread * 5 >> 32)] += weight
    return cells


def encoded(total, cells):
    out = Writer()
    out.count(total)
    out.counters(cells)
    return seal(unseal(HeavyHitters(**SMALL).to_bytes())._replace(payload=out.payload()))


def test_the_format_page_gives_the_same_bytes(kernel):
    counts = {b"": 1, b"ab": -7, b"\xff\0yz": 2**40}
    expected = encoded(sum(counts.values()), counters_by_the_format_page(counts))
    assert counted(counts, **SMALL).to_bytes() == expected


@pytest.mark.parametrize(
    ("places", "problem"),
    [([0], "total"), ([390], "total"), ([40], "disagree"), ([4, 196], "longer")],
)
def test_impossible_counters_are_refused(places, problem):
    cells = counters_by_the_format_page({b"ab": 3})
    cells[places] += 1
    with pytest.raises(sketchcore.FormatError, match=problem):
        sketchcore.from_bytes(encoded(3, cells))


def test_the_kernel_keeps_apart_keys_that_share_a_fingerprint(native):
    rows, spans = seed_stream(1, 0, 3).reshape(1, 3), np.array([[0, 1], [1, 2]], np.uint32)
    tables = np.zeros((2, 40), np.int64)
    for module, cells in zip((native, twin), tables, strict=True):
        module.bits_add(cells, 1, rows, b"\1\2", spans, np.zeros(2, np.uint64), None)
    assert tables[0].tolist() == tables[1].tolist()
    assert tables[0, 32:35].tolist() == [1, 1, 0]


def test_the_kernel_checks_its_sizes(native):
    good = [np.zeros(40, np.int64), 1, np.ones(3, np.uint64), b"ab"]
    good += [np.array([0, 1], np.uint32), np.ones(1, np.uint64), None]
    native.bits_add(*good)
    spans = [(4, np.array(span, np.uint32)) for span in ([0, 2], [2, 3], [1, 0])]
    sizes = [(0, np.zeros(39, np.int64)), (1, -1), (1, 2), (2, b""), (5, b""), (6, bytes(16))]
    for position, bad in spans + sizes:
        with pytest.raises(ValueError):
            native.bits_add(*good[:position], bad, *good[position + 1 :])

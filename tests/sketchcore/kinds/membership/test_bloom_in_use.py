"""Which keys were new, how many a filter holds, and filters that grow."""

import numpy as np
import pytest

import sketchcore
from benchmarks.release import LATEST
from sketchcore import Bloom, InputError, TooLargeError, UnsupportedError, kernels
from tests.support.release import release

WINDOW = {"window": {"bucket_seconds": 60, "buckets": 5}}
LABELS = {"labels": ["app"]}
GROW = pytest.mark.parametrize("grow", [False, True])
KEYS = np.random.default_rng(1).integers(0, 400, 600).tolist()
NOW = 1_800_000_000


def bloom(**fields):
    sketch = sketchcore.create({"kind": "bloom", "capacity": 50} | fields)
    sketch.clock = lambda: NOW
    return sketch


@GROW
@pytest.mark.parametrize("window", [{}, WINDOW])
def test_a_batch_is_answered_as_its_keys_would_be_one_by_one(grow, window):
    fields = {"grow": grow, "error_rate": 0.3, "capacity": 50 if grow else 250}
    whole, single, plain = (bloom(**fields, **window) for _ in range(3))
    expected = []
    for key in KEYS:
        expected.append(key not in single)
        assert bool(single.insert_new(key)) == expected[-1]
    found = [whole.insert_new(KEYS[at : at + 20]) for at in range(0, 200, 20)]
    found.append(whole.insert_new(KEYS[200:]))
    assert [new for part in found for new in part] == expected
    assert 50 < sum(expected) < len(set(KEYS))  # so some were false positives
    assert found[-1].false_positive_rate == pytest.approx(whole.contains(0).false_positive_rate)
    plain.insert(KEYS)
    assert whole == single == plain


@pytest.mark.parametrize("keeps", [False, True])
@pytest.mark.parametrize("room", [-3, 0, 4, 150, 2**62])
def test_the_kernels_agree_on_what_is_new(native, room, keeps):
    keys, salts, outcomes = np.array(KEYS, np.uint64), np.array([5, 999, 77777], np.uint64), []
    for kernel in (native, kernels.twin):
        words, out = np.zeros(8, np.uint64), np.zeros(len(keys), np.bool_)
        kernel.bloom_add(words, 500, salts, keys[:9])
        done, fresh = kernel.bloom_add_new(words, 500, salts, keys, out, room, keeps)
        outcomes.append((done, fresh, out[:done].tolist(), words.tolist()))
    assert outcomes[0] == outcomes[1]


@GROW
def test_a_key_is_new_again_once_the_window_has_forgotten_it(grow):
    seen = bloom(grow=grow, **WINDOW)
    assert all(seen.insert_new(["a", "b"], at=NOW - 200))
    assert list(seen.insert_new(["a", "c"])) == [False, True]
    seen.clock = lambda: NOW + 120
    assert "b" not in seen
    assert list(seen.insert_new(["a", "b"])) == [False, True]
    assert [point.answer.estimate for point in seen.series()] == [0, 0, 2, 0, 2]


@GROW
@pytest.mark.parametrize("window", [{}, WINDOW])
def test_a_row_is_new_in_its_own_group(grow, window):
    seen = bloom(grow=grow, capacity=1000, **LABELS, **window)
    seen.insert(range(900), labels={"app": "large"})
    seen.insert([1], labels={"app": "small"}, **({"at": NOW - 100} if window else {}))
    apps = ["large", "small", "other", "other", "small", "large"]
    found = seen.insert_new([1, 1, 1, 1, 2, -1], labels={"app": apps})
    assert list(found) == [False, False, True, False, True, True]
    assert 0 < found.false_positive_rate < 0.01
    assert (2 in seen.where(app="small"), 2 in seen.where(app="other")) == (True, False)
    assert [each.labels["app"] for each in seen.by().distinct()] == ["large", "small", "other"]


def test_many_groups_are_ranked_by_the_keys_that_they_hold():
    seen = bloom(capacity=1000, **LABELS)
    seen.insert(range(1500), labels={"app": range(1500)})
    for app, count in (("listed", 20), ("filter", 500)):
        seen.insert(range(count), labels={"app": app})
    assert [each.labels["app"] for each in seen.by(limit=3).distinct()] == ["filter", "listed", "0"]


@GROW
@pytest.mark.parametrize("window", [{}, WINDOW])
def test_a_group_that_may_have_overflowed_is_not_told_which_keys_are_new(grow, window):
    seen = bloom(grow=grow, max_groups=1, **LABELS, **window)
    assert all(seen.insert_new(["a", "b"], labels={"app": ["x", "y"]}))
    before = seen.to_bytes()
    for apps in (["z", "z"], ["x", "y"]):
        with pytest.raises(TooLargeError, match="max_groups"):
            seen.insert_new(["c", "b"], labels={"app": apps})
    assert seen.to_bytes() == before
    assert seen.insert_new("b", labels={"app": "x"}) == sketchcore.Novelty(np.array([True]), 0)


@pytest.mark.parametrize("more", [{}, WINDOW, LABELS, WINDOW | LABELS])
def test_a_full_filter_refuses_to_say_which_keys_are_new(more):
    seen, dropped = bloom(capacity=5000, **more), 0
    labels = {"labels": {"app": "a"}} if "labels" in more else {}
    with pytest.raises(TooLargeError, match='"grow": true'):
        for start in range(0, 15_000, 100):
            before = seen.to_bytes()
            dropped += 100 - sum(seen.insert_new(range(start, start + 100), **labels))
    assert 5000 < start < 6500 and dropped < 0.01 * start
    assert seen.to_bytes() == before
    seen.insert("a plain insert is still taken", **labels)


def test_one_request_that_would_overfill_the_default_filter_is_refused_whole():
    seen = Bloom()
    with pytest.raises(TooLargeError, match="grow"):
        seen.insert_new(np.arange(300_000))
    assert seen == Bloom()
    assert seen.insert_new(np.arange(100_000)).new.mean() > 0.99


def test_a_merge_past_twice_the_rate_refuses_to_say_which_keys_are_new():
    merged = bloom(grow=True)
    for start in range(0, 6000, 200):
        part = bloom(grow=True)
        part.insert(range(start, start + 200))
        merged.merge(part)
    before = merged.to_bytes()
    with pytest.raises(TooLargeError, match="error_rate"):
        merged.insert_new("a")
    assert merged.to_bytes() == before


@pytest.mark.parametrize("buckets", [60, 200])
@pytest.mark.parametrize("labels", [None, {"app": "a"}])
def test_a_growing_filter_keeps_its_rate_in_a_window(buckets, labels):
    window = {"bucket_seconds": 60, "buckets": buckets}
    seen = bloom(grow=True, window=window, **(LABELS if labels else {}))
    more = {"labels": labels} if labels else {}
    for age in range(buckets):
        seen.insert(np.arange(500) + 500 * age, at=NOW - 60 * age, **more)
    promised = sketchcore.plan(seen.spec).epsilon
    asked = seen.where(labels) if labels else seen
    others = asked.contains(-1 - np.arange(5000))
    assert max(others.present.mean(), others.false_positive_rate) <= promised <= 0.01
    assert asked.contains(np.arange(0, 500 * buckets, 50)).present.all()
    assert seen.insert_new(-1 - np.arange(5000), **more).new.mean() >= 0.99
    if labels:
        assert seen.by().contains(-1)[0].answer.false_positive_rate <= promised
    exported = sketchcore.from_bytes(seen.over().to_bytes())
    assert exported.contains(np.arange(0, 500 * buckets, 50)).present.all()


def test_every_way_to_make_a_growing_window_gives_one_spec():
    spec, timing = bloom(grow=True, **WINDOW, **LABELS).spec, WINDOW["window"]
    like = Bloom(capacity=50, grow=True)
    made = [
        sketchcore.Windowed(sketchcore.Grouped(like, ["app"]), **timing),
        sketchcore.Grouped(sketchcore.Windowed(like, **timing), ["app"]),
        sketchcore.create(spec),
    ]
    assert [each.spec for each in made] == [spec] * 3
    assert spec["hashes"] == made[0].where().sketch().spec["hashes"] == like.hashes + 3


@pytest.mark.long
def test_a_growing_window_of_the_release_opens_unchanged_and_drops_no_keys():
    script = (
        "import sys, sketchcore as s\n"
        "w = s.Windowed(s.Bloom(capacity=50, grow=True), bucket_seconds=60, buckets=60)\n"
        f"w.clock = lambda: {NOW}\n"
        f"[w.insert(range(200 * n, 200 * n + 200), at={NOW} - 60 * n) for n in range(60)]\n"
        "sys.stdout.buffer.write(w.to_bytes())"
    )
    seen = sketchcore.from_bytes(stored := release(LATEST).python("-c", script))
    seen.clock = lambda: NOW
    assert seen.to_bytes() == stored and sketchcore.create(seen.spec).spec == seen.spec
    assert all(seen.contains(range(12_000)))
    with pytest.raises(TooLargeError, match="too full"):
        seen.insert_new("a")


@pytest.mark.parametrize("more", [{}, WINDOW, LABELS, WINDOW | LABELS])
def test_merged_increments_fill_a_growing_filter_as_inserts_do(more):
    seen = bloom(grow=True, **more)
    labels = {"labels": {"app": "a"}} if "labels" in more else {}
    at = {"at": NOW} if "window" in more else {}
    for start in range(0, 50_000, 500):
        increment = sketchcore.factory.create_increment(seen.spec)
        increment.clock = seen.clock
        increment.insert(np.arange(start, start + 600), **labels, **at)
        assert increment.spec == seen.spec and start in increment
        seen.merge(sketchcore.from_bytes(increment.to_bytes()))
    held = seen.distinct()
    assert seen.contains(np.arange(50_100)).present.all() and held.lower <= 50_100 <= held.upper
    assert seen.contains(-1 - np.arange(20_000)).present.mean() < 0.01


def test_an_increment_is_a_whole_filter_even_when_its_list_is_full(monkeypatch):
    monkeypatch.setattr("sketchcore.kinds.membership.bloom.MOST_LISTED", 100)
    increment, other = sketchcore.factory.create_increment(bloom(grow=True).spec), bloom(grow=True)
    assert list(increment.insert_new([0, 1, 0])) == [True, True, False]
    increment.insert(range(300))
    other.insert(range(300, 400))
    increment.merge(other)
    copy = sketchcore.from_bytes(increment.to_bytes())
    assert (copy, copy.nbytes) == (increment, increment.nbytes)
    other.merge(copy)
    assert all(copy.contains(range(400))) and all(other.contains(range(400)))


def test_misuse_is_refused_and_changes_nothing():
    seen = bloom()
    with pytest.raises(InputError, match="no weights"):
        seen.insert_new({"a": 0})
    with pytest.raises(InputError, match="one key"):
        ["a", "b"] in seen  # noqa: B015
    with pytest.raises(UnsupportedError, match="contains"):
        sketchcore.CountMin().insert_new("a")
    with pytest.raises(sketchcore.SpecError, match="at least 3"):
        Bloom(bits=100, hashes=2, grow=True)
    assert seen == bloom(grow=False)


@pytest.mark.parametrize(("bits", "hashes"), [(64, 1), (1000, 3), (20_000, 7)])
@pytest.mark.parametrize("load", [0.02, 0.7, 3, 7])
def test_the_bounds_on_the_keys_held_cover(bits, hashes, load):
    count = max(int(load * bits / hashes), 1)
    keys, answers = sketchcore.core.keys.Batch.of(np.arange(count)), []
    for seed in range(100):
        seen = Bloom(bits=bits, hashes=hashes, seed=seed)
        seen.insert(keys)
        answers.append(seen.distinct())
    assert sum(each.lower <= count <= each.upper for each in answers) >= 97
    if bits == 20_000 and load < 1:
        assert all(each.upper - each.lower < 0.06 * count for each in answers)


def test_a_saturated_filter_gives_only_a_lower_bound():
    seen = bloom()
    seen.insert(range(10_000))
    held = seen.distinct()
    assert seen.spec["capacity"] < held.lower <= 10_000 < held.upper
    assert (held.confidence, "every bit" in held.warning) == (None, True)


@pytest.mark.parametrize("rate", [0.5, 0.01, 0.0001])
def test_growth_keeps_the_error_rate_at_a_thousand_times_the_capacity(rate):
    seen, keys = bloom(grow=True, error_rate=rate), np.arange(50_000)
    seen.insert(keys)
    others, held = seen.contains(-1 - keys), seen.distinct()
    expected = others.false_positive_rate * len(keys)
    assert seen.contains(keys).present.all()
    assert others.false_positive_rate <= sketchcore.plan(seen.spec).epsilon <= rate
    assert abs(others.present.sum() - expected) < 5 * expected**0.5 + 1
    assert held.lower <= len(keys) <= held.upper


@pytest.mark.parametrize("parts", [4, 60, 80])
def test_merged_growing_filters_report_their_true_rate_and_count_a_key_once(parts):
    filters = [bloom(grow=True) for _ in range(parts)]
    for number, each in enumerate(filters):
        each.insert(range(100 * number, 100 * number + 200))
    merged, count = sketchcore.merge_all(filters), 100 * parts + 100
    others, held = merged.contains(range(-20_000, 0)), merged.distinct()
    assert all(merged.contains(range(count)))
    assert others.present.mean() == pytest.approx(others.false_positive_rate, rel=0.25)
    if parts <= 64:  # more than that overfill their layers
        assert others.false_positive_rate < 0.01 * parts
    assert held.lower <= count <= held.upper
    before = merged.to_bytes()
    merged.merge(filters[1])
    assert merged.to_bytes() == before == sketchcore.from_bytes(before).to_bytes()


def test_growth_past_the_size_limit_is_refused_whole(monkeypatch):
    monkeypatch.setattr("sketchcore.kinds.membership.bloom.MAX_SKETCH_BYTES", 2**16 + 5000)
    monkeypatch.setattr("sketchcore.groups.grouped.SIZE_LIMIT", 20_000)
    seen = bloom(grow=True)
    seen.insert(range(500))
    before = seen.to_bytes()
    with pytest.raises(TooLargeError, match="nothing was changed"):
        seen.insert(range(10_000))
    assert seen.to_bytes() == before
    monkeypatch.setattr("sketchcore.kinds.membership.bloom.MAX_SKETCH_BYTES", 2**32)
    grouped = bloom(grow=True, **LABELS)
    grouped.insert(range(1000), labels={"app": "a"})
    before, size = grouped.to_bytes(), grouped.size
    with pytest.raises(TooLargeError, match="nothing was changed"):
        grouped.insert(range(20_000), labels={"app": "a"})
    assert grouped.to_bytes() == before
    assert sketchcore.from_bytes(before).size == size > seen.full_bytes


@pytest.mark.parametrize(("capacity", "rate"), [(1, 0.01), (5, 0.01), (10, 0.001), (20, 1e-6)])
def test_a_small_filter_takes_its_capacity_and_then_refuses(capacity, rate):
    for trial in range(200):
        seen = Bloom(capacity=capacity, error_rate=rate)
        seen.insert_new([f"{trial}-{number}" for number in range(capacity)])
    with pytest.raises(TooLargeError, match="grow"):
        seen.insert_new(range(20 * capacity))

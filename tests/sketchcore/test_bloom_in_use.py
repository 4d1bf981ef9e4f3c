"""Which keys were new, how many a filter holds, and filters that grow."""

import numpy as np
import pytest

import sketchcore
from sketchcore import Bloom, InputError, TooLargeError, UnsupportedError, kernels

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
    keys, answers = sketchcore.keys.Batch.of(np.arange(count)), []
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
    monkeypatch.setattr("sketchcore.membership.growing.MAX_SKETCH_BYTES", 2**16 + 5000)
    monkeypatch.setattr("sketchcore.groups.grouped.SIZE_LIMIT", 20_000)
    seen = bloom(grow=True)
    seen.insert(range(500))
    before = seen.to_bytes()
    with pytest.raises(TooLargeError, match="nothing was changed"):
        seen.insert(range(10_000))
    assert seen.to_bytes() == before
    monkeypatch.setattr("sketchcore.membership.growing.MAX_SKETCH_BYTES", 2**32)
    grouped = bloom(grow=True, **LABELS)
    grouped.insert(range(1000), labels={"app": "a"})
    before, size = grouped.to_bytes(), grouped.size
    with pytest.raises(TooLargeError, match="nothing was changed"):
        grouped.insert(range(20_000), labels={"app": "a"})
    assert grouped.to_bytes() == before
    assert sketchcore.from_bytes(before).size == size > seen.full_bytes

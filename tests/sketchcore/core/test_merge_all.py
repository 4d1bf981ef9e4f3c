import weakref

import pytest

import sketchcore
from sketchcore import HyperLogLog, IncompatibleError, InputError, Windowed, merge_all
from tests.support.kinds import SHAPES, fit, stream


@pytest.mark.parametrize("label", SHAPES)
def test_it_equals_merging_one_by_one_and_changes_no_part(label):
    parts = []
    for seed, length in enumerate([2, 0, 5, 600, 1]):
        part = sketchcore.create(SHAPES[label])
        part.insert(stream(seed, length, part)[0][:length])
        part.insert(fit(part, "first"))
        part.insert(fit(part, f"waiting {seed}"))
        parts.append(part)
    parts.append(parts[0])
    merged = merge_all(iter(parts))
    expected = parts[0].copy()
    for part in parts[1:]:
        expected.merge(part)
    assert merged == expected
    before = [part.to_bytes() for part in parts]
    merge_all(parts).insert(fit(merged, ["more"]))
    merge_all(parts[:1]).insert(fit(merged, ["more"]))
    assert [part.to_bytes() for part in parts] == before


def test_it_lets_go_of_each_part():
    seen = []

    def parts():
        for n in range(1000):
            assert sum(each() is not None for each in seen[:1] + seen[-3:]) <= 2
            part = HyperLogLog()
            part.insert(range(5 * n, 5 * n + 5))
            seen.append(weakref.ref(part))
            yield part
        assert seen[0]() is None

    whole = HyperLogLog()
    whole.insert(range(5000))
    assert merge_all(parts()) == whole


@pytest.mark.parametrize(
    ("odd", "field"),
    [
        (HyperLogLog(seed=1), "seed"),
        (HyperLogLog(precision=12), "precision"),
        (sketchcore.KMV(), "kind"),
        (Windowed(HyperLogLog(), bucket_seconds=1, buckets=2), "window"),
    ],
)
def test_another_spec_is_refused_before_the_next_is_read(odd, field):
    parts = iter([HyperLogLog(), odd, "unread"])
    with pytest.raises(IncompatibleError, match=field):
        merge_all(parts)
    assert list(parts) == ["unread"]


@pytest.mark.parametrize("parts", [[], [None], [{}], [HyperLogLog(), b""]])
def test_it_needs_sketches(parts):
    with pytest.raises(InputError, match="sketch"):
        merge_all(parts)


def test_a_window_from_a_clock_that_is_ahead_is_refused():
    ours, ahead = (Windowed(HyperLogLog(), bucket_seconds=10, buckets=6) for _ in range(2))
    ours.clock, ahead.clock = lambda: 1000.0, lambda: 9000.0
    ours.insert(["a"])
    ahead.insert(["b"])
    with pytest.raises(InputError, match="future"):
        merge_all([ours, ahead])


@pytest.mark.parametrize("step", [0, 1, 5])
@pytest.mark.parametrize("count", [6, 7, 26, 27, 28, 29, 30, 129, 140, 8000])
def test_small_hyperloglogs_end_in_the_form_that_their_keys_have(count, step):
    whole, parts = HyperLogLog(precision=10), [HyperLogLog(precision=10) for _ in range(count)]
    for n, part in enumerate(parts):
        part.insert(range(step * n, step * n + 5))
    whole.insert(range(step * (count - 1) + 5))
    assert merge_all(parts).to_bytes() == whole.to_bytes()

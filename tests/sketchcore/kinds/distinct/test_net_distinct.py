import numpy as np
import pytest

import sketchcore
from sketchcore import NetDistinct
from sketchcore.core.format import Writer
from sketchcore.kernels.layout import LEVELS, PRIME
from sketchcore.kinds.distinct.net_distinct import key_bounds, likeliest_keys
from tests.support.forging import with_payload

SHARES = 0.5 ** np.minimum(np.arange(1, LEVELS + 1), LEVELS - 1)


def holds(answer, truth):
    return answer.confidence and answer.lower <= truth <= answer.upper


def simulated(rows, keys, trials, risk=0.005):
    """The standard error and the coverage, if a perfect hash throws so many keys into the cells."""
    chance, errors, covered = np.random.default_rng(keys), [], 0
    for _ in range(trials):
        occupied = tuple(
            rows
            if count > 40 * rows
            else np.count_nonzero(np.bincount(chance.integers(rows, size=count)))
            for count in chance.multinomial(keys, SHARES).tolist()
        )
        errors.append(round(likeliest_keys(rows, occupied)) / keys - 1)
        lower, upper = key_bounds(rows, int(sum(occupied)), risk)
        covered += lower <= keys <= upper
    return float(np.sqrt(np.mean(np.square(errors)))), covered / trials


@pytest.mark.long
@pytest.mark.parametrize("keys", [1, 2, 7, 30, 300, 10**4, 10**6, 10**9])
def test_the_error_and_the_bounds_hold_from_one_key_to_a_billion(keys):
    error, coverage = simulated(1024, keys, 1500)
    assert error <= 0.022
    assert coverage >= 0.982  # three standard errors under 0.99


@pytest.mark.long
def test_what_remains_of_ten_million_keys_is_as_if_the_rest_never_came():
    sketch, fresh, keys = NetDistinct(), NetDistinct(), np.arange(10**7)
    sketch.insert(keys)
    assert holds(sketch.distinct(), 10**7)
    assert sketch.nbytes == 128 * 1024 > len(sketch.to_bytes())
    sketch.delete(keys[10**4 :])
    fresh.insert(keys[: 10**4])
    assert sketch == fresh
    assert holds(sketch.distinct(), 10**4)


@pytest.mark.parametrize("count", [40, 10_000])
def test_real_keys_have_the_stated_error_after_deletes(count):
    answers = []
    for seed in range(400):
        sketch = NetDistinct(seed=seed)
        sketch.insert(np.arange(count + 2000))
        sketch.delete(np.arange(2000))
        answers.append(sketch.distinct())
    assert np.sqrt(np.mean([(each.estimate / count - 1) ** 2 for each in answers])) <= 0.022
    assert sum(bool(holds(each, count)) for each in answers) >= 390


def test_it_is_small_while_it_holds_few_keys_and_again_after_deletes(kernel):
    few, sketch = NetDistinct(), NetDistinct()
    few.insert(range(10))
    sketch.insert(range(50_000))
    assert sketch.nbytes == sketchcore.plan(sketch.spec).bytes == 128 * 1024
    sketch.delete(range(10, 50_000))
    assert sketch == few and sketch.nbytes == few.nbytes <= 80
    assert len(sketch.to_bytes()) < 120


def test_a_key_counts_until_its_net_count_is_zero():
    sketch = NetDistinct()
    sketch.insert(["a", "a", "a"])
    sketch.delete(["a", "a"])
    assert sketch.distinct() == sketchcore.Estimate(1, 1, 1, 0.99)
    sketch.delete("b")
    assert (sketch.distinct().estimate, sketch.total().estimate) == (2, 0)
    sketch.insert({"a": -1, "b": 1})
    assert sketch == NetDistinct()


def test_a_count_that_the_prime_hides_is_warned_of_where_the_total_shows_it():
    sketch = NetDistinct()
    sketch.insert("a", PRIME)
    assert sketch.distinct().confidence is None and "multiple" in sketch.distinct().warning


def payload(gaps, residues):
    out = Writer()
    out.count(1)
    out.varint(len(gaps))
    out.counters(np.array(gaps, np.int64))
    out.raw(np.array(residues, "<u4").tobytes())
    return out.payload()


def test_a_full_table_promises_nothing():
    full = with_payload(NetDistinct(rows=16), payload([0] * 512, [1] * 512)).distinct()
    assert full.confidence is None and "more rows" in full.warning


@pytest.mark.parametrize(
    ("gaps", "residues"),
    [([512], [1]), ([500, 11], [1, 1]), ([3, -1], [1, 1]), ([0], [0]), ([0], [PRIME])],
)
def test_impossible_cells_are_refused(gaps, residues):
    with pytest.raises(sketchcore.FormatError):
        with_payload(NetDistinct(rows=16), payload(gaps, residues))


def test_an_accuracy_resolves_to_rows_that_keep_it():
    assert 0.0199 < sketchcore.plan({"kind": "net_distinct", "epsilon": 0.02}).epsilon <= 0.02
    for bad in ({"epsilon": 1e-9}, {"rows": 15}, {"rows": 64, "epsilon": 0.1}):
        with pytest.raises(sketchcore.SpecError, match="rows"):
            NetDistinct(**bad)


@pytest.mark.parametrize("count", [3, 3000])  # a list, and a sketch of its own
def test_a_group_whose_total_is_zero_keeps_its_keys(count):
    sketch = sketchcore.Grouped(NetDistinct(), ["site"])
    sketch.insert(range(count), labels={"site": "a"})
    sketch.delete(range(count, 2 * count), labels={"site": "a"})
    sketch = sketchcore.from_bytes(sketch.to_bytes())
    (group,) = sketch.by("site").distinct()
    assert holds(group.answer, 2 * count) and sketch.total().estimate == 0
    sketch.merge(sketch, -1)
    assert sketch.group_count == 0


def full_of_groups():
    sketch = sketchcore.Grouped(NetDistinct(), ["site"], max_groups=1)
    sketch.insert("k", labels={"site": "first"})
    return sketch


def test_bounds_hold_where_groups_cancel_in_the_overflow_group():
    sketch = full_of_groups()
    sketch.insert(range(50), labels={"site": "a"})
    sketch.delete(range(50), labels={"site": "b"})
    assert holds(sketch.where(site="a").distinct(), 50)


@pytest.mark.parametrize("sign", [1, -1])
def test_bounds_hold_where_the_overflow_group_cancels_a_groups_keys(sign):
    sketch = full_of_groups()
    sketch.insert(range(50), [sign] * 50, labels={"site": "a"})
    sketch.delete("k", labels={"site": "first"})
    sketch.delete(range(50), [sign] * 50, labels={"site": "a"})
    assert holds(sketch.where(site="a").distinct(), 0)


def test_bounds_hold_where_whole_sketches_with_no_total_overflow():
    sketch = full_of_groups()
    for site, sign in (("a", 1), ("b", -1)):
        other = sketchcore.create(sketch.spec)
        other.insert(range(6000), [sign, -sign] * 3000, labels={"site": site})
        sketch.merge(other)
    assert holds(sketch.where(site="a").distinct(), 6000)


def test_a_window_nets_its_buckets_and_its_series_is_of_distinct_keys():
    window = sketchcore.Windowed(NetDistinct(), bucket_seconds=10, buckets=2)
    window.clock = lambda: 15
    window.insert(["a", "a", "b"], at=5)
    window.delete("b", at=15)
    assert window.distinct().estimate == 1
    assert [point.answer.estimate for point in window.series()] == [2, 1]
    assert (window - window).distinct().estimate == 0

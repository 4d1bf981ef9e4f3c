import inspect

import numpy as np
import orjson
import pytest

from sketchcore import KMV, Estimate, FormatError, fingerprint
from tests.support.forging import entry_list, payload_of, with_payload


def kmv_of(keys, **spec):
    sketch = KMV(**spec)
    sketch.insert(keys)
    return sketch


def entries_of(keys):
    return sorted(fingerprint(key) >> 1 for key in keys)


def payload(theta, entries):
    return theta.to_bytes(8, "little") + entry_list(entries, theta)


@pytest.mark.parametrize("count", [0, 1, 50, 51, 1000])
def test_the_payload_is_the_k_least_entries_below_the_next(count, kernel):
    entries = [*entries_of(range(count)), 2**63]
    kept = min(count, 50)
    assert payload_of(kmv_of(range(count), k=50)) == payload(entries[kept], entries[:kept])


def test_up_to_k_keys_every_answer_is_exact():
    left, right = kmv_of(range(100), k=100), kmv_of(range(70, 150), k=100)
    assert left.distinct() == Estimate.exact(100)
    assert left.union(right) == Estimate.exact(150)
    assert left.intersection(right) == Estimate.exact(30)
    assert left.difference(right) == Estimate.exact(70)
    assert right.difference(left) == Estimate.exact(50)
    assert left.jaccard(right) == Estimate.exact(0.2)
    assert KMV().jaccard(KMV()) == Estimate.exact(1)
    left.insert("one more")
    assert left.distinct().confidence == 0.99


@pytest.mark.parametrize(("start", "end"), [(1000, 4000), (1990, 2050), (2000, 4000), (0, 2000)])
def test_set_measures_are_within_their_bounds(start, end):
    both = 2000 - start
    truths = {"union": end, "intersection": both, "difference": start, "jaccard": both / end}
    misses = dict.fromkeys(truths, 0)
    for seed in range(300):
        spec = {"k": 128, "confidence": 0.9, "seed": seed}
        left, right = kmv_of(np.arange(2000), **spec), kmv_of(np.arange(start, end), **spec)
        for measure, truth in truths.items():
            answer = left.compare(right, measure)
            misses[measure] += not answer.lower <= truth <= answer.upper
    # At exactly the stated confidence, over 55 misses in 300 has a chance of 4e-6.
    assert max(misses.values()) <= 55


def test_the_estimate_is_unbiased():
    estimates = [kmv_of(np.arange(500), k=8, seed=seed).distinct().estimate for seed in range(2000)]
    # Five standard errors: a false alarm has a chance of about 1e-6.
    assert abs(np.mean(estimates) - 500) < 5 * np.std(estimates) / 2000**0.5


def test_fewer_than_k_entries_below_a_theta_answer_merge_and_fill_up():
    theta = 2**60
    below = [entry for entry in entries_of(range(400)) if entry < theta]
    sketch = with_payload(KMV(k=100), payload(theta, below))
    assert sketch.distinct().estimate == 8 * len(below)
    assert sketch.distinct().lower < 400 < sketch.distinct().upper
    exact = kmv_of(range(100), k=100)
    exact.merge(sketch)
    assert exact == sketch
    sketch.insert(range(5000))
    assert sketch == kmv_of(range(5000), k=100)


@pytest.mark.parametrize(
    ("theta", "entries"), [(1, []), (1, [0]), (3, [0, 1, 2]), (2**63 - 1, [5])]
)
def test_extreme_thetas_give_finite_answers_that_json_can_hold(theta, entries):
    sketch = with_payload(KMV(), payload(theta, entries))
    for answer in (sketch.distinct(), sketch.jaccard(sketch), sketch.difference(KMV())):
        fields = orjson.loads(orjson.dumps(answer))
        assert 0 <= fields["lower"] <= fields["estimate"] <= fields["upper"]


@pytest.mark.parametrize(
    ("forged", "problem"),
    [
        (payload(0, []), "theta is not between"),
        (payload(2**63 + 1, []), "theta is not between"),
        (payload(100, [1, 2, 3, 4]), "too many entries"),
        (payload(2, [0, 1, 2]), "too many entries"),
        (payload(100, [7, 100]), "not below theta"),
        (payload(2**63, [2**63]), "one encoding"),
        (payload(4, [])[:8] + b"\x01\x01\x00", "cut short"),
        (payload(4, [])[:8] + b"\x01\x01\x84", "one encoding"),
        (payload(4, [])[:8] + b"\x01\x02\x04\x00", "one encoding"),
    ],
)
def test_impossible_states_are_refused(forged, problem, kernel):
    with pytest.raises(FormatError, match=problem):
        with_payload(KMV(k=3), forged)


@pytest.mark.parametrize("count", [20_000, 1_000_000])
def test_it_is_smaller_than_a_compressed_theta_sketch_of_the_same_entries(count):
    datasketches = pytest.importorskip("datasketches")
    keys = [str(key) for key in range(count)]
    theirs = datasketches.update_theta_sketch(12)
    for key in keys:
        theirs.update(key)
    theirs.trim()
    ours = kmv_of(keys, k=4096)
    assert payload_of(ours) == payload(theirs.theta64, sorted(theirs))
    assert len(ours.to_bytes()) < len(theirs.compact().serialize(compress=True))


def test_the_docstring_shows_the_bytes_of_its_example():
    page = inspect.getmodule(KMV).__doc__
    assert payload_of(kmv_of(["a", "42", ""], k=2)).hex(" ").upper() in page

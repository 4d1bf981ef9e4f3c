from statistics import median

import pytest

from sketchcore import BJKST, Estimate, FormatError, fingerprint
from sketchcore.core.hashing import seed_stream
from tests.support.forging import entry_list, mix, payload_of, with_payload

SALTS = seed_stream(9001, 11, 3).tolist()


def sample(entries, salt, level):
    return [entry for entry in entries if mix(entry ^ salt) % 2**level == 0]


def test_each_copy_keeps_the_hashes_at_the_least_level_that_fits(kernel):
    entries = [fingerprint(key) >> 1 for key in range(700)]
    levels = [next(z for z in range(64) if len(sample(entries, s, z)) <= 20) for s in SALTS]
    samples = [sample(entries, salt, level) for salt, level in zip(SALTS, levels, strict=True)]
    sketch = BJKST(capacity=20, copies=3)
    sketch.insert(range(700))
    kept = sorted(set().union(*samples))
    assert payload_of(sketch) == bytes(2 * level for level in levels) + entry_list(kept)
    estimates = [len(held) << level for held, level in zip(samples, levels, strict=True)]
    assert sketch.distinct().estimate == median(estimates)


def test_it_is_exact_up_to_its_capacity_and_knows_when_it_is_past_it():
    sketch = BJKST(capacity=200, copies=3)
    sketch.insert(range(200))
    assert sketch.distinct() == Estimate.exact(200)
    sketch.insert(200)
    assert (sketch.distinct().lower, sketch.distinct().confidence) == (201, 0.99)


def test_the_highest_level_gives_a_finite_answer(kernel):
    sketch = with_payload(BJKST(capacity=100), b"\x80\x01" + entry_list([]))
    sketch.insert(range(100))
    assert 101 == sketch.distinct().lower < sketch.distinct().upper < 1e30


@pytest.mark.parametrize(
    ("forged", "problem"),
    [
        (b"\x02\x82\x01" + entry_list([]), "between 0 and 64"),
        (b"\x02\x01" + entry_list([]), "between 0 and 64"),
        (b"\x02\x00\x00" + entry_list([]), "only some"),
        (b"\x00\x01" + entry_list([1, 2, 3]), "more than its capacity"),
        (b"\x00\x01" + entry_list([1, 2, 3, 4, 5]), "too many entries"),
        (b"\x50\x50" + entry_list([1]), "no copy samples"),
    ],
)
def test_impossible_states_are_refused(forged, problem, kernel):
    with pytest.raises(FormatError, match=problem):
        with_payload(BJKST(capacity=2, copies=2), forged)

import copy
import math
import pickle
import random
import threading
from itertools import permutations

import numpy as np
import pytest

import sketchcore
from sketchcore import (
    CountMin,
    CountOverflowError,
    Estimate,
    IncompatibleError,
    InputError,
    SpecError,
)
from tests.support import independent_format as independent

pytestmark = pytest.mark.usefixtures("kernel")

MAX = 2**63 - 1


def counted(items=(), weights=None, **fields):
    sketch = CountMin(**fields)
    sketch.insert(items, weights)
    return sketch


def run_together(*jobs):
    # Daemon threads, so that a deadlock fails the test and does not hang the run.
    threads = [threading.Thread(target=job, daemon=True) for job in jobs]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(60)
        assert not thread.is_alive()


@pytest.mark.parametrize(
    ("fields", "width", "depth"),
    [({}, 2719, 5), ({"epsilon": 0.01, "delta": 0.001}, 272, 7), ({"width": 10}, 10, 5)],
)
def test_accuracy_resolves_to_dimensions(fields, width, depth):
    sketch = CountMin(**fields)
    assert sketch.spec == {"kind": "count_min", "width": width, "depth": depth, "seed": 9001}
    assert sketch.nbytes == 8 * width * depth
    assert sketchcore.create(sketch.spec) == sketch


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"epsilon": 0}, "epsilon:"),
        ({"epsilon": math.nan}, "epsilon:"),
        ({"delta": 1}, "delta:"),
        ({"width": 0}, "width:"),
        ({"width": "5"}, "width:"),
        ({"depth": True}, "depth:"),
        ({"depth": 256}, "depth:"),
        ({"seed": 2**32}, "seed:"),
        ({"widht": 5}, "widht: unknown field"),
        ({"epsilon": 0.1, "width": 5}, "not both"),
        ({"kind": "count_max"}, "choose one of count_min"),
    ],
)
def test_a_bad_spec_names_its_fault(fields, cause):
    with pytest.raises(SpecError, match=cause):
        sketchcore.create({"kind": "count_min"} | fields)


def test_bounds_hold_on_a_skewed_stream_with_deletes():
    """Each key misses with chance under e^-8, so by Markov a false alarm has chance under 4%.

    That is the worst case over all streams. With this one a miss needs eight heavy collisions.
    """
    keys = np.arange(1, 20_001)
    inserted = np.random.default_rng(1).multinomial(1_000_000, 1 / keys / (1 / keys).sum())
    sketch = counted(keys, inserted, width=272, depth=8)
    sketch.delete(keys, inserted // 3)
    truth = inserted - inserted // 3
    answers = sketch.query(keys)
    assert sketch.total() == Estimate.exact(truth.sum())
    assert (truth <= answers.estimate).all()
    assert (answers.estimate == answers.upper).all()
    assert (answers.lower > truth).mean() <= 0.01
    slack = int(math.e * truth.sum() / 272)
    assert (answers.lower == np.maximum(answers.estimate - slack, 0)).all()
    assert answers.lower.max() > 0
    assert answers.confidence == pytest.approx(1 - math.exp(-8))


@pytest.mark.parametrize("size", [1, 2, 3])
def test_bounds_stay_ordered_in_a_tiny_saturated_table(size):
    truth = {"a": MAX - 5, "b": 5, "c": 0}
    answers = counted(truth, width=size, depth=size).query(list(truth))
    for answer, count in zip(answers, truth.values(), strict=True):
        assert 0 <= answer.lower <= answer.estimate <= answer.upper <= MAX
        assert count <= answer.upper


def test_a_batch_answers_as_its_keys_do_alone():
    sketch = counted(list("abracadabra"), width=2, depth=2)
    alone = [sketch.query(key) for key in "abz"]
    answers = sketch.query(list("abz"))
    assert list(answers) == [answers[0], answers[1], answers[-1]] == alone
    assert answers[1:] == sketch.query(list("bz")) != answers
    assert type(alone[0].estimate) is int


@pytest.mark.parametrize(("first", "second"), [(2**32 - 1, 1000), (2**53, 1), (MAX - 1, 1)])
def test_large_counts_are_exact_after_export_too(first, second):
    sketch = counted("a", first)
    sketch.insert("a", second)
    for holder in (sketch, sketchcore.from_bytes(sketch.to_bytes())):
        assert holder.query("a").estimate == holder.total().estimate == first + second


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("restored", [False, True])
@pytest.mark.parametrize(
    ("start", "change", "cause"),
    [
        ({"a": MAX}, {"b": 1}, "total"),
        ({"a": MAX, "b": -MAX}, {"a": 1}, "counter"),
        ({"a": MAX, "b": -MAX}, {"a": MAX, "b": -MAX}, "counter"),
    ],
)
def test_an_overflow_is_refused_and_changes_nothing(start, change, cause, sign, restored):
    sketch = counted({key: sign * weight for key, weight in start.items()})
    before = sketch.to_bytes()
    if restored:
        sketch = CountMin.from_bytes(before)
    with pytest.raises(CountOverflowError, match=cause):
        (sketch.insert if sign > 0 else sketch.delete)(change)
    with pytest.raises(CountOverflowError, match=cause):
        sketch.merge(counted(change), sign)
    assert sketch.to_bytes() == before


def test_a_change_that_wraps_all_the_way_round_is_refused():
    sketch = CountMin()
    with pytest.raises(CountOverflowError):
        sketch.insert(["a", "b"] * 4, [2**62, -(2**62)] * 4)
    with pytest.raises(CountOverflowError):
        sketch.merge(counted({"a": 2**32, "b": -(2**32)}), 2**32)
    assert sketch == CountMin()


def test_a_batch_is_judged_by_its_net_result():
    sketch = counted("a", MAX)
    sketch.insert(["a"] * 3, [MAX, -MAX, -1])
    assert sketch == counted("a", MAX - 1)


def test_changes_near_the_limit_match_unbounded_arithmetic():
    rng = random.Random(1)
    sketch, model = CountMin(width=3, depth=2), independent.CountMin(3, 2, 9001)
    refusals = 0
    for _ in range(400):
        keys = rng.choices("abcde", k=rng.randint(1, 2))
        weights = [rng.choice([1, -1]) * rng.choice([1, 2**61, 2**62 - 1]) for _ in keys]
        factor = rng.choice([1, 1, -1, 0, 3])
        wanted = copy.deepcopy(model)
        for key, weight in zip(keys, weights, strict=True):
            wanted.add(key, factor * weight)
        fits = max(map(abs, [wanted.total, *wanted.counters])) <= MAX
        try:
            if factor == 1:
                sketch.insert(keys, weights)
            else:
                sketch.merge(counted(keys, weights, width=3, depth=2), factor)
        except CountOverflowError:
            assert not fits
            refusals += 1
        else:
            assert fits
            model = wanted
        assert sketch.to_bytes() == model.write()
    assert 0 < refusals < 400


def test_confidence_is_void_exactly_while_a_counter_is_negative():
    sketch = counted("a", 10)
    sketch.delete(["b", "c"])
    for missing in "bc":
        for holder in (sketch, sketch.copy(), CountMin.from_bytes(sketch.to_bytes())):
            answer = holder.query("a")
            assert answer.confidence is None
            assert "negative" in answer.warning
        assert sketch.query(missing).estimate == -1
        sketch.insert(missing)
    assert sketch.query("a") == counted("a", 10).query("a")
    assert sketch.query("a").warning is None
    assert (sketch - counted("b")).query("a").confidence is None
    assert (sketch - counted("a")).query("a").confidence is not None


def test_parts_add_to_the_whole_in_any_order_and_after_a_restore():
    parts = [range(0, 300), range(200, 500), range(50, 60)]
    whole = counted([key for part in parts for key in part])
    for first, second, third in permutations(parts):
        restored = CountMin.from_bytes(counted(first).to_bytes())
        restored.insert(second)
        assert restored + counted(third) == whole
        assert whole - counted(third) == restored


def test_operators_leave_their_operands_alone():
    left, right = counted("a", 3), counted("a", 1)
    assert (left + right, left - right) == (counted("a", 4), counted("a", 2))
    assert (left, right) == (counted("a", 3), counted("a", 1))


@pytest.mark.parametrize("weight", [1, -1, 0, 5])
def test_a_sketch_merges_with_itself(weight):
    sketch = counted("a", 3)
    sketch.merge(sketch, weight)
    assert sketch == counted("a", 3 + 3 * weight)


@pytest.mark.parametrize("field", ["width", "depth", "seed"])
def test_a_merge_names_the_field_that_differs(field):
    sketch = counted("a")
    with pytest.raises(IncompatibleError, match=field) as refusal:
        sketch.merge(counted("b", **{field: 7}))
    assert refusal.value.field == field
    assert sketch == counted("a")


def test_only_a_sketch_merges_and_only_by_an_integer_weight():
    with pytest.raises(InputError, match="expected a sketch"):
        CountMin().merge(b"")
    with pytest.raises(InputError, match="float"):
        CountMin().merge(CountMin(), 0.5)
    with pytest.raises(TypeError):
        CountMin() + 1


def test_reset_forgets_the_counts_and_keeps_the_spec():
    sketch = counted("a", -MAX, seed=1)
    sketch.reset()
    assert sketch == CountMin(seed=1)
    assert sketch.query("a") == CountMin(seed=1).query("a")


@pytest.mark.parametrize(
    "duplicate",
    [CountMin.copy, copy.copy, copy.deepcopy, lambda sketch: pickle.loads(pickle.dumps(sketch))],
)
def test_a_duplicate_is_equal_and_shares_nothing(duplicate):
    original = counted("a", 3, seed=1)
    other = duplicate(original)
    assert other == original
    other.insert("a")
    assert (original, other) == (counted("a", 3, seed=1), counted("a", 4, seed=1))


def test_equality_takes_in_the_counts_and_the_spec():
    assert counted("a") != counted("b")
    assert CountMin() != CountMin(seed=1)
    assert CountMin() != CountMin().to_bytes()
    assert repr(CountMin()) == "CountMin(width=2719, depth=5, seed=9001)"
    with pytest.raises(TypeError, match="unhashable"):
        hash(CountMin())


def test_threads_lose_nothing_and_never_see_half_a_batch():
    lines = b"a\nb\n" * 10_000  # enough for the kernel to release the GIL
    sketch, totals = CountMin(width=8), []

    def write():
        for _ in range(20):
            sketch.insert_lines(lines)

    def read():
        for _ in range(50):
            totals.append(CountMin.from_bytes(sketch.to_bytes()).total().estimate)

    run_together(write, write, write, read)
    assert sketch == counted(["a", "b"], 600_000, width=8)
    assert [total % 20_000 for total in totals] == [0] * 50


def test_opposite_merges_do_not_deadlock():
    left, right, finished = counted("a"), counted("b"), []

    def merging(target, source):
        return lambda: finished.extend(target.merge(source, 0) for _ in range(1000))

    run_together(merging(left, right), merging(right, left))
    assert len(finished) == 2000

"""What holds for every kind, over the shapes in tests/support/shapes."""

import copy
import itertools
import math
import pickle
import random
import zlib

import numpy as np
import pytest

import sketchcore
from sketchcore import kernels
from sketchcore.core.base import MEASURES
from sketchcore.core.format import seal, unseal
from tests.support.kinds import SHAPES, every_answer, fit, stream, takes_numbers
from tests.support.paths import ROOT

GOLDEN = ROOT / "tests" / "golden" / "kinds"
MAX = 2**63 - 1
QUESTIONS = ("total", "top", "distinct", "f2", "recover", "sum", "mean")


def over(condition=lambda sketch: True):
    chosen = [label for label, spec in SHAPES.items() if condition(sketchcore.create(spec))]
    return pytest.mark.parametrize("empty", chosen, indirect=True)


def keeps_exact_total(sketch):
    return "total" in sketch.supports and sketch.kind != "morris"


@pytest.fixture
def empty(request):
    return sketchcore.create(SHAPES[request.param])


def filled(empty, *seeds):
    sketch = empty.copy()
    for seed in seeds:
        sketch.insert(*stream(seed, like=empty))
    return sketch


def assert_sensible(sketch, signed=False):
    for question, answer in every_answer(sketch):
        assert answer.lower <= answer.estimate <= answer.upper, (question, answer)
        assert all(map(math.isfinite, (answer.lower, answer.upper)))
        can_be_negative = signed or question in ("quantiles", "sum", "mean")
        can_be_negative |= sketch.linear and question in ("query", "top", "inner_product")
        assert answer.lower >= 0 or can_be_negative, (question, answer)
        if question != "top":
            assert answer.warning if answer.confidence is None else 0 < answer.confidence <= 1


def test_every_kind_has_its_default_shape_here():
    assert {kind: SHAPES.get(kind) for kind in sketchcore.KINDS} == {
        kind: {"kind": kind} for kind in sketchcore.KINDS
    }
    assert len({kind.code for kind in sketchcore.KINDS.values()}) == len(sketchcore.KINDS)


@over()
def test_the_resolved_spec_resolves_to_itself_and_plans_the_same(empty):
    assert sketchcore.create(empty.spec).spec == empty.spec
    plan = sketchcore.plan(empty.spec)
    assert (plan.spec, plan.supports) == (empty.spec, empty.supports)
    assert plan.promise and math.isfinite(plan.epsilon)


@over()
def test_an_empty_sketch_answers_zero(empty):
    assert_sensible(empty)
    assert all(a.estimate == 0 for q, a in every_answer(empty) if q != "jaccard")
    assert len(empty.to_bytes()) < 200


@over()
def test_bytes_pickles_and_copies_round_trip(empty):
    for sketch in (empty, filled(empty, 1)):
        data = sketch.to_bytes()
        for twin in (
            sketchcore.from_bytes(data),
            pickle.loads(pickle.dumps(sketch)),
            copy.copy(sketch),
        ):
            assert twin.to_bytes() == data
            assert list(every_answer(twin)) == list(every_answer(sketch))
            twin.insert(*stream(2, like=empty))
            assert sketch.to_bytes() == data


@over()
def test_a_restored_sketch_updates_and_merges_as_the_original_does(empty):
    original, other = filled(empty, 1), filled(sketchcore.create(empty.spec), 3)
    restored = sketchcore.from_bytes(original.to_bytes())
    list(every_answer(original))  # asking must change nothing
    for sketch, addend in ((original, other), (restored, sketchcore.from_bytes(other.to_bytes()))):
        sketch.insert(*stream(2, like=empty))
        sketch.merge(addend)
        sketch.insert(*stream(4, like=empty))
    assert restored == original
    assert_sensible(restored)


@over(lambda sketch: sketch.shape.merges_exactly())
def test_merging_in_any_order_gives_the_bytes_of_the_single_stream(empty):
    for order in itertools.permutations([1, 2, 3]):
        merged = empty.copy()
        for seed in order:
            merged.merge(filled(empty, seed))
        assert merged == filled(empty, 1, 2, 3)


@over(lambda sketch: "query" in sketch.supports and sketch.query("a").confidence == 1)
def test_deterministic_bounds_hold_after_merges(empty):
    merged, truth = empty.copy(), {}
    for seed in range(8):
        merged.merge(filled(empty, seed))
        for key, weight in zip(*stream(seed), strict=True):
            truth[key] = truth.get(key, 0) + weight
    for count, answer in zip(truth.values(), merged.query(list(truth)), strict=True):
        assert answer.confidence != 1 or answer.lower <= count <= answer.upper


@over()
def test_merging_with_itself_is_merging_with_a_copy(empty):
    first, second = filled(empty, 1), filled(empty, 1)
    first.merge(first)
    second.merge(second.copy())
    assert first == second


@over(lambda sketch: sketch.linear and sketch.shape.merges_exactly())
def test_delete_undoes_insert_and_weights_scale(empty):
    keys, weights = stream(2, like=empty)
    sketch = filled(empty, 1, 2)
    sketch.delete(keys, weights)
    assert sketch == filled(empty, 1) == filled(empty, 1, 2) - filled(empty, 2)
    sketch.merge(filled(empty, 2), -3)
    assert_sensible(sketch, signed=True)
    sketch.insert(keys, [3 * weight for weight in weights])
    assert sketch == filled(empty, 1)


@over(lambda sketch: not sketch.linear)
def test_other_kinds_refuse_deletes_and_name_a_kind_that_takes_them(empty):
    sketch = filled(empty, 1)
    for change in (
        lambda: sketch.delete(fit(empty, "a")),
        lambda: sketch.insert(fit(empty, ["a", "b"]), [1, -1]),
        lambda: sketch.merge(empty, -1),
    ):
        with pytest.raises(sketchcore.UnsupportedError, match="count_min"):
            change()
    assert sketch == filled(empty, 1)


@over()
def test_incompatible_merges_are_refused_by_field(empty):
    sketch = filled(empty, 1)
    others = [empty.spec | {"seed": 1}, *SHAPES.values()]
    for spec in others:
        other = sketchcore.create(spec)
        if other.spec != empty.spec:
            with pytest.raises(sketchcore.IncompatibleError) as refusal:
                sketch.merge(other)
            field = refusal.value.field
            assert other.spec.get(field) != empty.spec.get(field)
            assert field in str(refusal.value)
    assert sketch == filled(empty, 1)


@over()
def test_a_bad_last_item_or_a_zero_weight_leaves_the_bytes_alone(empty):
    sketch = filled(empty, 1)
    a, b = fit(empty, ["a", "b"])
    bad = math.nan if takes_numbers(empty) else 1.5
    for items, weights in (([a, bad], None), ([a, b], [1]), ([a, b], [1, 2**63])):
        with pytest.raises(sketchcore.InputError):
            sketch.insert(items, weights)
    sketch.insert(fit(empty, ["never seen"]), [0])
    sketch.insert([])
    assert sketch == filled(empty, 1)


@over(keeps_exact_total)
def test_large_counts_are_exact_and_overflow_is_refused_whole(empty):
    for weights in ([4_294_967_295, 1000], [2**53, 1]):
        sketch = empty.copy()
        for weight in weights:
            sketch.insert(fit(empty, "a"), weight)
        sketch = sketchcore.from_bytes(sketch.to_bytes())
        assert sketch.total().estimate == sum(weights)
        if "query" in sketch.supports:
            assert sketch.query("a").estimate == sum(weights)
    sketch, one = empty.copy(), empty.copy()
    sketch.insert(fit(empty, "a"), MAX)
    one.insert(fit(empty, "b"))
    before = sketch.to_bytes()
    for change in (
        lambda: sketch.insert(fit(empty, ["c", "b"]), [0, 1]),
        lambda: sketch.merge(one),
    ):
        with pytest.raises(sketchcore.CountOverflowError):
            change()
    assert sketch.to_bytes() == before


@over()
def test_answers_stay_finite_near_saturation(empty):
    # This also shows that time does not grow with a weight: counting to 2^62 would never end.
    empty.insert(fit(empty, ["a", "b", "key-1"]), [2**62, 2**61, 2**60])
    assert_sensible(sketchcore.from_bytes(empty.to_bytes()))


@over()
def test_a_key_is_the_same_by_every_way_in(empty):
    ways = [
        [42, 7],
        ["42", "7"],
        (b"42", b"7"),
        np.array([42, 7], np.int8),
        iter([np.uint64(42), 7]),
    ]
    sketches = [empty.copy() for _ in range(len(ways) + 1)]
    for sketch, items in zip(sketches, ways, strict=False):
        sketch.insert(items)
    sketches[-1].insert_lines(b"\xef\xbb\xbf42\r\n\n7")
    assert len({sketch.to_bytes() for sketch in sketches}) == 1


@over()
def test_native_equals_numpy(empty, native, monkeypatch):
    def outcome():
        sketch = filled(empty, 1, 2)
        sketch.insert(stream(3, 5000, empty)[0] + list(range(3000)))
        sketch.merge(filled(empty, 4))
        return sketch.to_bytes(), list(every_answer(sketch))

    monkeypatch.setattr(kernels, "active", kernels.twin)
    expected = outcome()
    monkeypatch.setattr(kernels, "active", native)
    best = native.instructions()
    try:
        for instructions in ("baseline", "avx2", "avx512"):
            if native.use_instructions(instructions):
                assert outcome() == expected
    finally:
        native.use_instructions(best)


@over()
def test_a_question_that_a_kind_cannot_answer_names_those_that_it_can(empty):
    asks = {question: getattr(empty, question) for question in QUESTIONS}
    asks |= {"query": lambda: empty.query("a"), "contains": lambda: empty.contains("a")}
    asks |= {"quantiles": lambda: empty.quantiles(0.5), "rank": lambda: empty.rank(1)}
    asks |= {measure: lambda m=measure: empty.compare(empty, m) for measure in MEASURES}
    for question in asks.keys() - set(empty.supports):
        with pytest.raises(sketchcore.UnsupportedError, match=empty.shape.questions()[0]):
            asks[question]()


@over()
def test_damaged_bytes_are_refused(empty):
    data = filled(empty, 1).to_bytes()
    chance = random.Random(0)
    for at in {*range(min(len(data), 64)), *(chance.randrange(len(data)) for _ in range(30))}:
        flipped = data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :]
        for damaged in (data[:at], flipped):
            with pytest.raises(sketchcore.FormatError):
                sketchcore.from_bytes(damaged)


@over()
def test_a_forged_payload_is_refused_or_is_a_sound_sketch(empty):
    envelope = unseal(filled(empty, 1).to_bytes())
    chance = random.Random(zlib.crc32(repr(empty.spec).encode()))
    for _ in range(25):
        payload = bytearray(envelope.payload)
        at = chance.randrange(min(len(payload), chance.choice([16, 2**32])))
        payload[at : at + chance.choice([0, 1, 1, 1])] = chance.randbytes(
            chance.choice([0, 1, 1, 1])
        )
        forged = seal(envelope._replace(payload=bytes(payload)))
        try:
            sketch = sketchcore.from_bytes(forged)
        except sketchcore.FormatError:
            continue
        assert sketch.to_bytes() == forged
        assert_sensible(sketch, signed=sketch.linear)


@pytest.mark.parametrize("label", SHAPES)
def test_golden_files_open_and_are_rebuilt_to_the_same_bytes(label):
    """`.empty` is the starting state, which for Morris holds its randomness."""
    start = sketchcore.from_bytes((GOLDEN / f"{label}.empty.skc").read_bytes())
    stored = (GOLDEN / f"{label}.skc").read_bytes()
    assert start.spec == sketchcore.create(SHAPES[label]).spec
    assert sketchcore.from_bytes(stored).to_bytes() == stored
    assert filled(start, 1, 2).to_bytes() == stored


@over(lambda sketch: sketch._headroom() > 0)
def test_keys_that_wait_or_go_in_by_pieces_give_the_bytes_of_one_batch(empty, monkeypatch):
    keys = [*fit(empty, [*stream(1)[0][:300], "text", "naïve", "x" * 300]), 2**70, 5]
    text = b"\xef\xbb\xbf" + b"\r\n".join(stream(2, like=empty)[0][:300])
    whole, pieces = empty.copy(), empty.copy()
    for _ in range(2):
        whole.insert(keys)
    whole.insert_lines(text)
    monkeypatch.setattr("sketchcore.core.intake._PENDING_KEYS", 64)
    monkeypatch.setattr("sketchcore.core.intake._PIECE_BYTES", 700)
    monkeypatch.setattr("sketchcore.core.keys.Batch.PIECE", 50)
    pieces.insert(keys)
    for key in keys:
        pieces.insert(key)
    assert pieces.insert_lines(text) == 300
    assert pieces == whole
    assert list(every_answer(pieces)) == list(every_answer(whole))


@over()
def test_every_call_sees_a_single_key_that_is_still_waiting(empty):
    def holding(keys):
        sketch = empty.copy()
        sketch.insert(keys)
        return sketch

    def merged(other):
        sketch = empty.copy()
        sketch.merge(other)
        return sketch

    key = 1.5 if takes_numbers(empty) else "key-1"
    for look in (lambda s: list(every_answer(s)), lambda s: s.to_bytes(), copy.copy, merged):
        assert look(holding(key)) == look(holding([key]))
    forgotten = holding(key)
    forgotten.reset()
    assert all(a.estimate == 0 for q, a in every_answer(forgotten) if q != "jaccard")


@over(keeps_exact_total)
def test_a_single_key_that_would_overflow_is_refused_at_its_own_call(empty):
    key = 1.5 if takes_numbers(empty) else "a"
    empty.insert(key, MAX - 2)
    empty.insert(key)
    empty.insert(key)
    with pytest.raises(sketchcore.CountOverflowError):
        empty.insert(key)
    assert empty.total().estimate == MAX

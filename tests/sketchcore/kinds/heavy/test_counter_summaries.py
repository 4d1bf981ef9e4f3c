import inspect
import itertools
import random
from collections import Counter

import numpy as np
import pytest

import sketchcore
from sketchcore import FormatError, InputError, Majority, MisraGries, SpaceSaving, kernels
from sketchcore.core.format import seal, unseal
from sketchcore.core.keys import Batch
from sketchcore.kernels import summary_layout as layout
from sketchcore.kinds.heavy.summary import SummaryTable
from tests.support.summary_model import Model, payload

SPECS = [{"kind": "majority"}] + [
    {"kind": kind, "capacity": capacity}
    for kind in ("space_saving", "misra_gries")
    for capacity in (1, 3, 20, 70)
]
each_spec = pytest.mark.parametrize("spec", SPECS, ids=lambda s: "-".join(map(str, s.values())))
# Around the length that an entry holds itself, and past the most that the format shares.
FORMS = [b"%d", b"%d\0", b"%016d", b"%017d", b"%0140d", b"%d" + b"z" * 40]


def skewed(chance, length=500):
    ranks = [int(chance.paretovariate(0.35)) % 1000 for _ in range(length)]
    keys = [FORMS[rank % 6] % (rank // 6) if rank != 7 else b"" for rank in ranks]
    heaviest = chance.choice([1, 1, 3, 2**40])
    return keys, [chance.randint(1, heaviest) for _ in keys]


def counted(keys, weights):
    truth = Counter()
    for key, weight in zip(keys, weights, strict=True):
        truth[key.decode()] += weight
    return truth


def payload_of(sketch):
    return bytes(unseal(sketch.to_bytes()).payload)


def assert_claims_are_true(top, truth, k=None, phi=None):
    rival = max((truth[key] for key in truth.keys() - {row.item for row in top}), default=0)
    for row in top:
        assert row.lower <= truth[row.item] <= row.upper
        if row.guaranteed:
            assert truth[row.item] >= rival if phi is None else truth[row.item] > phi * top.total
    if top.complete and phi is not None:
        assert rival <= phi * top.total
    elif top.complete:
        assert rival == 0 or (len(top) == k and all(truth[row.item] >= rival for row in top))


@each_spec
def test_updates_and_merges_give_the_bytes_that_the_docs_define(spec, kernel):
    chance = random.Random(1)
    sketch, model = sketchcore.create(spec), Model(**spec)
    for step in range(8):
        part, part_model = (sketchcore.create(spec), Model(**spec)) if step % 2 else (sketch, model)
        keys, weights = skewed(chance)
        part.insert(keys, weights)
        part_model.insert(keys, weights)
        if part is not sketch:
            sketch.merge(part)
            model.merge(part_model)
        assert payload_of(sketch) == model.payload()
        assert sketchcore.from_bytes(sketch.to_bytes()) == sketch
        assert sketch.full_bytes == sketchcore.plan(spec).bytes + sum(map(len, model.listed))


@each_spec
def test_batches_kernels_and_round_trips_do_not_change_the_bytes(spec, native, monkeypatch):
    chance = random.Random(2)
    whole, pieces = sketchcore.create(spec), sketchcore.create(spec)
    for _ in range(4):
        keys, weights = skewed(chance)
        monkeypatch.setattr(kernels, "active", native)
        whole.insert(keys, weights)
        for start, end in itertools.pairwise([0, *sorted(chance.sample(range(500), 30)), 500]):
            monkeypatch.setattr(kernels, "active", chance.choice([native, kernels.twin]))
            pieces.insert(keys[start:end], weights[start:end])
        assert pieces.full_bytes == whole.full_bytes
        pieces = sketchcore.from_bytes(pieces.to_bytes())
        assert pieces == whole


@each_spec
@pytest.mark.parametrize("sites", [1, 16])
def test_the_promise_holds_alone_and_merged_and_a_second_pass_is_exact(spec, sites):
    chance = random.Random(3)
    for _ in range(4):
        streams = [skewed(chance, 1600 // sites) for _ in range(sites)]
        sketch, truth = sketchcore.create(spec), Counter()
        for stream in streams:
            part = sketchcore.create(spec)
            part.insert(*stream)
            sketch.merge(part)
            truth += counted(*stream)
        slack = truth.total() // (sketch.capacity + (sketch.kind != "space_saving"))
        for count, answer in zip(truth.values(), sketch.query(list(truth)), strict=True):
            assert answer.lower == answer.estimate <= count <= answer.upper <= answer.lower + slack
        listed = {row.item for row in sketch.top(1000)}
        assert len(listed) <= sketch.capacity
        assert listed >= {key for key, count in truth.items() if count > slack}

        second = sketch.second_pass()
        for stream in reversed(streams):
            second.insert(*stream)
        assert {row.item for row in second.top(1000)} == listed
        for ask in [{"k": k} for k in (1, 2, 10, 99)] + [{"phi": p} for p in (0, 1 / 64, 1 / 4)]:
            assert_claims_are_true(sketch.top(**ask), truth, **ask)
            assert_claims_are_true(second.top(**ask), truth, **ask)
            assert all(row.lower == row.upper for row in second.top(**ask))


def test_a_short_top_is_the_start_of_the_long_one():
    sketch = SpaceSaving(capacity=70)
    sketch.insert(skewed(random.Random(4), 3000)[0])
    rows = sketch.top(70)
    for k in range(1, len(rows)):
        rival = max(row.upper for row in rows[k:])
        expected = [row._replace(guaranteed=row.lower >= rival) for row in rows[:k]]
        assert list(sketch.top(k)) == expected


def test_top_follows_every_change():
    sketch, other = MisraGries(), MisraGries()
    other.insert("b", 5)
    changes = [lambda: sketch.insert("a"), lambda: sketch.merge(other), sketch.reset]
    assert not sketch.top()
    for change, items in zip(changes, (["a"], ["b", "a"], []), strict=True):
        change()
        assert [row.item for row in sketch.top()] == items


def test_a_phi_under_the_floor_says_what_to_ask_for():
    sketch = MisraGries(capacity=4)
    sketch.insert(range(100))
    assert not sketch.top(phi=0.1).complete
    assert "at least 1/5" in sketch.top(phi=0.1).warning
    assert sketch.top(phi=0.2).complete


def test_keys_with_one_hash_are_told_apart(kernel):
    sketch = SpaceSaving(capacity=50)
    sketch._table._state[layout.SECRET :] = 0  # keys that start with zeros now all collide
    keys = [bytes(length) for length in range(20)] + [bytes(24) + b"%d" % n for n in range(20)]
    sketch.insert(keys * 2, [*range(1, 41)] * 2)
    assert sketch.query(keys).estimate.tolist() == list(range(2, 81, 2))


def test_long_keys_that_left_the_list_give_their_memory_back(kernel):
    sketch = SpaceSaving(capacity=4)
    sketch.insert([b"%d" % n * 100_000 for n in range(30)])
    sketch.insert(range(100))
    assert len(sketch._table._arena) < 100_000


def test_epsilon_gives_the_fewest_counters_that_keep_it():
    for epsilon, parts in ((None, 1000), (0.1, 10), (0.3, 4), (1 / 49, 50), (0.999, 2)):
        assert SpaceSaving(epsilon=epsilon).capacity == parts
        assert MisraGries(epsilon=epsilon).capacity == parts - 1


@pytest.mark.parametrize(
    ("spec", "error"),
    [
        ({"kind": "space_saving", "capacity": 5, "epsilon": 0.1}, sketchcore.SpecError),
        ({"kind": "space_saving", "capacity": 0}, sketchcore.SpecError),
        ({"kind": "misra_gries", "epsilon": 1e-12}, sketchcore.SpecError),
        ({"kind": "misra_gries", "capacity": 2**32 - 1}, sketchcore.TooLargeError),
        ({"kind": "majority", "capacity": 1}, sketchcore.SpecError),
    ],
)
def test_bad_specs_are_refused(spec, error):
    with pytest.raises(error):
        sketchcore.create(spec)


def test_the_majority_of_a_sequence(kernel):
    votes, poll = list("AAACCBBCCCBCC"), Majority()
    poll.insert(votes)
    assert list(poll.top()) == [("C", 4, 4, 8, False)]
    assert list(poll.second_pass(votes).top()) == [("C", 7, 7, 7, True)]
    poll.insert("C", 6)
    assert list(poll.top()) == [("C", 10, 10, 14, True)]


def test_a_sequence_without_a_majority(kernel):
    votes, poll = list("AABBC"), Majority()
    poll.insert(votes)
    assert list(poll.top()) == [("C", 1, 1, 3, False)]
    answer = poll.second_pass(votes).top()
    assert (len(answer), answer.complete, answer.warning) == (0, True, None)


def test_every_short_vote_is_settled_rightly():
    for votes in itertools.chain(*(itertools.product("ABC", repeat=n) for n in range(7))):
        poll = Majority()
        poll.insert(votes)
        winners = [key for key, count in Counter(votes).items() if 2 * count > len(votes)]
        second = poll.second_pass(votes)
        assert [row.item for row in second.top()] == winners
        assert second.top().complete
        for top in (poll.top(), poll.top(1), second.top(1)):
            assert {row.item for row in top if row.guaranteed} <= set(winners)
            assert set(winners) <= {row.item for row in top}


def test_a_second_pass_refuses_another_stream_and_loses_nothing(kernel):
    sketch = MisraGries(capacity=2)
    sketch.insert(list("aaabc"))
    second = sketch.second_pass(list("aaa"))
    sketch.insert("later")
    with pytest.raises(InputError, match="total is 3, but the first's was 5"):
        second.top()
    with pytest.raises(InputError, match="total would become 6"):
        second.insert(list("aaa"))
    with pytest.raises(sketchcore.UnsupportedError, match="negative"):
        second.insert(["a", "b"], [2, -1])
    assert second.insert_lines(b"b\nc\n") == 2
    assert list(second.top()) == [("a", 3, 3, 3, True)]
    with pytest.raises(InputError, match="other rows"):
        sketch.second_pass("x", 6).top()
    with pytest.raises(InputError, match="no keys"):
        sketch.second_pass(weights=[1])


def test_the_documented_payload_is_what_is_written():
    shown = inspect.getmodule(SpaceSaving).__doc__.partition("Its payload is:")[2]
    pages = SpaceSaving(capacity=3)
    pages.insert(["/"] * 6 + ["/a", "/b", "/docs", "/docs", "/docs", "/c"])
    assert payload_of(pages) == bytes.fromhex(shown)


TWO_KEYS = (2).to_bytes(8, "little") + b"\0\2"


@pytest.mark.parametrize(
    ("forged", "problem"),
    [
        (payload(-1, 0, []), "floor is too high"),
        (payload(5, 2, []), "floor is too high"),
        (payload(5, 2**64 - 1, []), "floor is too high"),
        (payload(3, 0, [(b"a", 1, 0), (b"b", 1, 0), (b"c", 1, 0)]), "too many keys"),
        (payload(2, 0, [(b"b", 1, 0), (b"a", 1, 0)]), "out of order"),
        (payload(2, 0, [(b"a", 1, 0), (b"a", 1, 0)]), "repeated"),
        (payload(7, 1, [(b"a", 3, 2)]), "an error"),
        (payload(4, 1, [(b"a", 3, -1)]), "an error"),
        (payload(3, 1, [(b"a", 1, 0)]), "not above the floor"),
        (payload(5, 0, [(b"a", 4, 0)]), "account for"),
        (payload(5, 1, [(b"a", 4, 0)]), "account for"),
        (payload(2**63 - 1, 1, [(b"a", 2**63 - 1, 1)]), "account for"),
        (TWO_KEYS + b"\x80\x80\2\4aab", "shared length"),
        (TWO_KEYS + b"\x80\x82\2\2ab", "shared length"),
        (TWO_KEYS + b"\x80\x80\4\1a", "negative length"),
        (TWO_KEYS + b"\x80\0\2\2ab\2\0\0", "newcomer"),
    ],
)
def test_impossible_states_and_second_encodings_are_refused(forged, problem):
    envelope = unseal(MisraGries(capacity=2).to_bytes())
    with pytest.raises(FormatError, match=problem):
        sketchcore.from_bytes(seal(envelope._replace(payload=forged)))


def test_the_native_kernel_refuses_arrays_that_do_not_fit(native):
    batch = Batch.of(["a", "b"])
    good = [*SummaryTable(4, True)._arrays(), batch.data, batch.spans, None]
    for position, bad in [
        *((position, good[position][:-2]) for position in range(4)),
        (0, np.full(layout.STATE_SIZE, 4000, np.int64)),
        (2, np.full(32, 9, np.uint32)),
        (5, b"a"),
        (7, np.ones(1, np.int64)),
    ]:
        with pytest.raises(ValueError, match=r"sizes|damaged"):
            native.summary_add(*good[:position], bad, *good[position + 1 :])
    with pytest.raises(ValueError, match="each key"):
        native.summary_find(*good[:7], np.zeros(1, np.int64))
    with pytest.raises(ValueError, match="each entry"):
        native.summary_tally(*good, np.zeros(1, np.int64))

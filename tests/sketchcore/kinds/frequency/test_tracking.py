import random
import struct
from collections import Counter

import numpy as np
import pytest

import sketchcore
from sketchcore import CountMin, CountSketch, FormatError, SpecError, UnsupportedError
from sketchcore.core.format import seal, unseal
from tests.support import independent_format as independent

pytestmark = pytest.mark.usefixtures("kernel")

MAX = 2**63 - 1
both_kinds = pytest.mark.parametrize("kind", [CountMin, CountSketch])


def tracking(counts, track, kind=CountMin, **fields):
    sketch = kind(track=track, **fields)
    sketch.insert(counts)
    return sketch


def listed(top):
    return [(row.item, row.estimate) for row in top]


def key_list(keys, scores):
    lengths = independent.write_counters(map(len, keys))
    head = independent.write_varint(len(keys))
    return head + lengths + b"".join(keys) + independent.write_counters(scores)


class Model:
    """A tracked Count-Min as its page describes it."""

    def __init__(self, width, depth, track):
        self.table, self.track = independent.CountMin(width, depth, 9001), track
        self.scores, self.ceiling = {}, 0

    def offer(self, keys):
        for key in keys:
            self.scores[key] = self.table.estimate(key)
            if self.scores[key] <= 0:
                del self.scores[key]
            if len(self.scores) > self.track:
                least = min(
                    self.scores, key=lambda k: (self.scores[k], independent.fingerprint(k, 9001))
                )
                self.ceiling = max(self.ceiling, self.scores.pop(least))
        if min(self.table.counters) < 0:
            self.ceiling = MAX

    def insert(self, keys, weights):
        for key, weight in zip(keys, weights, strict=True):
            self.table.add(key, weight)
        self.offer(key for key, weight in zip(keys, weights, strict=True) if weight)

    def merge(self, other, weight):
        if weight:
            self.table.total += weight * other.table.total
            for cell, value in enumerate(other.table.counters):
                self.table.counters[cell] += weight * value
            ceiling = self.ceiling + max(weight, 0) * other.ceiling
            self.ceiling = MAX if other.ceiling == MAX else min(ceiling, MAX)
            keys, self.scores = sorted(self.scores | other.scores), {}
            self.offer(keys)

    def write(self):
        keys = sorted(self.scores)
        payload = self.table.write()[36:-4] + key_list(keys, [self.scores[key] for key in keys])
        parameters = [self.table.width, self.table.depth, self.track]
        return independent.envelope(parameters, payload + struct.pack("<q", self.ceiling))


@pytest.mark.parametrize("track", [1, 2, 7, 16])
@pytest.mark.parametrize("lowest_weight", [0, -4])
def test_the_bytes_are_those_that_the_page_describes(track, lowest_weight):
    rng = random.Random(track)

    def change(sketch, model):
        keys = [b"%d" % rng.randrange(40) for _ in range(rng.choice([1, 12]))]
        weights = [rng.randint(lowest_weight, 4) for _ in keys]
        sketch.insert(keys, weights)
        model.insert(keys, weights)
        return sketch, model

    def new():
        return CountMin(width=16, depth=2, track=track), Model(16, 2, track)

    sketch, model = new()
    for step in range(80):
        change(sketch, model)
        if step % 9 == 0:
            weight = rng.randint(lowest_weight, 2)
            for target, other in zip((sketch, model), change(*new()), strict=True):
                target.merge(other, weight)
        assert sketch.to_bytes() == model.write()
        assert sketch.nbytes - new()[0].nbytes == sum(map(len, model.scores))
        if step % 20 == 0:
            sketch = CountMin.from_bytes(sketch.to_bytes())


def test_a_complete_answer_leaves_no_key_out_whatever_the_changes():
    rng = random.Random(1)
    outcomes = Counter()
    for seed in range(30):
        sketch, truth = CountMin(width=64, depth=3, track=8, seed=seed), Counter()
        for _ in range(12):
            part = Counter(str(int(rng.paretovariate(0.7)) + seed % 3) for _ in range(40))
            weight = rng.choice([1, 1, 3, -1])
            if weight < 0:
                part = Counter({key: count for key, count in truth.items() if rng.random() < 0.6})
            if rng.random() < 0.5:
                sketch.merge(tracking(part, 8, width=64, depth=3, seed=seed), weight)
            else:
                sketch.insert({key: weight * count for key, count in part.items()})
            truth.update({key: weight * count for key, count in part.items()})
            top = sketch.top(phi=0.08)
            heavy = {key for key, count in truth.items() if count > 0.08 * truth.total()}
            missed = bool(heavy - {row.item for row in top})
            assert top.complete == (top.warning is None)
            outcomes[top.complete, missed] += 1
    assert not outcomes[True, True]
    assert outcomes[True, False] > 180 and outcomes[False, True]


def test_sixteen_merged_parts_list_every_key_above_phi():
    keys = np.arange(1, 2001)
    parts = np.random.default_rng(1).multinomial(20_000, 1 / keys / (1 / keys).sum(), 16)
    whole = CountMin(track=40)
    for counts in parts:
        part = CountMin(track=40)
        part.insert(keys, counts)
        whole.merge(part)
    top, truth = whole.top(phi=0.01), parts.sum(axis=0)
    found = {int(row.item) for row in top}
    assert top.complete and top.warning is None
    assert set(keys[truth > 0.01 * top.total]) <= found <= set(keys[truth > 0.009 * top.total])


def test_a_list_that_is_too_short_says_so():
    sketch = tracking({"a": 50, "b": 30, "c": 20}, 2)
    for top in (sketch.top(3), sketch.top(phi=0.1)):
        assert listed(top) == [("a", 50), ("b", 30)]
        assert not top.complete and "larger track" in top.warning
    for top in (sketch.top(2), sketch.top(phi=0.2)):
        assert top.complete and top.warning is None
        assert all(row.guaranteed for row in top)


def test_a_key_that_deletes_made_heavy_is_warned_of_until_it_is_seen_again():
    sketch = tracking({"a": 50, "b": 30, "c": 20}, 2)
    sketch.delete({"a": 50, "b": 29})
    assert listed(sketch.top()) == [("b", 1)]
    assert "up to 20" in sketch.top(1).warning
    assert "heavy_hitters" in sketch.top(phi=0.5).warning
    sketch.insert("c")
    assert listed(sketch.top(1)) == [("c", 21)]
    assert sketch.top(1).complete


def test_a_key_lost_while_a_counter_was_negative_is_still_warned_of():
    shared = independent.buckets("a", 3, 1, 9001)
    rival = next(key for key in range(99) if independent.buckets(key, 3, 1, 9001) == shared)
    sketch = tracking({"a": 5, rival: -9}, 5, width=3, depth=1)
    sketch.insert(rival, 9)
    assert listed(sketch.top()) == [(str(rival), 5)]
    assert sketch.top().confidence is not None
    assert not sketch.top(phi=0.1).complete


def test_count_sketch_ranks_a_difference_by_magnitude():
    today = tracking({"up": 900, "same": 500, "down": 100}, 5, CountSketch)
    yesterday = tracking({"up": 600, "same": 500, "down": 800, "gone": 100}, 5, CountSketch)
    change = today - yesterday
    assert listed(change.top()) == [("down", -700), ("up", 300), ("gone", -100)]
    top = change.top(phi=0.5)
    assert (top.total, top.complete) == (-500, False) and "heavy_hitters" in top.warning
    assert [(row.item, row.guaranteed) for row in top] == [("down", True), ("up", True)]
    down = change.query("down")
    assert top[0][1:4] == (down.estimate, down.lower, down.upper)


@both_kinds
def test_deleting_everything_lists_nothing(kind):
    counts = {"": 3, b"\xff": 2, "long" * 1000: 1}
    sketch = tracking(counts, 3, kind)
    assert listed(sketch.top()) == list(counts.items())
    assert (sketch - sketch) == kind(track=3)
    sketch.delete(counts)
    assert sketch == kind(track=3)
    assert sketch.nbytes == kind(track=3).nbytes


@both_kinds
def test_top_needs_a_track_in_range(kind):
    with pytest.raises(UnsupportedError):
        kind().top()
    for track in (0, 2**24 + 1, True):
        with pytest.raises(SpecError, match="track"):
            kind(track=track)


@pytest.mark.parametrize(
    ("weight", "keys", "scores", "ceiling", "cause"),
    [
        (1, [b"a", b"b", b"c"], [1, 1, 1], 0, "too many keys"),
        (1, [b"a", b"a"], [1, 1], 0, "repeated"),
        (1, [b"b", b"a"], [1, 1], 0, "out of order"),
        (1, [b"a"], [0], 0, "not positive"),
        (1, [b"a"], [-1], 0, "not positive"),
        (1, [b"a"], [1], -1, "ceiling"),
        (-1, [], [], MAX - 1, "ceiling"),
    ],
)
def test_an_impossible_list_is_refused(weight, keys, scores, ceiling, cause):
    plain = CountMin()
    plain.insert("a", weight)
    table = unseal(plain.to_bytes())
    payload = bytes(table.payload) + key_list(keys, scores) + struct.pack("<q", ceiling)
    forged = table._replace(parameters=(*table.parameters, 2), payload=payload)
    with pytest.raises(FormatError, match=cause):
        sketchcore.from_bytes(seal(forged))

import itertools
import pickle
from datetime import UTC, datetime

import pytest

import sketchcore
from sketchcore.core.format import seal, unseal
from tests.support.kinds import SHAPES, every_answer, stream
from tests.support.paths import ROOT

WINDOW = {"bucket_seconds": 10, "buckets": 4}
NOW = 1005  # so the window is 970 to 1010
every_kind = pytest.mark.parametrize("kind", sketchcore.KINDS)


def window(kind="count_min", now=NOW, **fields):
    sketch = sketchcore.create(SHAPES[kind] | {"window": WINDOW} | fields)
    sketch.clock = lambda: now
    return sketch


def written(sketch, *times):
    for at in times:
        sketch.insert(*stream(at, 60, sketch), at=at)
    return sketch


def reread(sketch):
    restored = sketchcore.from_bytes(sketch.to_bytes())
    restored.clock = sketch.clock
    return restored


@every_kind
def test_a_span_is_the_plain_sketch_of_its_writes(kind):
    sketch = written(window(kind), 975, 985, 999, 1001)
    plain = sketchcore.create(SHAPES[kind])
    for at in (985, 999):
        plain.insert(*stream(at, 60, plain))
    part = sketch.over(start=980, end=1000)
    assert part.spec == plain.spec
    if plain.shape.merges_exactly():
        assert part == plain
    elif not plain.is_random:
        assert part.total() == plain.total()
    assert list(every_answer(sketch)) == list(every_answer(sketch.over()))


@every_kind
def test_a_restored_window_goes_on_as_the_original_does(kind):
    original = written(window(kind), 975)
    twins = [reread(original), original.copy(), pickle.loads(pickle.dumps(original))]
    other = written(window(kind), 985, 1001)
    list(every_answer(original))
    for sketch in (original, *twins):
        sketch.clock = lambda: NOW + 10
        written(sketch, 999, 1012).merge(other)
    assert all(twin == original for twin in twins)
    assert sketchcore.create(original.spec).spec == original.spec


@pytest.mark.parametrize("kind", ["count_min", "kmv", "sparse_recovery", "ddsketch", "bloom"])
def test_windows_merge_in_any_order_to_the_single_stream(kind):
    times = (975, 999, 1001, 1025)
    whole = written(window(kind), *times[:3])
    whole.clock = lambda: 1025
    written(whole, 1025)
    for order in itertools.permutations(times):
        merged = window(kind, now=1025)
        for at in order:
            merged.merge(written(window(kind, now=at), at))
            list(every_answer(merged))
        assert merged == whole
        assert merged.over() == whole.over()


def test_a_repeated_question_follows_writes_without_adding_the_buckets_again(monkeypatch):
    sketch = written(window(), 975, 985)
    sketch.query("a")
    sketch.over(last=5)
    monkeypatch.setattr(sketch._rings[0], "_add_up", None)
    sketch.insert("a", 5)
    sketch.insert("a", 2, at=975)
    sketch.delete("a", at=sketch.clock())
    assert (sketch.query("a").estimate, sketch.over(last=5).query("a").estimate) == (6, 4)


def test_old_buckets_leave_the_answers_as_time_passes():
    sketch = window()
    for at in (975, 985, 1001):
        sketch.insert("a", at=at)
    for now, count in ((1009, 3), (1010, 2), (1020, 1), (1040, 0)):
        sketch.clock = lambda now=now: now
        assert sketch.query("a").estimate == count
    sketch.insert("a")
    assert len(sketch.stored_buckets()) == 1


def test_a_clock_that_jumps_back_loses_nothing():
    sketch = window()
    sketch.insert("a")
    for now in (985, 10):
        sketch.clock = lambda now=now: now
        sketch.insert("a")
    assert sketch.query("a").estimate == 3
    assert [point.answer.estimate for point in sketch.series()] == [0, 1, 0, 2]


@pytest.mark.parametrize(
    ("asked", "span"),
    [
        ({}, (970, 1010)),
        ({"last": 5}, (1000, 1010)),
        ({"last": 5.5}, (990, 1010)),
        ({"last": 10**9}, (970, 1010)),
        ({"start": 981, "end": 1000}, (980, 1000)),
        ({"start": "1970-01-01T01:16:30 01:00"}, (990, 1010)),
        ({"end": datetime.fromtimestamp(981, UTC)}, (970, 990)),
        ({"start": "0", "end": "1970-01-02t00:00:00z"}, (970, 1010)),
    ],
)
def test_a_span_is_the_whole_buckets_that_cover_it(asked, span):
    assert window().span(**asked) == span


@pytest.mark.parametrize(
    ("at", "word"),
    [
        (969, "outside the window, which is now 1970-01-01T00:16:10Z"),
        (1070, "outside the window"),
        (1.7e12, "milliseconds"),
        (float("nan"), "Unix seconds"),
        ("1970-01-01T00:16:40", "time zone"),
        ("soon", "RFC 3339"),
    ],
)
def test_a_write_at_a_bad_time_is_refused(at, word):
    sketch = window()
    with pytest.raises(sketchcore.InputError, match=word):
        sketch.insert("a", at=at)
    assert sketch == window()


@pytest.mark.parametrize(
    "asked", [{"last": 0}, {"last": 5, "end": 999}, {"start": 990, "end": 980}, {"end": 970}]
)
def test_a_bad_span_is_refused(asked):
    with pytest.raises(sketchcore.InputError):
        window().span(**asked)


def test_buckets_that_would_overflow_together_are_refused():
    sketch, other = window(), window()
    sketch.insert("a", 2**63 - 1, at=975)
    other.insert("b", at=985)
    before = sketch.to_bytes()
    for change in (lambda: sketch.insert("b"), lambda: sketch.merge(other)):
        with pytest.raises(sketchcore.CountOverflowError):
            change()
    assert sketch.to_bytes() == before


def test_other_windows_and_bad_windows_are_refused_by_field():
    for other in (sketchcore.CountMin(), window(window=WINDOW | {"buckets": 5})):
        with pytest.raises(sketchcore.IncompatibleError, match="window"):
            window().merge(other)
    for bad in (60, {"buckets": 4}, WINDOW | {"buckets": 0}, WINDOW | {"size": 1}):
        with pytest.raises(sketchcore.SpecError, match="window"):
            window(window=bad)
    sketch = window()
    sketch.insert("a")
    assert sketchcore.from_bytes(sketch.to_bytes(), max_bytes=200_000) == sketch
    sketch.insert("a", at=NOW - 10)
    for data, most in ((sketch.to_bytes(), 200_000), (window().to_bytes(), 100_000)):
        with pytest.raises(sketchcore.TooLargeError):
            sketchcore.from_bytes(data, max_bytes=most)


def test_a_forged_window_is_refused_or_encodes_to_the_same_bytes():
    envelope = unseal(written(window("kmv"), 975, 1001).to_bytes())
    for at, value in itertools.product(range(6), (0, 1, 3, 4, 127, 255)):
        payload = bytearray(envelope.payload)
        payload[at] = value
        forged = seal(envelope._replace(payload=bytes(payload)))
        try:
            assert sketchcore.from_bytes(forged).to_bytes() == forged
        except sketchcore.FormatError:
            continue


def test_the_golden_window_opens_and_is_rebuilt_to_the_same_bytes():
    stored = (ROOT / "tests" / "golden" / "window.skc").read_bytes()
    assert sketchcore.from_bytes(stored).to_bytes() == stored
    assert written(window(), 975, 985, 1001).to_bytes() == stored


@pytest.mark.parametrize("labels", [None, {"page": "/"}])
def test_a_delete_needs_the_time_of_its_insert(labels):
    spec = {"kind": "count_min", "window": {"bucket_seconds": 10, "buckets": 2}}
    sketch = sketchcore.create(spec | ({"labels": ["page"]} if labels else {}))
    more = {"labels": labels} if labels else {}
    sketch.clock = lambda: 1000
    sketch.insert("a", 5, **more)
    sketch.clock = lambda: 1010
    with pytest.raises(sketchcore.InputError, match="needs at"):
        sketch.delete("a", 5, **more)
    with pytest.raises(sketchcore.InputError, match="needs at"):
        sketch.insert(["a", "a"], [-5, 7], **more)
    sketch.delete("a", 5, at=1000, **more)
    sketch.insert("a", 7, **more)
    sketch.clock = lambda: 1020
    assert sketch.query("a").estimate == 7

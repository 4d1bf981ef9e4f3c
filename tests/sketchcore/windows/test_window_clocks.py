"""A clock that is wrong for a while costs a window nothing."""

import pytest

import sketchcore
from app.ledger.snapshots import decode_snapshot, encode_snapshot
from tests.support.kinds import SHAPES, fit

HOUR, DAY = 3600, 86_400
YEAR = 365 * DAY
NOW = 20_000 * DAY + 12 * HOUR


class Clock:
    now = NOW

    def __call__(self):
        return self.now


def month(spec=None, days=range(30), **labels):
    """A window of 30 days, with a key on each of these days before now."""
    spec = (spec or {"kind": "count_min"}) | ({"labels": list(labels)} if labels else {})
    sketch = sketchcore.create(spec | {"window": {"bucket_seconds": DAY, "buckets": 30}})
    sketch.clock = Clock()
    for day in sorted(days, reverse=True):
        insert(sketch, f"day {day}", at=NOW - day * DAY, **labels)
    return sketch


def insert(sketch, key, at=None, **labels):
    sketch.insert(fit(sketch.spec, [key]), at=at, **({"labels": labels} if labels else {}))


@pytest.mark.parametrize("labels", [{}, {"page": "/"}], ids=["plain", "labels"])
@pytest.mark.parametrize("name", [name for name in SHAPES if name.endswith("tiny")])
def test_every_kind_is_as_if_the_clock_had_been_right(name, labels):
    sketch = month(SHAPES[name], range(1, 30), **labels)
    right = sketch.copy()
    right.clock = Clock()
    sketch.clock.now += YEAR
    for each in (sketch, right):
        insert(each, "late", **labels)
    sketch.clock.now = NOW
    assert sketch.stored_buckets().keys() != right.stored_buckets().keys()
    assert sketch.span() == right.span()
    assert sketch.stored_buckets().keys() == right.stored_buckets().keys()
    assert sketch == right or sketch.kind == "morris"  # whose randomness differs by bucket


@pytest.mark.parametrize("days", [range(30), [0], [3, 29], [29]])
@pytest.mark.parametrize("ahead", [2 * DAY, 10 * DAY, 31 * DAY, YEAR, 50 * YEAR])
def test_counts_come_back_with_the_clock_and_then_expire_on_time(days, ahead):
    sketch, right = month(days=days), month(days=days)
    for each, error in ((sketch, ahead), (right, 0)):
        each.clock.now += error
        insert(each, "late")
        each.clock.now = NOW
        insert(each, "true", at=NOW - 29 * DAY)
    for later in (0, DAY, 29 * DAY, 30 * DAY):
        sketch.clock.now = right.clock.now = NOW + later
        assert sketch.series() == right.series()


def test_a_clock_may_stay_wrong_for_days():
    sketch = month()
    for day in range(3):
        sketch.clock.now = NOW + YEAR + day * DAY
        insert(sketch, "late")
    sketch.clock.now = NOW + 2 * DAY
    assert [point.answer.estimate for point in sketch.series()] == [1] * 28 + [0, 3]


@pytest.mark.parametrize("days", [range(30), range(40), [0], [0, 1, 2]])
@pytest.mark.parametrize("behind", [2 * DAY, 10 * DAY, YEAR])
def test_a_clock_that_is_wrongly_behind_moves_no_count(days, behind):
    sketch = month(days=())
    for day in sorted(days, reverse=True):
        sketch.clock.now = NOW - day * DAY
        insert(sketch, f"day {day}")
    before = sketch.series("day 0")
    sketch.clock.now -= behind
    insert(sketch, "early")
    sketch.clock.now = NOW
    assert (sketch.series("day 0"), sketch.query("early").estimate) == (before, 1)


@pytest.mark.parametrize("labels", [{}, {"page": "/"}], ids=["plain", "labels"])
@pytest.mark.parametrize("behind", [31 * DAY, 59 * DAY])
def test_going_back_with_a_clock_that_was_behind_after_all_is_undone(behind, labels):
    sketch, right = month(days=(), **labels), month(days=(), **labels)
    for day in [60, *range(29, -1, -1)]:
        for each in (sketch, right):
            each.clock.now = NOW - day * DAY
            insert(each, f"day {day}", **labels)
    sketch.clock.now = NOW - behind
    for each in (sketch, right):
        insert(each, "early", **labels)
        other = month(days=(), **labels)
        other.clock.now = each.clock.now
        insert(other, "merged", **labels)
        each.merge(other)
    assert sketch.total().estimate >= 32
    stored = decode_snapshot(encode_snapshot(sketch))
    stored.clock, sketch.clock.now = sketch.clock, NOW
    assert sketch == right and stored == right


@pytest.mark.parametrize("ahead", [30 * DAY, 31 * DAY, YEAR])
@pytest.mark.parametrize("days_ahead", [1, 40])
def test_a_window_recovers_however_long_the_clock_was_ahead(ahead, days_ahead):
    sketch = month()
    # A clock that comes back into the midst of the buckets is waited for, for a window more.
    right_from = days_ahead + (60 if (ahead, days_ahead) == (30 * DAY, 40) else 30)
    for day in range(days_ahead + 70):
        sketch.clock.now = NOW + day * DAY + ahead * (day < days_ahead)
        insert(sketch, "a", at=sketch.clock.now)
        if day >= right_from:
            assert [point.answer.estimate for point in sketch.series()] == [1] * 30


def test_what_is_merged_while_the_clock_is_ahead_comes_back_too():
    sketch = month()
    sketch.clock.now += YEAR
    insert(sketch, "late")
    sketch.merge(month(days=[0, 1]))
    sketch.clock.now = NOW
    assert sketch.total().estimate == 33


@pytest.mark.parametrize("step", [1, 7, 100])
def test_retired_buckets_take_a_bounded_amount_of_memory(step):
    sketch, full = month(days=()), month()
    for day in range(100):
        sketch.clock.now = NOW + day * step * DAY
        insert(sketch, "a")
    assert sketch.nbytes <= full.nbytes * 31 / 30
    assert sketch.nbytes <= 2 * sketchcore.from_bytes(sketch.to_bytes()).nbytes


@pytest.mark.parametrize("restarts", [False, True], ids=["running", "restarted"])
@pytest.mark.parametrize("days", [range(30), [0], [3, 29]])
@pytest.mark.parametrize(
    "jumps", [(YEAR, 3 * YEAR), (25 * DAY, 35 * DAY), (10 * DAY, YEAR, 50 * YEAR)]
)
def test_counts_come_back_after_several_jumps_ahead_in_a_row(jumps, days, restarts):
    sketch, right = month(days=days), month(days=days)
    for ahead in jumps:
        sketch.clock.now = NOW + ahead
        for each in (sketch, right):
            insert(each, f"{ahead} ahead")
        if restarts:
            stored = decode_snapshot(encode_snapshot(sketch))
            stored.clock, stored.in_use_since = sketch.clock, sketch.in_use_since
            sketch = stored
    sketch.clock.now = NOW
    assert sketch.total().estimate == len(days) + len(jumps)
    assert sketch == right

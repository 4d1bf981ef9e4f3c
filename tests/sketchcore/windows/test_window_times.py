"""Times that only look right, and merges between clocks that disagree."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sketchcore
from sketchcore import InputError
from sketchcore.windows.times import to_seconds

NOW = datetime(2026, 12, 20, 7, 30, tzinfo=UTC).timestamp()
DAY = 86_400


def window(now=NOW, kind="count_min", key=None):
    sketch = sketchcore.create({"kind": kind, "window": {"bucket_seconds": 60, "buckets": 60}})
    sketch.clock = lambda: now
    if key:
        sketch.insert(key)
    return sketch


DIGITS = [2026, 202612, 261220, 20261220, 20122026, 2026122007, 202612200700, 20261220070000]
NO_TIMES = [pd.NaT, pd.NA, np.datetime64("NaT", "s"), np.timedelta64(5, "s"), timedelta(1), np.nan]


@pytest.mark.parametrize(
    "moment", [*DIGITS, *map(str, DIGITS), NOW * 1e3, int(NOW) * 10**9, 10**400, *NO_TIMES]
)
def test_what_is_not_unix_seconds_is_refused_naming_the_forms(moment):
    sketch = window()
    for name, use in {
        "from": lambda: sketch.over(start=moment),
        "to": lambda: sketch.series(end=moment),
        "at": lambda: sketch.insert("a", at=moment),
    }.items():
        with pytest.raises(InputError, match=f"^{name} is .*Unix seconds.*RFC 3339"):
            use()


def test_real_seconds_and_open_ends_are_taken():
    sketch = window()
    for start, end in ((0, 2**31), (1, 9_999_999_999), (10**9, 253_402_300_799)):
        assert sketch.span(start=start, end=end) == sketch.span()


@pytest.mark.parametrize("now", [7200, 20261220, 2026122007])
def test_any_number_is_seconds_to_a_clock_that_is_there(now):
    sketch = window(now)
    sketch.insert("a", at=now)
    assert sketch.over(start=now, end=now + 1).total().estimate == 1


def test_times_and_lengths_come_in_any_librarys_types():
    stamp = pd.Timestamp(NOW, unit="s", tz="Asia/Tokyo")
    for moment in (stamp, pa.scalar(stamp), np.int64(NOW), np.array(NOW), Decimal(NOW)):
        assert to_seconds(moment) == NOW
    for last in (np.int64(300), np.float32(300), Decimal(300), pa.scalar(300)):
        assert window().span(last=last) == window().span(last=300)
    for last in (*NO_TIMES, True, np.int64(0), 10**400):
        with pytest.raises(InputError, match="last is a number of seconds"):
            window().span(last=last)


@pytest.mark.parametrize(
    "text",
    [
        "2016-12-31T23:59:60Z",
        "2016-12-31t23:59:60.5z",
        "2016-12-31T15:59:60-08:00",
        "2017-01-01T05:29:60 05:30",
        "20161231T235960Z",
    ],
)
def test_a_leap_second_ends_its_minute(text):
    assert 1_483_228_799 < to_seconds(text) < 1_483_228_800


@pytest.mark.parametrize("clock", ["12:00:60Z", "23:59:61Z", "23:59:60+01:00", "23:60:00Z"])
def test_no_other_minute_has_a_61st_second(clock):
    with pytest.raises(InputError, match="RFC 3339"):
        to_seconds(f"2016-12-31T{clock}")


@pytest.mark.parametrize("kind", ["count_min", "hyperloglog", "space_saving"])
@pytest.mark.parametrize("lead", [240, DAY])
def test_a_window_from_a_clock_ahead_is_not_merged(kind, lead):
    for ours in (window(kind=kind, key="a"), window(kind=kind)):
        before = ours.to_bytes()
        with pytest.raises(InputError, match=r"the sketch has a bucket .* in the future"):
            ours.merge(window(NOW + lead, kind, "b"))
        assert ours.to_bytes() == before


def test_adding_and_subtracting_refuse_it_too():
    ours, ahead = window(key="a"), window(NOW + DAY, key="b")
    for combine in (ours.__add__, ours.__sub__):
        with pytest.raises(InputError, match="future"):
            combine(ahead)


def test_a_target_that_is_ahead_does_not_swallow_current_counts():
    ahead = window(NOW + DAY, key="b")
    ahead.clock = lambda: NOW
    with pytest.raises(InputError, match="the target has a bucket"):
        ahead.merge(window(key="a"))
    ahead.merge(window(NOW + DAY, key="b"))
    assert ahead.total().estimate == 2


def test_a_small_lead_is_merged_and_a_replay_takes_any():
    ours = window(key="a")
    ours.merge(window(NOW + 90, key="b"))
    ours.merge_admitted(window(NOW + 600, key="c"))
    assert ours.total().estimate == 3

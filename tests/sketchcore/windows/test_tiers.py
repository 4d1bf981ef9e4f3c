"""Tiers and the calendar."""

import pickle
from datetime import UTC, datetime
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import sketchcore
from sketchcore import CountOverflowError, FormatError, InputError, SpecError
from sketchcore.core.format import seal, unseal
from sketchcore.windows.buckets import Facts
from sketchcore.windows.selection import SketchQuestion
from sketchcore.windows.spec import to_window
from tests.support.history import (
    DAY,
    NOW,
    PARIS,
    TIERS,
    paris,
    plain_of,
    rows_before,
    spans_before,
    window_of,
)

COUNTS = {"kind": "count_min"}
SMALL = {
    "count_min": {"width": 64, "depth": 2},
    "count_sketch": {"width": 64, "depth": 3},
    "ams": {"epsilon": 0.5},
    "heavy_hitters": {"epsilon": 0.2},
    "flajolet_martin": {"epsilon": 0.5},
    "bloom": {"capacity": 500},
}
EVERY_KIND = [{"kind": kind} | SMALL.get(kind, {}) for kind in sketchcore.KINDS]
EXACT = [spec for spec in EVERY_KIND if sketchcore.create(spec).shape.merges_exactly()]


def kind_of(spec):
    return spec["kind"]


@pytest.mark.parametrize("labels", [{}, {"labels": ["page"]}], ids=["plain", "labelled"])
@pytest.mark.parametrize("spec", EXACT, ids=kind_of)
def test_any_span_gives_the_bytes_of_a_plain_sketch_of_its_rows(spec, labels):
    rows = rows_before(NOW, 150, spec)
    sketch = window_of(spec | labels, rows)
    for start, end in [(None, None), *spans_before(NOW, 12)]:
        span, found = sketch.span(start=start, end=end), sketch.over(start=start, end=end)
        assert span.start <= (start or span.start) and span.end >= (end or NOW)
        assert found.to_bytes() == plain_of(sketch, rows, *span).to_bytes()
        if labels:
            assert found.where(page="/1") == plain_of(sketch, rows, *span, page="/1")


@pytest.mark.parametrize("labels", [{}, {"labels": ["page"]}], ids=["plain", "labelled"])
@pytest.mark.parametrize("spec", EVERY_KIND, ids=kind_of)
def test_every_kind_keeps_its_tiers_through_bytes_and_merges(spec, labels):
    rows = rows_before(NOW, 60, spec)
    whole, first, second = (window_of(spec | labels, r) for r in (rows, rows[:30], rows[30:]))
    assert pickle.loads(pickle.dumps(whole)).to_bytes() == whole.to_bytes()
    assert sketchcore.create(whole.spec).spec == whole.spec
    first.merge(second)
    if whole.shape.merges_exactly():
        assert first.to_bytes() == whole.to_bytes()
    elif spec["kind"] != "morris":
        assert first.total().estimate == len(rows)


def test_a_span_is_covered_by_the_coarsest_buckets_that_fit():
    cover = window_of(COUNTS).cover(start=paris(2026, 2, 25), end=paris(2026, 4, 10, 14, 10))
    used = [(tier, len(buckets)) for tier, buckets in cover.ranges]
    assert used == [(2, 4), (3, 1), (2, 9), (1, 14), (0, 10)]
    assert not cover.edges
    whole = window_of(COUNTS).cover()
    assert [(tier, len(buckets)) for tier, buckets in whole.ranges] == [(3, 6)]
    assert whole.span == (paris(2025, 11, 1), paris(2026, 4, 10, 14, 31))


def test_a_finer_tier_may_reach_further_back_than_a_coarser_one():
    rows = rows_before(NOW, 200, COUNTS, seconds=4 * 3600)
    sketch = window_of(COUNTS, rows, {"tiers": ["300x1m", "2x1h"]})
    assert sketch.total().estimate == len(rows)


def test_days_weeks_and_months_follow_the_zone_through_daylight_saving():
    sketch = window_of(COUNTS)
    days = sketch.series(start=paris(2026, 3, 28), end=paris(2026, 3, 31))
    assert [(each.end - each.start) // 3600 for each in days] == [24, 23, 24]
    weeks = sketch.series(step="1w", start=paris(2026, 3, 2))
    assert {datetime.fromtimestamp(each.start, PARIS).strftime("%a %H") for each in weeks} == {
        "Mon 00"
    }
    assert [each.start for each in sketch.series()][-2:] == [paris(2026, 3, 1), paris(2026, 4, 1)]


@pytest.mark.parametrize(
    "zone",
    [
        "Asia/Kolkata",
        "Asia/Kathmandu",
        "America/Santiago",
        "America/Havana",
        "Pacific/Apia",
        "-03:30",
    ],
)
def test_tiers_nest_in_every_year_of_an_awkward_zone(zone):
    """These have half hours, midnights that are skipped or repeated, and a day that never was."""
    hours, days, months = (
        tier.steps
        for tier in to_window({"tiers": ["2x1h", "2x1d", "2x1mo"], "timezone": zone}).tiers
    )
    moments = np.random.default_rng(0).uniform(0, 2.2e9, 400)
    for seconds in [*moments, *(1_325_239_200 + 3600 * np.arange(-30, 30))]:
        day, month = days.bucket_of(seconds), months.bucket_of(seconds)
        assert days.start_of(day) <= seconds < days.start_of(day + 1)
        assert hours.has_edge_at(days.start_of(day)) and days.has_edge_at(months.start_of(month))
    assert days.buckets_of(moments[:20]).tolist() == list(map(days.bucket_of, moments[:20]))


def test_hours_start_with_the_local_day():
    window = {"tiers": ["48x1h", "7x1d"], "timezone": "Asia/Kolkata"}
    start = window_of(COUNTS, window=window).series(last=3600)[0].start
    assert datetime.fromtimestamp(start, ZoneInfo("Asia/Kolkata")).minute == 0
    assert datetime.fromtimestamp(start, UTC).minute == 30


@pytest.mark.parametrize(
    ("window", "words"),
    [
        ({"tiers": []}, "at least 1"),
        ({"tiers": ["1m"]}, "as in 400x1d"),
        ({"tiers": ["5x1y"]}, "as in 400x1d"),
        ({"tiers": ["0x1d"]}, "1 to 10,000"),
        ({"tiers": ["2x13mo"]}, "at most a year"),
        ({"tiers": ["9" * 5000 + "x1d"]}, "1 to 10,000"),
        ({"tiers": ["30x1d", "24x1h"]}, "from the finest"),
        ({"tiers": ["60x7m", "24x1h"]}, "1h is not made of"),
        ({"tiers": ["8x1w", "12x1mo"]}, "1mo is not made of"),
        ({"tiers": ["60x1m", "60x60s"]}, "several whole steps"),
        ({"tiers": ["8x6h", "9x1d"], "timezone": "Europe/Paris"}, "change by 60 minutes"),
        ({"tiers": ["9x1d"], "timezone": "Mars/Olympus"}, "Mars/Olympus is unknown"),
        ({"tiers": ["9x1d"], "timezone": "../../etc/passwd"}, "is unknown"),
        ({"tiers": ["9x1d"], "timezone": "localtime"}, "localtime"),
        ({"tiers": ["9x1d"], "buckets": 3}, "buckets: unknown field"),
        ({"bucket_seconds": 86400, "buckets": 3, "timezone": "UTC"}, "tiers"),
    ],
    ids=lambda each: str(each)[:50],
)
def test_a_window_that_cannot_be_kept_is_refused_with_its_cause(window, words):
    with pytest.raises(SpecError, match=words):
        sketchcore.create(COUNTS | {"window": window})


def test_windows_that_give_the_same_buckets_resolve_alike():
    typed = {"tiers": ["060x60s", "24x60m"], "timezone": "utc"}
    assert window_of(COUNTS, window=typed).spec["window"] == {"tiers": ["60x1m", "24x1h"]}
    assert sketchcore.Windowed(sketchcore.CountMin(), **TIERS).spec == window_of(COUNTS).spec


def test_a_write_counts_in_each_tier_that_still_keeps_its_time():
    sketch = window_of(COUNTS)
    for age in (30, 3 * 3600, 5 * DAY, 100 * DAY):
        sketch.insert("a", at=NOW - age)
    totals = [
        sum(each.total().estimate for each in sketch.stored_buckets(tier).values())
        for tier in range(4)
    ]
    assert totals == [1, 2, 3, 4]
    with pytest.raises(InputError, match="outside the window"):
        sketch.insert("a", at=paris(2025, 10, 31, 23, 59))
    times = np.array([0, NOW - 100 * DAY, NOW - 3 * 3600, NOW, NOW + 600, 2e11])
    placement = sketch.place(times)
    assert (placement.late.tolist(), placement.ahead.tolist()) == ([0], [4, 5])
    assert placement.buckets[1:4].tolist() == [sketch.bucket_at(at) for at in times[1:4]]


@pytest.mark.parametrize("change", ["insert", "merge"])
def test_an_overflow_in_one_tier_changes_none(change):
    """The coarser tiers' counters offset each other, so only the minute's would overflow."""
    sketch, most = window_of({"kind": "count_sketch", "width": 64, "depth": 3}), 2**63 - 9
    sketch.insert(["a", "b"], [most, -most], at=NOW)
    sketch.insert(["a", "b"], [-most, most], at=NOW - 120)
    before, more = sketch.to_bytes(), window_of(sketch.spec)
    more.insert("a", 100)
    with pytest.raises(CountOverflowError):
        sketch.insert("a", 100) if change == "insert" else sketch.merge(more)
    assert sketch.to_bytes() == before


def test_a_clock_that_jumps_ahead_and_back_loses_nothing_in_any_tier():
    rows = rows_before(NOW, 80, COUNTS)
    sketch, right = window_of(COUNTS, rows), window_of(COUNTS, rows)
    sketch.clock = lambda: NOW + 366 * DAY
    sketch.insert("late")
    sketch.clock = lambda: NOW
    right.insert("late")
    assert sketch.total().estimate == len(rows) + 1
    assert sketch.to_bytes() == right.to_bytes()


@pytest.mark.parametrize("spec", [COUNTS, {"kind": "hyperloglog", "labels": ["page"]}], ids=kind_of)
def test_a_write_looks_at_no_more_buckets_in_a_long_window(spec, monkeypatch):
    def looks_in_last_writes(buckets):
        now = [0.0]
        sketch = sketchcore.create(spec | {"window": {"tiers": [f"{buckets}x1s"]}})
        sketch.limited_to(2**26, each_bucket=True).clock = lambda: now[0]
        for now[0] in range(buckets + 20):
            if now[0] == buckets + 10:
                looks.clear()
            sketch.insert("a", **({"labels": {"page": "/"}} if sketch.labels else {}))
        return len(looks)

    looks, facts_of = [], Facts.of
    monkeypatch.setattr(Facts, "of", lambda sketch: looks.append(1) or facts_of(sketch))
    assert looks_in_last_writes(300) == looks_in_last_writes(10) > 0


def test_bytes_with_impossible_tiers_are_refused():
    code, seed, parameters, payload = unseal(window_of(COUNTS).to_bytes())
    for changed in [
        (0, 99, *parameters[2:]),
        (0, 0, *parameters[2:]),
        (*parameters[:3], 7, *parameters[4:]),
    ]:
        with pytest.raises(FormatError):
            sketchcore.from_bytes(seal((code, seed, changed, payload)))


# Series.


def count_in(rows, start, end):
    return sum(start <= row.at < end for row in rows)


@pytest.mark.parametrize("step", [None, "1m", "5m", "1h", "3h", "1d", "1w", "1mo", "3mo"])
def test_a_series_counts_each_row_of_its_steps_once(step):
    rows = rows_before(NOW, 300, COUNTS)
    points = window_of(COUNTS, rows).series(step=step)
    assert all(earlier.end == later.start for earlier, later in pairwise(points))
    assert [p.answer.estimate for p in points] == [count_in(rows, p.start, p.end) for p in points]
    assert points[-1].start <= NOW < points[-1].end
    assert all(point.answer.confidence for point in points[1:])


def test_a_step_that_is_only_partly_kept_promises_nothing():
    first, second, *_ = window_of(COUNTS).series(step="1w")  # 50 days reach back to a Friday
    assert first.answer.confidence is None and "reaches back" in first.answer.warning
    assert second.answer.confidence == 1


def test_a_rolling_series_covers_the_days_up_to_each_point():
    spec = {"kind": "hyperloglog", "labels": ["page"]}
    rows = rows_before(NOW, 400, spec)
    sketch, asked = (
        window_of(spec, rows),
        {"step": "1d", "rolling": "7d", "start": paris(2026, 3, 25)},
    )
    points = sketch.series(**asked)
    assert points[5][:2] == (paris(2026, 3, 24), paris(2026, 3, 31))
    assert [p.answer for p in points] == [plain_of(sketch, rows, *p[:2]).distinct() for p in points]
    for labels, of_page in sketch.by("page").series(**asked):
        expected = [plain_of(sketch, rows, *p[:2], labels["page"]).distinct() for p in points]
        assert [p.answer.estimate for p in of_page] == [each.estimate for each in expected]


def test_a_series_of_ranks_gives_the_share_at_or_under_a_value():
    sketch = window_of({"kind": "ddsketch"})
    sketch.insert([100, 200, 900, 1000], at=NOW - DAY)
    points = sketch.series(measure="rank", value=300, step="1d", last=DAY)
    assert [point.answer[0].estimate for point in points] == [0.5, None]


def test_a_window_of_one_tier_takes_steps_too():
    window = {"bucket_seconds": DAY, "buckets": 70, "offset_seconds": -3600}
    sketch = window_of(COUNTS, window=window)
    winter = datetime(2026, 3, 1, tzinfo=UTC).timestamp() - 3600
    assert winter in [point.start for point in sketch.series(step="1mo")]
    assert winter + DAY in [point.start for point in sketch.series(step="1w")]


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"step": "90s"}, "not made of this window's whole buckets"),
        ({"step": "day"}, "as in 5m or 1mo"),
        ({"step": "1m", "start": NOW - 9 * DAY, "end": NOW - 8 * DAY}, "give a longer step"),
        ({"step": "1d", "rolling": "36h"}, "whole number of the series' steps"),
        ({"step": "1d", "rolling": "1mo"}, "whole number of the series' steps"),
        ({"measure": "rank"}, "go together"),
    ],
    ids=str,
)
def test_a_series_that_cannot_be_given_is_refused(asked, words):
    with pytest.raises(InputError, match=words):
        window_of({"kind": "ddsketch"}).series(**asked)


@pytest.mark.parametrize("now", [NOW, paris(2026, 1, 20), paris(2026, 8, 20)])
def test_24_hours_are_not_taken_for_local_days_in_any_season(now):
    window = {"tiers": ["400x1d"], "timezone": "Europe/Paris"}
    with pytest.raises(InputError, match="not made of"):
        window_of(COUNTS, window=window, now=now).series(step="24h")


def test_a_span_as_long_as_a_tier_has_that_tiers_points():
    assert len(window_of(COUNTS).series(last=60 * 3600)) == 60


def test_a_rolling_point_reaches_into_coarser_tiers_with_true_bounds():
    spec = COUNTS | {"labels": ["page"]}
    rows = rows_before(NOW, 400, spec)
    sketch, asked = window_of(spec, rows), {"step": "1h", "rolling": "168h", "last": 5 * 3600}
    for labels, points in sketch.by("page").series(**asked):
        assert points == sketch.where(labels).series(**asked)
        own = [row for row in rows if row.page == labels["page"]]
        for _, end, answer in points:
            assert (
                answer.confidence
                and answer.lower <= count_in(own, end - 7 * DAY, end) <= answer.upper
            )


def test_spans_are_limited_by_their_number_and_not_by_their_length():
    window = window_of(COUNTS, window={"tiers": ["10000x1m"]})
    assert len(window.series(step="1h", rolling="72h")) == 168
    with pytest.raises(sketchcore.TooLargeError, match="100,000 spans"):
        window.within().ask_spans(SketchQuestion.of("total"), [(0, 1)] * 100_001)

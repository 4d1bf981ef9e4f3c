"""After a change of window, no answer takes a tier for whole where it lacks rows."""

import numpy as np
import pytest

import sketchcore
from sketchcore import FormatError, InputError, Reshape, erased, reshaped
from sketchcore.core.format import seal
from sketchcore.revisions.stale import caught_up
from sketchcore.windows.pages import Pages, with_page
from tests.support.history import DAY, Row
from tests.support.revisions import PAGES, filled

HOUR = 3600
TODAY = 20_553 * DAY
NOW = TODAY + 14 * HOUR + 1820
KEPT_FROM = TODAY + 14 * HOUR - 47 * HOUR  # by 48 hours
COUNTS = {"kind": "count_min", "width": 8, "depth": 1}
CHANGES = [
    ("48x1h 20x1d", "168x1h 20x1d"),
    ("48x1h 20x1d", "90x1m 48x1h 20x1d"),
    ("48x1h 7x1d", "168x1h 7x1d"),
    ("48x1h 5x1d", "400x1h 5x1d"),
    ("48x1h 5x1d", "30x10m 168x1h 20x1d 3x1mo"),
    ("5x1d", "48x1h 20x1d"),
    ("48x1h", "168x1h"),
    ("48x1h", "48x1h 20x1d"),
]


def tiers(text):
    return {"tiers": text.split()}


def count(window, times):
    """Each row is written at its own time, and the clock stays at the last."""
    for at in times:
        window.clock = lambda at=at: at
        window.insert("k", at=at, **({"labels": {"page": "a"}} if window.labels else {}))
    return window


def at(now, window):
    window.clock = lambda: now
    return window


def hourly(text, spec=COUNTS):
    """A row in each hour of the last ten days."""
    return count(filled(spec, [], tiers(text)), range(NOW - 239 * HOUR, NOW + 1, HOUR))


def bounds(answer):
    return answer.lower, answer.upper, answer.confidence


@pytest.mark.parametrize(("before", "after"), CHANGES)
@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.long) for n in (1, 2, 3))])
def test_every_confident_answer_holds_the_truth(seed, before, after):
    chance = np.random.default_rng(seed)

    def ages(how_many):
        return np.exp(chance.uniform(np.log(5), np.log(12 * DAY), how_many))

    times = sorted((NOW - ages(150)).tolist())
    ours, theirs = (count(filled(COUNTS, [], tiers(before)), times[n::2]) for n in (0, 1))
    reshape = Reshape.checked(at(NOW, ours), {"window": tiers(after)})
    times += (late := [NOW + 1000, NOW + 2 * HOUR])
    window, now = reshape.apply(ours), late[-1]
    at(now, window).merge(reshape.apply(count(theirs, late)))
    for wait in (0, 3 * HOUR, 2 * DAY, 4 * DAY):
        window = at(now := now + wait, sketchcore.from_bytes(window.to_bytes()))
        written = now - ages(20)
        for each in written[window.buckets_at(written)[1]].tolist():
            window.insert("k", at=each)
            times.append(each)
        spans = [sorted(now - ages(2)) for _ in range(30)]
        spans = [span for span in spans if span[1] > now - DAY] + [(now - DAY, now + 1)]
        answers = [(*span, window.within(None, *span).total()) for span in spans]
        answers += window.series() + window.series(step="1d") + window.series(last=DAY)
        sure = [each for each in answers if each[2].confidence is not None]
        assert len(sure) > 20
        for start, end, answer in sure:
            assert answer.lower <= sum(start <= each < end for each in times) <= answer.upper


def test_days_answer_for_the_hours_that_had_expired():
    window = reshaped(hourly("48x1h 20x1d"), window=tiers("168x1h 20x1d"))
    assert bounds(window.within(start=KEPT_FROM).total()) == (48, 48, 1)
    assert bounds(window.within(start=TODAY - 4 * DAY + HOUR).total()) == (87, 111, 1)
    assert window.series(step="1h")[0].start == KEPT_FROM
    window.insert("k", at=TODAY - 4 * DAY + HOUR)
    assert bounds(window.within(None, TODAY - 4 * DAY, TODAY - 3 * DAY).total()) == (25, 25, 1)


def test_a_finer_tier_answers_from_the_next_coarse_bucket():
    window = reshaped(hourly("48x1h"), window=tiers("90x1m 48x1h"))
    count(window, [NOW + 60, NOW + HOUR])
    assert bounds(window.within(None, NOW + 40, NOW + 100).total()) == (0, 2, 1)
    assert bounds(window.within(start=NOW + HOUR - 20).total()) == (1, 1, 1)


@pytest.mark.parametrize("after", ["168x1h", "48x1h 20x1d"])
def test_time_that_had_expired_promises_nothing(after):
    window = reshaped(hourly("48x1h"), window=tiers(after))
    window = reshaped(window, window=tiers(after.replace("x1h", "0x1h")))
    assert window.within(start=KEPT_FROM).total().confidence == 1
    assert window.within(start=KEPT_FROM - 1).total().confidence is None
    points = window.series(step="1d", start=TODAY - 3 * DAY)
    assert [point.answer.confidence for point in points] == [None, None, 1, 1]
    assert window.span().start == KEPT_FROM and bounds(window.within().total()) == (48, 48, 1)
    window.insert("k", at=TODAY - 5 * DAY)
    assert window.span().start < TODAY - 5 * DAY
    assert bounds(window.within().total()) == (49, 49, None)


def test_a_window_that_is_known_to_have_lost_nothing_stays_sure():
    def is_sure(window):
        longer = reshaped(at(NOW, window), window=tiers("168x1h"))
        return longer.within(last=5 * DAY).total().confidence == 1

    young, old = (count(filled(COUNTS, [], tiers("48x1h")), [t]) for t in (NOW, NOW - 3 * DAY))
    restored = filled(COUNTS, [], tiers("48x1h"))
    restored.restore_state(young.stored_state(), None)
    assert is_sure(young) and is_sure(restored) and not is_sure(old)
    young.merge(old)
    assert not is_sure(young)
    assert not is_sure(sketchcore.from_bytes(hourly("48x1h").to_bytes()))


def test_an_increment_from_before_the_change_does_not_move_the_time():
    increment = filled(COUNTS, [Row(NOW, b"k", "a")], tiers("48x1h"), NOW)
    sent = at(NOW, sketchcore.from_bytes(increment.to_bytes()))
    expected = filled(COUNTS, [Row(NOW, b"k", "a")], tiers("168x1h"), NOW)
    assert caught_up(sent, expected.spec) == expected


def test_the_time_survives_every_copy_until_it_no_longer_matters():
    window = reshaped(hourly("48x1h", COUNTS | PAGES), window=tiers("60x1h"))
    restored, merged, empty = (filled(window.spec, [], tiers("60x1h"), NOW) for _ in range(3))
    restored.restore_state(window.stored_state(), None)
    assert merged.within(last=55 * HOUR).total().confidence == 1
    merged.merge(window)
    data, listed = Pages(window).page_for({}, 2**30)
    paged = with_page(empty, sketchcore.from_bytes(data), listed)
    revised = erased(window, {"page": "b"}), reshaped(window, max_groups=5)
    for copy in (restored, merged, paged, window.visible(), window.copy(), *revised):
        assert at(NOW, copy).within(last=55 * HOUR).total().confidence is None
    always = hourly("60x1h", COUNTS | PAGES)
    assert count(window, [NOW + 11 * HOUR]) != count(always, [NOW + 11 * HOUR])
    assert count(window, [NOW + 12 * HOUR]) == count(always, [NOW + 12 * HOUR])


def test_the_time_has_one_encoding():
    window = hourly("48x1h")
    for ending in (b"\0", b"\1", b"\xff" * 8 + b"\1"):
        parts = window.code, window.seed, window.shape.to_parameters(), window.payload() + ending
        with pytest.raises(FormatError):
            sketchcore.from_bytes(seal(parts))


def test_an_erasure_rebuilds_only_from_a_whole_tier():
    # With one key, a distinct count cannot show that the hours lack rows.
    window = hourly("48x1h 20x1d", {"kind": "hyperloglog"})
    window, day = reshaped(window, window=tiers("168x1h 20x1d")), TODAY - 4 * DAY
    window.insert("k", at=day)
    with pytest.raises(InputError, match="would work"):
        erased(window, start=day, end=day + HOUR)
    left = erased(window, start=TODAY - DAY, end=TODAY - HOUR)
    assert left.within(None, TODAY - DAY, TODAY).distinct().estimate == 1


def test_the_export_of_some_groups_keeps_the_time():
    window = reshaped(hourly("48x1h 20x1d", COUNTS | PAGES), window=tiers("168x1h 20x1d"))
    exported = at(NOW, sketchcore.from_bytes(window.where(page="a").to_bytes()))
    assert bounds(exported.within(start=TODAY - 4 * DAY + HOUR).total()) == (87, 111, 1)

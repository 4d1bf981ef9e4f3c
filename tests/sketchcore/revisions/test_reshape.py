"""A reshape gives the sketch that the same rows would have made under the new spec."""

import pytest
from pydantic import TypeAdapter

import sketchcore
from sketchcore import Reshape, SpecError, reshaped
from sketchcore.revisions import Revision
from tests.sketchcore.windows.test_tiers import COUNTS, EVERY_KIND, kind_of
from tests.support.history import DAY, NOW, MemoryStore, Row, rows_before
from tests.support.revisions import PAGES, assert_same_rows, filled

TWO = {"labels": ["page", "shape"]}
DAYS = {"tiers": ["60x1h", "50x1d"], "timezone": "Europe/Paris"}
MONTHS = DAYS | {"tiers": ["30x1h", "70x1d", "6x1mo"]}


def long(*values, id):
    return pytest.param(*values, id=id, marks=pytest.mark.long)


@pytest.mark.parametrize(
    ("labels", "window", "changes"),
    [
        pytest.param(TWO, None, {"labels": ["new", "page"]}, id="labels"),
        pytest.param({}, DAYS, {"window": MONTHS}, id="tiers"),
        long(TWO, DAYS, {"window": MONTHS} | PAGES, id="both"),
        long(TWO, DAYS, {"labels": ["shape", "page"], "max_groups": 50}, id="order"),
        long(PAGES, DAYS, {"labels": []}, id="no-labels"),
        long(PAGES, DAYS, {"window": None}, id="no-window"),
        long({}, DAYS, {"window": DAYS | {"tiers": ["9x1w"]}}, id="weeks"),
    ],
)
@pytest.mark.parametrize("spec", EVERY_KIND, ids=kind_of)
def test_a_reshape_keeps_the_rows(spec, labels, window, changes):
    rows, store = rows_before(NOW, 40, spec, seconds=48 * DAY), MemoryStore()
    sketch = filled(spec | labels, rows, window)
    before = sketch.to_bytes()
    reshape = Reshape.checked(sketch, changes)
    reshape = TypeAdapter(Revision).validate_json(reshape.model_dump_json())
    expected = filled(reshape.after, rows, reshape.after.get("window"))
    assert_same_rows(reshape.apply(sketch), expected)
    sketch.close_buckets(store, 0)
    assert_same_rows(reshape.apply(sketch, store), expected)
    assert sketch.to_bytes() == before


def by_day(days, pages="a"):
    return [Row(NOW - day * DAY, b"k%d" % day, page) for day in days for page in pages]


@pytest.mark.parametrize("spec", [s for s in EVERY_KIND if s["kind"] != "morris"], ids=kind_of)
def test_first_labels_are_empty_in_old_rows(spec):
    sketch = filled(spec, rows_before(NOW, 20, spec))
    labelled = sketchcore.from_bytes(reshaped(sketch, **TWO).to_bytes())
    assert labelled.group_count == 1 and labelled.where(page="", shape="").sketch() == sketch
    assert reshaped(labelled, labels=None) == sketch


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({"bucket_seconds": 3600, "buckets": 72}, {"tiers": ["72x1h", "9x1d"]}),
        ({"tiers": ["72x1h", "9x1d"]}, {"bucket_seconds": DAY, "buckets": 30}),
        ({"tiers": ["72x1h", "9x1d"]}, {"tiers": ["200x1h", "9x1d"]}),
        ({"tiers": ["72x1h", "9x1d"]}, {"tiers": ["5x1h", "2x1d"]}),
        ({"tiers": ["72x1h", "9x1d"]}, {"tiers": ["72x1h", "9x1d"], "timezone": "Asia/Tokyo"}),
    ],
)
def test_a_young_sketch_takes_any_window_that_its_finest_tier_can_fill(before, after):
    rows = rows_before(NOW, 60, COUNTS, seconds=2 * DAY)
    sketch = reshaped(filled(COUNTS, rows, before), window=after)
    kept = [row for row in rows if row.at >= sketch.span().start]
    assert sketch == filled(COUNTS, kept, after)


def test_a_split_is_refused_if_no_coarser_tier_can_hold_its_rows():
    sketch = filled(COUNTS, by_day(range(9)), DAYS)
    for window, words in [
        (DAYS | {"tiers": ["168x1h", "3x1d"]}, "168x1h cannot be filled.* at most 60 buckets"),
        (DAYS | {"tiers": ["90x1m"]}, "90x1m cannot be filled.* whole present ones"),
        (DAYS | {"timezone": "UTC"}, "50x1d cannot be filled.* at most 2 buckets"),
    ]:
        with pytest.raises(SpecError, match=words):
            reshaped(sketch, window=window)


def test_expired_rows_do_not_come_back_with_a_longer_window():
    sketch = filled(COUNTS, by_day(range(5)), {"tiers": ["5x1d"]})
    sketch.clock = lambda: NOW + 3 * DAY
    assert reshaped(sketch, window={"tiers": ["30x1d", "3x1mo"]}).total().estimate == 2
    assert reshaped(sketch, window=None).total().estimate == 2


def test_buckets_that_a_wrong_clock_hid_come_back():
    sketch = filled(COUNTS | PAGES, by_day(range(3)), {"tiers": ["5x1d"]})
    sketch.clock = lambda: NOW + 400 * DAY
    sketch.insert("k", labels={"page": "a"})
    for changes in (TWO, {"window": {"tiers": ["9x1d"]}}):
        new = reshaped(sketch, **changes)
        new.clock = lambda: NOW
        assert new.total().estimate == 4


def test_what_cannot_be_kept_is_refused():
    pages = filled(COUNTS | PAGES | {"max_groups": 3}, by_day([1], "abc") + by_day([2], "d"), DAYS)
    growing = filled({"kind": "bloom", "grow": True} | PAGES, by_day([0]), DAYS)
    tight = filled(COUNTS | PAGES, by_day(range(9)), DAYS).limited_to(99, each_bucket=True)
    for sketch, changes, words in [
        (pages, {"epsilon": 0.1}, "'epsilon' cannot change"),
        (pages, {"labels": "page"}, "Labels are given as"),
        (pages, {"labels": None, "max_groups": 5}, "max_groups needs labels"),
        (pages, {"max_groups": 2}, "would have 3 groups"),
        (pages, {"window": MONTHS}, "would have 4 groups"),
        (pages, {"window": None}, "the whole window would have 4 groups"),
        (tight, {"window": MONTHS}, "size limit"),
        (filled(COUNTS | PAGES, by_day([0], "ab")), {"max_groups": 1}, "would have 2 groups"),
        (filled(COUNTS, []), {"window": DAYS}, "cannot be given a window"),
        (filled({"kind": "morris"}, []), PAGES, "only an estimate"),
        (growing, {"window": {"tiers": ["900x1d"]}}, "among 110 buckets"),
        (growing, {"window": None}, "among 110 buckets"),
        (growing, {"labels": None}, "cannot drop the label 'page'"),
    ]:
        with pytest.raises(SpecError, match=words):
            reshaped(sketch, **changes)
    assert reshaped(pages, window=MONTHS, max_groups=4).group_count == 4
    assert reshaped(pages, labels=["shape"], max_groups=1).group_count == 1
    assert "k0" in reshaped(growing, window=MONTHS, **TWO)


def test_a_sketch_that_was_not_checked_loses_no_row():
    window = {"tiers": ["200x1h", "50x1d"], "timezone": "Asia/Tokyo"}
    reshape = Reshape.checked(filled(COUNTS | PAGES, [], DAYS), {"window": window, "max_groups": 2})
    new = reshape.apply(filled(COUNTS | PAGES, by_day(range(20), "abc"), DAYS))
    assert new.has_overflowed and new.total().estimate == 60
    assert new.where(page="c").total().upper >= 20


def test_a_group_that_lost_a_label_may_have_rows_in_the_overflow_group():
    sketch = sketchcore.create(COUNTS | TWO | {"max_groups": 1})
    sketch.insert(["k", "k"], labels={"page": "a", "shape": ["x", "y"]})
    for labels, upper in [(["page"], 2), (["shape", "page"], 1)]:
        where = {name: {"page": "a", "shape": "x"}[name] for name in labels}
        answer = reshaped(sketch, labels=labels, max_groups=9).where(where).total()
        assert (answer.lower, answer.upper) == (1, upper)


def test_closed_buckets_that_stay_the_same_are_shared():
    sketch = filled(COUNTS | PAGES, by_day(range(20, -1, -1)), {"tiers": ["30x1d"]})
    sketch.close_buckets(store := MemoryStore(), 0)
    changes = {"window": {"tiers": ["60x1d", "3x1mo"]}, "max_groups": 99}
    new = Reshape.checked(sketch, changes).apply(sketch, store)
    assert len(store.buckets) == 22 and new.closed_keys() == set(range(22))


def test_the_groups_of_a_deferred_sum_count_together():
    store, total = MemoryStore(), filled(COUNTS | PAGES, [], DAYS).deferring()
    for pages in ("ab", "bc"):
        (share := filled(COUNTS | PAGES, by_day([5], pages), DAYS)).close_all(store)
        total.merge(share)
    with pytest.raises(SpecError, match="would have 3 groups"):
        reshaped(total, max_groups=2)
    assert reshaped(total, max_groups=3).where(page="b").total().estimate == 2

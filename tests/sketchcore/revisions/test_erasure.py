"""An erasure leaves the sketch that the other rows would have made."""

import re

import numpy as np
import pytest
from pydantic import TypeAdapter

import sketchcore
from sketchcore import Erasure, InputError, UnsupportedError, erased
from sketchcore.revisions import Revision
from sketchcore.windows.pages import outline_of
from tests.sketchcore.windows.test_tiers import COUNTS, EVERY_KIND, kind_of
from tests.support.history import DAY, NOW, TIERS, MemoryStore, Row, paris, rows_before
from tests.support.revisions import PAGES, assert_same_rows, filled

# The first cuts a month and a day, and the second ends at the present.
SPANS = [(paris(2026, 3, 20), paris(2026, 4, 9, 7)), (paris(2026, 4, 10, 9), None)]


def is_erased(row, where, start, end):
    return (not where or row.page in where["page"]) and (start or 0) <= row.at < (end or NOW)


@pytest.mark.parametrize(
    ("labels", "window", "where", "span"),
    [
        (PAGES, None, {"page": ["/1", "/3"]}, (None, None)),
        pytest.param(PAGES, TIERS, {"page": ["/1"]}, SPANS[0], marks=pytest.mark.long),
        ({}, TIERS, None, SPANS[0]),
        pytest.param(PAGES, TIERS, {"page": ["/1", "/3"]}, (None, None), marks=pytest.mark.long),
        pytest.param(PAGES, TIERS, None, SPANS[1], marks=pytest.mark.long),
        pytest.param({}, TIERS, None, (None, paris(2026, 2, 1)), marks=pytest.mark.long),
    ],
    ids=["groups", "groups-in-span", "span", "groups-in-window", "open-end", "open-start"],
)
@pytest.mark.parametrize("spec", EVERY_KIND, ids=kind_of)
def test_an_erasure_parts_the_rows(spec, labels, window, where, span):
    spec, rows = spec | labels, rows_before(NOW, 40, spec)
    sketch, store = filled(spec, rows, window), MemoryStore()
    before = sketch.to_bytes()
    gone = [row for row in rows if is_erased(row, where, *span)]
    assert 0 < len(gone) < len(rows)
    rest, taken = (
        filled(spec, [r for r in rows if r not in gone], window),
        filled(spec, gone, window),
    )
    erasure = Erasure.checked(sketch, where, *span)
    erasure = TypeAdapter(Revision).validate_json(erasure.model_dump_json())
    assert_same_rows(erasure.apply(sketch), rest)
    sketch.close_buckets(store, 0)
    assert_same_rows(erasure.apply(sketch, store), rest)
    assert_same_rows(erasure.taken_from(sketch, store), taken)
    assert sketch.to_bytes() == before
    assert not erasure.may_remain_in(sketch)


def by_day(days, pages=("/a", "/b")):
    return [Row(NOW - day * DAY, b"k%d" % day, page) for day in days for page in pages]


@pytest.mark.parametrize("kind", ["hyperloglog", "count_min", "net_distinct"])
def test_groups_with_sketches_of_their_own_are_parted_exactly(kind):
    def of(cells):
        sketch = filled({"kind": kind} | PAGES, [], TIERS)
        for day, page in cells:
            sketch.insert(np.arange(1500) + 1000 * day, labels={"page": page}, at=NOW - day * DAY)
        return sketch

    cells = [(day, page) for day in range(4) for page in "ab"]
    sketch = of(cells)
    erasure = Erasure.checked(sketch, {"page": "a"}, paris(2026, 4, 8), paris(2026, 4, 9))
    rest = erasure.apply(sketch)
    assert rest == of([each for each in cells if each != (2, "a")])
    rest.merge(erasure.taken_from(sketch))
    assert rest == sketch == of(cells)


def test_what_cannot_be_erased_is_refused():
    window, plain = filled(COUNTS | PAGES, by_day(range(3)), TIERS), filled(COUNTS, [])
    for sketch, arguments, error, words in [
        (window, {}, InputError, "say what to erase"),
        (window, {"where": {}}, InputError, "say what to erase"),
        (window, {"where": {"host": "a"}}, InputError, "no label 'host'"),
        (window, {"where": {"page": []}}, InputError, "no value"),
        (window, {"where": 5}, InputError, "labels and values"),
        (window, {"where": ["page:/a", "page~a"]}, InputError, "exact values.*page~a"),
        (window, {"start": NOW, "end": NOW}, InputError, "before to"),
        (window, {"start": NOW + DAY}, InputError, "wholly after"),
        (window, {"start": 20260401}, InputError, "Unix seconds"),
        (plain, {"where": {"page": "/a"}}, UnsupportedError, '"labels"'),
        (plain, {"end": NOW}, UnsupportedError, '"window"'),
    ]:
        with pytest.raises(error, match=words):
            erased(sketch, **arguments)


@pytest.mark.parametrize(
    ("span", "cause", "works"),
    [
        ((NOW - 90, NOW), "only whole buckets", (NOW - 140, NOW + 40)),
        # The hours of 8 April are not all kept, nor are the days of February.
        (
            (paris(2026, 4, 8, 9), paris(2026, 4, 9, 9)),
            "no longer all kept",
            (paris(2026, 4, 8), paris(2026, 4, 9, 9)),
        ),
        (
            (paris(2026, 2, 25), paris(2026, 2, 26)),
            "no longer all kept",
            (paris(2026, 2, 1), paris(2026, 3, 1)),
        ),
    ],
)
def test_a_refused_span_names_one_that_works(span, cause, works):
    sketch = filled(COUNTS, by_day(range(70)), TIERS)
    with pytest.raises(InputError, match=cause) as refusal:
        erased(sketch, start=span[0], end=span[1])
    named = re.search(r"from=(\S+) and to=(\S+) would work", str(refusal.value)).groups()
    assert Erasure.checked(sketch, None, *named).span == works


def test_a_tier_that_a_backfill_skipped_is_not_taken_for_whole():
    sketch = filled({"kind": "morris"}, by_day([10]), TIERS)
    with pytest.raises(InputError, match="no longer all kept"):
        erased(sketch, start=paris(2026, 3, 31, 9), end=paris(2026, 3, 31, 10))


def test_an_open_end_spares_later_rows():
    sketch = filled(COUNTS, by_day(range(5), ["/a"]), TIERS)
    erasure = Erasure.checked(sketch, start=paris(2026, 4, 9))
    sketch.clock = lambda: NOW + 600
    sketch.insert("later")
    sketch.clock = None
    rest = erasure.apply(sketch)
    rest.clock = lambda: NOW + 600
    assert (rest.total().estimate, rest.query("later").estimate) == (4, 1)


def test_a_bucket_whose_finer_ones_have_since_gone_is_left_alone():
    sketch = filled(COUNTS, by_day([0, 1], ["/a"]), TIERS)
    erasure = Erasure.checked(sketch, start=paris(2026, 4, 9, 14), end=paris(2026, 4, 9, 15))
    sketch.clock = lambda: NOW + 5 * DAY
    sketch.insert("later")
    assert erasure.apply(sketch).total().estimate == 3 and erasure.may_remain_in(sketch)
    assert erasure.taken_from(sketch).total().estimate == 0


@pytest.mark.parametrize("kind", ["count_min", "kmv"])
def test_a_row_that_came_too_late_for_the_finer_tier_is_not_lost(kind):
    sketch = filled({"kind": kind}, by_day([1]), TIERS)
    erasure = Erasure.checked(sketch, start=paris(2026, 4, 9, 14), end=paris(2026, 4, 9, 15))
    sketch.clock = lambda: NOW + 5 * DAY
    sketch.insert("late", at=paris(2026, 4, 9, 20))
    assert erasure.apply(sketch).everything() == sketch.everything()


def test_a_negative_sketch_is_erased_as_the_positive_one():
    sketch, negative = (
        filled(COUNTS | PAGES, by_day(range(9)), TIERS),
        filled(COUNTS | PAGES, [], TIERS),
    )
    negative.merge(sketch, -1)
    erasure = Erasure.checked(sketch, {"page": "/a"}, paris(2026, 4, 5), paris(2026, 4, 9, 20))
    rest = erasure.apply(sketch)
    assert rest.total().estimate == 13
    assert (rest + erasure.apply(negative)).where().by("page").total().group_count == 0


def test_rows_in_the_overflow_group_stay_within_bounds():
    sketch = filled(COUNTS | PAGES | {"max_groups": 2}, by_day([0], "abccd"))
    erasure = Erasure.checked(sketch, {"page": ["a", "c"]})
    rest = erasure.apply(sketch)
    assert erasure.may_remain_in(rest) and erasure.taken_from(sketch).total().estimate == 1
    rest.insert("k0", labels={"page": "d"})
    for page, count in [("b", 1), ("d", 2)]:
        answer = rest.where(page=page).total()
        assert (answer.lower, answer.upper) == (1, 1 if page == "b" else 4)
        assert answer.lower <= count <= answer.upper


def test_a_span_takes_its_overflow_along():
    sketch = filled(
        COUNTS | PAGES | {"max_groups": 2}, by_day([3], "abc") + by_day([4], "a"), TIERS
    )
    erasure = Erasure.checked(sketch, start=paris(2026, 4, 7), end=paris(2026, 4, 8))
    assert not erasure.may_remain_in(sketch) and not erasure.apply(sketch).has_overflowed
    assert not Erasure.checked(sketch, {"page": "c"}, end=paris(2026, 4, 1)).may_remain_in(sketch)


def texts_in(sketch):
    """Every label and key that a window's buckets hold, hidden ones too."""
    texts = [sketch.stored_state(), sketch.to_bytes()]
    for ring in sketch._all_rings():
        for bucket in (ring.buckets | ring.retired).values():
            table = ring.decoded(bucket).table
            texts += [each.data.tobytes() for each in (*table.index.values, table.store.keys)]
    return b" ".join(texts)


@pytest.mark.parametrize("span", [{}, {"start": 0}], ids=["always", "span"])
def test_erased_labels_and_keys_are_not_kept_out_of_sight(span):
    sketch = filled({"kind": "space_saving"} | PAGES, [], {"tiers": ["3x1d"]})
    for day in (0, 1, 400, 1):  # The clock jumps ahead, and is put right.
        sketch.clock = lambda day=day: NOW + day * DAY
        sketch.insert(["secret-key", "open-key"], labels={"page": ["secret-page", "open-page"]})
    assert sketch.rings[0].abandoned.retired and b"secret" in texts_in(sketch)
    erasure = Erasure.checked(sketch, {"page": "secret-page"}, **span)
    rest = erasure.apply(sketch)
    assert b"secret" not in texts_in(rest) + erasure.model_dump_json().encode()
    assert rest.rings[0].abandoned.retired and rest.total().estimate == 4


def test_a_label_that_deletes_emptied_is_forgotten():
    sketch = filled(COUNTS | PAGES, by_day([0], ["secret", "open"]))
    sketch.delete("k0", labels={"page": "secret"})
    assert erased(sketch, {"page": "secret"}).table.index.values[0].data.tobytes() == b"open"


def test_only_the_closed_buckets_that_change_are_written():
    sketch = filled(COUNTS | PAGES, by_day(range(20), "a") + by_day([7], "b"), {"tiers": ["30x1d"]})
    sketch.insert("k", labels={"page": "a"})
    sketch.close_buckets(store := MemoryStore(), 0)
    rest = Erasure.checked(sketch, {"page": "b"}).apply(sketch, store)
    assert len(store.buckets) == 20 and len(rest.closed_keys() & sketch.closed_keys()) == 18
    assert len(rest.closed_keys()) == 19


def test_the_result_shares_nothing_that_can_change():
    sketch = filled({"kind": "kmv", "k": 16} | PAGES, by_day(range(3)), TIERS)
    sketch.insert(np.arange(99), labels={"page": "/b"})
    before = sketch.to_bytes()
    for result in (erased(sketch, {"page": "/a"}), erased(sketch, end=paris(2026, 4, 9))):
        result.insert(np.arange(999), labels={"page": "/b"})
    assert sketch.to_bytes() == before


def test_an_erasure_fits_other_specs_by_the_names_of_labels():
    erasure = Erasure.checked(filled(COUNTS | PAGES, [], TIERS), {"page": "/a"})
    other = filled({"kind": "kmv", "seed": 5, "labels": ["shape", "page"]}, by_day([0]))
    assert erasure.fits(other)
    assert erasure.apply(other).by("page").distinct().values == {"page": ["/b"]}
    assert not erasure.fits(plain := sketchcore.create(COUNTS)) and erasure.apply(plain) is plain
    assert not Erasure.checked(filled(COUNTS, [], TIERS), start=0).fits(other)


@pytest.mark.parametrize("span", [(None, None), (paris(2026, 4, 3), paris(2026, 4, 9))])
def test_a_deferred_sum_is_erased_as_its_parts(span):
    store, spec = MemoryStore(), COUNTS | PAGES
    rows = [by_day(range(9), "a") + by_day([4], "b"), by_day(range(9), "c"), by_day([2, 3], "bd")]
    total = filled(spec, [], TIERS).deferring()
    for some in rows:
        share = filled(spec, some, TIERS)
        if some is not rows[-1]:
            share.close_all(store)
        total.merge(share)
    before, written = total.to_bytes(), len(store.buckets)
    rest = Erasure.checked(total, {"page": "b"}, *span).apply(total, store)
    assert rest == filled(spec, [row for some in rows for row in some if row.page != "b"], TIERS)
    assert len(store.buckets) == written + 2  # the day and the month of the stored row
    rest.insert("k", labels={"page": "d"}, at=NOW - 2 * DAY)
    assert total.to_bytes() == before


def test_shared_buckets_keep_their_digests():
    sketch = filled(COUNTS | PAGES, by_day(range(5), "a") + by_day([2], "b"), {"tiers": ["9x1d"]})
    before = outline_of(sketch)
    sketch.close_all(store := MemoryStore())
    after = outline_of(Erasure.checked(sketch, {"page": "b"}).apply(sketch, store))
    assert len(before.items() & after.items()) == 4

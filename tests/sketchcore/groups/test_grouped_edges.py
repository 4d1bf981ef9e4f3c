"""Grouped sketches at their limits, and in the states that only a long life brings."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import sketchcore
from sketchcore import CountMin, Grouped, Windowed
from tests.support.labelled import LABELLED, filled


def window_of(like, **options):
    sketch = Windowed(Grouped(like, ["page"], **options), bucket_seconds=10, buckets=4)
    sketch.clock = lambda: 1035
    return sketch


def test_a_large_group_can_be_deleted_and_come_back_after_the_lists_have_shrunk():
    sketch, ids = Grouped(CountMin(width=8, depth=1), ["page"]), np.arange(1000)
    sketch.insert(ids, labels={"page": ids})
    sketch.insert(range(9), labels={"page": "large"})
    sketch.delete(ids, labels={"page": ids})
    sketch._table.store.lists._pack(spare=0)
    sketch.delete(range(9), labels={"page": "large"})
    sketch.insert("k", labels={"page": "large"})
    assert sketch.by().total().to_dict()["estimate"] == [1]


def test_a_merge_at_the_size_limit_does_not_depend_on_the_order_in_which_groups_came():
    results = set()
    for pages in ("ab", "ba"):
        ours, theirs = (Grouped(sketchcore.KMV(k=16), ["page"]) for _ in range(2))
        for page in pages:
            ours.insert(range(10), labels={"page": page})
            theirs.insert(range(10, 20), labels={"page": page})
        ours.size_limit = ours.size + sketchcore.plan({"kind": "kmv", "k": 16}).bytes + 48
        ours.merge(theirs)
        assert ours.has_overflowed
        results.add(ours.to_bytes())
    assert len(results) == 1


def test_a_groups_total_cannot_wrap():
    sketch = Grouped(CountMin(), ["page"])
    with pytest.raises(sketchcore.CountOverflowError):
        sketch.insert(list("abcd"), [2**62] * 3 + [1 - 2**63], labels={"page": list("xxxy")})
    assert not sketch.group_count


@pytest.mark.parametrize("kind", ["count_sketch", "count_min"])
def test_bounds_allow_for_negative_counts_in_a_large_group_that_overflows(kind):
    spec = {"kind": kind, "labels": ["page"], "max_groups": 1}
    ours, theirs = sketchcore.create(spec), sketchcore.create(spec)
    ours.insert("k", labels={"page": "a"})
    theirs.insert(range(3000), labels={"page": "b"})
    theirs.delete("k", 500, labels={"page": "b"})
    answer = (ours + theirs).where(page="b").query("k")
    assert answer.lower <= -500 and (kind == "count_min" or answer.confidence)


def test_a_full_window_opens_under_the_limit_that_it_was_filled_to():
    sketch = window_of(CountMin())
    sketch.size_limit = 500_000
    for at in (1035, 1025, 1015, 1005):
        for _ in range(2):
            sketch.insert(range(20_000), labels={"page": range(20_000)}, at=at)
            sketch.insert(range(20_000), labels={"page": np.arange(20_000) % 900}, at=at)
    assert 450_000 < sketch.size <= 500_000
    assert sketchcore.from_bytes(sketch.to_bytes(), max_bytes=500_000) == sketch


def test_one_merged_row_can_fill_a_list_beside_a_large_bucket():
    ours, theirs = window_of(CountMin()), window_of(CountMin())
    ours.size_limit = 2**26
    ours.insert(range(2048), labels={"page": "a"}, at=1025)
    theirs.insert("one more", labels={"page": "a"}, at=1025)
    theirs.insert(range(20_000), labels={"page": range(20_000)})
    ours.merge(theirs)
    assert not ours.has_overflowed


@pytest.mark.parametrize("by", [("page",), ("land", "page")])
@pytest.mark.parametrize("max_groups", [4, 100])
@pytest.mark.parametrize("item", [None, "key-1"])
def test_by_gives_each_group_the_series_that_where_gives(by, max_groups, item):
    spec = LABELLED["ddsketch_window_overflow"] | {"kind": "count_min", "max_groups": max_groups}
    sketch = filled(spec, 1, 2)
    sketch.insert("key-1", labels={"page": "late", "land": ""})
    found = sketch.by(*by).series(item)
    spilled = found[:1] if sketch.has_overflowed else []
    assert len(found) > 1 and list(sketch.where(page="none").by(*by).series(item)) == spilled
    for row in found[len(spilled) :]:
        assert row.answer == sketch.where(row.labels).series(item)
    if item is None:
        by_bucket = zip(*found.answers, strict=True)
        totals = [sum(point.answer.estimate for point in points) for points in by_bucket]
        assert totals == [point.answer.estimate for point in sketch.series()]
    assert list(sketch.by(*by, limit=2, offset=1).series(item)) == found[1:3]


@pytest.mark.parametrize("name", ["count_min_tiny", "count_min_overflow", "space_saving"])
def test_query_and_total_list_the_groups_in_one_order(name):
    for limit in (None, 3):
        by = filled(LABELLED[name], 1).by(limit=limit)
        assert by.query(["key-1", "key-2"]).values == by.total().values


def test_threads_that_write_and_ask_lose_nothing():
    shared, alone = (Grouped(CountMin(width=64, depth=2), ["page"]) for _ in range(2))

    def work(part, sketch=shared):
        ids = np.arange(5000) + 5000 * part
        sketch.insert(ids, labels={"page": ids % 400})
        return sketch.by().total().group_count, sketch.total().estimate % 5000

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(work, range(8))) == {(400, 0)}
    for part in range(8):
        work(part, alone)
    assert shared == alone


def overflowed(kind, **more):
    sketch = sketchcore.create({"kind": kind, "labels": ["page"], "max_groups": 3} | more)
    sketch.insert(range(13), labels={"page": [*"abbccc", *["late"] * 7]})
    return sketch


@pytest.mark.parametrize("order", ["largest", "labels", "total"])
def test_the_overflow_group_heads_the_list_and_is_on_one_page(order):
    sketch = overflowed("count_min")
    found = sketch.by(order=order).total()
    assert (found[0].labels, found[0].answer.estimate) == ({"page": None}, 7)
    assert found.to_dict()["overflow"] == [True, False, False, False]
    assert sum(found.to_dict()["estimate"]) == 13 and found.group_count == 4
    for limit in (1, 3):
        pages = [sketch.by(order=order, limit=limit, offset=at) for at in range(0, 4, limit)]
        assert [group for page in pages for group in page.total()] == list(found)
    assert not sketch.by(limit=0).total()


def test_the_overflow_group_is_listed_only_if_the_filter_may_match_its_rows():
    sketch = overflowed("hyperloglog")
    assert sketch.where(page=["a", "b"]).by().distinct().values == {"page": ["b", "a"]}
    assert sketch.where(page=["a", "late"]).by().distinct().values == {"page": [None, "a"]}


@pytest.mark.parametrize("window", [{}, {"window": {"bucket_seconds": 3600, "buckets": 3}}])
def test_groups_that_may_lack_rows_give_no_plain_sketch(window):
    sketch = overflowed("kmv", **window)
    late, whole = sketch.where(page="late"), sketch.where(page="c")
    for ask in (late.sketch, late.to_bytes):
        with pytest.raises(sketchcore.TooLargeError, match="overflow group"):
            ask()
    assert whole.sketch().distinct().estimate == 3
    late = overflowed("count_min", **window).where(page="late")
    with pytest.raises(sketchcore.TooLargeError, match="overflow group"):
        late.compare(late, "inner_product")
    assert sketch.where().sketch().distinct().estimate == 13


def test_an_expired_bucket_no_longer_counts_as_full():
    window = {"bucket_seconds": 10, "buckets": 3}
    sketch = sketchcore.create({"kind": "kmv", "labels": ["p"], "max_groups": 4, "window": window})
    for now, pages in ((1000, list("abcd")), (1020, ["a"])):
        sketch.clock = lambda now=now: now
        sketch.insert(pages, labels={"p": pages})
    assert (sketch.group_count, sketch.fullness()) == (4, 1)
    sketch.clock = lambda: 1030
    assert (sketch.group_count, sketch.fullness()) == (1, 0.25)

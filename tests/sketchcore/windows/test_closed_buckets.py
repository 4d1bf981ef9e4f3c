"""A window gives the same bytes and answers whichever of its buckets are closed."""

import numpy as np
import pytest

import sketchcore
from sketchcore.groups import window as grouped_window
from tests.sketchcore.windows.test_tiers import EVERY_KIND, kind_of
from tests.support.history import DAY, NOW, MemoryStore, rows_before, spans_before, window_of
from tests.support.kinds import every_answer

PAGES = {"labels": ["page"]}


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(grouped_window, "_PART_BYTES", 64)


def restored(sketch, store):
    twin = sketchcore.create(sketch.spec)
    twin.clock, twin.in_use_since = sketch.clock, sketch.in_use_since
    twin.restore_state(sketch.stored_state(), store)
    return twin


def insert(sketch, rows):
    for row in rows:
        sketch.insert(
            [row.key], at=row.at, **({"labels": {"page": row.page}} if sketch.labels else {})
        )


@pytest.mark.parametrize("labels", [{}, PAGES, PAGES | {"max_groups": 2}], ids=str)
@pytest.mark.parametrize("spec", EVERY_KIND, ids=kind_of)
def test_closing_changes_no_byte_and_no_answer(spec, labels):
    rows, store = rows_before(NOW, 90, spec), MemoryStore()
    closing = window_of(spec | labels)
    staying = closing.copy()
    for some in (rows[:30], rows[30:60], rows[60:]):
        insert(staying, some)
        insert(closing, some)
        closing.close_buckets(store, 0)
        closing = restored(closing, store)
    assert closing.has_closed_buckets and closing.nbytes < staying.nbytes
    assert closing.to_bytes() == staying.to_bytes()
    assert list(every_answer(closing)) == list(every_answer(staying))
    assert closing.labels_in_use() == staying.labels_in_use()
    assert (closing.group_count, closing.has_overflowed) == (
        staying.group_count,
        staying.has_overflowed,
    )
    question = "total" if "total" in closing.supports else "distinct"
    for start, end in spans_before(NOW, 4) if labels else ():
        ours, theirs = (each.within(start=start, end=end) for each in (closing, staying))
        assert getattr(ours.by("page"), question)() == getattr(theirs.by("page"), question)()
        ours, theirs = ours.where(page=["/1", "/3"]), theirs.where(page=["/1", "/3"])
        assert getattr(ours, question)() == getattr(theirs, question)()


def days_of_pages(store):
    sketch = window_of({"kind": "hyperloglog"} | PAGES, window={"tiers": ["30x1d"]})
    for day in range(20, -1, -1):
        sketch.insert(
            np.arange(200) + day, labels={"page": np.arange(200) % 50}, at=NOW - day * DAY
        )
    sketch.close_buckets(store, 0)
    return sketch


def test_a_question_reads_only_the_parts_that_it_needs():
    sketch = days_of_pages(store := MemoryStore())
    assert min(map(len, store.buckets)) > 10
    assert [point.answer.estimate for point in sketch.series()][-21:] == [200] * 21
    assert store.reads == [(key, 0) for key in range(20)]
    store.reads.clear()
    assert [point.answer.estimate for point in sketch.where(page="7").series()][-21:] == [4] * 21
    assert len(store.reads) == 20
    assert sketch.closed_keys() == set(range(20))


def test_a_late_write_opens_only_its_own_bucket():
    sketch = days_of_pages(store := MemoryStore())
    sketch.insert("new", labels={"page": "7"}, at=NOW - 15 * DAY)
    assert {key for key, _ in store.reads} == {5} == set(range(20)) - sketch.closed_keys()
    assert sketch.where(page="7").series()[-16].answer.estimate == 5


def test_closed_buckets_come_back_with_a_clock_that_was_ahead():
    sketch = days_of_pages(store := MemoryStore())
    before = sketch.distinct().estimate
    sketch.clock = lambda: NOW + 366 * DAY
    sketch.insert("new", labels={"page": "7"})
    sketch.close_buckets(store, 0)
    sketch = restored(sketch, store)
    assert sketch.distinct().estimate == 1
    sketch.clock = lambda: NOW
    assert sketch.distinct().estimate == before + 1


def test_buckets_move_to_another_store():
    sketch = days_of_pages(first := MemoryStore())
    data = sketch.to_bytes()
    sketch.close_buckets(second := MemoryStore(), 2**30)
    first.buckets.clear()
    assert sketch.to_bytes() == data and len(second.buckets) == 20


@pytest.mark.parametrize("kind", ["hyperloglog", "kmv"])
def test_groups_of_every_size_add_up_over_buckets_as_a_plain_sketch_does(kind):
    sketch = window_of({"kind": kind, "labels": ["page", "country"]}, window={"tiers": ["9x1d"]})
    plain = {str(size): sketchcore.create({"kind": kind}) for size in (5, 400, 600, 1500, 5000)}
    for day in range(3, -1, -1):
        for page, each in plain.items():
            keys = np.arange(int(page) // (1 + day % 2)) + 100 * day
            sketch.insert(keys, labels={"page": page, "country": keys % 4}, at=NOW - day * DAY)
            each.insert(keys)
    sketch.close_buckets(MemoryStore(), 0)
    found = {group.labels["page"]: group.answer for group in sketch.by("page").distinct()}
    assert found == {page: each.distinct() for page, each in plain.items()}

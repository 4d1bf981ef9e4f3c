"""A window sent in pages arrives whole, and a deferred sum equals the sum that it stands for."""

import pytest

import sketchcore
from sketchcore.windows.buckets import DeferredSum
from sketchcore.windows.pages import Pages, digest_of, outline_of, with_page
from tests.support.history import DAY, NOW, MemoryStore, rows_before, window_of

LINEAR = {"kind": "count_min", "width": 64, "depth": 2}
SPECS = [LINEAR, LINEAR | {"labels": ["page"]}, {"kind": "hyperloglog", "labels": ["page"]}]
each_spec = pytest.mark.parametrize("spec", SPECS, ids=str)


@pytest.fixture(autouse=True)
def _clock(monkeypatch):
    monkeypatch.setattr("time.time", lambda: NOW)


def filled(spec, seed=0, store=None):
    window = window_of(spec, rows_before(NOW, 40, spec, seed))
    if store:
        window.close_all(store)
    return window


def write(window, at, method="insert"):
    getattr(window, method)(["late"], at=at, **({"labels": {"page": "/"}} if window.labels else {}))


def sent(window, receiver, most_bytes=256):
    """The receiver once it has the whole window, and what each page listed."""
    pages, lists = Pages(window), []
    while digest_of(outline := outline_of(receiver)) != digest_of(pages.outline):
        data, listed = pages.page_for(outline, most_bytes)
        assert listed
        receiver = with_page(receiver, sketchcore.from_bytes(data), listed)
        lists.append(listed)
    return receiver, lists


@each_spec
def test_pages_add_up_to_the_window_and_a_late_write_sends_only_its_buckets(spec):
    window = filled(spec, store=(store := MemoryStore()))
    receiver, lists = sent(window, window_of(spec))
    assert len(lists) > 2 and sum(map(len, lists)) == len(outline_of(window))
    assert receiver.to_bytes() == window.to_bytes()

    receiver.close_all(MemoryStore())
    write(window, NOW - 20 * DAY)
    store.reads.clear()
    receiver, lists = sent(window, receiver)
    assert sum(map(len, lists)) == 2 and not store.reads  # a day and a month
    assert receiver.to_bytes() == window.to_bytes()


@each_spec
def test_a_digest_outlasts_closing_and_a_restart(spec):
    window, restarted, store = filled(spec), window_of(spec), MemoryStore()
    outline = Pages(window).outline
    window.close_all(store)
    restarted.restore_state(window.stored_state(), store)
    assert Pages(restarted).outline == outline and not store.reads


def test_pages_are_of_the_window_as_it_was():
    window = filled(LINEAR, store=MemoryStore())
    write(window, NOW)
    before, pages = window.to_bytes(), Pages(window)
    for at in (NOW, NOW - 20 * DAY):
        write(window, at)
    assert pages.page_for({}, 2**30)[0] == before


def test_buckets_that_the_sender_has_emptied_or_lacks_leave_the_receiver():
    window = filled(LINEAR)
    write(window, NOW - 45 * DAY)
    receiver, _ = sent(window, sent(filled(LINEAR, seed=1), window_of(LINEAR))[0])
    assert receiver.to_bytes() == window.to_bytes()
    write(window, NOW - 45 * DAY, "delete")
    assert sent(window, receiver)[0].to_bytes() == filled(LINEAR).to_bytes()


@each_spec
def test_a_deferred_sum_reads_nothing_until_it_is_asked(spec):
    store, total, expected = MemoryStore(), window_of(spec).deferring(), window_of(spec)
    for seed in range(3):
        total.merge(filled(spec, seed, store if seed else None))
        expected.merge(filled(spec, seed))
    for window in (total, expected):
        write(window, NOW - 20 * DAY)
    if total.linear:
        assert total.kept_total() == expected.total().estimate == 121
    assert not store.reads
    assert any(isinstance(each, DeferredSum) for each in total.rings[-1].buckets.values())
    question = "total" if total.linear else "distinct"
    for pick in [lambda each: each, lambda each: each.where(page="/1")][: 1 + len(total.labels)]:
        assert getattr(pick(total), question)() == getattr(pick(expected), question)()
    assert sent(total, window_of(spec))[0].to_bytes() == expected.to_bytes()
    total.close_all(MemoryStore())
    assert total.to_bytes() == expected.to_bytes()


@pytest.mark.parametrize("spec", SPECS[:2], ids=str)
@pytest.mark.parametrize("is_the_same", [True, False])
def test_a_deferred_sum_subtracts(spec, is_the_same):
    store, total = MemoryStore(), window_of(spec).deferring()
    gone = filled(spec, 1, store)
    total.merge(filled(spec, 0, store))
    total.merge(gone)
    total.merge(gone if is_the_same else filled(spec, 1, store), -1)
    assert (total.kept_total(), total.to_bytes()) == (40, filled(spec).to_bytes())


def test_the_kept_total_leaves_out_what_has_expired():
    window = filled(LINEAR, store=MemoryStore())
    totals = []
    for days in (0, 100, 140, 400):
        window.clock = lambda days=days: NOW + days * DAY
        totals.append(window.kept_total())
        assert totals[-1] == window.total().estimate
    assert totals[0] > totals[2] > totals[3] == 0

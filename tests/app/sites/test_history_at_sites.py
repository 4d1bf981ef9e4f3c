"""Windows with closed buckets reach the host exactly once, and only their changes are sent."""

import gc
import json
import shutil
import sqlite3
import weakref
from contextlib import ExitStack, closing
from urllib.parse import parse_qs

import httpx
import numpy as np
import pytest

import sketchcore
from app.ledger.buckets import StoredBuckets
from app.ledger.shares import NOTES
from app.sites.messages import detach
from sketchcore.windows.buckets import CLOSED_BYTES
from sketchcore.windows.pages import Pages, digest_of
from tests.support.buckets import assert_buckets_are_held
from tests.support.checks import assert_problem, eventually
from tests.support.replicas import succeeded
from tests.support.window_trees import (
    DAY,
    DAYS,
    LIMIT,
    LINEAR,
    SPECS,
    TODAY,
    WINDOW,
    Rows,
    Tree,
    oracle,
    storage_of,
)

long = pytest.mark.long
BACKFILL = range(13, 6, -1)  # It overlaps `DAYS`, and takes more than a page.


@pytest.fixture
def tree(request, tmp_path):
    is_postgres = getattr(request, "param", None) == "postgres"
    with ExitStack() as stack:
        yield Tree(
            tmp_path, stack, is_postgres and request.getfixturevalue("postgres").new_database
        )


on_both = pytest.mark.parametrize("tree", ["sqlite", "postgres"], indirect=True)


def cut_off(site, host):
    host.reachable = False
    eventually(lambda: site.status()["error"])


def days_ago(day):
    return range(day, day + 1)


def test_every_level_closes_buckets_and_the_host_has_each_row_once(tree):
    host, region, site = tree.chain("host", "region", "site")
    written = [tree.write(node) for node in (host, region, site)]
    tree.expect(host, *written)
    for node in (host, region, site):
        storage = storage_of(node)
        closed = {of for (of,) in storage._rows("SELECT DISTINCT sketch_id FROM buckets")}
        assert closed == {storage.listing(name).id for name in SPECS}
    written += [tree.write(site, days_ago(day)) for day in (9, 0)]
    tree.expect(host, *written)
    tree.expect(region, *written[1:])


@long
@on_both
def test_each_side_is_restored_from_a_backup(tree):
    if tree.is_on_postgres:
        tree.specs = {name: SPECS[name] for name in ("linear-by-page", "set")}
    host, _, site = nodes = tree.chain("host", "region", "site")
    written = [tree.write(node) for node in nodes]
    tree.expect(host, *written)
    backups = [tree.back_up(node) for node in nodes]
    written.append(tree.write(site, BACKFILL))
    for node, backup in zip(nodes, backups, strict=True):
        tree.expect(host, *written)
        tree.restore(node, backup)
        written.append(tree.write(site, days_ago(9)))
    tree.expect(host, *written)
    tree.restart()
    tree.expect(host, *written)
    for node in nodes:
        tree.expect_aside(node)


@long
def test_the_host_and_then_the_site_lose_their_disks(tree):
    host, site = tree.chain("host", "site")
    own, first = tree.write(host), tree.write(site)
    tree.expect(host, own, first)
    tree.wipe(host).start()
    tree.expect(host, first)
    second = tree.write(tree.wipe(site).start())
    tree.expect(host, first, second)


@long
def test_a_site_and_its_clone_both_count(tree):
    host, site = tree.chain("host", "site")
    tree.expect(host, first := tree.write(site))
    site.finishes_rounds()
    site.stop()
    shutil.copytree(site.directory, tree.folder / "clone")
    clone = tree.start("clone", host, site_id="site")
    tree.expect(host, first, tree.write(clone), tree.write(site.start()))


@long
def test_a_site_that_is_rolled_back_sets_aside_what_it_cannot_push(tree):
    host, site = tree.chain("host", "site")
    tree.expect(host, first := tree.write(site))
    site.stop()
    old = shutil.copyfile(site.directory / "sketchd.db", tree.folder / "old.db")
    tree.expect(host, first, second := tree.write(site.start()))
    site.stop()
    host.reachable = False
    shutil.copyfile(old, site.directory / "sketchd.db")
    doubtful = tree.write(site.start())
    host.reachable = True
    eventually(lambda: len(site.status()["set_aside"]) == len(SPECS))
    tree.expect(host, first, second, tree.write(site))
    tree.expect_aside(site, first, doubtful)


def forget(tree, host, how, below):
    if how == "drop":
        tree.call(host, "DELETE")
        tree.create(host)
    else:
        tree.call(host, *(("POST", "/reset") if how == "reset" else ("DELETE", f"/sites/{below}")))


@long
@pytest.mark.parametrize(
    ("tree", "how"),
    [("sqlite", "reset"), ("sqlite", "retire"), ("sqlite", "drop"), ("postgres", "reset")],
    indirect=["tree"],
)
def test_a_host_that_forgets_during_a_long_backfill_gets_just_the_backfill(tree, how):
    host, site = tree.chain("host", "site")
    tree.expect(host, tree.write(site))
    cut_off(site, host)
    later = [tree.write(site, BACKFILL), tree.write(site)]
    forget(tree, host, how, "site")
    tree.restart()
    host.reachable = True
    tree.expect(host, *later)
    tree.expect(host, *later, tree.write(site, days_ago(9)))
    tree.expect_aside(site)


@long
@pytest.mark.parametrize("how", ["reset", "drop"])
def test_a_region_passes_on_just_the_backfill_that_its_host_missed(tree, how):
    host, region, site = tree.chain("host", "region", "site")
    tree.expect(host, *(earlier := [tree.write(region), tree.write(site)]))
    cut_off(region, host)
    cut_off(site, region)
    later = [tree.write(site, BACKFILL), tree.write(region)]
    region.reachable = True
    tree.expect(region, *earlier, *later)
    forget(tree, host, how, "region")
    host.reachable = True
    tree.expect(host, *later)
    tree.expect(host, *later, tree.write(site, days_ago(9)))


@long
@on_both
def test_a_reset_or_a_drop_below_takes_nothing_from_the_host(tree):
    if tree.is_on_postgres:
        tree.specs = {name: SPECS[name] for name in ("linear", "inexact-by-page")}
    host, region, site = tree.chain("host", "region", "site")
    tree.expect(host, *(written := [tree.write(region), tree.write(site)]))
    for node, above, call in [
        (site, region, ("POST", "/reset")),
        (site, region, ("DELETE",)),
        (region, host, ("POST", "/reset")),
        (region, host, ("DELETE", "/sites/site")),
    ]:
        cut_off(node, above)
        written.append(tree.write(site))
        if node is region:
            site.finishes_rounds()
        tree.call(node, *call)
        above.reachable = True
        tree.expect(host, *written)
    tree.expect(host, *written, tree.write(site, days_ago(9)))


@long
def test_a_region_loses_its_disk_during_a_backfill(tree):
    host, region, live = tree.chain("host", "region", "live")
    ended = tree.start("ended", region)
    tree.expect(host, *(written := [tree.write(ended), tree.write(live)]))
    ended.stop()
    tree.wipe(region)
    written.append(tree.write(live, BACKFILL))
    region.start()
    tree.expect(host, *written)
    written.append(tree.write(live, days_ago(9)))
    tree.expect(host, *written)
    written.append(tree.write(ended.start(), days_ago(8)))
    tree.expect(region, *written)
    tree.expect(host, *written)
    tree.expect_aside(host)


@long
def test_a_site_with_another_spec_sets_its_history_aside(tree):
    host, site = tree.start("host"), tree.start("site")
    tree.create(host)
    other = {"window": {"tiers": ["30x1d"]}}
    tree.create(site, **other)
    mine = tree.write(site)
    site.stop()
    site.start(upstream=host.url, site_id="site")
    eventually(lambda: len(site.status()["set_aside"]) == len(SPECS))
    tree.expect(host, tree.write(site))
    tree.restart()
    tree.expect_aside(site, mine, **other)


@long
def test_a_site_with_a_new_id_pushes_just_the_backfill_that_it_never_sent(tree):
    host, site = tree.chain("host", "site")
    tree.expect(host, first := tree.write(site))
    cut_off(site, host)
    second = tree.write(site, BACKFILL)
    site.stop()
    host.reachable = True
    site.start(site_id="renamed")
    tree.expect(host, first, second)
    tree.expect_aside(site, first, second)


@long
def test_sites_refill_a_damaged_window_and_set_aside_one_that_is_dropped(tree):
    host, site = tree.chain("host", "site")
    tree.expect(host, first := tree.write(site))
    host.stop()
    with closing(sqlite3.connect(host.directory / "sketchd.db")) as db, db:
        assert db.execute("UPDATE buckets SET data = zeroblob(30)").rowcount
    host.start()
    for name in SPECS:
        assert_problem(host.http.get(f"/v1/sketches/{name}/export"), 500, "damaged")
    tree.call(host, "DELETE")
    tree.expect(host, first)
    cut_off(site, host)
    second = tree.write(site, BACKFILL)
    tree.call(host, "DELETE")
    host.reachable = True
    eventually(lambda: len(site.status()["set_aside"]) == len(SPECS))
    tree.expect_aside(site, first, second)
    assert not assert_buckets_are_held(storage_of(host))
    assert assert_buckets_are_held(storage_of(site))


@long
def test_lost_replies_and_repeated_pages_count_nothing_twice(tree):
    host, site = tree.chain("host", "site")
    tree.expect(host, first := tree.write(site))
    host.loses_replies = True
    second, sent = tree.write(site, BACKFILL), len(host.pushes)
    eventually(lambda: len(host.pushes) > sent + 2 * len(SPECS))
    host.loses_replies = False
    tree.expect(host, first, second)
    for path, query, body in reversed(host.pushes[:]):
        assert not succeeded(host.http.put(f"{path}?{query}", content=body)).json()["applied"]
    tree.expect(host, first, second)


@long
def test_two_replicas_of_a_host_take_pushes_in_turn(tree, database_url):
    tree.specs = {name: SPECS[name] for name in ("linear", "linear-by-page", "inexact")}
    one, two = (tree.start(name, database_url=database_url) for name in ("one", "two"))
    tree.create(one)
    site, written = tree.start("site", one), []
    for turn, days in enumerate([DAYS, days_ago(9), BACKFILL, days_ago(0)]):
        taker, other = (two, one) if turn % 2 else (one, two)
        site.stop()
        written += [tree.write(site.start(upstream=taker.url), days), tree.write(other, days)]
        tree.expect(taker, *written)
        tree.expect(other, *written)


class _Interrupting(list):
    """A host's list of pushes, which turns pushes away once it has so many."""

    def __init__(self, host, most):
        self.host, self.most = host, most

    def append(self, push):
        super().append(push)
        self.host.takes_pushes = len(self) <= self.most


def uploads_at(host):
    storage = storage_of(host)
    notes = storage.shares(storage.listing("s").id, NOTES)
    return [each.epoch for each in notes if each.epoch.startswith("upload") and each.pushed_at]


def interrupted(tree, host, site, days):
    """Rows of which the host has two pages."""
    cut_off(site, host)
    rows = tree.write(site, days)
    host.pushes, host.reachable = _Interrupting(host, 2), True
    eventually(lambda: not host.takes_pushes and uploads_at(host))
    host.pushes = []
    return rows


@long
@on_both
def test_an_interrupted_upload_counts_for_nothing_and_goes_on_where_it_stopped(tree):
    tree.specs = {"s": SPECS["linear"]}
    host, site = tree.chain("host", "site")
    first = interrupted(tree, host, site, range(28, 4, -1))
    tree.restart()
    tree.expect(host)
    host.pushes, host.takes_pushes = [], True
    tree.expect(host, first)
    sent = {place for push in host.pushes[1:] for place in attachment_of(push).buckets}
    buckets = len(Pages(oracle(tree.specs["s"], [first])).outline)
    assert len(sent) <= buckets - 4 and not uploads_at(host)

    second = interrupted(tree, host, site, range(40, 20, -1))
    third = tree.write(site, range(29, 4, -3))  # in buckets of the upload too
    tree.expect(host, first)
    succeeded(host.call("DELETE", "/sites/site"))
    assert not uploads_at(host)
    host.takes_pushes = True
    tree.expect(host, second, third)


def attachment_of(push):
    _, query, body = push
    return detach(body, int(parse_qs(query)["attached"][0]))[1]


@long
def test_buckets_that_went_as_increments_are_not_sent_again_after_an_outage(tree):
    tree.specs = {"s": SPECS["linear-by-page"] | {"window": {"tiers": ["400x1d"]}}}
    host, site = tree.chain("host", "site")
    written = []
    for day in range(40, 16, -2):
        written.append(tree.write(site, range(day, day - 2, -1)))
        tree.expect(host, *written)
    assert sum("increment=true" in query for _, query, _ in host.pushes) >= 10
    cut_off(site, host)
    written.append(tree.write(site, range(16, 0, -1)))
    host.pushes, host.reachable = [], True
    tree.expect(host, *written)
    sent = {place for push in host.pushes for place in attachment_of(push).buckets}
    assert len(sent) < 16 + 8  # The host has not yet folded its last few increments in.


def test_a_page_is_freed_once_it_is_sent(tree, monkeypatch):
    """A server seldom collects cycles, so pages that were in one would add up to a history."""
    requests, send = weakref.WeakSet(), httpx.AsyncClient.send
    monkeypatch.setattr(httpx.AsyncClient, "send", lambda c, r: requests.add(r) or send(c, r))
    tree.specs = {"s": SPECS["linear"]}
    host, site = tree.chain("host", "site")
    gc.disable()
    try:
        tree.expect(host, tree.write(site, BACKFILL))
        site.finishes_rounds()
        assert len(host.pushes) > 1 and not [each for each in requests if each.method == "PUT"]
    finally:
        gc.enable()


@long
def test_a_host_adds_up_more_sites_than_one_run_of_them(tree):
    tree.specs = {"s": (spec := SPECS["linear"])}
    [host], written = tree.chain("host"), [Rows(f"k{n}", range(9, 4, -1)) for n in range(40)]
    for rows in written:
        share = oracle(spec, [rows]).to_bytes()
        succeeded(host.call("PUT", f"/sites/{rows.key}?epoch=e&version=1", content=share))
    assert assert_buckets_are_held(storage_of(host)) > 5 * 40
    tree.expect(host, *written)


def bytes_pushed_after(tree, site, hosts, written, days):
    for host in hosts:
        host.pushes.clear()
    written.append(tree.write(site, days))
    tree.expect(hosts[0], *written)
    return np.array([sum(len(body) for _, _, body in host.pushes) for host in hosts])


@long
@pytest.mark.parametrize("name", ["linear", "linear-by-page"])
def test_what_a_write_pushes_and_what_servers_hold_do_not_grow_with_history(tree, name):
    tree.specs = {"s": SPECS[name] | {"window": {"tiers": ["400x1d"]}}}
    *hosts, site = nodes = tree.chain("host", "region", "site")
    written, costs, memory = [], [], []
    for days in (range(20, 0, -1), range(150, 20, -1)):
        written.append(tree.write(site, days))
        tree.expect(hosts[0], *written)
        costs.append([bytes_pushed_after(tree, site, hosts, written, days_ago(d)) for d in (0, 9)])
        tree.expect(hosts[1], *written)
        memory.append([node.application.server.ledger.cache.nbytes for node in nodes])
    few, many = np.array(costs)
    assert few.all() and (many < 2 * few).all()
    # A server remembers only a few facts about each closed bucket.
    assert (np.diff(memory, axis=0) < 130 * 2 * CLOSED_BYTES + LIMIT).all()


@pytest.mark.parametrize("name", ["linear", "inexact-by-page"])
def test_a_write_and_its_push_read_no_old_bucket(tree, monkeypatch, name):
    tree.specs = {"s": SPECS[name] | {"window": {"tiers": ["400x1d"]}}}
    host, site = tree.chain("host", "site")
    tree.expect(host, first := tree.write(site, range(20, 0, -1)))
    tree.restart()
    reads, read = [], StoredBuckets.read
    monkeypatch.setattr(StoredBuckets, "read", lambda *call: reads.append(call) or read(*call))
    storage = storage_of(host)
    [before] = storage.shares(sketch_id := storage.listing("s").id, "site")
    second = tree.write(site, days_ago(0))
    total = oracle(tree.specs["s"], [first, second]).total().estimate
    eventually(lambda: storage.shares(sketch_id, "site")[0].total == total)
    assert before.total < total and len(reads) <= 2


@long
@pytest.mark.parametrize("name", ["linear", "linear-by-page"])
def test_many_small_sites_do_not_fill_a_hosts_memory(tree, name):
    """Each share is too small to close its buckets, and each has other days."""
    tree.specs = {"s": (spec := SPECS[name] | {"window": {"tiers": ["400x1d"]}})}
    [host], written = tree.chain("host"), [Rows(f"k{n}", days_ago(n)) for n in range(1, 61)]
    for rows in written:
        share = oracle(spec, [rows]).to_bytes()
        succeeded(host.call("PUT", f"/sites/{rows.key}?epoch=e&version=1", content=share))
        succeeded(host.call("GET", "/total"))
    tree.expect(host, *written)
    whole = oracle(spec, written).nbytes
    assert host.application.server.ledger.cache.nbytes < 60 * 2 * CLOSED_BYTES + 2 * LIMIT < whole


@long
def test_a_growing_filter_and_a_random_kind_push_their_windows(tree):
    specs = {
        "grows": {"kind": "bloom", "grow": True, "capacity": 2000},
        "random": {"kind": "morris"},
    }
    tree.specs = {name: spec | WINDOW for name, spec in specs.items()}
    host, region, site = tree.chain("host", "region", "site")

    def buckets_at(node, name):
        reply = node.http.get(f"/v1/sketches/{name}/export")
        return sketchcore.from_bytes(reply.content).stored_buckets(1)

    def agree():
        ours, theirs = (buckets_at(node, "random") for node in (host, site))
        totals = [{day: each.total().estimate for day, each in b.items()} for b in (ours, theirs)]
        grown = [buckets_at(node, "grows") for node in (host, site)]
        return totals[0] == totals[1] and grown[0] == grown[1]

    for days in (DAYS, BACKFILL, days_ago(9)):
        tree.write(site, days)
        keys = {"items": [f"{days}-{n}" for n in range(1200)]}
        succeeded(site.http.post(f"/v1/sketches/grows/insert?at={TODAY - 9 * DAY}", json=keys))
        eventually(agree)
    assert all(assert_buckets_are_held(storage_of(node)) for node in (host, region, site))


def test_a_malformed_page_is_refused_and_changes_nothing(tree):
    tree.specs = {"s": (spec := SPECS["linear"]), "plain": LINEAR}
    host = tree.start("host", max_pending_bytes=2**20)
    tree.create(host)
    pages = Pages(oracle(spec, [Rows("k", DAYS)]))
    page, listed = pages.page_for({}, LIMIT // 4)
    good = {"outline_digest": digest_of(pages.outline), "buckets": listed}

    def send(attached, query="", body=page, name="s"):
        line = attached if isinstance(attached, bytes) else json.dumps(good | attached).encode()
        path = f"/v1/sketches/{name}/sites/a?epoch=e&version=1&attached={len(line)}{query}"
        return host.http.put(path, content=body + line)

    day = max(place for place in pages.outline if place % 3 == 1)
    empty_days = dict.fromkeys(range(day - 3 * 300, day, 3), 1)
    plain = sketchcore.create(LINEAR).to_bytes()
    for reply, status, words in [
        (send(b"{"), 422, "attached"),
        (send({"buckets": {"-1": 1}}), 422, "attached"),
        (send({"buckets": dict.fromkeys(listed, 2**62)}), 422, "attached"),
        (send({"buckets": {}}), 422, "does not have the buckets that it lists"),
        (send({"buckets": dict.fromkeys(listed)}), 422, "does not have the buckets"),
        (send({"buckets": listed | {day + 300: 1}}), 422, "does not have the buckets"),
        (send({"buckets": listed | empty_days}), 413, "max_pending_bytes"),
        (send({"outline_digest": None}), 422, "needs outline_digest"),
        (send({}, "&increment=true&previous=0"), 422, "only the whole push"),
        (send({}, body=plain, name="plain"), 422, "only a window"),
        (send({}, body=page[:-9]), 422, "should have"),
        (send({}, body=plain), 409, "window"),
        (send({"is_delta_page": True}), 422, "only a region"),
        (
            send({"outline_digest": None, "buckets": None, "delta_digest": 1}),
            409,
            "lacks the delta",
        ),
    ]:
        assert (reply.status_code, words in reply.json()["detail"]) == (status, True), reply.text
    storage = storage_of(host)
    assert not storage._rows("SELECT 1 FROM shares") and not assert_buckets_are_held(storage)
    assert send({}).json()["outline"] == {str(place): each for place, each in listed.items()}

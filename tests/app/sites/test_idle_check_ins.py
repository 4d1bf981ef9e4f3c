"""What check-ins cost, in bytes, database steps, loads and commits."""

import sqlite3
import threading
from collections import Counter
from contextlib import ExitStack

import pytest

from app.sites.messages import PAGE_NAMES
from app.sites.site.uplink import Uplink
from app.storage.sqlite import readers as sqlite_readers
from app.storage.sqlite import storage as sqlite
from tests.support.checks import eventually
from tests.support.cluster import Node


@pytest.fixture
def node(tmp_path):
    with ExitStack() as stack:

        def start(name, above=None, **settings):
            link = {"upstream": above.url, "site_id": name} if above else {}
            started = Node(tmp_path / name, push_interval=0.03, **link, **settings).start()
            stack.callback(started.stop)
            return started

        yield start


@pytest.fixture
def work(monkeypatch):
    """Counts what every server on SQLite reads, loads and commits."""
    work = Counter()
    connect, load_all, commit = (
        sqlite_readers.connect_read_only,
        sqlite.SQLiteStorage.load_all,
        sqlite.SQLiteStorage.commit,
    )

    def counting_connection(path) -> sqlite3.Connection:
        db = connect(path)
        db.execute("SELECT 1 FROM sketches LIMIT 1").fetchall()  # reads the schema
        db.set_progress_handler(lambda: work.update(steps=5), 5)
        return db

    def counting_load(storage, names):
        work["loads"] += len(names)
        return load_all(storage, names)

    def counting_commit(storage, changes):
        work["commits"] += any(change.created or change.links for change in changes)
        commit(storage, changes)

    monkeypatch.setattr(sqlite_readers, "connect_read_only", counting_connection)
    monkeypatch.setattr(sqlite.SQLiteStorage, "load_all", counting_load)
    monkeypatch.setattr(sqlite.SQLiteStorage, "commit", counting_commit)
    return work


@pytest.fixture
def small_pages(monkeypatch):
    for module in ("site.uplink", "host.check_in"):
        monkeypatch.setattr(f"app.sites.{module}.PAGE_NAMES", 4)


def fill(node, prefix, count, item="a"):
    writes = [{"name": f"{prefix}{number}", "items": [item]} for number in range(count)]
    body = {"writes": writes, "create": {"kind": "hyperloglog"}}
    node.http.post("/v1/batch", json=body).raise_for_status()


def count_of(node):
    return node.application.server.ledger.storage.count()


def come_to_rest(*sites):
    def is_idle(site):
        uplink = site.application.server.uplink
        return not (uplink._agenda.due or uplink._agenda.has_more() or uplink._is_catching_up)

    for site in sites:
        site.finishes_rounds()
        eventually(lambda site=site: is_idle(site), 120)
        site.finishes_rounds()


@pytest.mark.long
def test_idle_sketches_cost_no_bytes_and_no_reads(work, node):
    host = node("host")
    region = node("region", host)
    site = node("site", region)
    fill(site, "idle", 150)
    come_to_rest(site, region, site)
    assert host.http.get("/v1/sketches/idle77/distinct").json()["estimate"] == pytest.approx(1, 0.1)
    assert work["commits"] < 100  # for 150 sketches on each of three servers

    work.clear()
    host.check_ins.clear()
    region.check_ins.clear()
    eventually(lambda: min(len(host.check_ins), len(region.check_ins)) >= 5)
    for each in (host, region, site):
        each.http.get("/metrics").raise_for_status()
    assert region.status()["set_aside"] == {}
    steps, check_ins = work["steps"], host.check_ins + region.check_ins
    assert max(map(max, check_ins)) < 400
    assert 0 < steps / (len(check_ins) + 4) < 150  # a scan takes several for each row
    assert (work["loads"], work["commits"]) == (0, 0)


def test_a_hosts_writes_and_other_sites_pushes_are_no_news(node):
    host = node("host")
    quiet, busy = node("quiet", host), node("busy", host)
    fill(host, "s", 20)
    come_to_rest(quiet, busy)
    storage = host.application.server.ledger.storage
    cursor = storage.changed_since("quiet", None).cursor
    fill(host, "s", 20, "b")
    fill(busy, "s", 20, "c")
    come_to_rest(busy)
    assert busy.status()["pushes"] == 20
    assert storage.changed_since("quiet", cursor).names == []


@pytest.mark.parametrize("restarted", ["host", "site"])
def test_a_full_comparison_loads_and_commits_nothing_that_is_in_step(
    work, small_pages, node, restarted
):
    nodes = {"host": (host := node("host")), "site": (site := node("site", host))}
    fill(host, "theirs", 13)
    fill(site, "ours", 13)
    come_to_rest(site)
    assert (count_of(host), count_of(site)) == (26, 26)
    nodes[restarted].stop()
    work.clear()
    host.check_ins.clear()
    nodes[restarted].start()
    come_to_rest(site)
    assert sum(asked > 500 for asked, _ in host.check_ins) >= 26 // 4
    assert (work["loads"], work["commits"]) == (0, 0)


def test_a_full_comparison_finds_what_either_side_lacks(small_pages, node):
    host = node("host")
    host.reachable = False
    site = node("site", host)
    for each, prefixes in ((host, "aceg"), (site, "bcfh")):
        for prefix in prefixes:
            fill(each, prefix, 7)
    site.stop()  # so that its feed knows nothing of them
    host.reachable = True
    come_to_rest(site.start())
    assert (count_of(host), count_of(site), site.status()["pushes"]) == (49, 49, 28)


def test_a_change_gets_through_during_a_full_comparison(small_pages, node, monkeypatch):
    host = node("host")
    site = node("site", host)
    fill(host, "idle", 12)
    host.create()
    come_to_rest(site)
    site.stop()
    exchange, is_held = Uplink._exchange, threading.Event()

    async def never_past_the_first_page(uplink, names, span=None, **options):
        await exchange(uplink, names, span, **options)
        if span:
            uplink._agenda.compared_until = ""
            is_held.set()

    monkeypatch.setattr(Uplink, "_exchange", never_past_the_first_page)
    monkeypatch.setattr("app.sites.site.uplink._CATCH_UP_SECONDS", 0.05)
    site.start()
    assert is_held.wait(30)
    site.insert("a")
    host.comes_to_hold("a")
    monkeypatch.undo()  # or its last push would wait for the comparison


def test_a_page_of_the_longest_names_fits_a_megabyte(node):
    host = node("host")
    site = node("site", host)
    spec = {"kind": "count_min", "epsilon": 0.3, "track": 5, "ttl_seconds": 10**6}
    site.http.put(f"/v1/sketches/{'n' * 128}", json=spec).raise_for_status()
    come_to_rest(site)
    sizes = [asked for asked, _ in host.check_ins]
    assert 128 < max(sizes) - min(sizes) < 10**6 / PAGE_NAMES / 2


def test_a_sketch_that_the_host_refuses_holds_up_no_other_and_is_offered_again(node):
    host = node("host", max_sketches=4)
    site = node("site", host)
    fill(site, "s", 5)
    come_to_rest(site)
    ((refused, why),) = site.status()["problems"].items()
    assert "max_sketches" in why
    assert site.status()["pushes"] == 4
    host.http.delete(f"/v1/sketches/{'s1' if refused == 's0' else 's0'}").raise_for_status()
    eventually(lambda: (site.status()["pushes"], site.status()["problems"]) == (5, {}))


def test_many_pushes_that_failed_are_all_made_good(node):
    host = node("host")
    site = node("site", host)
    host.takes_pushes = False
    fill(site, "s", 30)
    eventually(lambda: len(site.status()["problems"]) == 30)
    host.takes_pushes = True
    eventually(lambda: (site.status()["pushes"], site.status()["problems"]) == (30, {}), 60)


@pytest.mark.long
def test_replicas_as_host_and_as_site_follow_each_other_and_then_rest(node, postgres):
    above, below = postgres.new_database(), postgres.new_database()
    host, other_host = node("host", database_url=above), node("other", database_url=above)
    site, other_site = (node("site", host, database_url=below) for _ in range(2))
    fill(other_host, "idle", 40)
    other_host.create("space_saving")
    other_site.insert("a")
    other_host.comes_to_hold("a")
    other_host.call("POST", "/reset").raise_for_status()
    eventually(lambda: site.call("GET").is_success and site.letters() == "")
    site.insert("b")
    host.comes_to_hold("b")
    come_to_rest(site, other_site)  # a push that is not yet known to have arrived is set aside
    other_host.call("DELETE").raise_for_status()
    eventually(lambda: other_site.call("GET").status_code == 404)
    come_to_rest(site, other_site)
    host.check_ins.clear()
    eventually(lambda: len(host.check_ins) >= 5)
    assert max(map(max, host.check_ins)) < 500
    assert count_of(site) == 40

"""Grouped sketches at sites. test_sites.py also runs each of its faults on one."""

import shutil
import sqlite3
import time
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

import sketchcore
from app.ledger import named
from app.storage.sql import SQLStorage
from tests.support.checks import assert_problem, eventually
from tests.support.cluster import Node
from tests.support.replicas import call, site_options, succeeded, wait_for_sketch

WINDOW = {"window": {"bucket_seconds": 3600, "buckets": 4}}


@pytest.fixture
def node(tmp_path):
    with ExitStack() as stack:

        def start(name, above=None, **settings):
            link = {"upstream": above.url, "site_id": name} if above else {}
            started = Node(tmp_path / name, True, push_interval=0.03, **link | settings).start()
            stack.callback(started.stop)
            return started

        yield start


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.long)])
def database(request):
    """Gives the settings for a new one."""
    if request.param == "sqlite":
        return dict
    return lambda: {"database_url": request.getfixturevalue("postgres").new_database()}


@pytest.fixture
def pair(node, database):
    host = node("host", **database())
    site = node("site", host, **database())
    host.create()
    site.insert("aa")
    host.comes_to_hold("aa")
    return host, site


def are_increments(pushes):
    return ["increment=true" in query for _, query, _ in pushes]


def send_again(host, push):
    path, query, body = push
    return host.http.put(f"{path}?{query}", content=body)


def write(server, groups, item="x", verb="insert", **params):
    eventually(lambda: server.call("GET").is_success)
    body = {"items": [item] * len(groups), "labels": {"letter": [f"g{each}" for each in groups]}}
    succeeded(server.call("POST", f"/{verb}", json=body, params=params))


def export(server):
    return succeeded(server.call("GET", "/export")).content


def comes_to_equal(host, *sites):
    whole = sketchcore.merge_all(sketchcore.from_bytes(export(site)) for site in sites)
    eventually(lambda: sketchcore.from_bytes(export(host)) == whole)


def test_lost_replies_repeats_and_late_increments_count_once(pair):
    host, site = pair
    host.loses_replies = True
    site.insert("b")
    host.comes_to_hold("aab")
    site.insert("c")
    host.comes_to_hold("aabc")
    host.loses_replies = False
    assert are_increments(host.pushes) == [False, True, True]
    for push in host.pushes[::-1]:
        assert send_again(host, push).json()["applied"] is False
    host.stop()
    assert host.start().letters() == "aabc"


def test_increments_that_overlap_count_once_in_either_order(pair):
    host, site = pair
    host.takes_pushes = False
    site.insert("b")
    first = eventually(lambda: host.pushes[1:])[0]
    site.insert("c")
    second = eventually(lambda: [push for push in host.pushes[1:] if push[1] != first[1]])[0]
    site.stop()
    host.takes_pushes = True
    assert send_again(host, first).json()["applied"]
    assert_problem(send_again(host, second), 409, "conflict", "has version")
    assert host.letters() == "aab"
    site.start()
    host.comes_to_hold("aabc")
    assert site.set_aside() == []


def test_a_late_increment_is_known_after_its_version_was_offered_whole(pair, monkeypatch):
    host, site = pair
    host.takes_pushes = False
    monkeypatch.setattr(named.NamedSketch, "snapshot_is_near", lambda _: True)
    site.insert("b")
    eventually(lambda: are_increments(host.pushes)[:3] == [False, True, False])
    site.stop()
    host.takes_pushes = True
    assert send_again(host, host.pushes[1]).json()["applied"]
    site.start().insert("c")
    host.comes_to_hold("aabc")
    assert site.set_aside() == []


def test_a_host_restored_to_before_some_increments_is_made_good(node, tmp_path):
    host = node("host")
    site = node("site", host)
    host.create()
    for letter, held in zip("abc", ("a", "ab", "abc"), strict=True):
        site.insert(letter)
        host.comes_to_hold(held)
        if letter == "b":
            host.stop()
            shutil.copytree(host.directory, tmp_path / "backup")
            host.start()
    site.finishes_rounds()
    host.lose_disk()
    site.insert("d")
    shutil.copytree(tmp_path / "backup", host.directory)
    host.start().comes_to_hold("abcd")


@pytest.mark.long
@pytest.mark.parametrize(
    "spec", [{"kind": "count_min", **WINDOW}, {"kind": "hyperloglog"}], ids=["linear", "distinct"]
)
def test_a_tree_goes_on_in_increments_through_snapshots_and_folds(
    node, database, monkeypatch, spec
):
    monkeypatch.setattr(named, "_LOG_OPERATIONS", 8)
    monkeypatch.setattr("app.storage.share_parts._LEAST_ROOM", 2**13)
    host = node("host", **database())
    region = node("region", host, **database())
    site = node("site", region)
    host.create(**spec)
    at = int(time.time())
    for step in range(7):
        write(site, [step, step + 1], str(step), **{"at": at} if "window" in spec else {})
        if step == 3 and spec["kind"] == "count_min":
            comes_to_equal(host, site)
            write(site, [0, 1], "0", "delete", at=at)
        comes_to_equal(host, site)
    for server in (region, host):
        assert not are_increments(server.pushes)[0] and all(are_increments(server.pushes[1:]))
    if spec["kind"] == "count_min":
        assert host.call("GET", "/sites").json()["sites"][0]["total"] == 12
    host.stop()
    assert export(host.start()) == export(site)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["count_min", "hyperloglog"])
def test_a_small_sites_whole_pushes_cost_its_region_and_host_no_more(node, kind):
    host = node("host")
    region = node("region", host)
    large, small = node("large", region), node("small", region)
    host.create(kind)
    write(large, range(5000))
    comes_to_equal(host, large)
    for item in "yz":
        write(small, [1, 2] * 10_000, item)
        comes_to_equal(host, large, small)
    assert are_increments(region.pushes) == [False] * 3
    assert are_increments(host.pushes) == [False, True, True]


@pytest.mark.parametrize("kind", ["count_min", "space_saving"])
def test_no_share_is_read_for_an_increment_or_the_next_question(node, database, monkeypatch, kind):
    settings = database()
    host = node("host", **settings)
    asked = node("replica", **settings) if settings else host
    site = node("site", host)
    host.create(kind)
    write(site, range(50))
    comes_to_equal(asked, site)
    monkeypatch.setattr(named, "_LOG_OPERATIONS", 8)
    monkeypatch.setattr(SQLStorage, "full_share", None)
    for step in range(12 if settings else 2):  # past a snapshot, which a replica has to load
        write(site, [step, 50 + step], "y")
        comes_to_equal(asked, site)


@pytest.mark.parametrize("limit", [{"max_groups": 30}, {"max_sketch_bytes": 3000}], ids=str)
def test_sites_groups_that_together_pass_a_limit_overflow(node, limit):
    is_size = "max_sketch_bytes" in limit
    host = node("host", **limit if is_size else {})
    sites = [node(name, host) for name in ("north", "south")]
    host.create(width=64, depth=2, **{} if is_size else limit)
    each, truth = 10 if not is_size else 25, {}
    for step in range(6 if is_size else 4):
        groups = range(step * each, (step + 1) * each)
        write(sites[step % 2], [0, *groups])
        for group in (0, *groups):
            truth[f"g{group}"] = truth.get(f"g{group}", 0) + 1
        eventually(lambda: host.call("GET", "/total").json()["estimate"] == sum(truth.values()))
    for _ in range(2):
        whole = sketchcore.from_bytes(export(host))
        assert whole.size <= 3000 if is_size else whole.group_count == 30
        assert whole.has_overflowed and whole.query("x").estimate == sum(truth.values())
        assert "overflow" in host.call("GET", "/total?by=letter").json()["warning"]
        for group, count in truth.items():
            answer = whole.where(letter=group).total()
            assert answer.lower <= count <= answer.upper
        host.stop()
        host.start()
    host.call("DELETE", "/sites/south").raise_for_status()
    assert export(host) == export(sites[0])


@pytest.mark.parametrize(
    ("spec", "as_increment"), [({}, True), ({"track": 5}, False), ({"max_groups": 2}, False)]
)
def test_deletes_go_whole_where_an_increment_would_say_less(node, spec, as_increment):
    host = node("host")
    site = node("site", host)
    host.create(**spec)
    write(site, [1, 2])
    comes_to_equal(host, site)
    host.reachable = False
    write(site, [1], verb="delete")
    write(site, [3])
    host.reachable = True
    comes_to_equal(host, site)
    assert are_increments(host.pushes)[1] == as_increment


def test_an_increment_is_checked_like_any_input(make_api):
    api = make_api()

    def push(name, sketch, **query):
        query = {"epoch": "e", "version": 2, "increment": True, "previous": 1} | query
        params = {key: value for key, value in query.items() if value is not None}
        return api.put(f"/v1/sketches/{name}/sites/a", params=params, content=sketch.to_bytes())

    plain = sketchcore.CountMin()
    grouped = sketchcore.Grouped(plain, labels=["page"])
    grouped.insert("x", 2**62, labels={"page": "/"})
    for name, sketch in (("plain", plain), ("s", grouped)):
        succeeded(api.put(f"/v1/sketches/{name}", json=sketch.spec))
    assert_problem(push("s", grouped, previous=0), 409, "conflict", "push the whole")
    for name, sketch in (("plain", plain), ("s", grouped)):
        succeeded(push(name, sketch, version=1, increment=False, previous=0))
    assert "labels" in push("plain", plain).json()["detail"]
    assert "previous" in push("s", grouped, previous=None).json()["detail"]
    assert "mark" in push("s", grouped, mark=2**32).json()["detail"]
    assert "differ" in push("s", plain).json()["detail"]
    assert "overflow" in push("s", grouped).json()["code"]
    assert api.get("/v1/sketches/s/export").content == grouped.to_bytes()
    assert api.get("/v1/sketches/s/sites").json()["sites"][0]["version"] == 1


def test_a_damaged_increment_is_named(node):
    host = node("host")
    site = node("site", host)
    host.create()
    for letters in ("a", "aa"):
        site.insert("a")
        host.comes_to_hold(letters)
    host.stop()
    with closing(sqlite3.connect(host.directory / "sketchd.db")) as db, db:
        db.execute("UPDATE share_parts SET data = zeroblob(9) WHERE place > 0")
    assert_problem(host.start().call("GET", "/total"), 500, "damaged", "'site'")


def bytes_written(server):
    """By the process, to files and sockets alike."""
    lines = Path(f"/proc/{server.pid}/io").read_text().splitlines()
    return int(dict(line.split(": ") for line in lines)["wchar"])


@pytest.mark.long
@pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="needs Linux's count of writes")
def test_writing_to_100_of_a_million_groups_costs_under_a_fiftieth(spawn):
    host = spawn("host")
    site = spawn("site", *site_options(host)[:-1], "1")
    sketch = sketchcore.create({"kind": "hyperloglog", "labels": ["page"]})
    sketch.insert(range(10**6), labels={"page": [f"/page/{n}" for n in range(10**6)]})
    whole = sketch.to_bytes()
    succeeded(call(host, "PUT", json=sketch.spec))
    wait_for_sketch(site)
    succeeded(call(site, "POST", "/merge", content=whole))

    def pushed(count):
        def sent():
            time.sleep(0.2)
            status = call(site, "GET", name="../upstream").json()
            return status["pushes"] == count and status["pushed_bytes"]

        return eventually(sent, 120)

    assert pushed(1) == len(whole)
    for count in (2, 3):
        sent, before = pushed(count - 1), [bytes_written(each) for each in (site, host)]
        rows = {"items": [f"new-{count}"] * 100}
        rows["labels"] = {"page": [f"/page/{n}" for n in range(0, 10**6, 10**4)]}
        succeeded(call(site, "POST", "/insert", json=rows))
        sketch.insert(**rows)
        costs = [pushed(count) - sent]
        costs += [bytes_written(each) - was for each, was in zip((site, host), before, strict=True)]
        assert min(costs) > 0 and max(costs) < len(whole) / 50, costs
    assert call(host, "GET", "/export").content == sketch.to_bytes()

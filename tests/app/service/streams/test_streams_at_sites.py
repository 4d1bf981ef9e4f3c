"""Streams in real processes: through kills, backups, and between a host and its sites."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import httpx
import pytest

from app.storage.backup import restore_database, restore_directory
from app.storage.sqlite.storage import SQLiteStorage
from tests.app.service.streams.test_streams import (
    EVENTS,
    PAGES,
    VIEWS,
    WEB,
    expected,
    exports,
    never_seen,
    post,
    total,
)
from tests.support.checks import eventually
from tests.support.cluster import Node

pytestmark = pytest.mark.long


@pytest.fixture
def start(spawn):
    def started(name, host=None, port=()):
        site = ["--upstream", host.url, "--site-id", name, "--push-interval", "0.1"] if host else []
        server = spawn(name, *site, *port)
        server.api = httpx.Client(base_url=server.url, timeout=60)
        return server

    return started


def views_at(server):
    return list(server.api.get(WEB).json().get("views", ()))


def test_a_stream_outlasts_a_kill_and_is_in_a_backup(start, tmp_path):
    server = start("data")
    described = server.api.put(WEB, json={"views": VIEWS}).json()
    first = post(server.api, EVENTS, headers={"Idempotency-Key": "k"}).json()
    (tmp_path / "copy.db").write_bytes(server.api.get("/v1/backup").content)
    server.kill()
    restore_directory(tmp_path / "copy.db", tmp_path / "restored")
    for api in (start("data").api, start("restored").api):
        assert api.get(WEB).json() == described
        assert post(api, EVENTS, headers={"Idempotency-Key": "k"}).json() == first
        assert exports(api) == expected()


def test_sites_take_a_stream_its_new_views_and_its_end_through_a_region(start):
    host = start("host")
    site = start("site", region := start("region", host))
    host.api.put(WEB, json=PAGES).raise_for_status()
    eventually(lambda: views_at(site) == ["pages"])
    host.api.put(WEB, json={"views": VIEWS}).raise_for_status()
    eventually(lambda: views_at(site) == list(VIEWS))
    post(site.api, EVENTS).raise_for_status()
    eventually(lambda: exports(host.api) == expected())

    site.api.delete(WEB).raise_for_status()
    eventually(lambda: views_at(site) == list(VIEWS))
    host.api.delete(f"{WEB}/views/users").raise_for_status()
    eventually(lambda: "users" not in views_at(site))
    assert exports(host.api, ["pages"])["pages"] == expected()["pages"]
    host.api.delete(WEB).raise_for_status()
    for each in (region, site, host):
        eventually(lambda each=each: not views_at(each))
        eventually(lambda each=each: not each.api.get("/v1/sketches/web:pages").is_success)


def test_a_stream_made_on_a_site_reaches_the_host_also_one_that_lost_its_disk(start):
    host = start("host")
    north, south = start("north", host), start("south", host)
    north.api.put(WEB, json=PAGES).raise_for_status()
    eventually(lambda: views_at(south) == ["pages"])
    south.api.put(WEB, json={"views": VIEWS}).raise_for_status()
    eventually(lambda: views_at(north) == list(VIEWS))
    post(north.api, EVENTS).raise_for_status()
    host.kill()
    host = start("new", port=("--port", str(host.port)))
    eventually(lambda: views_at(host) == list(VIEWS) and exports(host.api) == expected())


@pytest.fixture
def node(tmp_path):
    with ExitStack() as stack:

        def started(name, url=None, **settings):
            link = {"upstream": url, "site_id": name, "push_interval": 0.03} if url else {}
            server = Node(tmp_path / name, **link, **settings).start()
            stack.callback(server.stop)
            server.api = stack.enter_context(httpx.Client(base_url=server.url, timeout=60))
            return server

        yield started


def set_aside(site):
    """The keys of what it has set aside."""
    names = site.api.get("/v1/upstream").json()["set_aside"]
    return [row["item"] for name in names for row in top(site, name)]


def top(server, name="web:pages"):
    return server.api.get(f"/v1/sketches/{name}/top").json().get("results", [])


def keys(server):
    return [row["item"] for row in top(server)]


@pytest.mark.parametrize(
    "at_site",
    ["a view of another field", "a view that is remade", "a view that was reset", "a sketch"],
)
def test_a_hosts_view_takes_nothing_that_a_site_counted_otherwise(node, at_site):
    host = node("host")
    site, by_url = node("site", host.url), {"views": {"pages": VIEWS["pages"] | {"field": "url"}}}
    if at_site in ("a view that is remade", "a view that was reset"):
        host.api.put(WEB, json=PAGES).raise_for_status()
        eventually(lambda: views_at(site))
    site.stop()
    host.reachable = False
    site.start()
    if at_site == "a sketch":
        site.api.put("/v1/sketches/web:pages", json=VIEWS["pages"]["spec"]).raise_for_status()
        site.api.post("/v1/sketches/web:pages/insert", content="/old").raise_for_status()
    elif at_site == "a view that was reset":
        post(site.api, [{"path": "/old"}]).raise_for_status()
        site.api.post("/v1/sketches/web:pages/reset").raise_for_status()
    else:
        site.api.delete("/v1/sketches/web:pages")  # so that the host does not know the next one
        site.api.put(WEB, json=PAGES).raise_for_status()
        post(site.api, [{"path": "/old"}]).raise_for_status()
    for number in range(8):  # which fill a check-in
        site.api.put(f"/v1/streams/s{number}", json=PAGES).raise_for_status()
    host.api.delete(WEB)
    host.api.put(WEB, json=by_url).raise_for_status()
    host.reachable = True
    eventually(lambda: site.api.get(WEB).json().get("views") == host.api.get(WEB).json()["views"])
    post(site.api, [{"url": "/new"}]).raise_for_status()
    eventually(lambda: "/new" in keys(host))
    assert (keys(host), set_aside(site)) == (["/new"], ["/old"])
    host.stop()
    assert never_seen(host.start().api) == []


def test_a_sites_stream_takes_over_no_sketch_of_the_hosts(node):
    host = node("host")
    host.reachable = False
    site = node("site", host.url)
    host.api.put("/v1/sketches/web:pages", json=VIEWS["pages"]["spec"]).raise_for_status()
    host.api.post("/v1/sketches/web:pages/insert", content="mine").raise_for_status()
    site.api.put(WEB, json=PAGES).raise_for_status()
    post(site.api, [{"path": "/a"}]).raise_for_status()
    host.reachable = True
    eventually(lambda: len(host.check_ins) > 5)
    assert "web:pages" in site.api.get("/v1/upstream").json()["problems"]["web"]
    assert (views_at(host), keys(host), keys(site)) == ([], ["mine"], ["/a"])
    host.api.delete("/v1/sketches/web:pages").raise_for_status()
    eventually(lambda: views_at(host) and keys(host) == ["/a"])


def test_a_stream_whose_sketches_reach_the_host_first_is_taken_and_owns_them(node):
    host = node("host")
    host.reachable = False
    site, names = node("site", host.url), [f"s{number:02}" for number in range(20)]
    for name in names:  # more than a check-in offers
        site.api.put(f"/v1/streams/{name}", json=PAGES).raise_for_status()
        site.api.post(f"/v1/streams/{name}/events", json={"path": "/a"}).raise_for_status()
    host.reachable = True
    eventually(lambda: len(host.api.get("/v1/streams").json()["streams"]) == len(names))
    eventually(lambda: all(top(host, f"{name}:pages") for name in names))
    for name in names:
        host.api.delete(f"/v1/streams/{name}").raise_for_status()
    assert host.api.get("/v1/sketches").json()["sketches"] == []


def test_restored_into_postgresql_replicas_take_batches_and_events_together(
    api, make_api, database_url, tmp_path
):
    described = api.put(WEB, json={"views": VIEWS}).json()
    post(api, EVENTS).raise_for_status()
    (tmp_path / "copy.db").write_bytes(api.get("/v1/backup").content)
    restore_database(tmp_path / "copy.db", database_url)
    replicas = [make_api(database_url=database_url) for _ in range(2)]
    assert replicas[0].get(WEB).json() == described and exports(replicas[1]) == expected()
    writes = [{"name": f"web:{view}", "items": ["a"]} for view in ("bytes", "pages")]

    def send(number):
        replica, other = replicas[number % 2], f"/v1/streams/s{number}"
        if number % 3:
            return post(replica, EVENTS)
        replica.put(other, json=PAGES).raise_for_status()
        replica.delete(other).raise_for_status()
        return replica.post("/v1/batch", json={"writes": writes})

    with ThreadPoolExecutor(6) as threads:
        assert all(reply.is_success for reply in threads.map(send, range(30)))
    assert total(replicas[0]) == 3 + 20 * 3 + 10


def test_a_site_on_postgresql_takes_only_the_streams_under_its_prefix(node, database_url):
    host = node("host", tokens="a admin; s push:site prefix=web")
    host.api.headers["Authorization"] = "Bearer a"
    for name in ("app", "web", "web2"):
        host.api.put(f"/v1/streams/{name}", json=PAGES).raise_for_status()
    site = node("site", host.url, upstream_token="s", database_url=database_url)
    eventually(lambda: views_at(site))
    assert [each["name"] for each in site.api.get("/v1/streams").json()["streams"]] == [
        "web",
        "web2",
    ]

    def problems():
        return site.api.get("/v1/upstream").json()["problems"]

    site.api.put("/v1/streams/mine", json=PAGES).raise_for_status()
    eventually(lambda: "limited to names" in problems().get("mine", ""))
    assert host.api.get("/v1/streams/mine").status_code == 404
    site.api.delete("/v1/streams/mine").raise_for_status()
    eventually(lambda: "mine" not in problems())


@pytest.mark.parametrize("has_stream", [False, True])
def test_idle_check_ins_store_nothing_about_streams(node, monkeypatch, has_stream):
    host = node("host")
    site = node("site", host.url)
    if has_stream:
        site.api.put(WEB, json=PAGES).raise_for_status()
        eventually(lambda: views_at(host))

    def wait_for_check_ins():
        host.check_ins.clear()
        eventually(lambda: len(host.check_ins) >= 6)

    wait_for_check_ins()
    commit, stored = SQLiteStorage.commit, []

    def noting(storage, changes):
        stored.extend(setting for change in changes for setting in change.settings)
        commit(storage, changes)

    monkeypatch.setattr(SQLiteStorage, "commit", noting)
    wait_for_check_ins()
    assert stored == [] and max(map(max, host.check_ins)) < 500


def test_positions_stay_at_the_server_that_took_them(start):
    host = start("host")
    host.api.put(WEB, json={"views": VIEWS}).raise_for_status()
    site = start("site", host)
    eventually(lambda: views_at(site))
    host.api.post(f"{WEB}/events?position=p,,1&position=q,,1").raise_for_status()
    site.api.post(f"{WEB}/events?position=p,,2", json=EVENTS).raise_for_status()
    eventually(lambda: exports(host.api) == expected())
    found = [each.api.get(f"{WEB}/positions").json() for each in (host, site)]
    assert [each["positions"] for each in found] == [{"p": "1", "q": "1"}, {"p": "2"}]
    assert found[0]["origin"] != found[1]["origin"]

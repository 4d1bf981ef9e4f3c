"""Streams in real processes: through kills, backups, and between a host and its sites."""

import httpx
import pytest

from app.storage.backup import restore_directory
from tests.app.test_streams import EVENTS, PAGES, VIEWS, WEB, expected, exports, post
from tests.support.checks import eventually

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

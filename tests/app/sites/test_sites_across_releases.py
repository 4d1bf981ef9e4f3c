"""Real processes of earlier releases, as the site and as the host of today's."""

from contextlib import ExitStack

import pytest

from app.cli.process import ServerProcess
from benchmarks.release import LATEST
from tests.support.checks import eventually
from tests.support.release import release
from tests.support.replicas import (
    call,
    create,
    get,
    holds,
    insert,
    site_options,
    succeeded,
    wait_for_sketch,
)

pytestmark = pytest.mark.long


@pytest.fixture
def start(tmp_path):
    with ExitStack() as stack:

        def start(name, is_old, *options):
            server = (release().server if is_old else ServerProcess)(tmp_path / name, *options)
            stack.callback(server.kill)
            return server.start()

        yield start


def comes_to_hold(host, letters, name="s"):
    wait_for_sketch(host, name)
    eventually(lambda: holds(host, letters, name), 60)


@pytest.mark.parametrize("old", ["host", "site"])
def test_they_work_together_and_after_the_other_is_upgraded(start, old):
    host = start("host", old == "host")
    site = start("site", old == "site", *site_options(host))
    create(host)
    create(site, "local")
    wait_for_sketch(site)
    insert(site, "aa")
    insert(site, "b", name="local")
    comes_to_hold(host, "aa")
    comes_to_hold(host, "b", "local")
    succeeded(call(host, "POST", "/reset"))
    insert(site, "c")
    succeeded(call(site, "POST", "/reset"))
    insert(site, "d")
    comes_to_hold(host, "cd")
    create(host, "brief")
    wait_for_sketch(site, "brief")
    succeeded(call(host, "DELETE", name="brief"))
    eventually(lambda: call(site, "GET", name="brief").status_code == 404, 60)

    if old == "host":
        host.stop()
        upgraded = ServerProcess(host.data_dir)
        upgraded.port = host.port
        host = upgraded
    else:
        site.stop()
        site = upgraded = ServerProcess(site.data_dir, *site_options(host))
    with upgraded:
        insert(site, "e")
        comes_to_hold(host, "cde")
        create(host, "later")
        wait_for_sketch(site, "later")
        assert holds(host, "b", "local")
        status = get(site, "/v1/upstream").json()
        assert (status["problems"], status["set_aside"]) == ({}, {})


GROUPED = {"kind": "count_min", "labels": ["page"]}


def problem_of(site, name):
    return eventually(lambda: get(site, "/v1/upstream").json()["problems"].get(name), 60)


def test_a_grouped_sketch_waits_at_its_site_until_the_host_is_upgraded(start):
    host = start("host", True)
    site = start("site", False, *site_options(host))
    succeeded(call(site, "PUT", name="pages", json=GROUPED))
    insert(site, "ab", name="pages", params={"label": "page:/a"})
    create(site)
    insert(site, "c")
    comes_to_hold(host, "c")
    assert "upgrade the host" in problem_of(site, "pages")
    host.stop()
    upgraded = ServerProcess(host.data_dir)
    upgraded.port = host.port
    with upgraded:
        counted = call(site, "GET", "/export", "pages").content
        eventually(lambda: call(upgraded, "GET", "/export", "pages").content == counted, 60)
        assert call(upgraded, "GET", "/total", "pages").json()["estimate"] == 2


def test_a_site_of_the_release_pushes_on_beside_a_grouped_sketch(start):
    host = start("host", False)
    succeeded(call(host, "PUT", name="pages", json=GROUPED))
    create(host)
    site = start("site", True, *site_options(host))
    wait_for_sketch(site)
    assert "labels" in problem_of(site, "pages")
    insert(site, "a")
    comes_to_hold(host, "a")


def test_a_database_of_the_release_gains_the_feed(start, database_url):
    old = start("old", True, "--database-url", database_url)
    create(old)
    old.stop()
    host = start("host", False, "--database-url", database_url)
    site = start("site", False, *site_options(host))
    wait_for_sketch(site)
    insert(site, "a")
    comes_to_hold(host, "a")
    succeeded(call(host, "DELETE"))
    eventually(lambda: call(site, "GET").status_code == 404, 60)


@pytest.mark.parametrize("old", [("host",), ("region",), ("host", "region", "site")], ids="+".join)
def test_resets_in_a_tree_with_the_latest_release_and_after_its_upgrade(tmp_path, old):
    servers = {}

    def total(name):
        return call(servers[name], "GET", "/total").json().get("estimate")

    def start(name, is_old):
        above = {"region": "host", "site": "region"}.get(name)
        options = site_options(servers[above], name) if above else ()
        server = (release(LATEST).server if is_old else ServerProcess)(tmp_path / name, *options)
        if name in servers:
            servers[name].stop()
            server.port = servers[name].port
        stack.callback(server.kill)
        servers[name] = server.start()

    def reset_and_count(letters):
        succeeded(call(servers["host"], "POST", "/reset"))
        insert(servers["site"], letters)
        eventually(lambda: total("host") == len(letters), 60)

    with ExitStack() as stack:
        for name in ("host", "region", "site"):
            start(name, name in old)
        succeeded(call(servers["host"], "PUT", json={"kind": "space_saving"}))
        wait_for_sketch(servers["site"])
        insert(servers["site"], "aaaaa")
        eventually(lambda: total("host") == 5, 60)
        if old == ("host",):
            reset_and_count("bbb")
        for name in old:
            start(name, is_old=False)
        reset_and_count("cc")
        assert not any(
            get(servers[n], "/v1/upstream").json()["set_aside"] for n in ("region", "site")
        )


def test_a_site_of_the_latest_release_refills_a_region_and_keeps_its_asides_apart(tmp_path, start):
    host = start("host", False)
    region = start("region", False, *site_options(host, "region"))
    with release(LATEST).server(tmp_path / "site", *site_options(region)) as site:
        create(host)
        wait_for_sketch(site)
        insert(site, "aa")
        comes_to_hold(host, "aa")
        region.stop()
        insert(site, "b")
        empty = ServerProcess(tmp_path / "empty", *region.options)
        empty.port = region.port
        with empty:
            comes_to_hold(host, "aab")
            site.stop()
            site.options[site.options.index("group")] = "renamed"
            site.start()
            eventually(lambda: get(site, "/v1/upstream").json()["set_aside"], 60)
    assert len(get(host, "/v1/sketches").json()["sketches"]) == 1
    upgraded = start("site", False, *site.options)
    assert len(get(upgraded, "/v1/sketches").json()["sketches"]) == 2
    assert get(upgraded, "/v1/merged/total?prefix=s").json()["estimate"] == 0

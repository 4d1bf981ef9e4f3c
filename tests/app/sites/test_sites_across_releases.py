"""Real processes of earlier releases, as the site and as the host of today's."""

from contextlib import ExitStack

import pytest

from app.cli.process import ServerProcess
from benchmarks.release import COMMIT, LATEST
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
    """Starts a server of that release, or of today's. A name's second start is its upgrade."""
    running = {}

    def start(name, commit, *options):
        server = (release(commit).server if commit else ServerProcess)(tmp_path / name, *options)
        if name in running:
            running[name].stop()
            server.port = running[name].port
        stack.callback(server.kill)
        running[name] = server.start()
        return server

    with ExitStack() as stack:
        yield start


def comes_to_hold(host, letters, name="s"):
    wait_for_sketch(host, name)
    eventually(lambda: holds(host, letters, name), 60)


def status_of(site):
    return get(site, "/v1/upstream").json()


def assert_untroubled(site):
    eventually(lambda: status_of(site)["error"] is None, 60)  # it is cleared as a round ends
    status = status_of(site)
    assert (status["problems"], status["set_aside"]) == ({}, {})


def test_a_site_of_the_latest_release_pushes_to_todays_host_and_is_then_upgraded(start):
    host = start("host", None)
    site = start("site", LATEST, *site_options(host))
    create(host)
    create(site, "local")
    wait_for_sketch(site)
    insert(site, "aa")
    insert(site, "b", name="local")
    comes_to_hold(host, "aa")
    comes_to_hold(host, "b", "local")
    succeeded(call(site, "PUT", name="pages", json={"kind": "count_min", "labels": ["page"]}))
    for keys in ("ab", "c"):  # a whole push, and then an increment
        insert(site, keys, name="pages", params={"label": "page:/a"})
        counted = call(site, "GET", "/export", "pages").content
        eventually(lambda c=counted: call(host, "GET", "/export", "pages").content == c, 60)
    succeeded(call(host, "POST", "/reset"))
    insert(site, "c")
    succeeded(call(site, "POST", "/reset"))
    insert(site, "d")
    comes_to_hold(host, "cd")
    create(host, "brief")
    wait_for_sketch(site, "brief")
    succeeded(call(host, "DELETE", name="brief"))
    eventually(lambda: call(site, "GET", name="brief").status_code == 404, 60)

    site = start("site", None, *site_options(host))
    insert(site, "e")
    comes_to_hold(host, "cde")
    create(host, "later")
    wait_for_sketch(site, "later")
    assert holds(host, "b", "local")
    assert call(host, "GET", "/total", "pages").json()["estimate"] == 3
    assert_untroubled(site)


@pytest.mark.parametrize(
    ("commit", "first", "second"),
    [(LATEST, "site", "host"), (COMMIT, "site", "host"), (COMMIT, "host", "site")],
)
def test_counts_wait_at_a_site_until_the_older_side_is_upgraded(start, commit, first, second):
    servers = {"host": start("host", commit)}
    options = {"host": (), "site": site_options(servers["host"])}
    servers["site"] = start("site", commit, *options["site"])
    create(servers["host"])
    wait_for_sketch(servers["site"])
    insert(servers["site"], "aa")
    comes_to_hold(servers["host"], "aa")

    servers[first] = start(first, None, *options[first])
    host, site = servers.values()
    insert(site, "b")
    create(site, "local")
    insert(site, "c", name="local")
    eventually(lambda: f"upgrade the {second}" in (status_of(site)["error"] or ""), 60)
    assert f"upgrade the {second}" in site.log()
    # The host's answers must not pass for fresh, although the site keeps checking in.
    eventually(lambda: call(host, "GET", "/total").json()["stalest_site_seconds"] > 6, 60)
    assert holds(host, "aa") and holds(site, "aab")

    servers[second] = start(second, None, *options[second])
    host, site = servers.values()
    comes_to_hold(host, "aab")
    comes_to_hold(host, "c", "local")
    eventually(lambda: call(host, "GET", "/total").json()["stalest_site_seconds"] < 3, 60)
    assert_untroubled(site)
    assert call(host, "GET", "/sites").json()["sites"][0]["epochs"] == 1


def test_a_database_of_the_release_gains_the_feed(start, database_url):
    old = start("old", COMMIT, "--database-url", database_url)
    create(old)
    old.stop()
    host = start("host", None, "--database-url", database_url)
    site = start("site", None, *site_options(host))
    wait_for_sketch(site)
    insert(site, "a")
    comes_to_hold(host, "a")
    succeeded(call(host, "DELETE"))
    eventually(lambda: call(site, "GET").status_code == 404, 60)


@pytest.mark.parametrize("order", ["host region site", "region site host"])
def test_a_tree_of_the_latest_release_is_upgraded_one_server_at_a_time(start, order):
    servers, above = {}, {"host": None, "region": "host", "site": "region"}

    def run(name, commit):
        options = site_options(servers[above[name]], name) if above[name] else ()
        servers[name] = start(name, commit, *options)

    def comes_to_total(total):
        eventually(lambda: call(servers["host"], "GET", "/total").json()["estimate"] == total, 60)

    for name in above:
        run(name, LATEST)
    # A tracked list is stored with spare keys today, and the release knows none.
    succeeded(call(servers["host"], "PUT", json={"kind": "count_min", "track": 3}))
    wait_for_sketch(servers["site"])
    insert(servers["site"], "aaaaa")
    comes_to_total(5)
    for done, name in enumerate(order.split(), 1):
        run(name, None)
        insert(servers["site"], "bcde")
        if order.startswith("host") or done == 3:
            comes_to_total(5 + 4 * done)
    succeeded(call(servers["host"], "POST", "/reset"))
    insert(servers["site"], "ff")
    comes_to_total(2)
    assert_untroubled(servers["region"])
    assert_untroubled(servers["site"])


def test_a_kind_that_cannot_subtract_is_reset_after_its_tree_is_upgraded(start):
    host = start("host", LATEST)
    region = start("region", LATEST, *site_options(host, "region"))
    site = start("site", LATEST, *site_options(region, "site"))

    def comes_to_total(total):
        eventually(lambda: call(host, "GET", "/total").json()["estimate"] == total, 60)

    succeeded(call(host, "PUT", json={"kind": "space_saving"}))
    wait_for_sketch(site)
    insert(site, "aaaaa")
    comes_to_total(5)
    host = start("host", None)
    region = start("region", None, *region.options)
    site = start("site", None, *site.options)
    succeeded(call(host, "POST", "/reset"))
    insert(site, "cc")
    comes_to_total(2)
    assert not status_of(region)["set_aside"] and not status_of(site)["set_aside"]


def test_a_site_of_the_latest_release_refills_a_region_and_keeps_its_asides_apart(tmp_path, start):
    host = start("host", None)
    region = start("region", None, *site_options(host, "region"))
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
    upgraded = start("site", None, *site.options)
    assert len(get(upgraded, "/v1/sketches").json()["sketches"]) == 2
    assert get(upgraded, "/v1/merged/total?prefix=s").json()["estimate"] == 0


def test_an_upgraded_site_takes_an_erasure_but_no_patch_from_before_its_sketch(start):
    def total(server, **parameters):
        return call(server, "GET", "/total", params=parameters).json()["estimate"]

    host = start("host", None)
    site = start("site", LATEST, *site_options(host))
    succeeded(call(host, "PUT", json={"kind": "count_min", "labels": ["page"]}))
    for labels in ([], ["page"]):
        succeeded(call(host, "PATCH", json={"labels": labels}))
    wait_for_sketch(site)
    insert(site, "a", params={"label": "page:/gone"})
    insert(site, "b", params={"label": "page:/kept"})
    eventually(lambda: total(host) == 2)
    succeeded(call(host, "POST", "/reset", params={"where": "page:/gone"}))
    insert(site, "c", params={"label": "page:/kept"})

    site = start("site", None, *site_options(host))
    eventually(lambda: total(host) > 1)
    assert total(host) == total(host, where="page:/kept") == total(site, where="page:/kept") == 2
    assert_untroubled(site)

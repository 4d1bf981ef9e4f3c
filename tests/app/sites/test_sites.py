"""Each row of docs/reference/sites.md. Keys are letters, and a server's counts read as a word."""

import shutil
import sqlite3
import time
from contextlib import ExitStack, closing

import pytest

import sketchcore
from tests.support.checks import assert_problem, eventually
from tests.support.cluster import Node

both_families = pytest.mark.parametrize("kind", ["count_min", "space_saving"])


@pytest.fixture(params=["plain", pytest.param("grouped", marks=pytest.mark.long)])
def node(tmp_path, request):
    """A grouped sketch goes as increments after its first push."""
    with ExitStack() as stack:

        def start(name, above=None, site_id=None):
            link = {"upstream": above.url, "site_id": site_id or name} if above else {}
            started = Node(tmp_path / name, request.param == "grouped", push_interval=0.03, **link)
            started.start()
            stack.callback(started.stop)
            return started

        yield start


@pytest.fixture
def kind():
    return "count_min"


@pytest.fixture
def pair(node, kind):
    """A host, and a site that has pushed `aa` to it."""
    host = node("host")
    site = node("site", host)
    host.create(kind)
    site.insert("aa")
    host.comes_to_hold("aa")
    return host, site


@pytest.fixture
def tree(node, kind):
    """A host, a region that counted `a`, and its site that counted `bb`."""
    host = node("host")
    region = node("region", host)
    site = node("site", region)
    host.create(kind)
    region.insert("a")
    site.insert("bb")
    host.comes_to_hold("abb")
    return host, region, site


def cut_off(site, host):
    site.finishes_rounds()
    host.reachable = False
    eventually(lambda: site.status()["error"])


def copy_database(source, target):
    """Into the file that is there, as rolling back a disk does."""
    with closing(sqlite3.connect(source)) as old, closing(sqlite3.connect(target)) as new:
        old.backup(new)


def test_a_site_starts_and_counts_while_its_host_is_down_and_catches_up(pair):
    host, site = pair
    site.stop()
    host.stop()
    site.start().insert("b")
    assert "cannot reach" in site.status()["error"]
    host.start().comes_to_hold("aab")
    eventually(lambda: site.status()["error"] is None)


def test_only_what_changed_is_pushed(pair):
    host, site = pair
    host.http.put("/v1/sketches/idle", json={"kind": "kmv"})
    site.finishes_rounds()
    assert site.status()["pushes"] == 1
    site.stop()
    site.start().finishes_rounds()
    assert site.status()["pushes"] == 0


def test_a_sketch_created_at_a_site_reaches_the_host(node):
    host = node("host")
    site = node("site", host)
    site.create(seed=5)
    site.insert("a")
    host.comes_to_hold("a")


@both_families
def test_a_host_that_lost_its_disk_is_refilled(pair):
    host, site = pair
    host.lose_disk()
    host.start().comes_to_hold("aa")
    assert site.set_aside() == []


@both_families
def test_a_site_that_lost_its_disk_adds_to_what_it_had_pushed(pair):
    host, site = pair
    site.lose_disk()
    site.start().insert("ab")
    host.comes_to_hold("aaab")
    assert [s["epochs"] for s in host.call("GET", "/sites").json()["sites"]] == [2]


@both_families
def test_a_site_restored_from_an_old_copy_loses_and_repeats_nothing(pair, tmp_path):
    host, site = pair
    site.stop()
    shutil.copytree(site.directory, tmp_path / "backup")
    site.start().insert("b")
    site.lose_disk()
    host.reachable = False
    shutil.copytree(tmp_path / "backup", site.directory)
    site.start()
    for _ in range(3):  # its version passes the one that the host has
        site.insert("c")
    assert site.letters() == "aaccc"
    host.reachable = True
    host.comes_to_hold("aabccc")
    assert site.set_aside() == []
    host.lose_disk()
    host.start().comes_to_hold("aaccc")


@pytest.mark.parametrize(("meanwhile", "aside"), [("", []), ("ccc", ["aaccc"])])
def test_a_disk_rolled_back_in_place_never_overwrites_the_host(pair, tmp_path, meanwhile, aside):
    host, site = pair
    site.finishes_rounds()
    site.stop()
    copy_database(site.directory / "sketchd.db", tmp_path / "old.db")
    site.start().insert("b")
    site.stop()
    host.reachable = False
    copy_database(tmp_path / "old.db", site.directory / "sketchd.db")
    site.start()
    for letter in meanwhile:
        site.insert(letter)
    host.reachable = True
    site.finishes_rounds()
    site.insert("d")
    host.comes_to_hold("aabd")
    assert site.set_aside() == aside
    counts = site.call("GET", "/sites?measure=total").json()
    assert counts["own"] == counts["all"]  # with the epoch that it closed


def test_two_live_sites_with_one_id_both_count(pair, node):
    host, site = pair
    twin = node("twin", host, site_id="site")
    for _ in range(2):
        twin.insert("b")
        site.insert("c")
    host.comes_to_hold("aabbcc")
    assert [(s["total"], s["epochs"]) for s in host.call("GET", "/sites").json()["sites"]] == [
        (6, 2)
    ]


def test_a_site_with_another_spec_takes_the_hosts_and_keeps_its_counts(node, caplog):
    host = node("host")
    host.reachable = False
    site = node("site", host)
    host.create(seed=1)
    site.create(seed=2)
    site.insert("a")
    host.reachable = True
    eventually(lambda: site.call("GET").json()["spec"]["seed"] == 1)
    site.insert("b")
    host.comes_to_hold("b")
    assert site.set_aside() == ["a"]
    assert "s:aside-" in caplog.text
    assert [each["name"] for each in host.http.get("/v1/sketches").json()["sketches"]] == ["s"]


@pytest.mark.parametrize("how", [("POST", "/reset"), ("DELETE", "/sites/site")])
@both_families
def test_what_the_host_forgot_does_not_come_back(pair, how):
    host, site = pair
    cut_off(site, host)
    host.call(*how).raise_for_status()
    site.insert("b")
    host.reachable = True
    site.finishes_rounds()
    site.insert("c")
    host.comes_to_hold("bc")
    assert site.set_aside() == []


@pytest.mark.parametrize("meanwhile", ["", "b"])
def test_a_sketch_dropped_and_created_again_on_the_host_has_only_later_counts(pair, meanwhile):
    host, site = pair
    cut_off(site, host)
    host.call("DELETE")
    host.create()
    if meanwhile:
        site.insert(meanwhile)
    host.reachable = True
    site.finishes_rounds()
    site.insert("c")
    host.comes_to_hold(meanwhile + "c")
    assert (site.letters(), site.set_aside()) == (meanwhile + "c", [])


@both_families
@pytest.mark.parametrize("how", [("POST", "/reset"), ("DELETE", "")])
def test_a_site_that_resets_or_drops_still_delivers_what_it_had(pair, how):
    host, site = pair
    cut_off(site, host)
    site.insert("b")
    site.call(*how).raise_for_status()
    site.stop()
    host.reachable = True
    site.start().insert("c")
    host.comes_to_hold("aabc")
    assert (site.letters(), site.set_aside()) == ("c", [])


@both_families
def test_a_region_that_lost_its_disk_is_not_counted_twice(tree):
    host, region, site = tree
    region.lose_disk()
    region.start().insert("c")
    site.insert("d")
    host.comes_to_hold("abbcd")


@both_families
def test_a_reset_at_a_region_takes_nothing_from_the_host(tree):
    host, region, site = tree
    region.call("POST", "/reset").raise_for_status()
    site.finishes_rounds()
    site.insert("c")
    region.comes_to_hold("c")
    host.comes_to_hold("abbc")
    assert_problem(region.call("DELETE"), 409, "conflict", "top host")


@both_families
def test_a_reset_or_drop_at_the_host_reaches_down_the_tree(tree):
    host, region, site = tree
    host.call("POST", "/reset")
    region.finishes_rounds()
    site.finishes_rounds()
    site.insert("c")
    host.comes_to_hold("c")
    host.call("DELETE")
    eventually(lambda: site.call("GET").status_code == 404)
    site.finishes_rounds()
    region.finishes_rounds()
    assert host.call("GET").status_code == 404


def test_two_live_regions_with_one_id_say_so(tree, node):
    host, region, _ = tree
    node("far", node("twin", host, site_id="region")).insert("c")
    assert "--site-id" in eventually(lambda: region.status()["problems"].get("s"))
    assert (host.letters(), region.letters()) == ("abbc", "abb")


def test_a_cycle_is_refused(tree):
    host, region, site = tree
    host.stop()
    host.start(upstream=site.url, site_id="top")
    eventually(lambda: any("cycle" in (each.status()["error"] or "") for each in tree))
    time.sleep(0.5)
    assert (host.letters(), region.letters(), site.letters()) == ("abb", "abb", "bb")


def test_a_server_cannot_be_its_own_host(node):
    alone = node("alone")
    alone.stop()
    alone.start(upstream=alone.url, site_id="self")
    eventually(lambda: "cycle" in (alone.status()["error"] or ""))


def test_answers_say_how_stale_the_stalest_site_is_at_any_depth(tree):
    host, region, site = tree
    site.stop()
    stopped_at = time.time()
    time.sleep(0.5)
    region.finishes_rounds()
    silence = time.time() - stopped_at
    assert host.call("GET", "/total").json()["stalest_site_seconds"] >= silence - 0.25
    restarted_at = time.time()
    site.start().finishes_rounds()
    region.finishes_rounds()
    assert host.call("GET", "/total").json()["stalest_site_seconds"] <= time.time() - restarted_at


def test_a_site_with_a_new_id_does_not_push_its_old_counts_again(pair):
    host, site = pair
    site.stop()
    site.start(site_id="renamed").finishes_rounds()
    site.insert("b")
    host.comes_to_hold("aab")
    assert site.set_aside() == ["aa"]


def test_a_site_with_a_new_id_pushes_what_it_counted_before_it_reached_its_host(pair):
    host, site = pair
    site.stop()
    host.reachable = False
    site.start(site_id="renamed").insert("b")
    host.reachable = True
    host.comes_to_hold("aab")


def test_a_site_that_moves_up_the_tree_does_not_push_its_old_counts_again(tree):
    host, _, site = tree
    site.stop()
    site.start(upstream=host.url).finishes_rounds()
    site.insert("c")
    host.comes_to_hold("abbc")


@pytest.mark.parametrize("kind", ["space_saving"])
def test_a_reset_between_two_regions_takes_nothing_from_the_host(tree, node):
    host, region, inner = tree
    leaf = node("leaf", inner)
    leaf.insert("c")
    host.comes_to_hold("abbc")
    region.call("POST", "/reset")
    inner.finishes_rounds()
    leaf.finishes_rounds()
    leaf.insert("d")
    host.comes_to_hold("abbcd")


def test_a_push_that_was_lost_before_a_drop_is_set_aside(pair):
    host, site = pair
    host.takes_pushes = False
    site.insert("b")
    eventually(lambda: site.status()["error"])
    host.call("DELETE")
    assert eventually(site.set_aside) == ["aab"]


def test_a_merge_by_prefix_leaves_out_what_was_set_aside(pair):
    host, site = pair
    cut_off(site, host)
    site.insert("b")
    spec = host.call("GET").json()["spec"]
    host.call("DELETE")
    host.reachable = True
    (aside,) = eventually(lambda: site.status()["set_aside"])
    site.create()
    site.insert("c")
    own = sketchcore.from_bytes(site.call("GET", "/export").content)
    assert own.spec == spec
    site.http.put("/v1/sketches/s:aside-0123abcd", content=own.to_bytes()).raise_for_status()
    assert site.http.get("/v1/merged/total?prefix=s").json()["estimate"] == 2
    assert site.http.get("/v1/merged/total", params={"name": aside}).json()["estimate"] == 3


def test_a_site_never_sends_its_own_token_to_its_host(tmp_path):
    token = "the-same-secret-on-both"
    with ExitStack() as stack:
        host = Node(tmp_path / "host", token=token).start()
        stack.callback(host.stop)
        site = Node(tmp_path / "site", token=token, upstream=host.url, site_id="site").start()
        stack.callback(site.stop)
        site.http.headers["Authorization"] = f"Bearer {token}"
        eventually(lambda: site.status()["error"] or site.status()["contact_at"])
        assert site.status()["contact_at"] is None
        assert "--upstream-token" in site.status()["error"]


def test_what_a_site_had_before_its_reset_also_refills_a_region(tree):
    host, region, site = tree
    site.call("POST", "/reset")
    site.finishes_rounds()
    region.lose_disk()
    region.start()
    site.insert("c")
    region.comes_to_hold("bbc")
    host.comes_to_hold("abbc")


def test_sites_refill_a_damaged_sketch_once_it_is_dropped(tree):
    host, region, site = tree
    region.stop()
    with closing(sqlite3.connect(region.directory / "sketchd.db")) as db, db:
        db.execute("UPDATE snapshots SET data = zeroblob(9)")
    region.start().call("DELETE").raise_for_status()
    site.insert("c")
    host.comes_to_hold("abbc")


def test_a_clones_push_of_the_same_version_is_not_taken_for_ones_own(pair):
    host, site = pair
    (share,) = host.call("GET", "/sites").json()["sites"]
    host.takes_pushes = False
    site.insert("b")
    eventually(lambda: site.status()["error"])
    site.stop()
    host.takes_pushes = True
    clone = {"epoch": share["epoch"], "version": share["version"] + 1}
    theirs = sketchcore.create(host.call("GET").json()["spec"])
    theirs.insert(list("aac"), **({"labels": {"letter": list("aac")}} if host.has_labels else {}))
    host.call("PUT", "/sites/site", params=clone, content=theirs.to_bytes())
    assert eventually(site.start().set_aside) == ["aab"]
    assert host.letters() == "aac"

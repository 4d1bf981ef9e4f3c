"""An erasure or a PATCH at the host reaches every site, and costs no write that came after it."""

import shutil
import time

import pytest
import zstandard

import sketchcore
from app.sites.revisions import listed_since
from tests.support.checks import assert_problem, eventually, files_holding
from tests.support.cluster import cut_off
from tests.support.replicas import succeeded

long = pytest.mark.long
DAY = 86_400
TODAY = time.time() // DAY * DAY
WINDOW = {"tiers": ["100x1d", "6x1mo"]}
TINY = {"max_sketch_bytes": 2**20, "max_memory_bytes": 2**20}  # so that buckets close
SECRET = "tenant-to-forget"


def create(host, kind="count_min", window=WINDOW, **more):
    size = {"width": 512, "depth": 6} if kind == "count_min" else {"capacity": 64}
    spec = {"kind": kind, "labels": ["tenant"], **size, **more}
    succeeded(host.call("PUT", json=spec | ({"window": window} if window else {})))


def insert(server, letters, tenant=SECRET, days_ago=0, **labels):
    eventually(lambda: server.call("GET").is_success)
    body = {"items": list(letters), "labels": {"tenant": tenant, **labels}}
    at = {"at": TODAY - days_ago * DAY} if days_ago else {}
    succeeded(server.call("POST", "/insert", json=body, params=at))


def fill(server, letters, tenant=SECRET):
    """Counts the letters on different days, among enough others that those days close."""
    for day in range(1, 12):
        insert(server, [f"key {n}" for n in range(30)], "others", day)
    for day, letter in enumerate(letters, 1):
        insert(server, letter, tenant, day)


def erase(host, **parameters):
    succeeded(host.call("POST", "/reset", params=parameters or {"where": f"tenant:{SECRET}"}))


def files_with(text, *servers):
    return [file for server in servers for file in files_holding(server.directory, text)]


def stored_tenants(server):
    """Closed buckets are compressed, so a search of the files cannot see into them."""
    rows = server.application.server.ledger.storage._rows("SELECT data FROM buckets")
    return b"".join(zstandard.decompress(data) for (data,) in rows)


@pytest.mark.parametrize(
    ("kind", "window", "settings"),
    [
        ("count_min", WINDOW, TINY),
        pytest.param("space_saving", WINDOW, TINY | {"max_sketch_bytes": 2**16}, marks=long),
        pytest.param("count_min", None, {}, marks=long),
        pytest.param("space_saving", None, {}, marks=long),
    ],
)
def test_a_site_that_was_cut_off_keeps_only_what_the_host_never_had(node, kind, window, settings):
    host = node("host", **settings)
    site = node("site", host, **settings)
    create(host, kind, window)
    (fill if window else insert)(site, "aab")
    insert(site, "h", "kept")
    insert(host, "g")
    host.comes_to_hold("aabgh")
    host.loses_replies = True
    insert(site, "b")
    host.comes_to_hold("aabbgh")
    cut_off(site, host)
    host.loses_replies = False
    erase(host)
    assert host.letters() == "h"
    insert(site, "ac")
    site.stop()
    insert(site.start(), "d", "kept")
    host.reachable = True
    host.comes_to_hold("acdh")
    site.comes_to_hold("acdh")

    # The site's own copy is what refills a host, so it must be right too.
    host.lose_disk()
    host.start().comes_to_hold("acdh")
    assert site.set_aside() == []


@long
def test_through_regions_and_into_no_file(node):
    host = node("host", **TINY)
    outer = node("outer", host, **TINY)
    inner = node("inner", outer, **TINY)
    site = node("site", inner, **TINY)
    servers = (host, outer, inner, site)
    create(host)
    for server in servers:
        fill(server, "ab")
        insert(server, "h", "kept")
    host.comes_to_hold("aaaabbbbhhhh")
    assert all(SECRET.encode() in stored_tenants(server) for server in servers)
    cut_off(outer, host)
    erase(host)
    for server, letter in zip(servers[1:], "cde", strict=True):
        insert(server, letter)
    outer.comes_to_hold("aaabbbcdehhh")
    cut_off(site, inner)
    insert(site, "f")
    host.reachable = True
    host.comes_to_hold("cdehhhh")
    inner.reachable = True
    host.comes_to_hold("cdefhhhh")

    erase(host)
    for server, letters in zip(servers, ("hhhh", "hhh", "hh", "h"), strict=True):
        server.comes_to_hold(letters)
    insert(site, "g", "kept")
    host.comes_to_hold("ghhhh")
    eventually(lambda: not files_with(SECRET, *servers))
    assert not any(SECRET.encode() in stored_tenants(server) for server in servers)


@long
def test_a_day_is_repaired_at_a_site_that_has_not_heard_yet(node):
    host = node("host", **TINY)
    site = node("site", host, **TINY)
    create(host)
    fill(site, "abc")
    host.comes_to_hold("abc")
    cut_off(site, host)
    erase(host, **{"from": TODAY - 2 * DAY, "to": TODAY - DAY})
    insert(site, "d", days_ago=2)
    host.reachable = True
    host.comes_to_hold("acd")
    site.comes_to_hold("acd")
    exports = [sketchcore.from_bytes(each.call("GET", "/export").content) for each in (host, site)]
    assert exports[0] == exports[1]


@long
def test_final_pushes_frozen_epochs_and_set_aside_copies_are_erased(node, tmp_path):
    host = node("host")
    site = node("site", host)
    create(host)
    insert(site, "a")
    host.comes_to_hold("a")
    site.stop()
    site.start(site_id="renamed")  # It sets its sketch aside.
    eventually(lambda: site.set_aside() == ["a"])
    insert(site, "b")
    host.comes_to_hold("ab")
    cut_off(site, host)
    insert(site, "h", "kept")
    succeeded(site.call("POST", "/reset"))  # That leaves a final push.
    site.stop()
    site.directory = shutil.copytree(site.directory, tmp_path / "copy")
    site.start()
    erase(host)
    host.reachable = True
    host.comes_to_hold("h")
    eventually(lambda: site.set_aside() == [""])
    eventually(lambda: not files_with(SECRET, host, site))


@long
def test_an_erasure_reaches_the_sites_of_a_region_that_has_lost_its_disk(node):
    host = node("host")
    region = node("region", host)
    site = node("site", region)
    create(host)
    insert(site, "a")
    insert(site, "h", "kept")
    host.comes_to_hold("ah")
    region.lose_disk()
    erase(host)
    insert(site, "b")
    region.start()
    site.comes_to_hold("bh")
    region.comes_to_hold("bh")
    region.finishes_rounds(4)
    host.comes_to_hold("bh")


def test_a_program_that_pushes_is_told_how_to_go_on_and_a_site_may_not_erase(node):
    host = node("host")
    site = node("site", host)
    create(host, window=None)
    sketch = sketchcore.create(host.call("GET").json()["spec"])

    def push(letter, epoch, version):
        sketch.insert([letter], labels={"tenant": SECRET})
        parameters = {"epoch": epoch, "version": version}
        return host.call("PUT", "/sites/mine", params=parameters, content=sketch.to_bytes())

    succeeded(push("a", "one", 1))
    erase(host)
    assert_problem(push("b", "one", 2), 409, "epoch_closed", "after version 1 under a new epoch")
    sketch.reset()
    succeeded(push("b", "two", 1))
    assert host.letters() == "b"
    insert(site, "c")
    assert_problem(
        site.call("POST", "/reset", params={"where": "tenant:x"}), 409, "conflict", "top host"
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"labels": ["tenant", "page"], "window": {"tiers": ["90x1d", "12x1mo"]}},
        pytest.param({"labels": []}, marks=long),
        pytest.param({"max_groups": 50, "ttl_seconds": 10 * DAY}, marks=long),
    ],
    ids=lambda changes: " ".join(changes),
)
def test_a_patch_keeps_the_counts_of_every_server(node, changes):
    host = node("host", **TINY)
    region = node("region", host, **TINY)
    site = node("site", region, **TINY)
    create(host)
    fill(site, "ab")
    insert(region, "c")
    host.comes_to_hold("abc")
    cut_off(site, region)
    insert(site, "d")
    spec = succeeded(host.call("PATCH", json=changes)).json()["spec"]
    assert host.letters() == "abc"
    insert(site, "e")
    region.reachable = True
    host.comes_to_hold("abcde")
    eventually(lambda: site.call("GET").json()["spec"] == spec)
    labels = {"labels": dict.fromkeys(spec["labels"], "x")} if "labels" in spec else {}
    succeeded(site.call("POST", "/insert", json={"items": ["f"], **labels}))
    host.comes_to_hold("abcdef")
    host.lose_disk()
    host.start().comes_to_hold("abcdef")
    assert site.set_aside() == region.set_aside() == []


def three_levels(node, kind="count_min"):
    """The region has the site's second push in a tail, and the host has both."""
    host = node("host")
    region = node("region", host)
    site = node("site", region)
    create(host, kind, window=None)
    insert(site, "h", "kept")
    host.comes_to_hold("h")
    insert(site, "a")
    host.comes_to_hold("ah")
    return host, region, site


@long
def test_a_restored_region_keeps_just_the_rows_that_it_had_not_relayed(node, tmp_path):
    host, region, site = three_levels(node)
    cut_off(region, host)
    insert(site, "b")
    region.comes_to_hold("abh")
    region.stop()
    region.directory = shutil.copytree(region.directory, tmp_path / "copy")
    erase(host)
    host.reachable = True
    region.start()
    site.comes_to_hold("bh")
    insert(site, "g", "kept")
    host.comes_to_hold("bgh")
    region.comes_to_hold("bgh")


@long
def test_an_erasure_and_then_a_reset_leave_no_trace_below_a_region(node):
    host, region, site = three_levels(node, "space_saving")
    insert(site, ["b", *(f"{n} {SECRET}" * 50 for n in range(50))])  # enough for many pages
    host.comes_to_hold("abh")
    cut_off(region, host)
    erase(host)
    succeeded(host.call("POST", "/reset"))
    insert(site, "g", "kept")
    region.comes_to_hold("abgh")
    host.reachable = True
    host.comes_to_hold("g")
    site.comes_to_hold("")
    eventually(lambda: not files_with(SECRET, host, region, site), 5)


@long
def test_the_tail_of_a_superseded_relay_is_erased(node):
    host = node("host")
    outer = node("outer", host)
    inner = node("inner", outer)
    site = node("site", inner)
    create(host, window=None)
    insert(site, "h", "kept")
    host.comes_to_hold("h")
    insert(site, "a")
    host.comes_to_hold("ah")
    inner.lose_disk()
    inner.start()
    storage = outer.application.server.ledger.storage
    [listing], _ = storage.latest(["s"])
    eventually(lambda: any(s.state == "superseded" for s in storage.shares(listing.id, "inner")))
    insert(site, "g", "kept")
    host.comes_to_hold("agh")
    erase(host)
    site.comes_to_hold("gh")
    eventually(lambda: not files_with(SECRET, outer), 5)


@long
def test_a_site_that_comes_back_with_a_new_id_sets_no_erased_row_aside(node):
    host = node("host")
    site = node("site", host)
    create(host, window=None)
    insert(site, "a")
    insert(site, "h", "kept")
    host.comes_to_hold("ah")
    site.stop()
    erase(host)
    site.start(site_id="renamed")
    assert eventually(site.set_aside) == ["h"]


@long
def test_a_check_in_lists_no_patch_that_is_later_than_the_spec_it_gives(node):
    host = node("host")
    create(host, window=None)
    erase(host)
    storage = host.application.server.ledger.storage
    [listing], _ = storage.latest(["s"])
    succeeded(host.call("PATCH", json={"labels": []}))
    assert [each.revision.type for each in listed_since(storage, listing, "site", 0)] == ["erasure"]


@long
def test_patches_there_and_back_reach_a_site_with_a_baseline(node):
    host = node("host")
    site = node("site", host)
    create(host, window=None)
    insert(site, "a")
    host.comes_to_hold("a")
    succeeded(host.call("POST", "/reset"))
    insert(site, "b")
    host.comes_to_hold("b")
    cut_off(site, host)
    insert(site, "c")
    succeeded(host.call("PATCH", json={"labels": []}))
    succeeded(host.call("PATCH", json={"labels": ["tenant"]}))
    host.reachable = True
    host.comes_to_hold("bc")
    site.stop()
    insert(site.start(), "d")
    host.comes_to_hold("bcd")
    erase(host)
    site.comes_to_hold("abc")
    assert host.letters() == "bc"


@long
@pytest.mark.parametrize("is_made_again", [False, True])
def test_an_erasure_is_followed_though_the_sketch_is_dropped_before_sites_hear(node, is_made_again):
    host = node("host")
    region = node("region", host)
    site = node("site", region)
    create(host)
    for server in (region, site):
        insert(server, "a")
    host.comes_to_hold("aa")
    cut_off(region, host)
    cut_off(site, region)
    erase(host)
    succeeded(host.call("DELETE"))
    insert(region, "g", "kept")
    insert(site, "h", "kept")
    if is_made_again:
        create(host)
    host.reachable = True
    region.finishes_rounds()
    region.reachable = True
    if is_made_again:
        host.comes_to_hold("gh")
    else:
        eventually(lambda: region.set_aside() and site.set_aside())
        assert (region.set_aside(), site.set_aside()) == (["g"], ["h"])
    eventually(lambda: not files_with(SECRET, host, region, site))

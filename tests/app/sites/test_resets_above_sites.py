"""After a host forgets its counts, it gets every later write, and nothing that it had before."""

import shutil

import pytest

import sketchcore
from app.ledger import named
from tests.support.checks import eventually
from tests.support.cluster import cut_off
from tests.support.kinds import fit
from tests.support.replicas import succeeded

long = pytest.mark.long
WINDOW = {"window": {"bucket_seconds": 3600, "buckets": 4}}


def reset(host):
    succeeded(host.call("POST", "/reset"))


def make_again(host):
    spec = host.call("GET").json()["spec"]
    succeeded(host.call("DELETE"))
    succeeded(host.call("PUT", json=spec))


@long
def test_every_kind_holds_exactly_the_later_writes(node):
    """The later keys repeat earlier ones, which changes nothing in a distinct counter's state."""
    host = node("host")
    site = node("site", host)
    specs = {kind: {"kind": kind} for kind in sketchcore.KINDS if kind != "morris"}
    specs["window"] = {"kind": "hyperloglog", **WINDOW}
    specs["labels"] = {"kind": "hyperloglog", "labels": ["page"], **WINDOW}

    def count(keys):
        for name, spec in specs.items():
            sketch = sketchcore.create(spec)
            rows = {"items": fit(sketch, keys)}
            rows |= {"labels": {"page": "/"}} if "labels" in spec else {}
            sketch.insert(**rows)
            succeeded(site.http.post(f"/v1/sketches/{name}/insert", json=rows))
            yield name, sketch

    def arrives(name, sketch):
        def held():
            return sketchcore.from_bytes(host.http.get(f"/v1/sketches/{name}/export").content)

        if sketch.shape.merges_exactly():
            return eventually(lambda: held() == sketch)
        return eventually(lambda: held().total().estimate == sketch.total().estimate)

    for name, spec in specs.items():
        succeeded(site.http.put(f"/v1/sketches/{name}", json=spec))
    for name, sketch in list(count([f"k{n}" for n in range(50)])):
        arrives(name, sketch)
    cut_off(site, host)
    for name in specs:
        succeeded(host.http.post(f"/v1/sketches/{name}/reset"))
    later = list(count([f"k{n}" for n in range(30)]))
    host.reachable = True
    for name, sketch in later:
        arrives(name, sketch)
    assert site.set_aside() == []


each_way = pytest.mark.parametrize(
    ("forget", "kind", "has_labels"),
    [
        (reset, "space_saving", False),
        pytest.param(reset, "space_saving", True, marks=long),
        pytest.param(make_again, "count_min", False, marks=long),
    ],
)


@each_way
def test_through_snapshots_lost_replies_and_a_restart(node, monkeypatch, forget, kind, has_labels):
    monkeypatch.setattr(named, "_LOG_OPERATIONS", 2)
    host = node("host", has_labels=has_labels)
    site = node("site", host, has_labels)
    host.create(kind)
    site.insert("a")
    host.comes_to_hold("a")
    host.loses_replies = True
    site.insert("b")
    host.comes_to_hold("ab")
    cut_off(site, host)
    host.loses_replies = False
    forget(host)
    for letter in "accd":
        site.insert(letter)
    site.stop()
    site.start().insert("e")
    host.reachable = True
    host.comes_to_hold("accde")
    assert site.set_aside() == []


@each_way
def test_through_regions_from_sites_that_have_ended_or_are_cut_off(node, forget, kind, has_labels):
    host = node("host", has_labels=has_labels)
    outer = node("outer", host, has_labels)
    inner = node("inner", outer, has_labels)
    ended, live = node("ended", inner, has_labels), node("live", inner, has_labels)
    host.create(kind)
    for server in (outer, inner, ended, live):
        server.insert("a")
    host.comes_to_hold("aaaa")
    cut_off(outer, host)
    forget(host)
    for server, letter in zip((outer, inner, ended, live), "bcde", strict=True):
        server.insert(letter)
    outer.comes_to_hold("aaaabcde")
    ended.stop()
    cut_off(live, inner)
    live.insert("f")
    host.reachable = True
    host.comes_to_hold("bcde")
    eventually(lambda: "a" not in inner.letters())
    inner.reachable = True
    host.comes_to_hold("bcdef")
    assert not any(each.set_aside() for each in (outer, inner, live))


@long
def test_on_postgresql(node, postgres, monkeypatch):
    monkeypatch.setattr(named, "_LOG_OPERATIONS", 2)
    host = node("host", database_url=postgres.new_database())
    region = node("region", host, database_url=postgres.new_database())
    site = node("site", region, database_url=postgres.new_database())
    host.create("space_saving")
    held = ""
    for forget in (reset, make_again):
        site.insert("a")
        host.comes_to_hold("a" + held)
        cut_off(region, host)
        forget(host)
        for letter in "bbc":
            site.insert(letter)
        eventually(lambda held=held: len(region.letters()) == len(held) + 4)
        host.reachable = True
        host.comes_to_hold(held := "bbc")
        site.comes_to_hold("")


@pytest.fixture
def pair(node):
    host = node("host")
    site = node("site", host)
    host.create("space_saving")
    site.insert("aa")
    host.comes_to_hold("aa")
    return host, site


@pytest.mark.parametrize("forget", [reset, pytest.param(make_again, marks=long)])
def test_from_a_site_that_was_reset_too(pair, forget):
    host, site = pair
    cut_off(site, host)
    forget(host)
    site.insert("b")
    reset(site)
    site.insert("c")
    host.reachable = True
    host.comes_to_hold("bc")
    assert site.set_aside() == []


@long
def test_from_a_site_that_was_moved_to_another_disk(pair):
    host, site = pair
    cut_off(site, host)
    reset(host)
    site.insert("b")
    site.stop()
    site.directory = shutil.copytree(site.directory, site.directory.with_name("copy"))
    site.start().insert("c")
    host.reachable = True
    host.comes_to_hold("bc")


def test_from_a_site_that_hears_of_it_only_as_it_stops(pair):
    host, site = pair
    site.stop()
    site.start(push_interval=3600)
    reset(host)
    site.insert("b")
    site.stop()
    assert host.letters() == "b"


def test_a_dropped_sketch_says_which_push_it_had(pair):
    host, site = pair
    host.takes_pushes = False
    site.insert("b")
    eventually(lambda: site.status()["error"])
    site.stop()
    host.takes_pushes = True
    path, query, body = host.pushes[-1]
    succeeded(host.http.put(f"{path}?{query}", content=body))  # so the site never sees it arrive
    make_again(host)
    site.start().insert("c")
    host.comes_to_hold("c")


def test_a_tracked_list_has_the_later_keys(node):
    host = node("host")
    site = node("site", host)
    host.create(track=2)
    site.insert("aaaabbbb")
    host.comes_to_hold("aaaabbbb")
    cut_off(site, host)
    reset(host)
    site.insert("ccd")
    host.reachable = True
    host.comes_to_hold("ccd")
    assert [row["item"] for row in host.call("GET", "/top").json()["results"]] == ["c", "d"]


def test_a_reset_erases_the_tails_too(pair, monkeypatch):
    monkeypatch.setattr(named, "_LOG_OPERATIONS", 2)
    host, site = pair
    cut_off(site, host)
    for _ in range(3):
        site.insert("b")
    host.reachable = True
    host.comes_to_hold("aabbb")
    storage = site.application.server.ledger.storage

    def stored():
        sketch_id = storage.listing("s").id
        rows = [storage.full_share(sketch_id, *row[:2]) for row in storage.shares(sketch_id)]
        return [row for row in rows if row.data]

    assert stored()
    reset(host)
    site.comes_to_hold("")
    assert not stored()

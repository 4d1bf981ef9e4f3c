"""A region that starts over: the host keeps what only it has, and counts nothing twice."""

import shutil
import threading
from contextlib import ExitStack, contextmanager

import httpx
import pytest

import sketchcore
from app.ledger import named
from tests.support.checks import assert_problem, eventually, sketch_of
from tests.support.cluster import Node
from tests.support.replicas import succeeded

long = pytest.mark.long


@pytest.fixture
def case():
    return "count_min", False


@pytest.fixture
def tree(tmp_path, case, monkeypatch):
    """A host, a region, a site that counted `aa` and ended, and a live one that counted `b`."""
    monkeypatch.setattr(named, "_LOG_OPERATIONS", 2)
    kind, has_labels = case
    with ExitStack() as stack:

        def start(name, above=None):
            link = {"upstream": above.url, "site_id": name} if above else {}
            started = Node(tmp_path / name, has_labels, push_interval=0.03, **link).start()
            stack.callback(started.stop)
            return started

        host = start("host")
        region = start("region", host)
        ended, live = start("ended", region), start("live", region)
        host.create(kind)
        ended.insert("aa")
        live.insert("b")
        eventually(lambda: amount(host) == (2 if kind == "hyperloglog" else 3))
        ended.stop()
        yield host, region, ended, live


def amount(host):
    reply = httpx.get(f"{host.url}/v1/sketches/s/export", trust_env=False, verify=False)
    sketch = sketchcore.from_bytes(reply.content)
    return round((sketch.total() if "total" in sketch.supports else sketch.distinct()).estimate)


@contextmanager
def only_rises(host, most):
    seen, done = [amount(host)], threading.Event()

    def watch():
        while not done.wait(0.02):
            seen.append(amount(host))

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
    assert seen == sorted(seen) and seen[-1] <= most


def names_at(server):
    return [each["name"] for each in server.http.get("/v1/sketches").json()["sketches"]]


CASES = [
    ("count_min", False),
    pytest.param(("space_saving", False), marks=long),
    pytest.param(("count_min", True), marks=long),
]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_host_keeps_an_ended_sites_counts_and_never_dips(tree):
    host, region, ended, live = tree
    with only_rises(host, 7):
        for held, letter in [("aabc", "c"), ("aabcd", "d")]:
            region.lose_disk()
            live.insert(letter)
            region.start()
            host.comes_to_hold(held)
        live.insert("e")
        host.comes_to_hold("aabcde")
        ended.start().insert("f")  # it had not ended after all
        host.comes_to_hold("aabcdef")
        region.comes_to_hold("aabcdef")
        region.finishes_rounds(4)
    assert (host.letters(), names_at(host)) == ("aabcdef", ["s"])


@long
@pytest.mark.parametrize("case", [("space_saving", False), ("count_min", True)], ids=str)
def test_counts_that_it_had_not_relayed_arrive_though_it_is_refilled_while_cut_off(tree):
    host, region, _, live = tree
    host.reachable = False
    eventually(lambda: region.status()["error"])
    for held in ("aabc", "aabcc", "aabccc"):
        live.insert("c")
        region.comes_to_hold(held)
    region.lose_disk()
    region.start()
    for held in ("bcccd", "bcccdd", "bcccddd"):
        live.insert("d")
        region.comes_to_hold(held)
    with only_rises(host, 9):
        host.reachable = True
        host.comes_to_hold("aabcccddd")


@long
@pytest.mark.parametrize("case", [("hyperloglog", False)], ids=str)
def test_a_distinct_counter_keeps_them_too(tree):
    host, region, _, live = tree
    region.lose_disk()
    live.insert("bc")
    with only_rises(host, 3):
        region.start()
        eventually(lambda: amount(host) == 3)


@long
def test_a_region_restored_from_a_backup_loses_no_site_that_came_later(tree, tmp_path):
    host, region, ended, live = tree
    region.stop()
    shutil.copytree(region.directory, tmp_path / "backup")
    region.start()
    ended.start().insert("c")
    ended.stop()
    host.comes_to_hold("aabc")
    region.lose_disk()
    shutil.copytree(tmp_path / "backup", region.directory)
    region.start()
    live.insert("d")
    host.comes_to_hold("aabcd")


@long
@pytest.mark.parametrize("case", [("count_min", False), ("space_saving", False)], ids=str)
def test_a_reset_at_the_host_forgets_the_old_relay_too(tree):
    host, region, ended, live = tree
    region.lose_disk()
    live.insert("c")
    region.start()
    host.comes_to_hold("aabc")
    succeeded(host.call("POST", "/reset"))
    live.insert("d")
    host.comes_to_hold("d")
    ended.start().insert("e")
    host.comes_to_hold("de")
    region.finishes_rounds(4)
    assert host.letters() == "de"


@long
def test_a_host_that_then_loses_its_disk_gets_all_that_the_region_has(tree):
    host, region, _, live = tree
    region.lose_disk()
    live.insert("c")
    region.start()
    host.comes_to_hold("aabc")
    host.lose_disk()
    host.start().comes_to_hold("bc")


def test_a_relay_without_a_manifest_is_set_aside_when_it_is_replaced(api):
    for items, query in [("aab", {"epoch": "old"}), ("b", {"epoch": "new", "replaces": "old"})]:
        query |= {"version": 1, "relay": True}
        body = sketch_of(list(items)).to_bytes()
        succeeded(api.put("/v1/sketches/hits/sites/region", params=query, content=body))
    names = [each["name"] for each in api.get("/v1/sketches").json()["sketches"]]
    assert [api.get(f"/v1/sketches/{name}/total").json()["estimate"] for name in names] == [1, 3]


def test_a_bad_attachment_is_refused(api):
    query = {"epoch": "e", "version": 1, "attached": 3}
    body = sketch_of(["a"]).to_bytes() + b"{x\n"
    reply = api.put("/v1/sketches/hits/sites/north", params=query, content=body)
    assert_problem(reply, 422, "invalid_input", "attached")
    assert api.get("/v1/sketches/hits/sites").json()["sites"] == []

"""A site takes a PATCH of a view in two steps, and counts every event before, between and after."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from threading import Event

import pytest

from app.sites.streams import StreamSync
from sketchcore.client import Client
from tests.support.checks import eventually, files_holding
from tests.support.cluster import Node

pytestmark = pytest.mark.long

SPEC = {"kind": "count_min", "labels": ["page"], "window": {"tiers": ["48x1h"]}}
EVENT = {"user": "u", "page": "/a", "plan": "pro"}
PATCHES = [
    {"labels": ["page", "plan"], "window": {"tiers": ["48x1h", "9x1d"]}},
    {"labels": ["plan"], "ttl_seconds": 5000},
    {"labels": [], "window": None},
]


@pytest.fixture
def nodes(tmp_path):
    with ExitStack() as stack:
        stack.callback((host := Node(tmp_path / "host").start()).stop)
        host.api = stack.enter_context(Client(host.url))
        host.api.create_stream("web", {"views": {"v": {"field": "user", "spec": SPEC}}})
        site = Node(tmp_path / "site", upstream=host.url, site_id="s", push_interval=0.05)
        stack.callback(site.start().stop)
        site.api = stack.enter_context(Client(site.url, retries=0))
        eventually(lambda: site.api.list("web:"))
        yield host, site


def specs(node):
    return node.api.describe_stream("web").views["v"]["spec"], node.api.describe("web:v").spec


def comes_to_count(node, count):
    eventually(lambda: node.api.total("web:v").estimate == count, 15)


@pytest.mark.parametrize("changes", PATCHES, ids=str)
@pytest.mark.parametrize("first", ["definition", "sketch"])
def test_events_between_the_two_steps(nodes, monkeypatch, first, changes):
    (host, site), take = nodes, StreamSync.take

    async def only_the_first_step(self, *arguments):
        if first == "definition":
            await take(self, *arguments)
            raise ConnectionError("the round ends here")

    site.api.send_events("web", EVENT)
    comes_to_count(host, 1)
    host.reachable = False
    eventually(lambda: site.status()["error"])
    site.api.send_events("web", EVENT)
    old, new = specs(host)[0], host.api.patch_view("web", "v", changes).views["v"]["spec"]
    with monkeypatch.context() as patch:
        patch.setattr(StreamSync, "take", only_the_first_step)
        host.reachable = True
        eventually(lambda: specs(site) == ((new, old) if first == "definition" else (old, new)), 15)
        site.api.send_events("web", EVENT)
        site.api.send_events("web", "user,page,plan\nu,/a,pro\n", content_type="text/csv")
    eventually(lambda: specs(site) == (new, new), 15)
    site.api.send_events("web", EVENT)
    comes_to_count(host, 5)
    site.finishes_rounds()
    assert (site.status()["set_aside"], site.status()["problems"]) == ({}, {})
    for label, count in [("page", 5), ("plan", 1)]:
        if label in new.get("labels", ()):
            assert host.api.total("web:v", where={label: EVENT[label]}).estimate == count


def test_events_and_a_buffer_flow_through_every_patch(nodes):
    (host, site), done = nodes, Event()

    def send():
        count = 0
        with site.api.buffered_stream("web", interval=0.02) as buffer:
            while not done.is_set():
                buffer.insert([EVENT] * 3)
                count += 3 + site.api.send_events("web", EVENT).applied
        return count

    with ThreadPoolExecutor() as pool:
        sending = pool.submit(send)
        try:
            for changes in PATCHES:
                site.finishes_rounds()
                host.api.patch_view("web", "v", changes)
                eventually(lambda: specs(site) == specs(host), 15)
        finally:
            done.set()
    comes_to_count(host, sending.result())
    assert site.status()["set_aside"] == {}


def test_a_view_that_a_site_added_meanwhile_is_kept(nodes):
    host, site = nodes
    host.reachable = False
    eventually(lambda: site.status()["error"])
    site.api.create_stream("web", {"views": {"w": {"field": "user", "spec": {"kind": "kmv"}}}})
    site.api.send_events("web", EVENT)
    host.api.patch_view("web", "v", PATCHES[0])
    host.reachable = True
    comes_to_count(host, 1)
    eventually(lambda: host.api.list("web:w") and host.api.distinct("web:w").estimate == 1, 15)
    eventually(lambda: specs(site) == specs(host), 15)
    assert site.status()["set_aside"] == {}


def test_an_erasure_leaves_no_trace_at_the_host_or_the_site(nodes):
    def traces(node):
        return files_holding(node.directory, "/secret")

    host, site = nodes
    for count, page in enumerate(["/secret", "/a", "/secret"], 1):
        site.api.send_events("web", EVENT | {"page": page})
        comes_to_count(host, count)
    assert traces(host) and traces(site)
    host.api.reset_stream("web", where={"page": "/secret"})
    assert traces(host) == []
    comes_to_count(site, 1)
    eventually(lambda: traces(site) == [])


def test_a_site_refuses_a_revision_and_names_the_host(nodes):
    _, site = nodes
    for reply in (
        site.http.patch("/v1/streams/web/views/v", json={"ttl_seconds": 5}),
        site.http.post("/v1/streams/web/reset?where=page:/a"),
    ):
        assert (reply.status_code, "host" in reply.json()["detail"]) == (409, True)

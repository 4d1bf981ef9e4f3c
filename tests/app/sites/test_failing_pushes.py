"""A push that fails or hangs is that sketch's problem alone."""

import asyncio
from contextlib import ExitStack

import httpx
import pytest

from sketchcore.client import Client
from tests.support.checks import eventually
from tests.support.cluster import Node

SMALL = [f"small-{number}" for number in range(5)]


@pytest.fixture
def faults(monkeypatch):
    """What befalls a site's pushes, by the sketch's name: a status, an error, or "hang"."""
    faults = {}
    send = httpx.AsyncHTTPTransport.handle_async_request

    async def unreliable(transport, request):
        name = request.url.path.split("/")[3] if request.method == "PUT" else None
        while faults.get(name) == "hang":
            await asyncio.sleep(0.02)
        if isinstance(fault := faults.get(name), int):
            return httpx.Response(fault, text="<html>")
        if fault:
            raise fault("it broke")
        return await send(transport, request)

    monkeypatch.setattr(httpx.AsyncHTTPTransport, "handle_async_request", unreliable)
    monkeypatch.setattr("app.sites.site.pusher._PATIENCE_SECONDS", 0.2)
    return faults


@pytest.fixture
def pair(tmp_path, faults):
    with ExitStack() as stack:
        above = Node(tmp_path / "host").start()
        stack.callback(above.stop)
        host = stack.enter_context(Client(above.url))
        for name in ["large", *SMALL]:
            host.create(name, kind="count_min")
        below = Node(tmp_path / "site", upstream=above.url, site_id="north", push_interval=0.05)
        stack.callback(below.start().stop)
        site = stack.enter_context(Client(below.url))
        eventually(lambda: len(site.list()) == len(SMALL) + 1)
        yield host, site, below


def small_ones_get_through(host, site):
    for total in (1, 2, 3):
        for name in SMALL:
            site.insert(name, "a")
        eventually(lambda total=total: all(host.total(n).estimate == total for n in SMALL))


@pytest.mark.parametrize("fault", [413, 403, 504, httpx.WriteError, httpx.ReadTimeout])
def test_a_failing_push_is_named_and_made_good_later(pair, faults, fault):
    host, site, _ = pair
    faults["large"] = fault
    site.insert("large", "a")
    eventually(lambda: "large" in site.upstream().problems)
    small_ones_get_through(host, site)
    status = site.upstream()
    assert (list(status.problems), status.error) == (["large"], None)
    faults.clear()
    eventually(lambda: not site.upstream().problems, 60)
    assert host.total("large").estimate == 1


def test_a_push_that_hangs_holds_up_no_other(pair, faults):
    host, site, _ = pair
    faults["large"] = "hang"
    site.insert("large", "a")
    small_ones_get_through(host, site)
    site.insert("large", "a")
    assert host.total("large").estimate == 0
    faults.clear()
    eventually(lambda: host.total("large").estimate == 2)
    assert not site.upstream().set_aside


def test_the_last_push_includes_a_sketch_that_was_resting(pair, faults, monkeypatch):
    host, site, node = pair
    faults["large"] = 504
    site.insert("large", "a")
    eventually(lambda: "large" in site.upstream().problems)
    monkeypatch.setattr("app.sites.site.pusher._MOST_RETRIES_AT_ONCE", 0)
    faults.clear()
    node.stop()
    assert host.total("large").estimate == 1

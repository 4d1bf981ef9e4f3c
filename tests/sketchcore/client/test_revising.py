"""Erasures and PATCH from the client, and what becomes of the writers that are running."""

import asyncio
import time
import uuid

import httpx
import pytest
from starlette.testclient import TestClient

from sketchcore import InputError, UnsupportedError
from sketchcore.asgi import request_stream
from sketchcore.client import AnswerWarning, AsyncClient
from tests.sketchcore.client.shop import make_app

SPEC = {"kind": "count_min", "labels": ["page"], "window": {"tiers": ["48x1h"]}}
PATCHES = [
    {"labels": ["page", "plan"], "window": {"tiers": ["48x1h", "9x1d"]}},
    {"labels": ["plan"], "max_groups": 5},
    {"labels": [], "window": None},
]


@pytest.fixture
def name(direct):
    return direct.create(uuid.uuid4().hex, SPEC).name


@pytest.fixture
def stream(direct):
    views = {"a": {"field": "f", "spec": SPEC}, "b": {"field": "f", "spec": {"kind": "count_min"}}}
    return direct.create_stream(uuid.uuid4().hex, {"views": views}).name


def test_an_empty_argument_is_no_whole_reset(direct, name, stream):
    direct.insert(name, ["x", "y"], labels={"page": [b"\xff", "/b"]})
    for arguments in ({"where": {}}, {"where": {"page": []}}, {"start": ""}, {"where": ""}):
        with pytest.raises(InputError):
            direct.reset(name, **arguments)
    with pytest.raises(InputError):
        direct.reset_stream(stream, views=[])
    direct.reset(name, where={"page": b"\xff"}, start=0)
    assert direct.total(name).estimate == 1


def test_a_server_that_would_reset_the_whole_is_not_asked_to_erase(client, network, name):
    network.faults = [httpx.Response(200, json={"name": name, "spec": SPEC})]
    with pytest.raises(UnsupportedError, match="upgrade"):
        client.reset(name, where={"page": "/a"})
    assert [each.method for each in network.requests] == ["GET"]


def test_the_async_client(server, name, stream):
    async def run():
        async with AsyncClient(server.url) as client:
            assert (await client.patch(name, max_groups=3)).spec["max_groups"] == 3
            assert (await client.reset(name, end=time.time() // 3600 * 3600)).name == name
            patched = await client.patch_view(stream, "a", {"max_groups": 4})
            assert patched.views["a"]["spec"]["max_groups"] == 4
            return await client.reset_stream(stream, where={"page": "/a"})

    with pytest.warns(AnswerWarning, match="still count"):
        assert asyncio.run(run()).left_out == {"b": "has no label 'page'"}


@pytest.mark.parametrize("loses_a_reply", [False, True])
def test_a_buffer_loses_nothing(client, network, direct, name, loses_a_reply):
    with client.buffered(name, interval=60) as buffer:
        for round_, changes in enumerate(PATCHES, 1):
            buffer.insert(["x", "y"], labels={"page": ["/a", "/b"]})
            direct.patch(name, changes)
            network.faults = [None, None, "lose reply"] * loses_a_reply
            buffer.flush()
            buffer.insert("x", labels={"page": "/a"})
            buffer.flush()
            assert direct.query(name, "x").estimate == 2 * round_
            if round_ == 1:
                assert direct.total(name, where={"page": "/a", "plan": ""}).estimate == 2
    assert (buffer.stats.delivered, direct.total(name).estimate) == (9, 9)


@pytest.mark.parametrize("is_known_in_time", [True, False])
def test_a_streams_buffer_loses_nothing(client, network, direct, stream, is_known_in_time):
    with client.buffered_stream(stream, interval=60) as buffer:
        for changes in PATCHES:
            buffer.insert([{"f": "x", "page": "/a", "plan": "pro"}] * 2100)

            def patch(changes=changes):
                direct.patch_view(stream, "a", changes)

            network.faults = [patch] if is_known_in_time else [None, patch]
            buffer.flush()
            assert network.faults == []
    assert [direct.total(f"{stream}:{view}").estimate for view in "ab"] == [6300, 6300]


def test_the_middleware_loses_nothing(server, direct):
    name = uuid.uuid4().hex
    direct.create_stream(name, request_stream())
    with TestClient(make_app(stream=name, url=server.url)) as shop:
        shop.get("/v1/users/1")
        direct.patch_view(name, "latency", labels=["route"], window={"tiers": ["48x1h"]})
        shop.get("/v1/users/2")
    assert direct.total(f"{name}:latency", where={"route": "/v1/users/{id}"}).estimate == 2

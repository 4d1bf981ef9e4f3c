"""Stock nginx, which takes bodies of 1 MB, before a host."""

import asyncio

import pytest

import sketchcore
from sketchcore.client import AsyncClient, Client
from tests.support.checks import eventually
from tests.support.nginx import Nginx

pytestmark = pytest.mark.long

LARGE = {"kind": "count_min", "width": 440_000, "depth": 5}
KEYS = [f"/a/page/with/a/long/name/{number}" for number in range(100_000)]


@pytest.fixture
def host(spawn):
    with Client(spawn("host").url) as client:
        yield client


@pytest.fixture
def proxy(host, tmp_path):
    with Nginx(tmp_path / "nginx", host.url) as proxy:
        yield proxy
        assert '" 413 ' in proxy.access_log.read_text()


def test_a_site_delivers_the_small_sketches_and_names_the_large(host, proxy, spawn):
    small = [host.create(f"small-{number}", kind="count_min").name for number in range(20)]
    host.create("large", LARGE)
    options = ("--upstream", proxy.url, "--site-id", "north", "--push-interval", "0.2")
    with Client(spawn("site", *options).url) as site:
        eventually(lambda: len(site.list()) == 21)
        site.insert("large", range(1_000_000))
        assert len(site.export_bytes("large")) > 2_000_000
        assert "client_max_body_size" in eventually(lambda: site.upstream().problems)["large"]
        for total in (1, 2):
            for name in small:
                site.insert(name, "a")
            eventually(lambda total=total: all(host.total(n).estimate == total for n in small))
        status = site.upstream()
        assert (list(status.problems), status.error) == (["large"], None)


def test_both_clients_halve_a_batch_exactly_once(host, proxy):
    async def repeat():
        async with AsyncClient(proxy.url) as client:
            await client.insert("hits", KEYS)
            await client.delete("hits", KEYS)
            return await client.insert("hits", KEYS, idempotency_key="k")

    expected = sketchcore.create(host.create("hits", kind="count_min").spec)
    expected.insert(KEYS)
    with Client(proxy.url) as client:
        assert client.insert("hits", KEYS, idempotency_key="k") == len(KEYS)
    assert asyncio.run(repeat()) == host.insert("hits", KEYS, idempotency_key="k") == len(KEYS)
    assert host.export("hits") == expected


def test_a_buffer_delivers_to_a_large_table(host, proxy):
    with Client(proxy.url) as client, client.buffered("large", spec=LARGE, timeout=60) as hits:
        hits.insert(KEYS)
    assert host.total("large").estimate == len(KEYS)

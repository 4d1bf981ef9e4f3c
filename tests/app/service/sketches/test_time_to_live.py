"""A time to live runs out only while the sketch's writers could have been heard."""

import time

import httpx
import pytest

from tests.support.checks import eventually
from tests.support.cluster import Node

pytestmark = pytest.mark.long

HITS, TTL = "/v1/sketches/hits", 3


@pytest.fixture
def start(tmp_path):
    nodes = []

    def start(name, **settings):
        nodes.append(Node(tmp_path / name, **settings))
        nodes[-1].start()
        return nodes[-1]

    yield start
    for node in reversed(nodes):
        node.stop()


def create(node):
    httpx.put(node.url + HITS, json={"kind": "count_min", "ttl_seconds": TTL}).raise_for_status()


def total(node):
    return httpx.get(f"{node.url}{HITS}/total").json().get("estimate")


def write_for(node, seconds):
    """Returns how many keys it wrote."""
    end, count = time.monotonic() + seconds, 0
    while time.monotonic() < end:
        httpx.post(f"{node.url}{HITS}/insert", content="a").raise_for_status()
        count += 1
        time.sleep(0.1)
    return count


@pytest.mark.parametrize("depth", [1, 2])
@pytest.mark.parametrize("fault", ["host is down", "site is cut off"])
def test_a_host_hears_from_its_sites_before_it_expires_what_they_feed(start, fault, depth):
    chain = [host := start("host")]
    for level in range(depth):
        link = {"upstream": chain[-1].url, "site_id": f"level{level}", "push_interval": 0.2}
        chain.append(start(f"level{level}", **link))
    site = chain[-1]
    create(host)
    eventually(lambda: total(site) == 0)
    count = write_for(site, 0.2)
    eventually(lambda: total(host) == count)

    if fault == "host is down":
        host.stop()
    else:
        chain[-2].reachable = False
    count += write_for(site, TTL + 2)
    if fault == "host is down":
        host.start()
    chain[-2].reachable = True
    count += write_for(site, 2)
    eventually(lambda: total(host) == count)
    eventually(lambda: total(host) is None and total(site) is None)


def test_writers_get_time_to_come_back_after_the_server_has(start):
    server = start("server")
    create(server)
    count = write_for(server, 0.1)
    server.stop()
    time.sleep(TTL + 1)
    server.start()
    count += write_for(server, 1.5)
    assert total(server) == count
    eventually(lambda: total(server) is None)

"""SIGTERM at any moment, while callers write, read and hang up without waiting."""

import json
import random
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

import httpx
import pytest

from tests.support.resp import Wire, command

pytestmark = pytest.mark.long

STOPS = 4
READS = ["/v1/sketches", "/v1/merged/distinct?prefix=s", "/metrics", "/readyz", "/v1/backup"]


def insert(server):
    applied = 0
    with httpx.Client(base_url=server.url, timeout=60) as http, suppress(httpx.TransportError):
        while True:
            applied += http.post("/v1/sketches/hits/insert", content=b"a").json()["applied"]
    return applied


def increase(server):
    applied = 0
    with suppress(ConnectionError), Wire(server.redis_port) as wire:
        while True:
            (count,) = wire("CMS.INCRBY", "hits", "a", 1)
            applied += count > 0
    return applied


def hang_up(port, requests):
    """What it asked for goes on in a thread, with no one waiting for it."""
    with suppress(ConnectionError):
        while True:
            for request in requests:
                with socket.create_connection(("127.0.0.1", port), timeout=60) as connection:
                    connection.sendall(request)
                    time.sleep(0.01)
    return 0


@pytest.mark.parametrize("role", ["alone", "site", "replica"])
def test_a_busy_server_stops_cleanly_with_just_what_it_acknowledged(spawn, request, role):
    options = ["--redis-port", "0"]
    if role == "site":
        options += ["--upstream", spawn("host").url, "--site-id", "a", "--push-interval", "0.05"]
    elif role == "replica":
        options += ["--database-url", request.getfixturevalue("database_url")]
    server, chance, acknowledged = spawn("data", *options), random.Random(role), 0
    with Wire(server.redis_port) as wire:
        assert wire("CMS.INITBYDIM", "hits", 100, 2) == b"OK"
        assert set(wire.pipeline([("PFADD", f"s{n}", n) for n in range(300)])) == {1}
    gets = [f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode() for path in READS]
    callers = [
        partial(insert, server),
        partial(increase, server),
        partial(hang_up, server.port, gets),
        partial(hang_up, server.redis_port, [command("KEYS", "*"), command("PFCOUNT", "s1", "s2")]),
    ]
    for _ in range(STOPS):
        with ThreadPoolExecutor(len(callers)) as threads:
            running = [threads.submit(caller) for caller in callers]
            time.sleep(chance.uniform(0, 0.5))
            assert server.stop() == 0
            acknowledged += sum(each.result() for each in running)
        assert {json.loads(line)["level"] for line in server.log().splitlines()} == {"info"}
        total = httpx.get(f"{server.start().url}/v1/sketches/hits/total").json()
        assert total["estimate"] == acknowledged
    assert acknowledged

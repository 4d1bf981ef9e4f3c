"""Sketches with `track` from the last release, which knows no spare keys."""

import httpx
import pytest

from benchmarks.postgres_server import free_port
from benchmarks.release import LATEST
from tests.support.release import release
from tests.support.resp import Wire, served

pytestmark = pytest.mark.long

ITEMS = ["a"] * 90 + ["b"] * 80 + ["c"] * 70 + [str(number) for number in range(3000)]


def test_stored_lists_open_whole_and_merge_with_new_ones(tmp_path):
    port = free_port()
    old = release(LATEST).server(tmp_path, "--redis-port", str(port)).start()
    try:
        with Wire(port) as ask:
            ask.pipeline([("TOPK.RESERVE", "logged", 3), ("TOPK.ADD", "logged", *ITEMS)])
            before = ask("TOPK.LIST", "logged", "WITHCOUNT"), ask("TOPK.COUNT", "logged", *ITEMS)
        stored = httpx.get(f"{old.url}/v1/sketches/logged/export").content
        httpx.put(f"{old.url}/v1/sketches/whole", content=stored).raise_for_status()
    finally:
        old.kill()
    with served(data_dir=tmp_path) as server, Wire(server.port) as ask:
        assert server.http.get("/v1/sketches/whole/export").content == stored
        ask.pipeline([("TOPK.RESERVE", "new", 3), ("TOPK.INCRBY", "new", "d", 500)])
        for name in ("logged", "whole"):
            assert (ask("TOPK.LIST", name, "WITHCOUNT"), ask("TOPK.COUNT", name, *ITEMS)) == before
            merge = f"/v1/sketches/{name}/merge"
            server.http.post(merge, json={"sources": [{"name": "new"}]}).raise_for_status()
            assert ask("TOPK.LIST", name) == [b"d", b"a", b"b"]

"""Sketches with `track` from the last release, which knows no spare keys."""

import httpx
import pytest

import sketchcore
from benchmarks.postgres_server import free_port
from benchmarks.release import LATEST
from sketchcore.kinds.frequency.spares import bytes_without_spares
from tests.support.checks import eventually
from tests.support.release import release
from tests.support.resp import Wire, served

pytestmark = pytest.mark.long

TRACKED = {"kind": "count_min", "track": 3}
WRAPPED = TRACKED | {"labels": ["page"], "window": {"bucket_seconds": 3600, "buckets": 3}}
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


@pytest.mark.parametrize("spec", [TRACKED, WRAPPED, {"kind": "count_sketch", "track": 3}])
def test_the_release_reads_a_list_without_its_spares(spec):
    sketch = sketchcore.create(spec)
    sketch.insert(ITEMS, **({"labels": {"page": "/"}} if "labels" in spec else {}))
    data = bytes_without_spares(sketch)
    assert len(data) < len(sketch.to_bytes())
    script = (
        "import sketchcore, sys\n"
        "print(*[row.item for row in sketchcore.from_bytes(sys.stdin.buffer.read()).top()])"
    )
    assert release(LATEST).python("-c", script, stdin=data).split() == [b"a", b"b", b"c"]


def test_a_site_pushes_its_lists_to_a_host_of_the_release(tmp_path):
    specs = {"plain": TRACKED, "wrapped": WRAPPED}

    def on_host():
        replies = [httpx.get(f"{host.url}/v1/sketches/{name}/top").json() for name in specs]
        return [(each.get("total"), len(each.get("results", ()))) for each in replies]

    with release(LATEST).server(tmp_path / "host") as host:
        settings = {"upstream": host.url, "site_id": "north", "push_interval": 0.05}
        with served(data_dir=tmp_path / "site", **settings) as site:
            for times in (1, 2, 3):
                for name, spec in specs.items():
                    body = {"items": ITEMS} | (
                        {"labels": {"page": "/"}} if "labels" in spec else {}
                    )
                    site.http.put(f"/v1/sketches/{name}", json=spec).raise_for_status()
                    site.http.post(f"/v1/sketches/{name}/insert", json=body).raise_for_status()
                eventually(lambda n=times: on_host() == [(n * len(ITEMS), 3)] * 2, 30)
            assert len(site.http.get("/v1/sketches").json()["sketches"]) == 2  # none set aside

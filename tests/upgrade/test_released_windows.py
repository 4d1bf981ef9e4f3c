"""A large window that the last release stored changes over to closed buckets, whole."""

import sqlite3
import threading
import time
from contextlib import closing, suppress

import httpx
import pytest

import sketchcore
from benchmarks.release import LATEST
from tests.support.release import release

DAY = 86_400
PATH = "/v1/sketches/visits"
SPEC = {"kind": "hyperloglog", "labels": ["page"], "window": {"bucket_seconds": DAY, "buckets": 60}}


def write(url, day, first):
    """The arguments of an insert, once the server has taken it."""
    items, pages = [f"{day}-{first + n}" for n in range(4000)], [f"/{n % 900}" for n in range(4000)]
    at, body = time.time() - day * DAY, {"items": items, "labels": {"page": pages}}
    httpx.post(f"{url}{PATH}/insert", params={"at": at}, json=body, timeout=60).raise_for_status()
    return {"items": items, "labels": {"page": pages}, "at": at}


@pytest.mark.long
def test_a_released_window_is_whole_through_kills_while_its_buckets_close(spawn, tmp_path):
    expected, share = sketchcore.create(SPEC), sketchcore.create(SPEC)
    share.insert("far", labels={"page": "/1"}, at=time.time() - 20 * DAY)
    expected.merge(share)
    old = release(LATEST).server(tmp_path / "data").start()
    try:
        httpx.put(old.url + PATH, json=SPEC).raise_for_status()
        push = f"{old.url}{PATH}/sites/a?epoch=e&version=1"
        httpx.put(push, content=share.to_bytes()).raise_for_status()
        for day in range(40, 0, -1):
            expected.insert(**write(old.url, day, 0))
    finally:
        old.kill()

    def repeat_rows(url):
        """Rows that it has already change nothing, so a kill cannot leave their outcome unknown."""
        with suppress(httpx.TransportError):
            for day in range(1, 41):
                write(url, day, 0)

    server = spawn("data", "--max-memory-bytes", str(2**24))
    for seconds in (0.02, 0.05, 0.1, 0.2, 0.4):
        writer = threading.Thread(target=repeat_rows, args=[server.url])
        writer.start()
        time.sleep(seconds)
        server.kill()
        writer.join()
        server.start()
        assert httpx.get(f"{server.url}{PATH}/export", timeout=60).content == expected.to_bytes()
    for day in range(1, 6):
        expected.insert(**write(server.url, day, 4000))
    assert httpx.get(f"{server.url}{PATH}/export", timeout=60).content == expected.to_bytes()
    with closing(sqlite3.connect(tmp_path / "data" / "sketchd.db")) as db:
        assert db.execute("SELECT COUNT(DISTINCT bucket_key) FROM buckets").fetchone()[0] > 30

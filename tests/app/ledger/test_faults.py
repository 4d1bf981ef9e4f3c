import json
import logging
import os
import resource
import signal
import socket
import sqlite3
import sys
from contextlib import closing

import httpx
import pytest

from app.errors import StartupError
from app.telemetry.logs import _Formatter
from tests.support.checks import assert_problem, eventually, sketch_of

HITS = "/v1/sketches/hits"


def tamper(directory, sql):
    with closing(sqlite3.connect(directory / "sketchd.db")) as db, db:
        db.execute(sql)


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
@pytest.mark.long
def test_failing_writes_keep_reads_working_and_clear_by_themselves(spawn):
    server = spawn("data")
    with httpx.Client(base_url=server.url) as http:
        http.put(HITS, content=sketch_of("a").to_bytes())
        unlimited = resource.prlimit(server.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(server.pid, resource.RLIMIT_FSIZE, (1024, unlimited[1]))
        retry = {"content": "b", "headers": {"Idempotency-Key": "k"}}
        for failed in (
            http.post(f"{HITS}/insert", **retry),
            http.delete(HITS),
            http.get("/readyz"),
        ):
            assert failed.status_code in (503, 507)
            assert failed.headers["Retry-After"]
        assert http.get(f"{HITS}/export").content == sketch_of("a").to_bytes()
        assert http.get("/healthz").is_success

        resource.prlimit(server.pid, resource.RLIMIT_FSIZE, unlimited)
        assert http.get("/readyz").is_success
        assert http.post(f"{HITS}/insert", **retry).is_success
        server.kill()
        server.start()
        assert http.get(f"{HITS}/export").content == sketch_of(["a", "b"]).to_bytes()


def test_a_full_database_is_507_and_counts_nothing(api):
    writer = api.app.server.ledger.storage._writer
    writer.execute("PRAGMA max_page_count = 1")
    keys = "\n".join(map(str, range(50_000)))
    assert_problem(api.post(f"{HITS}/insert", content=keys), 507, "disk_full")
    assert api.get(f"{HITS}/total").json()["estimate"] == 0
    writer.execute("PRAGMA max_page_count = 1000000")
    assert api.post(f"{HITS}/insert", content=keys).json() == {"applied": 50_000}


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE snapshots SET data = substr(data, 1, 30) WHERE {bad}",
        "DELETE FROM snapshots WHERE {bad}",
        "UPDATE log SET entry = zeroblob(9) WHERE {bad}",
        "DELETE FROM log WHERE version = 2 AND {bad}",
        "UPDATE shares SET data = zeroblob(9) WHERE {bad}",
    ],
)
def test_a_damaged_sketch_is_named_and_never_served_as_empty(make_api, tmp_path, damage):
    api = make_api(data_dir=tmp_path, idle_seconds=0.02)
    for path in ("/v1/sketches/bad", "/v1/sketches/good"):
        api.put(path, json={"kind": "count_min"})
        api.post(f"{path}/insert", content="a")
        api.put(f"{path}/sites/s?epoch=e&version=1", content=sketch_of("b").to_bytes())
    tamper(tmp_path, damage.format(bad="sketch_id = (SELECT id FROM sketches WHERE name = 'bad')"))
    eventually(lambda: len(api.app.server.ledger.cache) == 0)

    assert_problem(api.get("/v1/sketches/bad/total"), 500, "damaged", "'bad'")
    assert_problem(api.post("/v1/sketches/bad/insert", content="a"), 500, "damaged", "'bad'")
    assert api.get("/v1/sketches/good/total").json()["estimate"] == 2
    assert api.delete("/v1/sketches/bad").status_code == 204
    assert api.put("/v1/sketches/bad", json={"kind": "kmv"}).status_code == 201


@pytest.mark.long
def test_a_newer_schema_is_refused(spawn):
    server = spawn("data")
    server.stop()
    tamper(server.data_dir, "PRAGMA user_version = 999")
    with pytest.raises(StartupError, match=r"schema version 999.*upgrade"):
        server.start()


@pytest.mark.long
def test_sigterm_finishes_the_request_under_way_and_exits_with_0(spawn):
    server = spawn("data")
    httpx.put(server.url + HITS, json={"kind": "count_min"})
    with socket.create_connection(("127.0.0.1", server.port), timeout=20) as connection:
        headers = "Host: localhost\r\nContent-Length: 3\r\nExpect: 100-continue"
        connection.sendall(f"POST {HITS}/insert HTTP/1.1\r\n{headers}\r\n\r\n".encode())
        assert b"100 Continue" in connection.recv(999)
        os.kill(server.pid, signal.SIGTERM)

        def has_stopped_listening():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", server.port)) != 0

        eventually(has_stopped_listening)
        connection.sendall(b"a\nb")
        assert connection.recv(999).startswith(b"HTTP/1.1 200")
    assert server.stop() == 0
    assert all(json.loads(line)["level"] == "info" for line in server.log().splitlines())
    assert httpx.get(f"{server.start().url}{HITS}/total").json()["estimate"] == 2


@pytest.mark.long
def test_the_log_and_the_file_stay_bounded_under_endless_writes(make_api, tmp_path):
    api = make_api(data_dir=tmp_path)
    api.put(HITS, json={"kind": "count_min"})
    for _ in range(300):
        api.post(f"{HITS}/insert", content=b"some key\n" * 2000).raise_for_status()
    with closing(sqlite3.connect(f"file:{tmp_path}/sketchd.db?mode=ro", uri=True)) as db:
        (pages,) = db.execute("PRAGMA page_count").fetchone()
        (page_size,) = db.execute("PRAGMA page_size").fetchone()
    assert pages * page_size < 2**20  # of 5.4 MB written


@pytest.mark.parametrize("as_json", [True, False])
def test_users_text_cannot_forge_a_log_line(as_json):
    text = 'x"}\n{"level": "error"\r\x1b[2J\u2028'
    line = _Formatter(as_json).format(
        logging.makeLogRecord({"msg": text, "levelname": "INFO", "name": "n"})
    )
    assert line.isprintable()
    assert not as_json or json.loads(line)["message"] == text


def test_metrics_count_keys_and_keep_users_text_out_of_labels(api):
    api.post(f"{HITS}/insert", content="a\nb")
    api.put(f"{HITS}/sites/somewhere?epoch=e&version=1", content=sketch_of("b").to_bytes())
    api.get("/no/such/path")
    text = api.get("/metrics").text
    assert 'sketchd_keys_total{operation="insert"} 2.0' in text
    assert 'sketchd_request_seconds_count{route="insert",status="200"} 1.0' in text
    for name in ("commit_seconds_count", "sketch_memory_bytes", "stalest_site_seconds"):
        assert float(text.partition(f"\nsketchd_{name} ")[2].split()[0]) > 0
    assert not any(word in text for word in ("hits", "somewhere", "such"))


def test_the_api_docs_load_nothing_from_outside(api):
    page = api.get("/docs").text
    assert "://" not in page
    for asset in ("assets/swagger-ui-bundle.js", "assets/swagger-ui.css"):
        assert asset in page
        assert len(api.get(f"/{asset}").content) > 10_000

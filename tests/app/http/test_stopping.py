"""SIGTERM ends a real process whatever is under way, and no acknowledged write is lost."""

import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import httpx
import pytest

from app.cli.process import ServerProcess
from app.http.stopping import seconds_to_stop
from app.settings import Settings
from tests.support.checks import assert_problem, eventually
from tests.support.paths import ROOT
from tests.support.replicas import succeeded
from tests.support.resp import Wire, command

MANY_KEYS = {"items": ["k" * 8000] * 40}  # too large for the group commit


class StuckServer(ServerProcess):
    module = "tests.support.stuck_server"


@pytest.fixture
def stuck(tmp_path):
    (tmp_path / "tmp").mkdir()
    env = {"PYTHONPATH": str(ROOT), "TMPDIR": str(tmp_path / "tmp")}
    server = StuckServer(tmp_path / "data", "--redis-port", "0", env=env).start()
    with ThreadPoolExecutor(16) as pool:

        def send(method, path, **options):
            return pool.submit(httpx.request, method, server.url + path, timeout=60, **options)

        try:
            for name in ("kept", "asked", "stuck"):
                made = send("PUT", f"/v1/sketches/{name}", json={"kind": "count_sketch"})
                succeeded(made.result())
            succeeded(send("POST", "/v1/sketches/kept/insert", json={"items": ["a"]}).result())
            yield server, send
        finally:
            server.kill()


def test_the_docs_state_the_time_to_stop():
    site = Settings(upstream="http://localhost:1", site_id="north")
    stated = f"within {seconds_to_stop(Settings())} seconds, or {seconds_to_stop(site)} if"
    assert stated in (ROOT / "docs/reference/server.md").read_text()


@pytest.mark.long
def test_questions_are_told_and_the_stop_is_clean(stuck):
    server, send = stuck
    question = send("GET", "/v1/sketches/asked/f2")
    eventually(lambda: "began question" in server.log())
    assert server.stop() == 0
    assert_problem(question.result(), 503, "overloaded", "stopping")
    assert "cutting work off" not in server.log()


@pytest.mark.long
def test_work_that_never_ends_is_cut_off_on_both_ports(stuck, tmp_path):
    server, send = stuck
    large = {"kind": "count_min", "width": 2**19, "depth": 4, "labels": ["p"]}
    succeeded(send("PUT", "/v1/sketches/large", json=large).result())
    with ExitStack() as stack:
        half_sent = stack.enter_context(socket.create_connection(("127.0.0.1", server.port)))
        head = b"POST /v1/sketches/kept/insert HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9"
        half_sent.sendall(head + b"\r\n\r\nx")
        unread = stack.enter_context(socket.create_connection(("127.0.0.1", server.port)))
        unread.sendall(b"GET /openapi.json HTTP/1.1\r\nHost: localhost\r\n\r\n" * 100)
        cut_off = [send("POST", "/v1/sketches/stuck/insert", json=MANY_KEYS)]
        cut_off += [send("GET", "/v1/backup"), send("POST", "/v1/sketches/large/reset?where=p:1")]
        for work in ("stuck", "backup", "scrub"):
            eventually(lambda work=work: f"began {work}" in server.log())
        queued = [send("POST", "/v1/sketches/stuck/insert", json=MANY_KEYS) for _ in range(4)]
        redis = stack.enter_context(socket.create_connection(("127.0.0.1", server.redis_port)))
        redis.sendall(command("DEL", "stuck"))
        assert stack.enter_context(Wire(server.redis_port))("PFADD", "seen", "a") == 1
        succeeded(send("POST", "/v1/sketches/kept/insert", json={"items": ["b"]}).result())
        metrics = f"{server.url}/metrics"
        eventually(lambda: pending_bytes(httpx.get(metrics).text) > 5 * 40 * 8000)

        assert server.stop() == 0
        assert b"stopping" in redis.recv(999)
    for each in queued:
        assert_problem(each.result(), 503, "overloaded", "stopping")
    assert not any(each.exception() is None and each.result().is_success for each in cut_off)
    assert "cutting work off" in server.log() and not list((tmp_path / "tmp").iterdir())
    with ServerProcess(server.data_dir) as again:
        sketches = f"{again.url}/v1/sketches"
        totals = [httpx.get(f"{sketches}/{n}/total").json()["estimate"] for n in ("kept", "stuck")]
        assert totals == [2, 0]
        assert round(httpx.get(f"{sketches}/seen/distinct").json()["estimate"]) == 1


def pending_bytes(metrics):
    return float(metrics.split("\nsketchd_pending_bytes ")[1].split()[0])

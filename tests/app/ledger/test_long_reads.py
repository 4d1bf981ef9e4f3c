"""A question is stopped when it should be, and holds up no write while it runs."""

import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from app.service.sketches import asking
from sketchcore.core.work import spend
from tests.support.checks import assert_problem, eventually
from tests.support.cluster import Node
from tests.support.replicas import succeeded

TOKENS = {"tokens": "first admin; second admin"}


class Endless:
    """Makes `f2` a question that goes on until it is released, and then gives the total."""

    def __init__(self, monkeypatch):
        self.running, self.release, real = [], threading.Event(), asking.Question.put_to

        def put_to(question, asked):
            if question is not asking.F2:
                return real(question, asked)
            self.running.append(None)
            try:
                while not self.release.wait(0.002):
                    spend()
            finally:
                self.running.pop()
            return real(asking.TOTAL, asked)

        monkeypatch.setattr(asking.Question, "put_to", put_to)


@pytest.fixture
def endless(monkeypatch):
    yield (found := Endless(monkeypatch))
    found.release.set()


@pytest.fixture
def serve(tmp_path):
    nodes = []

    def start(**settings):
        nodes.append(node := Node(tmp_path, **settings).start())
        node.http.headers["Authorization"] = "Bearer first"
        for name in "st":
            succeeded(node.http.put(f"/v1/sketches/{name}", json={"kind": "count_sketch"}))
            succeeded(node.http.post(f"/v1/sketches/{name}/insert", json={"items": ["a"]}))
        return node

    yield start
    for node in nodes:
        node.stop()


def ask(node, path="/v1/sketches/s/f2", token="first"):
    return httpx.get(node.url + path, headers={"Authorization": f"Bearer {token}"}, timeout=30)


@pytest.mark.parametrize("place", ["sqlite", pytest.param("postgres", marks=pytest.mark.long)])
@pytest.mark.parametrize("is_cached", [True, False])
@pytest.mark.parametrize(
    ("path", "before"), [("/v1/sketches/s/f2", 1), ("/v1/merged/f2?name=s&name=t", 2)]
)
def test_writes_go_on_and_the_question_sees_none_of_them(
    serve, endless, request, place, is_cached, path, before
):
    url = request.getfixturevalue("database_url") if place == "postgres" else None
    node = serve(database_url=url)
    if not is_cached:
        node.stop()
        node.start()
    with ThreadPoolExecutor() as pool:
        answer = pool.submit(ask, node, path)
        eventually(lambda: endless.running)
        for _ in range(3):
            node.insert("bc")
        assert node.letters() == "abbbccc" and node.application.admission.pending_bytes
        endless.release.set()
        assert answer.result().json()["estimate"] == before
    assert node.letters() == "abbbccc"
    eventually(lambda: not node.application.admission.pending_bytes)


@pytest.mark.parametrize(
    "head",
    [b"", pytest.param(b"Connection: close\r\n", marks=pytest.mark.long)],
    ids=["lane", "asgi"],
)
def test_a_question_stops_when_its_caller_hangs_up(serve, endless, monkeypatch, head):
    monkeypatch.setattr(Node, "has_own_connections", True)
    node = serve(max_question_seconds=600)
    with socket.create_connection(("127.0.0.1", node.port)) as caller:
        caller.sendall(b"GET /v1/sketches/s/f2 HTTP/1.1\r\nHost: localhost\r\n%b\r\n" % head)
        eventually(lambda: endless.running)
    eventually(lambda: not endless.running and not node.application.admission.requests)
    assert node.letters() == "a"


def test_a_question_stops_at_its_deadline(serve, endless):
    node = serve(max_question_seconds=0.2)
    assert_problem(ask(node), 422, "too_slow", "max_question_seconds")
    assert not endless.running


def test_work_is_reckoned_before_it_is_done(serve):
    node = serve(max_work=10**6)
    spec = {"kind": "count_sketch", "width": 4096, "depth": 5, "labels": ["p"]}
    succeeded(node.http.put("/v1/sketches/g", json=spec))
    rows = {"items": ["a"] * 200, "labels": {"p": list(map(str, range(200)))}}
    succeeded(node.http.post("/v1/sketches/g/insert", json=rows))
    assert_problem(ask(node, "/v1/sketches/g/f2?by=p&limit=1"), 413, "too_large", "max_work")
    succeeded(ask(node, "/v1/sketches/g/f2?by=p&where=p:1"))


def test_one_tenants_questions_leave_threads_for_others_and_for_probes(serve, endless):
    node = serve(**TOKENS)
    for name in range(20):
        succeeded(node.http.put(f"/v1/sketches/{name}", json={"kind": "count_sketch"}))
    with ThreadPoolExecutor(20) as pool:
        answers = [pool.submit(ask, node, f"/v1/sketches/{name}/f2") for name in range(20)]
        eventually(lambda: node.application.admission.requests == 20 and len(endless.running) == 4)
        for path in ("/readyz", "/metrics", "/v1/sketches", "/v1/merged/total?prefix="):
            succeeded(ask(node, path, "second"))
        assert len(endless.running) == 4
        endless.release.set()
        assert all(each.result().is_success for each in answers)


def test_probes_and_metrics_answer_when_one_tenant_has_the_whole_server(serve, endless):
    node = serve(max_requests=18)
    for name in range(18):
        succeeded(node.http.put(f"/v1/sketches/{name}", json={"kind": "count_sketch"}))
    with ThreadPoolExecutor(18) as pool:
        for name in range(18):
            pool.submit(ask, node, f"/v1/sketches/{name}/f2")
        eventually(lambda: node.application.admission.requests == 18 and len(endless.running) == 16)
        assert_problem(ask(node, "/v1/sketches"), 503, "overloaded")
        for path in ("/healthz", "/readyz", "/metrics"):
            succeeded(ask(node, path))
        endless.release.set()

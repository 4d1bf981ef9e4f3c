import asyncio
import re
import ssl
import subprocess
import sys
import threading
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import pytest

import sketchcore
from sketchcore.client import (
    AsyncClient,
    Client,
    ClosedError,
    ConflictError,
    NotFoundError,
    Pushed,
    ServerError,
    UnavailableError,
)
from tests.support.checks import sketch_of
from tests.support.kinds import SHAPES, stream
from tests.support.paths import ROOT


def tour(client, prefix):
    a, b, sparse, kmv = (f"{prefix}-{each}" for each in "abcd")
    local = sketch_of(["x", "y", "x"])
    assert client.create(a, kind="count_min").spec == local.spec
    assert client.import_(b, local) == client.describe(b)
    assert client.insert(a, {"x": 3, "z": 1}) == 2
    assert client.insert_lines(a, "y\nw\n") == 2
    assert (client.delete(a, ["x", "z"]), client.delete_lines(a, b"w")) == (2, 1)
    assert client.export(a) == local
    assert client.compare(a, b, "inner_product") == local.inner_product(local)
    with pytest.raises(sketchcore.UnsupportedError, match="count_min cannot"):
        client.sets({"union": [a, b]})
    for source in (local, local.to_bytes(), b, [b, b], {b: -5}):
        client.merge(a, source)
    assert client.export_bytes(a) == local.to_bytes()

    assert client.total(a).stalest_site_seconds is None
    assert client.push(a, "north", sketch_of("x"), epoch="e", version=2) == Pushed(True, 2)
    assert [(site.site, site.total) for site in client.sites(a)] == [("north", 1)]
    assert client.query(a, "x").estimate == 3
    assert client.query(a, "x", site="north") == sketch_of("x").query("x")
    assert client.export(a, site="north") == sketch_of("x")
    for answer in (client.total(a), client.query(a, "x"), *client.query(a, ["x", "y"])[1:]):
        assert answer.stalest_site_seconds >= 0
    assert "north" in [each.site for each in client.all_sites() if each.sketches]
    client.retire(a, "north")
    client.push(a, "leaving", sketch_of("x"), epoch="e", version=1)
    assert client.retire_everywhere("leaving") == 1
    client.reset(a)
    assert client.total(a).estimate == 0

    client.import_(sparse, sketch_of([b"\xff"], kind="sparse_recovery").to_bytes())
    assert client.recover(sparse).results == ((b"\xff", 1),)
    client.import_(kmv, sketch_of(["x", "y"], kind="kmv"))
    assert client.distinct(kmv).estimate == 2
    for question in (client.top, client.f2):
        with pytest.raises(sketchcore.UnsupportedError):
            question(kmv)
    for ask in (
        lambda: client.quantiles(kmv, 0.5),
        lambda: client.sum(kmv),
        lambda: client.mean(kmv),
        lambda: client.rank(kmv, 1),
        lambda: client.contains(kmv, "x"),
        lambda: client.insert_values(kmv, [1.5]),
    ):
        with pytest.raises(sketchcore.UnsupportedError):
            ask()
    client.drop(kmv)
    client.create(kmv, kind="count_min", window={"bucket_seconds": 3600, "buckets": 24})
    then = datetime.now(UTC) - timedelta(hours=5)
    client.insert(kmv, [b"\xff", "y"], at=then)
    assert client.total(kmv, last=3600).estimate == 0
    answer = client.query(kmv, b"\xff", start=then, end=then.timestamp() + 1e-3)
    (point,) = client.series(kmv, b"\xff", start=answer.span.start, end=answer.span.end)
    assert (answer.lower, answer.estimate, answer.upper) == (
        0,
        1,
        1,
    )  # It asked of part of an hour.
    assert (point.answer.lower, point.answer.upper, point.end - point.start) == (1, 1, 3600)
    client.drop(kmv)
    assert client.batch([{"name": a, "items": "x"}, {"name": b, "items": ["x", "z"]}]) == [1, 2]
    assert [each.name for each in client.list(prefix)] == [a, b, sparse]
    assert [each.kind for each in client.kinds()] == list(sketchcore.KINDS)
    assert client.plan(kind="kmv") == sketchcore.plan({"kind": "kmv"})
    assert client.health().version == sketchcore.__version__
    client.create_stream(a, {"views": {v: {"field": v, "spec": local.spec} for v in "xy"}})
    assert client.list_streams(a) == [client.describe_stream(a)]
    assert client.send_events(a, {"x": 1}).views == {"x": 1, "y": 0}
    assert client.merge_views(a, {"x": local, "z": local}).left_out == ("z",)
    assert client.dry_run(a, []).applied == 0
    client.move_position(a, "orders/0", "5")
    assert client.positions(a).positions == {"orders/0": "5"}
    client.forget_position(a, "orders/0")
    assert 'view="x"' in client.stream_metrics(a, limit=1)
    assert client.patch_view(a, "y", labels=["l"]).views["y"]["spec"]["labels"] == ["l"]
    assert client.reset_stream(a).reset == ("x", "y")
    assert client.patch(b, ttl_seconds=9000).spec["ttl_seconds"] == 9000
    client.drop_view(a, "y")
    client.drop_stream(a)
    client.ready()
    assert "sketchd_keys_total" in client.metrics()
    assert client.backup().startswith(b"SQLite")
    with pytest.raises(NotFoundError, match="not a site"):
        client.upstream()


def test_the_client_covers_every_route_of_the_server(client, network, server, monkeypatch):
    monkeypatch.setattr("sketchcore.client.routes._PAGE_SIZE", 2)
    tour(client, "sync")
    seen = [f"{request.method} {request.url.path}" for request in network.requests]
    routes = {
        f"{method.upper()} {path}"
        for path, methods in httpx.get(f"{server.url}/openapi.json").json()["paths"].items()
        for method in methods
    }
    missed = {
        route
        for route in routes
        if not any(re.fullmatch(re.sub(r"\{\w+\}", "[^/]+", route), each) for each in seen)
    }
    # Check-in is between servers, and the client asks its queries by POST.
    # test_merged.py covers the routes of a merge.
    assert {route for route in missed if "/v1/merged/" not in route} == {
        "POST /v1/sites/{site}/check-in",
        "GET /v1/sketches/{name}/query",
        "GET /v1/sketches/{name}/contains",
    }
    for request in network.requests:
        is_read = request.method == "GET" or request.url.path.endswith(
            ("query", "contains", "plan", "compare", "sets")
        )
        is_read |= "dry_run" in request.url.params
        assert ("idempotency-key" in request.headers) != is_read


def test_the_async_client_does_the_same(server):
    client = AsyncClient(server.url)
    with asyncio.Runner() as runner:

        class Awaited:
            def __getattr__(self, method):
                return lambda *args, **kwargs: runner.run(getattr(client, method)(*args, **kwargs))

        tour(Awaited(), "async")
        runner.run(client.aclose())
        with pytest.raises(ClosedError):
            runner.run(client.health())


@pytest.mark.parametrize("label", SHAPES)
def test_answers_equal_the_librarys(direct, name, label):
    keys, weights = stream(1, like=SHAPES[label])
    local = sketch_of(keys, weights, **SHAPES[label])
    name = direct.import_(f"{name}-copy", local).name
    direct.batch_size = 250
    for question in {"total", "top", "distinct", "f2", "recover"} & set(local.supports):
        assert getattr(direct, question)(name) == getattr(local, question)()
    if "query" in local.supports:
        assert direct.query(name, keys) == local.query(keys)
        assert len(direct.query(name, [])) == 0
    if "quantiles" in local.supports:
        assert direct.quantiles(name, [0, 0.5, 1]) == local.quantiles([0, 0.5, 1])
        assert direct.rank(name, 300) == local.rank(300)
        assert (direct.sum(name), direct.mean(name)) == (local.sum(), local.mean())
    if "contains" in local.supports:
        assert direct.contains(name, [*keys, "absent"]) == local.contains([*keys, "absent"])


def test_counts_past_64_bits_stay_exact(direct, name):
    local = sketch_of("a", 2**40 + 1)
    direct.merge(name, local)
    assert direct.compare(name, name, "inner_product").upper == (2**40 + 1) ** 2


def test_a_site_reports_its_link(spawn, server):
    site = spawn("site", "--upstream", server.url, "--site-id", "south")
    with Client(site.url) as client:
        assert client.upstream().site == "south"


def test_refusals_have_the_librarys_classes(direct, name):
    def refusal(call, *args, **kwargs):
        with pytest.raises(sketchcore.SketchError) as caught:
            call(*args, **kwargs)
        assert not caught.value.outcome_unknown
        return type(caught.value), caught.value.status, caught.value.code

    assert refusal(direct.total, "absent") == (NotFoundError, 404, "not_found")
    assert refusal(direct.create, "x", kind="no") == (sketchcore.SpecError, 422, "invalid_spec")
    assert refusal(direct.import_, name, sketch_of("a")) == (ConflictError, 409, "conflict")
    assert refusal(direct.merge, name, b"no") == (sketchcore.FormatError, 422, "invalid_sketch")
    assert refusal(direct.insert, name, "k" * 9000) == (sketchcore.TooLargeError, 413, "too_large")
    assert refusal(direct.drop, f"{name}/sites/a") == (sketchcore.InputError, None, "invalid_input")
    with pytest.raises(sketchcore.IncompatibleError) as caught:
        direct.merge(name, sketch_of("a", seed=1))
    assert caught.value.field == "seed"
    with pytest.raises(TypeError, match="sight"):
        direct.total(name, sight="north")


def test_unknown_fields_are_ignored_and_a_strangers_reply_is_an_error(client, network):
    reply = {"estimate": 1, "lower": 0, "upper": 2, "confidence": 0.9, "new": []}
    network.faults = [httpx.Response(200, json=reply), httpx.Response(200, text="<html>")]
    assert client.total("a") == sketchcore.Estimate(1, 0, 2, 0.9)
    with pytest.raises(ServerError, match="html") as caught:
        client.insert("a", "key")
    assert caught.value.outcome_unknown


@pytest.mark.parametrize(
    "options",
    [
        {"url": "localhost"},
        {"token": "a\n"},
        {"retries": -1},
        {"timeout": 0},
        {"batch_size": 500_001},
        {"verify": "absent.pem"},
        {"verify": False},
    ],
)
def test_a_bad_option_is_refused_at_once(server, options):
    with pytest.raises(sketchcore.InputError):
        Client(**{"url": server.url} | options)


def test_a_token_travels_only_to_a_trusted_server(tmp_path):
    trustme = pytest.importorskip("trustme")
    tokens = []

    class Handler(BaseHTTPRequestHandler):
        def do_DELETE(self):
            tokens.append(self.headers["Authorization"])
            self.send_response(204)
            self.end_headers()

    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with HTTPServer(("127.0.0.1", 0), Handler) as mock:
        mock.socket = context.wrap_socket(mock.socket, server_side=True)
        threading.Thread(target=mock.serve_forever, args=[0.01], daemon=True).start()
        url = f"https://127.0.0.1:{mock.server_port}"
        with Client(url, token="no") as client, pytest.raises(UnavailableError, match="CERTIF"):
            client.drop("a")
        with Client(url, token="secret", verify=tmp_path / "ca.pem") as client:
            client.drop("a")
        mock.shutdown()
    assert tokens == ["Bearer secret"]


def test_imports_stay_light():
    script = (
        "import sys, sketchcore; assert 'httpx' not in sys.modules; import sketchcore.client; "
        "assert not {'app', 'fastapi', 'starlette'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


USAGE = """
from typing import assert_type
from sketchcore import Estimate, Estimates, Top
from sketchcore.client import AsyncClient, Client, Description

async def use(plain: Client, awaited: AsyncClient) -> None:
    assert_type(plain.query("a", "key", site="north"), Estimate)
    assert_type(plain.query("a", ["key"]), Estimates)
    assert_type(plain.list(), list[Description])
    assert_type(await awaited.query("a", 1), Estimate)
    assert_type(await awaited.query("a", [1]), Estimates)
    assert_type(await awaited.top(name="a", k=3), Top)
    plain.total("a", sight="north")  # type: ignore[call-overload]
    awaited.drop("a")  # type: ignore[unused-coroutine]
    async with awaited.buffered("a", interval=2) as hits:
        await hits.flush()
"""


@pytest.mark.long
def test_both_clients_are_precisely_typed():
    pytest.importorskip("mypy")
    command = [
        sys.executable,
        "-m",
        "mypy",
        "--config-file=",
        "--strict",
        "--follow-imports=silent",
    ]
    done = subprocess.run(
        [*command, "--cache-dir=.mypy_cache/usage", "-c", USAGE],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr

import asyncio
import os
import signal
import socket
import subprocess
import sys
import time
import uuid
from contextlib import contextmanager, suppress

import httpx
import pytest
from starlette.requests import ClientDisconnect
from starlette.testclient import TestClient

from app.cli.process import ServerProcess
from sketchcore.asgi import SketchdMiddleware, request_stream
from sketchcore.client import Client, NotFoundError
from tests.sketchcore.client.shop import make_app
from tests.support.paths import ROOT


@pytest.mark.parametrize("copied_in", [None, "the app", "a mount"])
def test_requests_are_counted_by_their_templates(server, direct, copied_in):
    name = uuid.uuid4().hex
    with TestClient(make_app(copied_in=copied_in, stream=name, url=server.url)) as shop:
        for path in ("v1/users/1", "v1/users/x", "tenants/a/v2/users/2", "files/a/b", "lines"):
            shop.get(f"/{path}")
        for path in ("/nowhere", "/tenants/a/nowhere"):
            shop.get(path)
        shop.request("BREW", "/lines")
        with pytest.raises(RuntimeError, match="broken"):
            shop.get("/broken")
        with shop.websocket_connect("/chat/7") as chat:
            assert chat.receive_text() == "hello"
    groups = direct.top(f"{name}:statuses", by=["route", "method"]).to_dict()
    fields = (groups[each] for each in ("route", "method", "item", "estimate"))
    assert set(zip(*fields, strict=True)) == {
        ("/v1/users/{id}", "GET", "200", 1),
        ("/v1/users/{id}", "GET", "422", 1),
        ("/tenants/{tenant}/v2/users/{id}", "GET", "200", 1),
        ("/files/{path}", "GET", "200", 1),
        ("/lines", "GET", "200", 1),
        ("/lines", "OTHER", "405", 1),
        ("(unmatched)", "GET", "404", 2),
        ("/broken", "GET", "500", 1),
        ("/chat/{room}", "WEBSOCKET", "101", 1),
    }
    assert direct.total(f"{name}:latency").estimate == 10
    assert round(direct.distinct(f"{name}:clients").estimate) == 1


def statuses_of(middleware, direct, name):
    middleware._recorder.close()
    groups = direct.top(f"{name}:statuses", by="route").to_dict()
    return dict(zip(groups["route"], groups["item"], strict=True))


def test_a_caller_that_hangs_up_is_no_fault_of_the_service(server, direct):
    name, shop = uuid.uuid4().hex, make_app()
    shop.user_middleware.clear()
    middleware = SketchdMiddleware(shop, name, url=server.url)

    async def call(method, path, sends_until_gone):
        body = [{"type": "http.request", "body": b"{", "more_body": True}]
        sends = iter(range(sends_until_gone))

        async def receive():
            return body.pop() if body else {"type": "http.disconnect"}

        async def send(_):
            if next(sends, None) is None:
                raise BrokenPipeError

        scope = {"type": "http", "asgi": {"spec_version": "2.4"}, "query_string": b""}
        scope |= {"method": method, "path": path, "headers": []}
        with suppress(ClientDisconnect, BrokenPipeError):
            await middleware(scope, receive, send)

    for request in (
        ("POST", "/upload", 9),  # which raises
        ("POST", "/orders", 9),  # which answers 400
        ("GET", "/v1/users/1", 0),
        ("GET", "/lines", 2),
    ):
        asyncio.run(call(*request))
    assert statuses_of(middleware, direct, name) == {
        "/upload": "499",
        "/orders": "499",
        "/v1/users/{id}": "499",
        "/lines": "200",
    }


def visited_by(address, server, **options):
    name = options.setdefault("stream", uuid.uuid4().hex)
    with TestClient(make_app(url=server.url, **options), client=(address, 1)) as shop:
        shop.get("/lines")
    return name


def test_no_default_view_keeps_an_address_or_confirms_a_guess(server, direct):
    name = visited_by("203.0.113.9", server)
    views = direct.describe_stream(name).definition["views"].values()
    assert not any("client" in (each["field"], *each["spec"].get("labels", ())) for each in views)

    def distinct_after(**options):
        visited_by("203.0.113.9", server, stream=name, **options)
        return round(direct.distinct(f"{name}:clients").estimate)

    direct.insert(f"{name}:clients", "203.0.113.9", labels={"route": "/lines"})
    assert distinct_after() == 2  # the guess was a new key, and the same visitor was not
    assert distinct_after(token="secret") == 3
    assert distinct_after(token="another", visitor_key="secret") == 3


def test_top_clients_can_be_asked_for(server, direct):
    name = visited_by("203.0.113.9", server, definition=request_stream(top_clients=True))
    assert direct.query(f"{name}:top_clients", "203.0.113.9").estimate == 1


def test_a_wrong_setting_is_logged_and_fails_no_request(caplog):
    with TestClient(make_app(url="nonsense")) as shop:
        assert shop.get("/v1/users/1").json() == 1
    assert "requests will not be counted" in caplog.text


@contextmanager
def service(sketchd_url, command, **env):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        fd, port = listener.fileno(), listener.getsockname()[1]
        process = subprocess.Popen(
            [sys.executable, "-m", *command.format(fd=fd).split()],
            cwd=ROOT,
            env=os.environ | {"SKETCHD_URL": sketchd_url, **env},
            pass_fds=[fd],
        )
        try:
            with httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=60) as shop:
                yield shop
        finally:
            process.terminate()
            try:
                process.wait(30)
            finally:
                process.kill()


def visit(shop, count, **options):
    for number in range(count):
        assert shop.get(f"/v1/users/{number}", **options).json() == number


def await_total(client, expected):
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:
        try:
            if client.total("requests:latency").estimate == expected:
                return
        except NotFoundError:
            pass
        time.sleep(0.1)
    pytest.fail(f"the total never became {expected}")


UVICORN = "uvicorn --factory tests.sketchcore.client.shop:make_app --fd {fd} --log-level warning"


@pytest.mark.long
def test_uvicorn_serves_while_sketchd_is_down_hung_and_restarted(tmp_path):
    with ServerProcess(tmp_path / "host") as host, Client(host.url) as client:
        host.kill()
        with service(host.url, UVICORN) as shop:
            visit(shop, 20)
            host.start()
            await_total(client, 20)
            os.kill(host.pid, signal.SIGSTOP)
            for _ in range(15):  # past an interval, so that the sender is stuck
                visit(shop, 2, timeout=8)
                time.sleep(0.1)
            host.kill()
            host.start()
            await_total(client, 50)
            visit(shop, 5)
        assert client.total("requests:latency").estimate == 55


@pytest.mark.long
def test_a_server_that_never_answers_holds_up_neither_start_nor_stop(capfd):
    with (
        socket.create_server(("127.0.0.1", 0)) as silent,
        service(f"http://127.0.0.1:{silent.getsockname()[1]}", UVICORN) as shop,
    ):
        visit(shop, 3)
    assert "3 events were not delivered" in capfd.readouterr().err


@pytest.mark.long
def test_forked_workers_each_deliver_their_own(server, direct):
    command = "gunicorn --preload -w 2 -k uvicorn.workers.UvicornWorker -b fd://{fd} "
    with service(server.url, command + "tests.sketchcore.client.shop:make_app()") as shop:
        visit(shop, 40, headers={"Connection": "close"})
    assert direct.total("requests:latency").estimate == 40


@pytest.mark.long
@pytest.mark.parametrize(
    ("factory", "options", "made"),
    [
        ("make_mounted", "", ""),
        ("make_with_buffers", "--lifespan off", "at import"),
        ("make_with_buffers", "--workers 2", "in a request"),
        ("make_with_buffers", "", "in a thread"),
    ],
)
def test_uvicorn_delivers_before_it_dies_of_sigterm(server, direct, name, factory, options, made):
    command = f"{UVICORN.replace('make_app', factory)} {options}"
    stream = name if made else f"{name}-stream"
    with service(server.url, command, STREAM=stream, MADE=made) as shop:
        visit(shop, 10, headers={"Connection": "close"})
    assert direct.total(name if made else f"{stream}:latency").estimate == 10

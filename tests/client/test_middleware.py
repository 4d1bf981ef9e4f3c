import os
import signal
import socket
import subprocess
import sys
import time
import uuid
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest
from starlette.testclient import TestClient

from app.cli.process import ServerProcess
from sketchcore.client import Client, NotFoundError
from tests.client.shop import make_app


def test_requests_are_counted_by_their_templates(server, direct):
    name = uuid.uuid4().hex
    with TestClient(make_app(stream=name, url=server.url)) as shop:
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


def test_a_wrong_setting_is_logged_and_fails_no_request(caplog):
    with TestClient(make_app(url="nonsense")) as shop:
        assert shop.get("/v1/users/1").json() == 1
    assert "requests will not be counted" in caplog.text


@contextmanager
def service(sketchd_url, command):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        fd, port = listener.fileno(), listener.getsockname()[1]
        process = subprocess.Popen(
            [sys.executable, "-m", *command.format(fd=fd).split()],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"SKETCHD_URL": sketchd_url},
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


UVICORN = "uvicorn --factory tests.client.shop:make_app --fd {fd} --log-level warning"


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
    with service(server.url, command + "tests.client.shop:make_app()") as shop:
        visit(shop, 40, headers={"Connection": "close"})
    assert direct.total("requests:latency").estimate == 40

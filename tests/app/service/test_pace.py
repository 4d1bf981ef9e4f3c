"""A client that only trickles its reply in is cut off, and one that keeps up the rate is not."""

import socket
import sys
import time
from contextlib import suppress

import pytest

import sketchcore
from app.service import pace
from tests.support.checks import eventually
from tests.support.replicas import succeeded
from tests.support.resp import command, served

pytestmark = [pytest.mark.long, pytest.mark.skipif(sys.platform != "linux", reason="Linux only")]

SIZE = 2**23
EXPORT = b"GET /v1/sketches/s/export HTTP/1.1\r\nHost: localhost\r\n"
CALLS = {
    "lane": EXPORT + b"\r\n",
    "asgi": EXPORT + b"Connection: close\r\n\r\n",
    "backup": b"GET /v1/backup HTTP/1.1\r\nHost: localhost\r\n\r\n",
    "redis": command("ECHO", bytes(SIZE)),
}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with served(data_dir=tmp_path_factory.mktemp("pace"), client_timeout=0.6) as running:
        sketch = sketchcore.create({"kind": "bloom", "bits": 8 * SIZE, "hashes": 16})
        sketch.insert(range(SIZE // 3))
        succeeded(running.http.put("/v1/sketches/s", content=sketch.to_bytes()))
        yield running


@pytest.mark.parametrize("way", CALLS)
@pytest.mark.parametrize(("least_rate", "is_cut_off"), [(10**5, False), (10**9, True)])
def test_a_reply_must_be_read_at_the_least_rate(server, monkeypatch, way, least_rate, is_cut_off):
    """The client reads about 2 MB a second, and never pauses for as long as client_timeout."""
    monkeypatch.setattr(pace, "LEAST_BYTES_A_SECOND", least_rate)
    port = server.port if way == "redis" else server.http.base_url.port
    admission, taken = server.application.admission, 0
    with socket.socket() as line, suppress(ConnectionResetError):
        line.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**16)
        line.settimeout(20)
        line.connect(("127.0.0.1", port))
        line.sendall(CALLS[way])
        while taken < SIZE and (data := line.recv(2**15)):
            taken += len(data)
            time.sleep(0.015 if is_cut_off or taken < SIZE // 3 else 0)
    assert (taken < SIZE) == is_cut_off
    eventually(lambda: not admission.pending_bytes and not admission.requests)

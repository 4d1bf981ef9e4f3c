import uuid

import httpx
import pytest

from app.cli.process import ServerProcess
from sketchcore.client import Client


class Network(httpx.HTTPTransport):
    """Real connections that record each request, and fail as `faults` and then `state` say."""

    def __init__(self):
        super().__init__(verify=False)
        self.requests = []
        self.faults = []
        self.state = None

    def handle_request(self, request):
        self.requests.append(request)
        fault = self.faults.pop(0) if self.faults else self.state
        if isinstance(fault, httpx.Response):
            return fault
        if callable(fault):
            fault()
        if fault == "down":
            raise httpx.ConnectError("refused")
        response = super().handle_request(request)
        if fault == "lose reply":
            response.read()
            raise httpx.ReadError("reset")
        return response


@pytest.fixture(scope="package")
def server(tmp_path_factory):
    with ServerProcess(tmp_path_factory.mktemp("client") / "host") as process:
        yield process


@pytest.fixture
def direct(server):
    with Client(server.url) as client:
        yield client


@pytest.fixture
def network():
    return Network()


@pytest.fixture
def client(server, network, monkeypatch):
    monkeypatch.setattr("sketchcore.client.exchange.FIRST_PAUSE_SECONDS", 0.002)
    with Client(server.url, transport=network) as client:
        yield client


@pytest.fixture
def name(direct):
    """A new, default Count-Min sketch."""
    return direct.create(uuid.uuid4().hex, kind="count_min").name

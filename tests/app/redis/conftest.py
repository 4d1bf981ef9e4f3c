import itertools
from contextlib import ExitStack

import pytest

from tests.support.resp import Wire, served


@pytest.fixture
def serve(tmp_path):
    """Starts a server with a Redis port in this process. Call it with settings."""
    numbers = itertools.count()
    with ExitStack() as stack:

        def start(**settings):
            settings.setdefault("data_dir", tmp_path / f"server-{next(numbers)}")
            return stack.enter_context(served(**settings))

        yield start


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """One server for a whole file, since stopping one takes a fifth of a second."""
    with served(data_dir=tmp_path_factory.mktemp("server")) as running:
        yield running


@pytest.fixture
def ask(server):
    """A connection to that server, emptied."""
    for listed in server.http.get("/v1/sketches", params={"limit": 1000}).json()["sketches"]:
        server.http.delete(f"/v1/sketches/{listed['name']}")
    with Wire(server.port) as wire:
        yield wire

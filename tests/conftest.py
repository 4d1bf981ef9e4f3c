import importlib
import itertools
import os
import sys
from contextlib import ExitStack

import pytest
from fastapi.testclient import TestClient

import app.kernels
import sketchcore
from app.cli.process import ServerProcess
from app.http.application import Application
from app.settings import Settings
from benchmarks.postgres_server import PostgresServer, programs

if sketchcore.kernel_name() == "numpy":
    # Chosen outright, so that commands under test do not each warn of the missing kernel.
    os.environ["SKETCHCORE_KERNEL"] = "numpy"

_QUICK_RECOVERY = {"recovery_init_sync_method": "syncfs"} if sys.platform == "linux" else {}


def _extension(kernels):
    try:
        return importlib.import_module(f"{kernels.__name__}._native")
    except ModuleNotFoundError:
        pytest.skip("the C kernel is not built")


@pytest.fixture
def kernel_package():
    """Whose kernel `native`, `compiled` and `kernel` give. The server's tests override it."""
    return sketchcore.kernels


@pytest.fixture
def native(kernel_package):
    return _extension(kernel_package)


@pytest.fixture(params=["baseline", "avx2", "avx512"])
def compiled(request, native):
    """Runs the test once on each instruction set."""
    before = native.instructions()
    if not native.use_instructions(request.param):
        pytest.skip(f"this processor lacks {request.param}")
    assert native.instructions() == request.param
    yield native
    native.use_instructions(before)


@pytest.fixture(params=["native", "numpy"])
def kernel(request, monkeypatch, kernel_package):
    """Runs the test once on both C kernels, and once on both twins."""
    for kernels in (sketchcore.kernels, app.kernels):
        module = _extension(kernels) if request.param == "native" else kernels.twin
        monkeypatch.setattr(kernels, "active", module)
    return kernel_package.active


@pytest.fixture
def make_api(tmp_path):
    """Starts the application in this process, on real SQLite. Call it with settings."""
    numbers = itertools.count()
    with ExitStack() as stack:

        def make(**settings):
            settings.setdefault("data_dir", tmp_path / f"api-{next(numbers)}")
            client = TestClient(Application(Settings(**settings)), base_url="http://127.0.0.1")
            return stack.enter_context(client)

        yield make


@pytest.fixture
def api(make_api):
    """An application with the default Count-Min sketch `hits`."""
    client = make_api()
    client.put("/v1/sketches/hits", json={"kind": "count_min"}).raise_for_status()
    return client


@pytest.fixture
def spawn(tmp_path):
    """Starts real server processes, by name and options, and kills them afterwards."""
    with ExitStack() as stack:

        def start(name, *options, env=None, wait=True):
            server = ServerProcess(tmp_path / name, *options, env=env)
            stack.callback(server.kill)
            return server.start() if wait else server

        yield start


@pytest.fixture(scope="session")
def postgres_installed():
    if not programs():
        pytest.skip("PostgreSQL is not installed")


@pytest.fixture(scope="session")
def postgres(postgres_installed):
    # Tests crash it. Syncing the files of all their databases one by one can take over a minute.
    with PostgresServer(**_QUICK_RECOVERY) as server:
        yield server


@pytest.fixture
def database_url(postgres):
    return postgres.new_database()

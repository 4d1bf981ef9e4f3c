"""A buffer that is made at import, under servers that fork their workers."""

import importlib.util
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import pytest

import sketchcore
from app.cli.process import ServerProcess
from sketchcore.client import Client
from tests.support.checks import eventually

pytestmark = pytest.mark.long

APPLICATION = """
import os, threading
from sketchcore.client import Client, sender

sender._ATTEMPT_SECONDS = 30  # for a loaded machine
name = os.environ["NAME"]
client = Client(os.environ["URL"])
hits = client.buffered(name, interval=float(os.environ["INTERVAL"]))
hits.insert("import")
{at_import}
with open("imports", "a") as file:
    print(threading.active_count(), file=file)

def application(environ, start_response):
    if environ["PATH_INFO"] == "/count":
        hits.insert("request")
        assert client.describe(name).name == name  # and not another worker's reply
        assert client.health().status == "ok"
    start_response("200 OK", [("Content-Length", "0")])
    return []
"""
NEVER = 10**6
UWSGI = [
    "--master --enable-threads",
    "--master",
    "--master --threads 4",
    "--master --lazy-apps",
    "--master --enable-threads --py-call-uwsgi-fork-hooks",
    "--master --enable-threads --py-call-osafterfork",
    "--master --max-requests 10 --min-worker-lifetime 0",
    "--master --enable-threads --max-requests 10 --min-worker-lifetime 0",
    "--enable-threads",
    "",
]
GUNICORN = ["", "--preload", "--preload --threads 4", "--preload --max-requests 10"]


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forking") / "host"
    with ServerProcess(folder) as server, Client(server.url) as client:
        yield client


def command_of(program, listening):
    if program == "gunicorn":
        if not importlib.util.find_spec("gunicorn"):
            pytest.skip("gunicorn is not installed")
        bind = f"fd://{listening.fileno()}"
        return [sys.executable, "-m", "gunicorn", "-w", "3", "-b", bind, "service"]
    found = shutil.which("uwsgi_python{}{}".format(*sys.version_info))
    if not found:
        pytest.skip("uWSGI is not installed for this version of Python")
    options = f"--http-socket fd://{listening.fileno()} --processes 3 --module service"
    return [found, *options.split(), "--need-app", "--exit-on-reload", "--stats", "./stats"]


class Service:
    def __init__(self, host, folder):
        self.host, self.folder = host, folder
        self.name = host.create(uuid.uuid4().hex, kind="count_min").name

    @contextmanager
    def running(self, program, options, interval, at_import=""):
        (self.folder / "service.py").write_text(APPLICATION.format(at_import=at_import))
        settings = {"URL": self.host.url, "NAME": self.name, "INTERVAL": str(interval)}
        # Not uWSGI's --virtualenv, which would mix its Python with our standard library.
        paths = [str(Path(sketchcore.__file__).parents[1]), sysconfig.get_path("platlib")]
        settings |= {"PYTHONPATH": os.pathsep.join(paths)}
        with socket.create_server(("127.0.0.1", 0)) as listening:
            self.url = f"http://127.0.0.1:{listening.getsockname()[1]}"
            process = subprocess.Popen(
                command_of(program, listening) + options.split(),
                cwd=self.folder,
                env=os.environ | settings | {"HOME": str(self.folder)},
                stdin=subprocess.DEVNULL,
                pass_fds=[listening.fileno()],
                start_new_session=True,
            )
        try:
            self.request("/", 1)
            yield
            if "--master" in options and "--threads" in options:
                eventually(self.is_idle)
        finally:
            if program == "gunicorn":
                process.terminate()
            elif "--master" in options:
                process.send_signal(signal.SIGHUP)  # the only stop that lets requests finish
            else:
                os.killpg(process.pid, signal.SIGINT)
            try:
                process.wait(15)
            except subprocess.TimeoutExpired:
                # uWSGI does not stop a worker that it was just then spawning.
                os.killpg(process.pid, signal.SIGINT)
                process.wait(90)
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)

    def is_idle(self):
        """A request goes on for a moment after its reply, and uWSGI runs no exit hook in a worker
        with threads that is stopped during one."""
        folder = os.open(self.folder, os.O_RDONLY)
        try:
            with socket.socket(socket.AF_UNIX) as stats:
                stats.connect(f"/proc/self/fd/{folder}/stats")  # the whole path may be too long
                workers = json.load(stats.makefile())["workers"]
        finally:
            os.close(folder)
        return not any(core["in_request"] for each in workers for core in each["cores"])

    def request(self, path, count):
        closing = {"Connection": "close"}  # uWSGI does so without saying it
        with (
            httpx.Client(timeout=60, headers=closing, trust_env=False) as http,
            ThreadPoolExecutor(4) as pool,
        ):
            replies = pool.map(http.get, [self.url + path] * count)
            assert [reply.status_code for reply in replies] == [200] * count

    def threads_at_each_import(self):
        return list(map(int, (self.folder / "imports").read_text().split()))

    def counts(self):
        return self.host.query(self.name, ["import", "request"]).estimate.tolist()

    def comes_to(self, counts):
        try:
            eventually(lambda: self.counts() == counts)
        finally:
            assert self.counts() == counts


@pytest.fixture
def service(host, tmp_path):
    return Service(host, tmp_path)


@pytest.mark.parametrize(
    ("program", "options"), [("uwsgi", o) for o in UWSGI] + [("gunicorn", o) for o in GUNICORN]
)
def test_every_key_arrives_once_while_the_server_runs(service, program, options):
    is_preloaded = "--preload" in options if program == "gunicorn" else "--lazy" not in options
    expected = [1 if is_preloaded else 3, 100]
    with service.running(program, options, interval=0.05):
        service.request("/count", 100)
        service.comes_to(expected)
    assert service.counts() == expected


@pytest.mark.parametrize(
    ("program", "options"),
    [
        ("uwsgi", "--master --enable-threads"),
        ("uwsgi", "--master --enable-threads --skip-atexit-teardown"),
        ("uwsgi", "--master --threads 4 --max-requests 10 --min-worker-lifetime 0"),
        ("gunicorn", "--preload --max-requests 10"),
    ],
)
def test_workers_deliver_as_they_exit(service, program, options):
    with service.running(program, options, interval=NEVER):
        service.request("/count", 60)
    assert service.counts() == [1, 60]


@pytest.mark.parametrize("options", ["--master", "--master --enable-threads"])
def test_uwsgi_forks_with_no_thread_running_even_after_a_flush(service, options):
    at_import = "hits.flush()\nfor _ in range(5000): hits.insert('import')"
    with service.running("uwsgi", options, 0.05, at_import):
        service.comes_to([5001, 0])
    assert service.counts() == [5001, 0]
    assert service.threads_at_each_import() == [1]


@pytest.mark.parametrize("requests", [0, 20])
def test_an_application_may_replace_the_hook_after_uwsgis_fork(service, requests):
    at_import = "import uwsgi; uwsgi.post_fork_hook = uwsgi.after_req_hook = lambda: None"
    with service.running("uwsgi", "--master --enable-threads", 0.05, at_import):
        service.request("/count", requests)
    assert service.counts() == [1, requests]

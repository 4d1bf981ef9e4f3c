"""A signal that ends a process loses no count, and does to the process what it always did."""

import os
import signal
import socket
import subprocess
import sys
import textwrap
from contextlib import contextmanager

import pytest

from tests.support.paths import ROOT

pytestmark = pytest.mark.long

START = """
import asyncio, faulthandler, logging, multiprocessing, os, signal, sys, threading, time
import httpx
from sketchcore.client import AsyncClient, Client

URL, NAME = sys.argv[1:]
client = Client(URL)

def count(**options):
    hits = client.buffered(NAME, spec={"kind": "count_min"}, interval=1000, **options)
    for _ in range(10):
        hits.insert("a")
    return hits

def wait():
    print("ready", flush=True)
    for _ in range(6000):
        time.sleep(0.01)

def signal_self():
    os.kill(os.getpid(), signal.SIGTERM)

async def count_awaiting(then, **options):
    async with AsyncClient(URL, **options) as own, own.buffered(NAME, interval=1000) as hits:
        hits.insert(["a"] * 10)
        print("ready", flush=True)
        await then
"""
KILLED = -signal.SIGTERM


@contextmanager
def program(source, url, name):
    with subprocess.Popen(
        [sys.executable, "-c", START + textwrap.dedent(source), url, name],
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def signalled(source, url, name, number=signal.SIGTERM):
    """The status, and what the program printed and logged after it was ready."""
    with program(source, url, name) as process:
        assert process.stdout.readline() == "ready\n", process.stderr.read()
        process.send_signal(number)
        output, errors = process.communicate(timeout=50)
    return process.returncode, output, errors


# A program, its status after SIGTERM, and what it prints by then.
PROGRAMS = {
    "plain": ("hits = count(); wait()", KILLED, ""),
    "with block": ("with count(): wait()", KILLED, ""),
    "made in a thread": (
        "other = threading.Thread(target=lambda: (count(), wait())); other.start(); other.join()",
        KILLED,
        "",
    ),
    "async": ("asyncio.run(count_awaiting(asyncio.sleep(60)))", KILLED, ""),
    "async with its own transport": (
        "asyncio.run(count_awaiting(asyncio.sleep(60), transport=httpx.AsyncHTTPTransport()))",
        KILLED,
        "",
    ),
    "asyncio's handler": (
        """
        async def main():
            stop = asyncio.Event()
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stop.set)
            await count_awaiting(stop.wait())
            print("stopped")
        asyncio.run(main())
        """,
        0,
        "stopped\n",
    ),
    "a handler from before, which raises it again": (
        """
        def handle(number, _):
            print("mine", flush=True)
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        signal.signal(signal.SIGTERM, handle)
        count(); wait()
        """,
        KILLED,
        "mine\n",
    ),
    "a handler from after, which calls any earlier one": (
        """
        def handle(*facts):
            for each in earlier:
                callable(each) and each(*facts)
            sys.exit(3)
        count()
        earlier = signal.getsignal(signal.SIGTERM), signal.signal(signal.SIGTERM, handle)
        wait()
        """,
        3,
        "",
    ),
}


@pytest.mark.parametrize("case", PROGRAMS)
def test_sigterm_delivers_and_ends_the_process_in_its_own_way(server, direct, name, case):
    source, status, output = PROGRAMS[case]
    assert signalled(source, server.url, name) == (status, output, "")
    assert direct.total(name).estimate == 10


def test_sighup_delivers_too(server, direct, name):
    source = "signal.signal(signal.SIGHUP, signal.SIG_DFL); count(); wait()"
    assert signalled(source, server.url, name, signal.SIGHUP)[0] == -signal.SIGHUP
    assert direct.total(name).estimate == 10


def test_what_cannot_be_delivered_is_logged_in_time():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        status, _, errors = signalled("count(timeout=0.3); wait()", url, "hits")
    assert status == KILLED
    assert "10 keys were not delivered to 'hits'" in errors


# Programs that signal themselves at an awkward moment, and their status.
MOMENTS = {
    "holding the buffer's lock": ("with count()._lock: signal_self()\nwait()", KILLED),
    "logging": (
        """
        class Signalling(logging.Handler):
            def emit(self, record):
                record.name == "root" and signal_self()
        logging.basicConfig(level=logging.INFO, handlers=[Signalling()])
        count(); logging.info("now"); wait()
        """,
        KILLED,
    ),
    "forking": (
        "os.register_at_fork(before=signal_self); count(); os.fork() or os._exit(0); wait()",
        KILLED,
    ),
    "ignoring it": ("signal.signal(signal.SIGTERM, signal.SIG_IGN); count(); signal_self()", 0),
    "handling it in C": ("faulthandler.register(signal.SIGTERM); count(); signal_self()", 0),
    "leaving a pool": (
        """
        def task(_):
            count()
            counted.release()
            time.sleep(60)
        counted = multiprocessing.Semaphore(0)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            pool.map_async(task, [0])
            counted.acquire()
        """,
        0,
    ),
    "stopping a child that has just been forked": (
        """
        count()
        for _ in range(20):
            child = multiprocessing.get_context("fork").Process(target=time.sleep, args=[60])
            child.start(); child.terminate(); child.join()
            assert child.exitcode == -signal.SIGTERM
        """,
        0,
    ),
}


@pytest.mark.parametrize("case", MOMENTS)
def test_a_signal_may_come_at_any_moment(server, direct, name, case):
    source, status = MOMENTS[case]
    with program(source, server.url, name) as process:
        output, errors = process.communicate(timeout=50)
    assert (process.returncode, output) == (status, ""), errors
    assert direct.total(name).estimate == 10


def test_every_call_that_returned_in_any_thread_is_delivered(server, direct, name, tmp_path):
    source = f"""
        hits, returned = count(), os.open({str(tmp_path / "returned")!r}, os.O_CREAT | os.O_WRONLY)
        def work(keys):
            while True:
                hits.insert(keys)
                os.write(returned, b".")
        for keys in ("a", ["a"]):
            threading.Thread(target=work, args=[keys]).start()
        print("ready", flush=True)
        work(["a"])
    """
    assert signalled(source, server.url, name) == (KILLED, "", "")
    returned = os.path.getsize(tmp_path / "returned")
    assert 0 <= direct.total(name).estimate - 10 - returned <= 3

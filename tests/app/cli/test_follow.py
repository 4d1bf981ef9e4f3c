import gzip
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from app.cli.ingest import follower
from app.cli.process import ServerProcess
from app.cli.remote import CommandClient
from sketchcore.client import Client

LOG = Path("app.log")


def append(text, path=LOG):
    with open(path, "a") as file:
        file.write(text)


@pytest.fixture
def follow(sketchd, monkeypatch, tmp_path):
    """Follows in this process until it has caught up, and is then interrupted."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.setattr(follower, "_LAST_SECONDS", 60)
    run = follower._Follower.run

    def interrupted(self):
        self._stop.handle()
        run(self)

    monkeypatch.setattr(follower._Follower, "run", interrupted)
    return lambda options, code=0: sketchd(f"ingest {options} {LOG} --follow", code)


def total(sketchd, name):
    return sketchd(f"total {name} --json")["estimate"]


def die_in_a_request(follow, monkeypatch, options, *, is_applied):
    batch = CommandClient.batch

    def dying(*arguments, **more):
        if is_applied:
            batch(*arguments, **more)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(CommandClient, "batch", dying)
        assert "not confirmed" in follow(options).err


@pytest.mark.parametrize("is_applied", [False, True])
def test_lines_in_doubt_count_once_though_the_log_is_gone(sketchd, follow, monkeypatch, is_applied):
    name = f"doubt-{is_applied}"
    sketchd(f"create {name}")
    append("A\nB\n")
    die_in_a_request(follow, monkeypatch, name, is_applied=is_applied)
    LOG.write_text("C\n")
    follow(f"{name} --lower")  # which makes another request of the same lines
    assert total(sketchd, name) == 3


def test_lines_in_doubt_for_a_day_are_set_aside(sketchd, follow, monkeypatch):
    sketchd("create aged")
    append("a\nb\n")
    die_in_a_request(follow, monkeypatch, "aged --state s", is_applied=False)
    saved = json.loads(Path("s").read_text())
    saved["pending"][0]["sent_at"] -= 24 * 3600
    Path("s").write_text(json.dumps(saved))
    append("c\n")
    assert "lines 1 to 2" in follow("aged --state s").err
    assert total(sketchd, "aged") == 1
    assert [each.read_text() for each in Path().glob("*.unconfirmed")] == ["a\nb\n"]
    assert "of its own" in follow("other --state s", 2).err


def test_a_bad_row_stops_it_until_it_is_skipped(sketchd, follow):
    sketchd("create followed ddsketch --window 24x1h --labels land")
    now, options = int(time.time()), "followed -c ms --time-column t"
    append(f"t,land,ms\n{now},no,1\n{now - 7200},se,2\n")
    follow(options)
    append(f"{now},no,x\n{now - 10**6},no,3\n{now},no,4\n")
    assert "line 4" in follow(options, 2).err
    assert follow(f"{options} --skip-bad-rows --json") == {"applied": 1, "skipped": 2}
    assert total(sketchd, "followed --where land=no --last 1h") == 2
    assert total(sketchd, "followed") == 3


def test_a_key_that_the_server_refuses_is_a_bad_row(sketchd, follow):
    sketchd("create long-keys")
    append("a\nb\n" + "x" * 9000 + "\nc\n")
    assert "line 3" in follow("long-keys", 2).err
    assert follow("long-keys --skip-bad-rows --json") == {"applied": 1, "skipped": 1}
    assert total(sketchd, "long-keys") == 3


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.long
def test_kills_rotations_and_restarts_leave_exact_totals(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, written, done, turn = random.Random(16), [0], threading.Event(), threading.Lock()
    LOG.write_text("n,k\n")

    def write():
        while not done.wait(0.01):
            with turn:
                append("".join(f"{written[0] + n},k{n}\n" for n in range(20)))
                written[0] += 20

    def rotate(number):
        old = Path(f"app.log-{number}")
        with turn:
            shutil.copy(LOG, old) if number % 2 else LOG.rename(old)
            LOG.write_text("n,k\n")
        if number % 3 == 0:
            Path(f"{old}.gz").write_bytes(gzip.compress(old.read_bytes()))
            old.unlink()

    with ServerProcess(tmp_path / "data") as server, Client(server.url) as client:
        client.create("hits", kind="count_min")
        command = [sys.executable, "-m", "sketchd", "ingest", "hits", str(LOG), "-c", "k"]
        command += ["--follow", "--state", "state", "--url", server.url]
        writer, process = threading.Thread(target=write), subprocess.Popen(command)
        writer.start()
        try:
            for number in range(0, 8, 2):
                before = written[0]
                wait_for(lambda before=before: client.total("hits").estimate > before)
                if number == 2:
                    server.kill()
                rotate(number + number // 4)
                time.sleep(rng.uniform(0, 0.5))
                if number == 2:
                    server.start()
                process.kill()
                process.wait()
                rotate(100 + number + (number < 4))
                process = subprocess.Popen(command)
            done.set()
            writer.join()
            wait_for(lambda: client.total("hits").estimate >= written[0])
            os.kill(process.pid, signal.SIGTERM)
            assert process.wait(60) == 0
        finally:
            done.set()
            process.kill()
            process.wait()
        assert client.total("hits").estimate == written[0]
        assert client.query("hits", "k7").estimate == written[0] // 20

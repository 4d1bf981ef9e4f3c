"""After an erasing commit, no file of the data directory holds what was deleted."""

import random
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import closing
from types import SimpleNamespace

import pytest

from app.errors import StorageError
from app.storage.records import Change, Listing, Receipt, Share, Snapshot
from app.storage.sqlite import rewrite, scrub
from app.storage.sqlite.storage import SQLiteStorage

SECRET = b"<secret>"
ERASURE = Change(
    snapshots=[("a", Snapshot(900, 0, b"clean"))],
    trimmed=["a"],
    shares=[("a", Share("site", "epoch", 99, 0, 0, data=b"clean"))],
    erases=True,
)


def files_with_secret(directory):
    return sorted(each.name for each in directory.iterdir() if SECRET in each.read_bytes())


@pytest.fixture
def storage(tmp_path):
    """It has the secret in logs that were trimmed, in replaced shares, and in the journal."""
    chance = random.Random(1)
    with closing(SQLiteStorage(tmp_path / "live")) as opened:
        for name in "ab":
            first = [(name, Snapshot(1, 0, b"first"))]
            opened.commit([Change(created=[Listing(name, name, {}, 0, {}, 0)], snapshots=first)])
        for version in range(2, 42):
            text = SECRET * chance.choice([1, 100, 3000])
            opened.commit([Change(entries=[("a", version, text), ("b", version, b"kept")])])
            if version % 4 == 0:
                share = Share("site", "epoch", version, 0, 0, data=text)
                opened.commit([Change(shares=[("a", share)], trimmed=["a"] * (version % 8 == 0))])
        opened.commit([Change(receipts=[Receipt("b", "key", b"", b"{}", 2e10)])])
        opened.commit([Change(entries=[("a", 42, SECRET)])])
        assert len(files_with_secret(tmp_path / "live")) >= 2
        yield opened


def assert_only_the_rest_is_kept(storage, directory):
    assert files_with_secret(directory) == []
    assert storage.load("a").snapshot.data == b"clean"
    assert [entry for _, entry in storage.load("b").entries][:40] == [b"kept"] * 40
    assert storage.receipts([("b", "key")])
    assert storage.setting("scrub") is None


def test_an_erasure_leaves_no_trace_and_writes_go_on(storage, tmp_path):
    storage.commit([ERASURE])
    storage.scrubbed().result(60)
    assert_only_the_rest_is_kept(storage, tmp_path / "live")
    storage.commit([Change(entries=[("b", 42, b"later")])])
    with closing(SQLiteStorage(shutil.copytree(tmp_path / "live", tmp_path / "killed"))) as again:
        assert again.load("b").entries[-1] == (42, b"later")


@pytest.fixture
def paused(monkeypatch):
    """Scrubs stop after their first pass over the rows, until `go` is set."""
    state = SimpleNamespace(reached=threading.Event(), go=threading.Event(), scrubs=0)
    fill = rewrite._Copy.fill

    def pausing(copy):
        fill(copy)
        state.scrubs += 1
        state.reached.set()
        assert state.go.wait(30)

    monkeypatch.setattr(rewrite._Copy, "fill", pausing)
    return state


def test_commits_during_a_scrub_are_kept_and_later_erasures_share_one(storage, tmp_path, paused):
    other = Listing("c", "c", {}, 0, {}, 0)
    storage.commit([Change(created=[other], snapshots=[("c", Snapshot(1, 0, SECRET * 999))])])
    storage.commit([ERASURE])
    assert paused.reached.wait(30)
    for version in (2, 3, 4):
        storage.commit([Change(snapshots=[("c", Snapshot(version, 0, b"new"))], erases=True)])
    storage.commit([Change(entries=[("b", 42, b"x" * 2**18)], removed_settings=["marker"])])
    storage.commit([Change(entries=[("b", 43, b"small")])])
    waits = [storage.scrubbed() for _ in range(50)]
    assert not any(each.done() or each.cancel() for each in waits)
    paused.go.set()
    assert [each.result(30) for each in waits] == [None] * 50
    assert paused.scrubs == 2
    assert_only_the_rest_is_kept(storage, tmp_path / "live")
    assert storage.load("b").entries[40:] == [(42, b"x" * 2**18), (43, b"small")]
    assert storage.load("c").snapshot == (4, 0, b"new")
    assert storage.setting("marker") is None


def test_rows_that_change_at_any_step_of_a_rewrite_end_up_in_the_copy(tmp_path, monkeypatch):
    """Names are deleted and stored again, so they move between rowids, and rowids are reused."""
    chance, expected, take = random.Random(2), {}, rewrite._Copy._take

    def change_some():
        names = [f"key {number}" for number in chance.sample(range(30), 12)]
        put = {name: str(chance.random()) for name in names[:6]}
        storage.commit([Change(settings=list(put.items()), removed_settings=names[6:])])
        expected.update(put)
        for name in names[6:]:
            expected.pop(name, None)

    def taking(copy, table, *which):
        if table == "settings" and not storage._commits._transactions.lock.locked():
            change_some()
        return take(copy, table, *which)

    monkeypatch.setattr(rewrite, "_ROWS_A_STEP", 4)
    monkeypatch.setattr(rewrite._Copy, "_take", taking)
    with closing(SQLiteStorage(tmp_path)) as storage:
        for _ in range(4):
            change_some()
            storage.commit([Change(contacts=[("site", 1.0)], erases=True)])
            storage.scrubbed().result(60)
            assert dict(storage.settings("key", "", 99)) == expected


KILLED = """
import os, signal, sys, threading
from pathlib import Path
from app.storage.records import Change, Snapshot
from app.storage.sqlite import rewrite
from app.storage.sqlite.database import Database
from app.storage.sqlite.storage import SQLiteStorage

storage, owner, name = SQLiteStorage(Path(sys.argv[1])), eval(sys.argv[2]), sys.argv[3]
real, has_written = getattr(owner, name), threading.Event()
setattr(owner, name, lambda *given: (real(*given), os.kill(os.getpid(), signal.SIGKILL)))
fill = rewrite._Copy.fill
rewrite._Copy.fill = lambda copy: (has_written.clear(), has_written.wait(), fill(copy))
storage.commit([Change(snapshots=[("a", Snapshot(900, 0, b"clean"))], trimmed=["a"]),
                Change(shares=[("a", storage.shares("a")[0]._replace(data=b"ok"))], erases=True)])
for version in range(42, 20000):
    storage.commit([Change(entries=[("b", version, b"x" * (2**17 if version % 9 == 0 else 9))])])
    assert storage.listing("b").version == version
    print(version, flush=True)
    has_written.set()
"""


@pytest.mark.long
@pytest.mark.parametrize(
    "after",
    [
        "rewrite._Copy fill",
        "rewrite._Copy finish",
        "Database _close_writer",
        "Path replace",
        "Database replace_with",
    ],
)
def test_a_killed_scrub_loses_no_write_and_is_made_at_the_next_start(storage, tmp_path, after):
    killed = shutil.copytree(tmp_path / "live", tmp_path / "killed")
    command = [sys.executable, "-c", KILLED, killed, *after.split()]
    child = subprocess.run(command, capture_output=True, timeout=60, check=False)
    assert child.returncode == -signal.SIGKILL, child.stderr
    last = int(child.stdout.split()[-1])
    with closing(SQLiteStorage(killed)) as again:
        again.scrubbed().result(60)
        assert_only_the_rest_is_kept(again, killed)
        assert {version for version, _ in again.load("b").entries} >= set(range(2, last + 1))
        assert again._rows("PRAGMA integrity_check") == [("ok",)]
    assert not (killed / "sketchd.db-scrub").exists()


def test_without_room_the_caller_is_told_and_the_server_tries_again(storage, tmp_path, monkeypatch):
    monkeypatch.setattr(scrub, "_RETRY_SECONDS", 0.05)
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10))
        storage.commit([ERASURE])
        with pytest.raises(StorageError, match=r"are erased, but .* bytes of free disk"):
            storage.scrubbed().result(60)
        storage.commit([Change(entries=[("b", 42, b"later")])])
        assert files_with_secret(tmp_path / "live")
    deadline = time.monotonic() + 30
    while storage.setting("scrub") and time.monotonic() < deadline:
        time.sleep(0.01)
    assert_only_the_rest_is_kept(storage, tmp_path / "live")


def test_a_long_read_delays_the_scrub_until_a_repeat(storage, tmp_path):
    with closing(sqlite3.connect(f"file:{tmp_path}/live/sketchd.db?mode=ro", uri=True)) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT * FROM log").fetchone()
        storage.commit([ERASURE])
        with pytest.raises(StorageError, match="such as a backup"):
            storage.scrubbed().result(60)
    storage.scrubbed().result(60)
    assert_only_the_rest_is_kept(storage, tmp_path / "live")

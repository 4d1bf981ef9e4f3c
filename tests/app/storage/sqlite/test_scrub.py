"""After an erasing commit, no file of the data directory holds what was deleted."""

import random
import shutil
import sqlite3
from contextlib import closing
from types import SimpleNamespace

import pytest

from app.errors import StorageError
from app.storage.records import Change, Listing, Receipt, Share, Snapshot
from app.storage.sqlite import scrub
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
    assert_only_the_rest_is_kept(storage, tmp_path / "live")
    storage.commit([Change(entries=[("b", 42, b"later")])])
    with closing(SQLiteStorage(shutil.copytree(tmp_path / "live", tmp_path / "killed"))) as again:
        assert again.load("b").entries[-1] == (42, b"later")


@pytest.mark.parametrize("moment", ["before", "after"])
def test_a_scrub_that_was_killed_is_made_at_the_next_start(storage, tmp_path, monkeypatch, moment):
    rewrite, killed = scrub.Scrub._rewrite, tmp_path / "killed"

    def copying(self):
        if moment == "after":
            rewrite(self)
        shutil.copytree(tmp_path / "live", killed)
        (killed / "sketchd.db-scrub").write_bytes(b"half a copy")

    with monkeypatch.context() as patch:
        patch.setattr(scrub.Scrub, "_rewrite", copying)
        storage.commit([ERASURE])
    assert files_with_secret(killed)
    with closing(SQLiteStorage(killed)) as again:
        assert_only_the_rest_is_kept(again, killed)
    assert not (killed / "sketchd.db-scrub").exists()


def test_without_room_the_caller_is_told_and_a_sweep_ends_it(storage, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10))
        for change in (ERASURE, Change(erases=True)):
            with pytest.raises(StorageError, match=r"are erased, but .* bytes of free disk"):
                storage.commit([change])
        storage.commit([Change(entries=[("b", 42, b"later")])])
        storage.commit([Change(expire_before=1.0)])
    assert files_with_secret(tmp_path / "live")
    storage.commit([Change(expire_before=1.0)])
    assert_only_the_rest_is_kept(storage, tmp_path / "live")


def test_a_long_read_delays_the_scrub_until_a_repeat(storage, tmp_path):
    storage._writer.execute("PRAGMA busy_timeout = 10")
    with closing(sqlite3.connect(f"file:{tmp_path}/live/sketchd.db?mode=ro", uri=True)) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT * FROM log").fetchone()
        with pytest.raises(StorageError, match="such as a backup"):
            storage.commit([ERASURE])
    storage.commit([Change(erases=True)])
    assert_only_the_rest_is_kept(storage, tmp_path / "live")

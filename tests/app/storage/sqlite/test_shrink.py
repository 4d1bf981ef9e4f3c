"""A data directory gives back the space of what was deleted."""

import sqlite3
import time
from contextlib import closing

import pytest

from app.storage.records import Change, Listing, Snapshot
from app.storage.sqlite import upkeep
from app.storage.sqlite.storage import SQLiteStorage

KEPT = bytes(range(256)) * 2**11


def size_of(directory):
    return sum(each.stat().st_size for each in directory.glob("sketchd.db*"))


def fill_and_drop(storage):
    """The kept sketch comes last, so its pages must move."""
    for name, data in (("dropped", bytes(10 * 2**20)), ("kept", KEPT)):
        snapshots = [(name, Snapshot(1, 0, data))]
        storage.commit([Change(created=[Listing(name, name, {}, 0, {}, 0)], snapshots=snapshots)])
    storage.commit([Change(dropped=["dropped"])])


@pytest.mark.parametrize("auto_vacuum", ["INCREMENTAL", "NONE"])
def test_a_quiet_database_shrinks(tmp_path, monkeypatch, auto_vacuum):
    monkeypatch.setattr(upkeep, "_QUIET_SECONDS", 0.05)
    SQLiteStorage(tmp_path).close()
    with closing(sqlite3.connect(tmp_path / "sketchd.db")) as db:
        db.executescript(f"PRAGMA auto_vacuum = {auto_vacuum}; VACUUM")
    with closing(SQLiteStorage(tmp_path)) as storage:
        fill_and_drop(storage)
        deadline = time.monotonic() + 30
        while (tmp_path / "sketchd.db").stat().st_size > 2**20:
            assert time.monotonic() < deadline
            time.sleep(0.01)
        while size_of(tmp_path) > 2**20:
            assert time.monotonic() < deadline
            time.sleep(0.01)
        assert storage.load("kept").snapshot.data == KEPT
        assert storage._rows("PRAGMA integrity_check") == [("ok",)]


def test_a_clean_stop_shrinks_it(tmp_path):
    with closing(SQLiteStorage(tmp_path)) as storage:
        fill_and_drop(storage)
        assert size_of(tmp_path) > 10 * 2**20
    assert size_of(tmp_path) < 2**20
    with closing(SQLiteStorage(tmp_path)) as storage:
        assert storage.load("kept").snapshot.data == KEPT

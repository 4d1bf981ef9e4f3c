"""Receipts in blocks, and the index in memory that spares a fresh key the disk."""

import random
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from app.errors import DiskFullError, StorageError
from app.storage import open_postgres
from app.storage.backup import restore_database, restore_directory
from app.storage.records import Change, Receipt
from app.storage.sqlite import receipts
from app.storage.sqlite.storage import SQLiteStorage
from tests.app.storage.sqlite.test_journal import creating

FRESH = [("a", f"fresh {number}") for number in range(300)]


def made(numbers, expires_at=100.0, reply=b"{}"):
    return [Receipt("a", f"key ü{n}", b"\n%d" % n, reply, expires_at) for n in numbers]


def sweep(storage, now=0):
    storage.commit([Change(expire_before=now)])


def assert_holds(storage, expected):
    keys = [(each.name, each.key) for each in expected]
    assert storage.possible_receipts(keys) == keys
    assert sorted(storage.receipts(keys + FRESH)) == sorted(expected)


def knows_to_be_fresh(storage, keys=FRESH):
    return storage.possible_receipts([key[:2] for key in keys]) == []


@pytest.fixture
def storage(tmp_path):
    with closing(SQLiteStorage(tmp_path / "live")) as opened:
        yield opened


@pytest.fixture
def filled(storage):
    """Some receipts are in blocks, one is large, and the newest are only in the journal."""
    old, new = made(range(250)) + made([250], reply=bytes(9000)), made(range(300, 305))
    storage.commit([creating("a"), Change(receipts=old)])
    storage.commit([Change(entries=[("a", 2, b"entry")], receipts=new)])
    return old + new


def test_a_fresh_key_reads_no_disk(storage, filled):
    assert_holds(storage, filled)
    storage._database.readers.close()
    assert knows_to_be_fresh(storage)
    assert storage.receipts(FRESH) == []
    assert knows_to_be_fresh(storage, [("another name", filled[0].key)])


@pytest.mark.parametrize("how", ["stop", "kill", "restore"])
def test_receipts_outlast(storage, filled, tmp_path, how):
    if how == "restore":
        storage.back_up(tmp_path / "backup")
        restore_directory(tmp_path / "backup", tmp_path / "next")
    elif how == "kill":
        shutil.copytree(tmp_path / "live", tmp_path / "next")
    else:
        storage.close()
    with closing(SQLiteStorage(tmp_path / ("live" if how == "stop" else "next"))) as again:
        if how == "stop":
            assert again.memory_bytes == 0  # starting has not built the index
        assert_holds(again, filled)
        again.commit([Change(receipts=made([999]))])
        sweep(again)
        assert_holds(again, filled + made([999]))
        assert knows_to_be_fresh(again)


def test_postgres_takes_each_keys_latest_receipt_from_a_backup(
    storage, filled, tmp_path, database_url
):
    storage.commit([Change(receipts=made([0], 300.0)), Change(receipts=made([0], 200.0))])
    storage.back_up(tmp_path / "backup")
    restore_database(tmp_path / "backup", database_url)
    with closing(open_postgres(database_url)) as restored:
        assert_holds(restored, made([0], 300.0) + filled[1:])


def test_expiry_frees_the_disk_and_the_index_in_whatever_order_receipts_came(storage, monkeypatch):
    monkeypatch.setattr(receipts, "_SLOTS", 4)
    monkeypatch.setattr(receipts, "_BLOCKS_AT_ONCE", 2)
    times = random.Random(1).sample(range(8), 8)
    by_time = {at: made(range(150 * at, 150 * at + 150), at) for at in times}
    for some in by_time.values():
        storage.commit([Change(receipts=some)])
    for now in range(1, 9):
        sweep(storage, now)
        assert knows_to_be_fresh(storage, by_time.pop(now - 1))
        assert_holds(storage, [each for some in by_time.values() for each in some])
    assert storage.memory_bytes == 0
    assert storage._rows("SELECT id FROM receipt_blocks") == []


def test_keys_with_one_fingerprint_are_told_apart(storage, monkeypatch):
    monkeypatch.setattr(receipts, "_fingerprints", lambda keys: [bytes(8) for _ in keys])
    storage.commit([Change(receipts=made(range(150), 1))])
    storage.commit([Change(receipts=made(range(150, 160), 3))])
    assert_holds(storage, made([7], 1) + made([155], 3))
    sweep(storage, 2)
    assert_holds(storage, made(range(150, 160), 3))


def test_receipts_beyond_the_indexs_memory_are_kept_in_rows_until_it_has_room(tmp_path):
    with closing(SQLiteStorage(tmp_path, index_bytes=6000)) as storage:
        early, late = made(range(100), 1), made(range(100, 220), 3)
        for some in (early, late[:60], late[60:]):
            storage.commit([Change(receipts=some)])
            assert storage.memory_bytes <= 6000
        assert_holds(storage, early + late)
        assert not knows_to_be_fresh(storage)
        for _ in range(2):
            sweep(storage, 2)
            assert_holds(storage, late)
        assert knows_to_be_fresh(storage, early)


def test_a_refused_commit_leaves_no_receipt_and_loses_none(storage, filled):
    storage._writer.execute("PRAGMA max_page_count = 1")
    refused = made(range(1000, 1500), reply=bytes(99))
    with pytest.raises(DiskFullError):
        storage.commit([Change(receipts=refused)])
    assert_holds(storage, filled)
    assert knows_to_be_fresh(storage, refused)
    storage._writer.execute("PRAGMA max_page_count = 1000000")
    storage.commit([Change(receipts=refused)])
    assert_holds(storage, filled + refused)


def test_a_commit_that_is_stored_but_reports_a_failure_keeps_its_receipts(storage, monkeypatch):
    def fail(*_):
        monkeypatch.undo()
        raise sqlite3.OperationalError("disk I/O error")

    monkeypatch.setattr(receipts._Index, "remove", fail)  # the first step after the commit
    with pytest.raises(StorageError):
        storage.commit([Change(receipts=made(range(5)))])
    assert_holds(storage, made(range(5)))


def test_no_receipt_is_missed_while_it_moves_from_the_journal_to_a_block(storage, filled):
    committed = [filled[-1]]

    def write():
        for version in range(3, 60):
            new = made([1000 + version])
            storage.commit([Change(entries=[("a", version, b"")], receipts=new)])
            committed.extend(new)
            sweep(storage)

    with ThreadPoolExecutor() as pool:
        writing = pool.submit(write)
        while not writing.done():
            latest = committed[-1]
            assert not knows_to_be_fresh(storage, [latest])
            assert latest in storage.receipts([(latest.name, latest.key)])
    writing.result()

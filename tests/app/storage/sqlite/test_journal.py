"""The journal in front of SQLite, through crashes, torn writes and failing disks."""

import errno
import itertools
import random
import shutil
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from app.errors import DiskFullError, StartupError, StorageError
from app.storage.backup import back_up_directory, restore_directory
from app.storage.records import BucketPart, Change, Listing, Receipt, Snapshot
from app.storage.sqlite import journal
from app.storage.sqlite.storage import SQLiteStorage, expected_journal
from tests.support.paths import ROOT

JOURNAL, MARK = "sketchd.db-recent", "sketchd.db-mark"
GOLDEN = ROOT / "tests" / "golden"


def creating(name, sketch_id=None):
    listing = Listing(sketch_id or name, name, {}, 0, {}, 0)
    return Change(created=[listing], snapshots=[(listing.id, Snapshot(1, 0, b"first"))])


def logging_(version, entry=b"entry", sketch_id="a"):
    return Change(entries=[(sketch_id, version, entry)])


def versions(storage):
    return [version for version, _ in storage.load("a").entries]


def rows_in_sqlite(directory):
    with closing(sqlite3.connect(f"file:{directory}/sketchd.db?mode=ro", uri=True)) as db:
        return db.execute("SELECT COUNT(*) FROM log").fetchone()[0]


@pytest.fixture
def live(tmp_path):
    return tmp_path / "live"


@pytest.fixture
def storage(live):
    with closing(SQLiteStorage(live)) as opened:
        opened.commit([creating("a")])
        yield opened


@pytest.fixture
def crash(live, tmp_path):
    """Opens what a crash at this moment would leave, optionally with other bytes in its files."""
    numbers = itertools.count()

    def reopen(records=None, mark=None):
        image = shutil.copytree(live, tmp_path / f"crash-{next(numbers)}")
        if records is not None:
            (image / JOURNAL).write_bytes(records)
        if mark is not None:
            (image / MARK).write_bytes(mark)
        return closing(SQLiteStorage(image))

    return reopen


class Model:
    """Makes random changes, and knows what storage must then hold."""

    def __init__(self, chance):
        self.chance = chance
        self.sketches = {"a": ("a", 1, b"first", [])}
        self.receipts = {}

    def change(self, name):
        chance = self.chance
        if name not in self.sketches:
            self.sketches[name] = (chance.randbytes(4).hex(), 1, b"first", [])
            return creating(name, self.sketches[name][0])
        sketch_id, start, _, entries = self.sketches[name]
        version, roll = start + len(entries) + 1, chance.random()
        data = chance.randbytes(chance.choice([0, 9, 4000, 4050, 9000, 30_000]))
        if roll < 0.02:
            del self.sketches[name]
            return Change(dropped=[sketch_id])
        if roll < 0.07:
            self.sketches[name] = (sketch_id, version, data, [])
            return Change(snapshots=[(sketch_id, Snapshot(version, 0, data))], trimmed=[sketch_id])
        entries.append((version, data))
        change = logging_(version, data, sketch_id)
        if roll < 0.4:
            receipt = Receipt(name, f'"ü{chance.randrange(5)}', data[:32], data[-9:], roll)
            self.receipts[receipt[:2]] = receipt
            change.receipts.append(receipt)
        return change

    def expected(self):
        sketches = {
            name: (sketch_id, start + len(entries), data, list(entries))
            for name, (sketch_id, start, data, entries) in self.sketches.items()
        }
        return sketches, dict(self.receipts)

    def found_in(self, storage):
        sketches = {}
        for each in storage.listings():
            listing, snapshot, entries, _ = storage.load(each.name)
            assert each == listing == storage.listing(each.name)
            sketches[each.name] = (each.id, each.version, snapshot.data, entries)
        return sketches, {found[:2]: found for found in storage.receipts(list(self.receipts))}


@pytest.mark.parametrize("seed", range(2))
def test_losing_power_keeps_each_commit_that_returned_and_no_part_of_another(
    storage, live, crash, monkeypatch, seed
):
    on_disk = [b""]  # the journal as of each sync; what was only written does not count
    monkeypatch.setattr(
        journal, "sync_data", lambda _: on_disk.append((live / JOURNAL).read_bytes())
    )
    monkeypatch.setattr(journal, "_FILE_BYTES", 2**17)
    chance = random.Random(seed)
    model, torn = Model(chance), 0
    for step in range(200):
        before, old, old_mark = model.expected(), on_disk[-1], (live / MARK).read_bytes()
        storage.commit([model.change(name) for name in chance.sample("abc", chance.randint(1, 2))])
        assert model.found_in(storage) == model.expected()
        if step % 8:
            continue
        with crash(on_disk[-1], [None, old_mark, b""][step % 3]) as reopened:
            assert model.found_in(reopened) == model.expected()
        if (new := on_disk[-1]) is not old:
            torn += 1
            either = (old.ljust(len(new), b"\0"), new, new)
            sectors = (chance.choice(either)[at : at + 512] for at in range(0, len(new), 512))
            with crash(b"".join(sectors), old_mark) as reopened:
                assert model.found_in(reopened) in (before, model.expected())
    assert torn > 10
    assert max(map(len, on_disk)) <= 2**17


def test_small_commits_reach_sqlite_together_and_a_clean_stop_leaves_one_file(storage, live):
    for version in range(2, 12):
        storage.commit([logging_(version)])
    assert rows_in_sqlite(live) == 0
    storage.commit([Change(expire_before=0)])
    storage.commit([logging_(12)])
    assert rows_in_sqlite(live) == 10
    storage.close()
    assert [path.name for path in live.glob("sketchd.db*")] == ["sketchd.db"]
    assert rows_in_sqlite(live) == 11


@pytest.mark.parametrize(("count", "size"), [(4097, 1), (1, journal.LARGE_ENTRY_BYTES)])
def test_a_large_commit_goes_straight_to_sqlite(storage, live, count, size):
    storage.commit([logging_(version, bytes(size)) for version in range(2, 2 + count)])
    assert rows_in_sqlite(live) == count


def fail_once(monkeypatch):
    def fail(_):
        monkeypatch.undo()
        raise OSError(errno.EIO, "the disk failed")

    monkeypatch.setattr(journal, "sync_data", fail)


def test_sqlite_takes_a_commit_that_the_journal_could_not(storage, crash, monkeypatch):
    storage.commit([logging_(2)])
    fail_once(monkeypatch)
    for version in (3, 4):
        storage.commit([logging_(version)])
    with crash() as reopened:
        assert versions(storage) == versions(reopened) == [2, 3, 4]


def test_a_refused_commit_does_not_turn_up_and_earlier_ones_outlast_a_full_disk(
    storage, live, crash, monkeypatch
):
    storage.commit([logging_(2, bytes(9000))])
    storage._writer.execute("PRAGMA max_page_count = 1")
    fail_once(monkeypatch)
    for _ in range(2):  # the journal works again, but is not used until SQLite does too
        with pytest.raises(DiskFullError):
            storage.commit([logging_(3)])
    with crash() as reopened:
        assert versions(storage) == versions(reopened) == [2]
    storage.close()
    with closing(SQLiteStorage(live)) as reopened:
        assert versions(reopened) == [2]


def test_nothing_is_appended_after_a_transaction_that_may_yet_turn_up(storage, live):
    storage._writer.execute("PRAGMA max_page_count = 1")
    with pytest.raises(DiskFullError):
        storage.commit([logging_(2, bytes(2**17))])
    storage.commit([logging_(2)])
    assert rows_in_sqlite(live) == 1


def test_damage_before_the_last_record_stops_the_start_and_backups(storage, live, crash, tmp_path):
    for version in (2, 3, 4):
        storage.commit([logging_(version)])
    for position in (4096, 4096 + 9, 4096 + 13, 4096 + 20):
        records = bytearray((live / JOURNAL).read_bytes())
        records[position] ^= 1
        with pytest.raises(StartupError, match=f"{JOURNAL} is damaged.*restore a backup"):
            crash(records, mark=b"")
    (live / JOURNAL).write_bytes(records)
    with pytest.raises(StartupError, match=f"{JOURNAL} is damaged"):
        back_up_directory(live, tmp_path / "backup")
    assert not list(tmp_path.glob("backup*"))


def test_a_record_that_was_read_while_being_written_is_not_damage(storage, live):
    for version in (2, 3, 4):
        storage.commit([logging_(version)])
    records = bytearray((live / JOURNAL).read_bytes())
    records[4096:8192] = bytes(4096)
    files, expected = journal.JournalFiles(None, records), expected_journal(storage._writer)
    recent = journal.recover(live / "sketchd.db", expected, files, accept_loss=False)
    assert recent.entries == {"a": [(2, b"entry")]}


def test_a_database_that_is_in_use_is_not_taken_for_a_backup(storage, live, tmp_path):
    with pytest.raises(StartupError, match="running or crashed server"):
        restore_directory(live / "sketchd.db", tmp_path / "new")


@pytest.mark.parametrize("fails", [False, True], ids=["succeeding", "failing"])
def test_the_journal_takes_records_beside_a_long_transaction(storage, crash, live, fails):
    has_begun, may_end = threading.Event(), threading.Event()

    def slow_parts():
        has_begun.set()
        assert may_end.wait(30)
        if fails:
            raise sqlite3.OperationalError("disk I/O error")
        yield BucketPart("b", 1, 0, b"part")

    storage.commit([creating("b")])
    storage.commit([logging_(2), logging_(2, sketch_id="b")])
    long = Change(entries=[("b", 3, b"entry")], bucket_parts=[slow_parts()])
    with ThreadPoolExecutor(1) as thread:
        under_way = thread.submit(storage.commit, [long])
        try:
            assert has_begun.wait(30)
            storage.commit([logging_(3)])
            assert storage.begin_commit(logging_(4))()
            with crash() as found:
                assert (versions(found), found.listing("b").version) == ([2, 3, 4], 2)
        finally:
            may_end.set()
    assert isinstance(under_way.exception(), StorageError) == fails
    # A transaction that failed may yet turn up after a crash, so the next commit must overwrite it.
    before = rows_in_sqlite(live)
    storage.commit([logging_(5)])
    assert (rows_in_sqlite(live) > before) == fails
    with crash() as found:
        assert (versions(found), found.listing("b").version) == ([2, 3, 4, 5], 2 if fails else 3)


def test_a_drop_needs_no_room_for_its_sketchs_records(storage):
    storage.commit([logging_(2, bytes(60_000))])
    storage._writer.execute("PRAGMA max_page_count = 1")
    storage.commit([Change(dropped=["a"])])
    assert storage.load("a") is None


def test_an_older_directory_gets_a_private_journal_and_shuts_older_servers_out(live):
    shutil.copytree(GOLDEN / "data-v1", live)
    (live / "sketchd.db").chmod(0o600)
    with closing(SQLiteStorage(live)) as storage:
        assert storage._writer.execute("PRAGMA user_version").fetchone()[0] > 1
        assert (live / JOURNAL).stat().st_mode & 0o777 == 0o600


def test_a_backup_holds_the_journal_and_does_not_need_it(storage, live, tmp_path, caplog):
    storage.commit([logging_(2)])
    storage.back_up(tmp_path / "inside")
    back_up_directory(live, tmp_path / "outside")
    for name in ("inside", "outside"):
        restore_directory(tmp_path / name, tmp_path / f"from-{name}")
        with closing(SQLiteStorage(tmp_path / f"from-{name}")) as restored:
            assert versions(restored) == [2]
    assert not caplog.text


def test_readers_miss_nothing_while_records_move(storage, monkeypatch):
    monkeypatch.setattr(journal, "_MOST_ROWS", 2)
    committed = [1]

    def write():
        for version in range(2, 500):
            storage.commit([logging_(version)])
            committed.append(version)

    with ThreadPoolExecutor() as pool:
        writing = pool.submit(write)
        while not writing.done():
            at_least = committed[-1]
            listing, _, entries, _ = storage.load("a")
            assert [version for version, _ in entries] == list(range(2, listing.version + 1))
            assert at_least <= listing.version <= storage.listing("a").version
    writing.result()


def test_a_stored_journal_opens(storage, crash):
    storage._writer.execute("UPDATE settings SET value = '0001020304050607' WHERE name = 'journal'")
    with crash((GOLDEN / "journal-v2").read_bytes()) as reopened:
        assert reopened.load("a").entries == [(2, b"two\n" * 1200), (3, b"\0three"), (4, b"")]
        assert reopened.receipts([("a", "key ü")])[0] == Receipt(
            "a", "key ü", b"\0digest", b"{}", 100.25
        )

"""Storage in a data directory, which one server owns at a time.

A small commit goes to the journal, and any other to SQLite (commits.py). Reads go to SQLite, and
lay the journal's contents over the result.
"""

import logging
import secrets
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from itertools import chain
from pathlib import Path

import filelock

from app.errors import DamagedError, DiskFullError, ServiceError, StartupError, StorageError
from app.storage import share_parts
from app.storage.feed import Changed
from app.storage.records import Change, Listing, Receipt, Stored
from app.storage.sql import (
    FED_INDEX,
    HISTORY,
    LISTING_COLUMNS,
    ORIGIN_SETTING,
    PUT_RECEIPT,
    SCHEMA,
    SITE_INDEXES,
    SQLStorage,
    creator_counts_of,
    listing_of,
    newer_schema,
    statements_of,
)
from app.storage.sqlite import receipts
from app.storage.sqlite.commits import Commits
from app.storage.sqlite.database import SHRINKABLE, Database
from app.storage.sqlite.feed import MemoryFeed
from app.storage.sqlite.files import FILE_MODE, ensure_private, ensure_private_directory, restrict
from app.storage.sqlite.journal import (
    GENERATION_SETTING,
    LARGE_ENTRY_BYTES,
    TOKEN_SETTING,
    ExpectedJournal,
    Journal,
    expecting,
    journal_of,
    read_journal,
    recover,
)
from app.storage.sqlite.readers import connect_read_only
from app.storage.sqlite.scrub import OWING, Scrub
from app.storage.sqlite.upkeep import Upkeep

log = logging.getLogger("sketchd")

SCHEMA_VERSION = 6
DATABASE_FILE = "sketchd.db"
MARKER_FILE = "sketchd.marker"
_LOCK_FILE = "sketchd.lock"
_LATEST = f"SELECT {LISTING_COLUMNS} FROM {{wanted}} CROSS JOIN sketches WHERE name = column1"
_TYPES = {"text": "TEXT", "real": "REAL", "blob": "BLOB"}
_LATER_TABLES = f"{share_parts.SCHEMA}; {HISTORY}".format(**_TYPES)
_APPLICATION_ID = int.from_bytes(b"SKCD", "big")


def lock_directory(directory: Path) -> filelock.BaseFileLock:
    try:
        ensure_private_directory(directory)
        restrict(directory / _LOCK_FILE)
        lock = filelock.FileLock(directory / _LOCK_FILE, mode=FILE_MODE, thread_local=False)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise StartupError(
            f"another sketchd is using the data directory {directory}; "
            "stop it, or give this one its own --data-dir"
        ) from None
    except OSError as error:
        raise StartupError(f"cannot use the data directory {directory}: {error.strerror}") from None
    return lock


def create_schema(db: sqlite3.Connection) -> None:
    db.executescript(
        f"{SHRINKABLE}; BEGIN; {SCHEMA.format(**_TYPES)}; {_LATER_TABLES};"
        f"PRAGMA application_id = {_APPLICATION_ID};"
        f"PRAGMA user_version = {SCHEMA_VERSION}; COMMIT"
    )


def check_schema(db: sqlite3.Connection, path: Path) -> int:
    (application,) = db.execute("PRAGMA application_id").fetchone()
    (version,) = db.execute("PRAGMA user_version").fetchone()
    if application != _APPLICATION_ID:
        raise StartupError(f"{path} is not a sketchd database")
    if version > SCHEMA_VERSION:
        raise newer_schema(path, version, SCHEMA_VERSION)
    return int(version)


def copy_database(source: Path, target: Path, accept_loss: bool = False) -> None:
    """Write one file with all that a database and its journal hold, even while they are in use."""
    # The journal is read first. If a checkpoint then empties it, the database has those records.
    files, inode = read_journal(source), source.stat().st_ino
    with closing(connect_read_only(source)) as db:
        check_schema(db, source)
        # From that first read on, the server cannot replace the file.
        if source.stat().st_ino != inode:
            db.close()
            return copy_database(source, target, accept_loss)
        db.execute("VACUUM INTO ?", [str(target)])
    with closing(sqlite3.connect(target, isolation_level=None)) as db:
        expected = expected_journal(db)
        recent = recover(source, expected, files, accept_loss)
        if expected.token:
            db.execute("BEGIN")
            _write(db, [recent.as_change(), expecting(expected._replace(token=b""))])
            db.executemany(PUT_RECEIPT, recent.receipts.values())
            db.commit()


def expected_journal(db: sqlite3.Connection) -> ExpectedJournal:
    sql = "SELECT name, value FROM settings WHERE name IN (?, ?)"
    found = dict(db.execute(sql, [TOKEN_SETTING, GENERATION_SETTING]))
    token, generation = found.get(TOKEN_SETTING, ""), found.get(GENERATION_SETTING, 0)
    return ExpectedJournal(bytes.fromhex(token), int(generation))


def _write(db: sqlite3.Connection, changes: Sequence[Change]) -> None:
    for change in changes:
        for sql, rows in chain(statements_of(change), creator_counts_of(change)):
            db.executemany(sql, rows)


def _stamp_of(file: Path) -> str:
    found = file.stat()
    return f"{found.st_ino}:{found.st_ctime_ns}"


def _translated(error: sqlite3.Error) -> ServiceError:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    if code == sqlite3.SQLITE_FULL:
        return DiskFullError("the disk is full, so the write was not made; free space and retry")
    if code == sqlite3.SQLITE_CORRUPT:
        return DamagedError(f"the database is damaged ({error}); restore a backup")
    return StorageError(f"the database failed ({error}); retry shortly")


class SQLiteStorage(SQLStorage):
    is_shared = False
    large_entry_bytes = LARGE_ENTRY_BYTES
    _final_push_name = "json_extract(facts, '$.name')"

    def __init__(
        self, directory: Path, accept_loss: bool = False, index_bytes: int = 2**27
    ) -> None:
        """`index_bytes` bounds the memory of the index of receipts."""
        self._path = directory / DATABASE_FILE
        self._feed = MemoryFeed()
        self._database = Database(self._path)
        self._upkeep: Upkeep | None = None
        self._held = ExitStack()
        self._held.callback(lock_directory(directory).release)
        try:
            self._held.callback(self._database.close)
            self._prepare_database()
            self._receipts = receipts.ReceiptStore(
                self._database.writer, self._reading, super().receipts, index_bytes
            )
            self._journal = self._open_journal(accept_loss)
            self._commits = Commits(self._journal, self._transact, self._owing_scrub, self._tell)
            self._scrub = Scrub(self._database, self._journal)
            (self._count,) = self._writer.execute("SELECT COUNT(*) FROM sketches").fetchone()
            self.server_id = self._identify(directory / MARKER_FILE)
            self._upkeep = Upkeep(self._database, self._scrub, self._commits.held_back)
        except (sqlite3.Error, OSError, ServiceError) as error:
            self._held.close()
            if isinstance(error, StartupError):
                raise
            raise StartupError(f"cannot open {self._path}: {error}") from None

    @property
    def _writer(self) -> sqlite3.Connection:
        return self._database.writer()

    def _prepare_database(self) -> None:
        ensure_private(self._path)  # SQLite gives the files that it makes beside it the same mode
        for file in self._path.parent.glob(f"{DATABASE_FILE}-*"):
            restrict(file)
        db = self._writer
        if db.execute("SELECT 1 FROM sqlite_master").fetchone() is None:
            create_schema(db)
        version = check_schema(db, self._path)
        db.executescript("PRAGMA journal_mode = WAL")
        indexes = f"{SITE_INDEXES}; {FED_INDEX}".format(final_push_name=self._final_push_name)
        db.executescript(f"BEGIN; {indexes}; {_LATER_TABLES}; {receipts.SCHEMA}; COMMIT")
        if version < SCHEMA_VERSION:
            db.execute(f"PRAGMA user_version = {SCHEMA_VERSION}")

    def _open_journal(self, accept_loss: bool) -> Journal:
        expected = expected_journal(self._writer)
        recent = recover(self._path, expected, read_journal(self._path), accept_loss)
        if recent.has_loss:
            # The data has gone back in time, as in a restore, so a site must take new epochs.
            # Committing the new id also leaves the journal in order for the next start.
            self._path.with_name(MARKER_FILE).unlink(missing_ok=True)
        return Journal(self._path, recent, expected.generation, self._transact)

    def _transact(self, changes: Sequence[Change]) -> None:
        with self._receipts.transaction(changes):
            _write(self._writer, changes)
        self._count += sum([change.growth() for change in changes])
        if self._upkeep:
            self._upkeep.note_transaction()

    def _identify(self, marker: Path) -> str:
        """The server's id, which is renewed if the directory is a copy.

        No copying tool can keep the marker file's inode and change time, so they tell a copy apart.
        """
        server_id, known = self.setting("server_id"), self.setting("marker")
        origin = self.setting(ORIGIN_SETTING) or server_id
        if server_id is None or not marker.exists() or _stamp_of(marker) != known:
            server_id, known = secrets.token_hex(8), None
        ensure_private(marker)  # this may change the marker's stamp
        if (stamp := _stamp_of(marker)) != known:
            ids = [("server_id", server_id), (ORIGIN_SETTING, origin or server_id)]
            self.commit([Change(settings=[*ids, ("marker", stamp)])])
        return server_id

    @contextmanager
    def _reading(self, consistent: bool = False) -> Iterator[sqlite3.Connection]:
        try:
            readers = self._database.readers
            reader = readers.of_this_thread()
            with reader.in_use:
                db = readers.connection_of(reader)
                if not consistent:
                    yield db
                    return
                db.execute("BEGIN")
                try:
                    yield db
                finally:
                    db.rollback()
        except sqlite3.Error as error:
            raise _translated(error) from error

    def listings(self, prefix: str = "", after: str = "", limit: int = 2**31) -> list[Listing]:
        recent = self._journal.recent
        return [recent.over_listing(each) for each in super().listings(prefix, after, limit)]

    def listing(self, name: str) -> Listing | None:
        recent, found = self._journal.recent, super().listing(name)
        return found and recent.over_listing(found)

    def load(self, name: str, known: tuple[str, int] | None = None) -> Stored | None:
        recent, stored = self._journal.recent, super().load(name, known)
        return stored and recent.over_stored(stored)

    def load_small(self, names: Sequence[str]) -> tuple[list[Stored], list[str]]:
        recent, (small, large) = self._journal.recent, super().load_small(names)
        return list(map(recent.over_stored, small)), large

    def latest(self, names: Sequence[str]) -> tuple[list[Listing], object]:
        recent, rows = self._journal.recent, self._rows_for(_LATEST, [[name] for name in names])
        return [recent.over_listing(listing_of(row)) for row in rows], None

    def receipts(self, keys: Sequence[tuple[str, str]]) -> list[Receipt]:
        recent = self._journal.recent.receipts
        return self._receipts.find(keys) + [recent[key] for key in keys if key in recent]

    def positions(self, prefix: str, names: Sequence[str] | None = None) -> dict[str, str]:
        recent, stored = self._journal.recent, super().positions(prefix, names)
        newer = recent.positions.copy()  # Another thread may be adding to them.
        return stored | {name: place for name, place in newer.items() if name.startswith(prefix)}

    def possible_receipts(self, keys: list[tuple[str, str]]) -> list[tuple[str, str]]:
        if self._journal.recent.receipts.keys().isdisjoint(keys):
            return self._receipts.possible(keys)
        return keys

    @property
    def memory_bytes(self) -> int:
        return self._receipts.nbytes

    def count(self) -> int:
        return int(self._count)

    count_for_create = count

    def commit(self, changes: Sequence[Change]) -> None:
        try:
            self._commits.commit(changes)
        except sqlite3.Error as error:
            raise _translated(error) from error

    def scrubbed(self) -> Future[None]:
        assert self._upkeep
        done = self._scrub.when_done()
        self._upkeep.wake()
        return done

    def begin_commit(self, change: Change) -> Callable[[], bool] | None:
        return self._commits.begin_record(change)

    def _owing_scrub(self, changes: Sequence[Change]) -> Sequence[Change]:
        if not any(change.erases for change in changes):
            return changes
        self._scrub.note_erasure()
        if self._upkeep:
            self._upkeep.wake()
        return [*changes, OWING]

    def _tell(self, changes: Sequence[Change]) -> None:
        for change in changes:
            if change.news:
                self._feed.add(change.news)

    def changed_since(self, reader: str, cursor: str | None) -> Changed:
        return self._feed.changed_since(reader, cursor)

    def back_up(self, target: Path) -> None:
        try:
            ensure_private(target)
            copy_database(self._path, target)
        except StartupError as error:
            raise DamagedError(
                "the journal was changed under the server, which still has every write; "
                "stop it with SIGTERM and start it again"
            ) from error
        except sqlite3.Error as error:
            raise _translated(error) from error

    # With no other server, there is no one to keep out or to wait for.

    def consistent(self) -> AbstractContextManager[object]:
        return nullcontext()

    def exclusive(self, names: Sequence[str]) -> AbstractContextManager[object]:
        return nullcontext()

    def expect_long_work(self) -> None:
        pass

    def confirm(self) -> None:
        pass

    def hold_push_lease(self, holder: str, seconds: float) -> bool:
        return True

    def close(self) -> None:
        if self._upkeep:
            self._upkeep.stop()
        try:
            self._journal.close()
        except (sqlite3.Error, OSError) as error:
            log.warning("%s stays until the next start: %s", journal_of(self._path), error)
        if self._upkeep:
            self._upkeep.shrink_briefly()
        self._held.close()

"""Replaces the database with a copy of its live rows, while reads and commits go on.

This does the work of VACUUM, which would keep every commit waiting. The rows are copied a few at a
time. Meanwhile triggers on the writer note the rows that change, and those are copied again, in
rounds that get shorter. Commits wait only for the last round, and for the copy to be renamed.
"""

import shutil
import sqlite3
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from pathlib import Path

from app.storage.sqlite.database import SHRINKABLE, Database
from app.storage.sqlite.files import ensure_private, sync_data
from app.storage.sqlite.readers import read_only_uri

Turn = Callable[[], AbstractContextManager[object]]  # holds the lock on commits

_ROWS_A_STEP = 256
_SYNC_BYTES = 2**24  # a commit's sync may have to wait for what the copy has not synced
_MOST_ROUNDS = 8
_SHORT_ROUND_SECONDS = 0.02
_EVENTS = {"INSERT": "new", "UPDATE": "new", "DELETE": "old"}  # no update changes a rowid

_Rows = dict[str, set[int]]  # rowids, by table


def copy_of(database: Database) -> Path:
    return database.path.with_name(f"{database.path.name}-scrub")


def rewrite(database: Database, turn: Turn, check_running: Callable[[], None]) -> None:
    path = copy_of(database)
    with ExitStack() as stack:
        path.unlink(missing_ok=True)
        stack.callback(path.unlink, missing_ok=True)
        with turn():
            _require_room(database)
        ensure_private(path)
        copy = stack.enter_context(closing(_Copy(path, database.path, check_running)))
        changed: _Rows = defaultdict(set)
        stack.enter_context(_noting_changes(database, turn, list(copy.columns), changed))
        copy.fill()
        for _ in range(_MOST_ROUNDS):
            with turn():  # between transactions, all that was noted can be read
                rows = dict(changed)
                changed.clear()
            began = time.monotonic()
            copy.catch_up(rows)
            if time.monotonic() - began < _SHORT_ROUND_SECONDS:
                break
        with turn():
            copy.catch_up(changed)
            copy.finish()
            database.replace_with(path, stack)


def _require_room(database: Database) -> None:
    pages = database.pragma("page_count") - database.pragma("freelist_count")
    # A quarter more is for the commits that are made meanwhile.
    needed = pages * database.pragma("page_size") * 5 // 4
    if shutil.disk_usage(database.path.parent).free < needed:
        raise OSError(f"rewriting them needs {needed:,} bytes of free disk")


@contextmanager
def _noting_changes(
    database: Database, turn: Turn, tables: list[str], changed: _Rows
) -> Iterator[None]:
    triggers = {
        f"note_{event}_{table}": f"AFTER {event} ON main.{table} "
        f"BEGIN SELECT note_change('{table}', {row}.rowid); END"
        for table in tables
        for event, row in _EVENTS.items()
    }
    try:
        with turn():
            db = database.writer()
            db.create_function("note_change", 2, lambda table, row: changed[table].add(row))
            for name, action in triggers.items():
                db.execute(f"CREATE TEMP TRIGGER IF NOT EXISTS {name} {action}")
        yield
    except Exception:  # after a success, they have gone with the old writer
        with turn():
            for name in triggers:
                database.writer().execute(f"DROP TRIGGER IF EXISTS temp.{name}")
        raise


class _Copy:
    """A new database, whose rows have the rowids that they have in the live one."""

    def __init__(self, path: Path, live: Path, check_running: Callable[[], None]) -> None:
        self._path, self._live, self._check_running = path, live, check_running
        self._synced_bytes = 0
        self.columns: dict[str, str] = {}  # by table
        self._db = sqlite3.connect(path.as_uri(), uri=True, isolation_level=None)
        try:
            self._create_schema()
        except sqlite3.Error:
            self.close()
            raise

    def _create_schema(self) -> None:
        db = self._db
        # A copy that is cut short is thrown away, so it needs no journal.
        db.executescript(f"PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; {SHRINKABLE}")
        db.execute("ATTACH ? AS live", [read_only_uri(self._live)])
        for name in ("application_id", "user_version"):
            (value,) = db.execute(f"PRAGMA live.{name}").fetchone()
            db.execute(f"PRAGMA main.{name} = {value}")
        schema = "SELECT type, name, sql FROM live.sqlite_master WHERE name NOT GLOB 'sqlite_*'"
        for kind, name, sql in db.execute(f"{schema} ORDER BY type <> 'table'").fetchall():
            db.execute(sql)
            if kind == "table":
                found = db.execute(f"PRAGMA main.table_info({name})")
                self.columns[name] = ", ".join(["rowid", *[column for _, column, *_ in found]])

    def _take(self, table: str, which: str, *parameters: int) -> int:
        """A row that it replaces has changed since it was copied, and so has been noted."""
        self._check_running()
        columns = self.columns[table]
        source = f"SELECT {columns} FROM live.{table} WHERE {which}"
        sql = f"INSERT OR REPLACE INTO main.{table} ({columns}) {source}"
        taken = self._db.execute(sql, parameters).rowcount
        if self._path.stat().st_size > self._synced_bytes + _SYNC_BYTES:
            self._sync()
        return taken

    def _last_row(self, table: str) -> int:
        return int(self._db.execute(f"SELECT COALESCE(MAX(rowid), -1) FROM {table}").fetchone()[0])

    def fill(self) -> None:
        step = f"rowid > ? AND rowid <= ? ORDER BY rowid LIMIT {_ROWS_A_STEP}"
        for table in self.columns:
            last = self._last_row(f"live.{table}")
            while self._take(table, step, self._last_row(f"main.{table}"), last):
                pass
        self._sync()

    def catch_up(self, changed: _Rows) -> None:
        for table, rows in changed.items():
            ordered = sorted(rows)
            for start in range(0, len(ordered), _ROWS_A_STEP):
                some = ordered[start : start + _ROWS_A_STEP]
                which = f"rowid IN ({', '.join('?' * len(some))})"
                self._db.execute(f"DELETE FROM main.{table} WHERE {which}", some)
                self._take(table, which, *some)
        if changed:
            self._sync()

    def finish(self) -> None:
        self._db.executescript("DETACH live; PRAGMA journal_mode = WAL")
        self.close()
        self._sync()

    def _sync(self) -> None:
        with self._path.open("r+b") as file:
            sync_data(file.fileno())
        self._synced_bytes = self._path.stat().st_size

    def close(self) -> None:
        self._db.close()

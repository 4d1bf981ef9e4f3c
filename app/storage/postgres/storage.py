"""Storage in PostgreSQL, shared by any number of servers.

A write holds its name's advisory lock from checking the version until it commits. So versions are
dense and in commit order, and no reader can pass over an entry that commits late.
"""

import sqlite3
import threading
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager, closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import psycopg

from app.errors import StartupError, StorageError
from app.storage.feed import Changed
from app.storage.postgres import feed, schema
from app.storage.postgres.connections import (
    PostgresSession,
    Query,
    SessionPool,
    adapt_text,
    options_of,
    translated,
)
from app.storage.records import Change, Listing
from app.storage.sql import (
    LISTING_COLUMNS,
    PUT_RECEIPT,
    PUT_SETTING,
    TABLES,
    SQLStorage,
    copy_tables,
    creator_counts_of,
    for_each,
    listing_of,
    statements_of,
)
from app.storage.sqlite.files import ensure_private
from app.storage.sqlite.readers import connect_read_only
from app.storage.sqlite.receipts import receipts_in_blocks
from app.storage.sqlite.storage import create_schema

_READ: list[Query] = [
    ("BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY", ()),
    ("SET LOCAL idle_in_transaction_session_timeout = '120s'", ()),
]
# A frozen replica loses its locks before those who wait for them give up. `off`, `local` and
# `remote_write` would each reply before the standby's disk has the commit.
_SET_FOR_WRITE = """
SELECT set_config('idle_in_transaction_session_timeout', '25s', true),
    set_config('lock_timeout', '30s', true), set_config('client_min_messages', 'warning', true),
    CASE WHEN current_setting('synchronous_commit') <> 'remote_apply'
    THEN set_config('synchronous_commit', 'on', true) END"""
_WRITE: list[Query] = [("BEGIN ISOLATION LEVEL READ COMMITTED", ()), (_SET_FOR_WRITE, ())]
_LOCK = "SELECT pg_advisory_xact_lock{}(hashtextextended('sketchd ' || {}, 0))"
_PARTS_AT_ONCE = 128
_ALL_NAMES = "'(all names)'"
_LOCKING_ALL = [*_WRITE, (_LOCK.format("", _ALL_NAMES), ())]
_SHARING_ALL = [*_WRITE, (_LOCK.format("_shared", _ALL_NAMES), ())]
_LOCK_EACH = _LOCK.format("", "column1") + " FROM {wanted}"
# PostgreSQL has room for some thousands of locks, so a write to more names takes one for all.
_MOST_LOCKS = 192
# This asks for the start time each time, since a connection to a pooler outlives the database.
_LATEST = f"""
SELECT {LISTING_COLUMNS}, column1, pg_postmaster_start_time()
FROM {{wanted}} LEFT JOIN sketches ON name = column1 WHERE column1 IS NOT NULL"""
_COUNT = f"SELECT value FROM settings WHERE name = '{schema.COUNT_SETTING}'"
_ADD_TO_COUNT = f"""
UPDATE settings SET value = value::bigint + ? WHERE name = '{schema.COUNT_SETTING}'"""
_NOW = "extract(epoch FROM clock_timestamp())"
# The value is the holder and, by the database's clock, when its lease ends.
_HOLD_PUSH_LEASE = f"""
INSERT INTO settings AS held VALUES ('push_turn', ?::text || ' ' || ({_NOW} + ?::float8))
ON CONFLICT (name) DO UPDATE SET value = excluded.value
WHERE split_part(held.value, ' ', 1) = ? OR split_part(held.value, ' ', 2)::float8 < {_NOW}"""


def _locking(names: Sequence[str]) -> list[Query]:
    """Every server takes locks in the same order, so none waits for another in a circle."""
    if len(names) > _MOST_LOCKS:
        return _LOCKING_ALL
    return [*_SHARING_ALL, *for_each(_LOCK_EACH, [[name] for name in sorted(names)])]


class _Portable:
    """A session, as the portable SQL expects a connection to be."""

    def __init__(self, session: PostgresSession) -> None:
        self.execute = session.run


class _Latest(NamedTuple):
    name: str
    listing: Listing | None
    run: object  # when the database started


def _latest(rows: Iterable[Sequence[Any]]) -> list[_Latest]:
    return [
        _Latest(name, listing_of([sketch_id, *rest]) if sketch_id else None, run)
        for sketch_id, *rest, name, run in rows
    ]


class _Current(threading.local):
    """This thread's transaction."""

    session: PostgresSession | None = None
    listed: Mapping[str, _Latest] = {}  # for the names that it has locked, until it writes


class PostgresStorage(SQLStorage):
    is_shared = True
    large_entry_bytes = 2**15
    memory_bytes = 0
    _final_push_name = schema.FINAL_PUSH_NAME

    def __init__(self, url: str, connections: int = 8, create: bool = True) -> None:
        if psycopg.pq.version() < 140000:  # which brought pipelines
            raise StartupError("replicas need libpq 14 or later; install psycopg[binary]")
        self._local = _Current()
        options = options_of(url)
        try:
            with PostgresSession.connect(**options, prepare_threshold=None) as session:
                adapt_text(session)
                session.run_together(_locking(["(schema)"]))
                self.server_id = schema.prepare(session, create)
        except psycopg.Error as error:
            raise StartupError(f"cannot use the database: {' '.join(str(error).split())}") from None
        self._sessions = SessionPool(options, connections)

    @contextmanager
    def _transaction(
        self, begin: list[Query], listed: Sequence[str] = ()
    ) -> Iterator[PostgresSession]:
        """A transaction that this thread's reads, commits and inner transactions all join.

        The listings of the `listed` names are read in the round trip that begins it.
        """
        if (session := self._local.session) is not None:
            try:
                yield session
            except psycopg.Error as error:
                raise translated(error) from error
            return
        # The listings need a statement of their own after the locks, to see all that the locks'
        # last holder wrote.
        begin = [*begin, *for_each(_LATEST, [[name] for name in listed])]
        with self._sessions.borrowed(lambda each: each.run_together(begin)) as (session, rows):
            self._local.session, session.missed_standby = session, False
            self._local.listed = {each.name: each for each in _latest(rows)} if listed else {}
            try:
                yield session
                session.commit()
            finally:
                self._local.session, self._local.listed = None, {}
            if session.missed_standby:
                raise StorageError(
                    "the database's wait for its standby was cancelled; "
                    "retry shortly, with the same Idempotency-Key"
                )

    @contextmanager
    def _reading(self, consistent: bool = False) -> Iterator[Any]:
        with self._transaction(_READ) as session:
            yield _Portable(session)

    def _rows(self, sql: str, *parameters: Any) -> list[Any]:
        if self._local.session is not None:
            return super()._rows(sql, *parameters)
        with self._sessions.borrowed(lambda each: each.run(sql, parameters).fetchall()) as (
            _,
            rows,
        ):
            return rows

    def consistent(self) -> AbstractContextManager[object]:
        return self._transaction(_READ)

    def exclusive(self, names: Sequence[str]) -> AbstractContextManager[object]:
        # A write asks `latest` first, so that shares the round trip of the locks.
        return self._transaction(_locking(names), names if len(names) <= _MOST_LOCKS else ())

    def expect_long_work(self) -> None:
        self._rows("SELECT set_config('idle_in_transaction_session_timeout', '120s', true)")

    def latest(self, names: Sequence[str]) -> tuple[list[Listing], object]:
        if all(name in self._local.listed for name in names):
            found = [self._local.listed[name] for name in names]
        else:
            found = _latest(self._rows_for(_LATEST, [[name] for name in names]))
        return [each.listing for each in found if each.listing], found[0].run if found else None

    def count(self) -> int:
        return int(self._value(_COUNT))

    def count_for_create(self) -> int:
        return int(self._value(f"{_COUNT} FOR UPDATE"))

    def commit(self, changes: Sequence[Change]) -> None:
        with self._transaction(_WRITE) as session:
            writes, self._local.listed = self._writes_of(changes), {}
            if any(change.bucket_parts for change in changes):
                # They may be a whole history, so only a few are in memory at a time.
                while some := list(islice(writes, _PARTS_AT_ONCE)):
                    session.run_together(some)
            session.unsent = [*session.unsent, *writes]

    def scrubbed(self) -> Future[None]:
        """What stays in PostgreSQL's files is left to its own vacuum."""
        done: Future[None] = Future()
        done.set_result(None)
        return done

    def begin_commit(self, change: Change) -> None:
        return None

    def possible_receipts(self, keys: list[tuple[str, str]]) -> list[tuple[str, str]]:
        return keys  # another replica may have stored any of them

    def _writes_of(self, changes: Sequence[Change]) -> Iterator[Query]:
        for change in changes:
            for sql, rows in statements_of(change):
                yield from ((sql, row) for row in rows)
            yield from ((PUT_RECEIPT, receipt) for receipt in change.receipts)
            if change.expire_before is not None:
                yield "DELETE FROM receipts WHERE expires_at < ?", [change.expire_before]
                yield feed.TRIM, ()
        if news := [item for change in changes for item in change.news]:
            yield feed.TELL, [[reader for reader, _ in news], [name for _, name in news]]
        by_creator = [each for change in changes for each in creator_counts_of(change)]
        if (growth := sum([change.growth() for change in changes])) or by_creator:
            yield _ADD_TO_COUNT, [growth]
            yield from ((sql, row) for sql, rows in by_creator for row in rows)

    def changed_since(self, reader: str, cursor: str | None) -> Changed:
        with self._transaction(_READ) as session:
            if changed := feed.changed_since(session, reader, cursor):
                return changed
        # The lock waits out the writes that have already found that the feed has no reader.
        with self._transaction(_LOCKING_ALL) as session:
            session.run(PUT_SETTING, [feed.READ_SETTING, "yes"])
        return self.changed_since(reader, None)

    def confirm(self) -> None:
        # Only a transaction that writes waits for the standby, and then for all earlier ones too.
        with self._transaction(_WRITE) as session:
            session.run(PUT_SETTING, ["confirmed_at", str(time.time())])

    def hold_push_lease(self, holder: str, seconds: float) -> bool:
        with self._transaction(_WRITE) as session:
            return session.run(_HOLD_PUSH_LEASE, [holder, seconds, holder]).rowcount == 1

    def back_up(self, target: Path) -> None:
        def rows_of(table: str) -> Iterable[Any]:
            # One row at a time, since each may be a whole sketch.
            return session.stream(f"SELECT * FROM {table}")

        ensure_private(target)
        try:
            with closing(sqlite3.connect(target)) as file, self._transaction(_READ) as session:
                create_schema(file)
                copy_tables(rows_of, file, lambda table: schema.has_table(session, table))
                file.commit()
        except sqlite3.Error as error:
            raise StorageError(f"cannot write the backup: {error}") from None

    def restore(self, backup: Path) -> None:
        def rows_of(table: str) -> Iterable[Any]:
            return file.execute(f"SELECT * FROM {table}")

        tables = ", ".join(f"sketchd.{table}" for table in TABLES)
        with (
            closing(connect_read_only(backup)) as file,
            self._transaction(_locking(["(schema)"])) as session,
        ):
            session.run(f"LOCK TABLE {tables}")
            if self.count() or self.final_pushes():
                raise StartupError("the database already holds data; restore into an empty one")
            session.run(f"TRUNCATE {tables}")
            names = {name for (name,) in file.execute("SELECT name FROM sqlite_master")}
            copy_tables(rows_of, _Portable(session), names.__contains__)
            for receipt in receipts_in_blocks(file):
                session.run(PUT_RECEIPT, receipt)
            schema.renew_server_id(session)
            schema.recount(session)

    def close(self) -> None:
        self._sessions.close()

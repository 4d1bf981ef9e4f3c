"""Connections to PostgreSQL that keep nothing between transactions, so a pooler may share them.

Tables are named with their schema, every setting is local to its transaction, and statements are
prepared only where no pooler stands between.
"""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import psycopg
from psycopg.conninfo import conninfo_to_dict
from psycopg_pool import ConnectionPool

from app.errors import DiskFullError, ServiceError, StartupError, StorageError
from app.storage.postgres.pipeline import Trips
from app.storage.postgres.text import adapt_text
from app.storage.sql import TABLES

T = TypeVar("T")
Query = tuple[str, Sequence[Any]]

_WAIT_SECONDS = 3
# Without these, a database that vanishes from the network would hold a thread for many minutes.
_DEFAULTS = {
    "connect_timeout": _WAIT_SECONDS,
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "tcp_user_timeout": 30_000,
    "application_name": "sketchd",
    "target_session_attrs": "read-write",  # a standby could miss acknowledged writes
}
# In a SQL_ASCII database, text would otherwise come back as bytes.
_REQUIRED = {"autocommit": True, "client_encoding": "utf8"}
_TABLE = re.compile(rf"\b(FROM|INTO|JOIN|UPDATE|TABLE) ({'|'.join(TABLES)}|schema_version)\b")


@lru_cache(maxsize=1024)
def _in_dialect(sql: str) -> bytes:
    return _TABLE.sub(r"\1 sketchd.\2", sql).replace("?", "%s").encode()


@lru_cache(maxsize=1024)
def _numbered(sql: str) -> bytes:
    numbers = itertools.count(1)
    return re.sub(b"%s", lambda _: b"$%d" % next(numbers), _in_dialect(sql))


class Session(psycopg.Connection[tuple[Any, ...]]):
    """A connection that takes the portable SQL."""

    # A commit whose wait for the standby is cancelled succeeds, with only a warning.
    missed_standby = False
    # Writes that wait to share the round trip of whatever is run next, which is mostly COMMIT.
    unsent: Sequence[Query] = ()

    @cached_property
    def _trips(self) -> Trips:
        return Trips(self)

    def run(
        self, sql: str, parameters: Sequence[Any] = (), /, prepare: bool | None = None
    ) -> psycopg.Cursor[tuple[Any, ...]]:
        if self.unsent:
            self.run_together([])
        return self.execute(_in_dialect(sql), parameters, prepare=prepare, binary=True)

    def run_together(self, queries: Iterable[Query]) -> list[tuple[Any, ...]]:
        """In one round trip, within a transaction. Returns the rows of the last."""
        queries, self.unsent = itertools.chain(self.unsent, queries), ()
        return self._trips.make((_numbered(sql), parameters) for sql, parameters in queries)

    def commit(self) -> None:
        self.run_together([("COMMIT", ())])

    def rollback(self) -> None:
        """psycopg's own would also discard every prepared statement."""
        self.unsent = ()
        self.run_together([("ROLLBACK", ())])

    def run_script(self, sql: str) -> None:
        """Several statements in one text, which rules out parameters."""
        self.execute(_in_dialect(sql), prepare=False)

    def stream(self, sql: str) -> Iterator[tuple[Any, ...]]:
        return self.cursor(binary=True).stream(_in_dialect(sql))

    def _note(self, notice: psycopg.errors.Diagnostic) -> None:
        self.missed_standby |= notice.source_function == "SyncRepWaitForLSN"

    def set_up(self) -> None:
        self.add_notice_handler(self._note)
        adapt_text(self)
        # A pooler makes up the process id that it reports.
        if self.execute("SELECT pg_backend_pid()").fetchone() != (self.info.backend_pid,):
            self.prepare_threshold = None


def translated(error: psycopg.Error) -> ServiceError:
    if isinstance(error, psycopg.errors.DiskFull):
        return DiskFullError("the database's disk is full, so the write was not made")
    # The driver's own text can name hosts and users, which callers need not learn.
    return StorageError(
        f"the database is away or failed ({type(error).__name__}); "
        "retry shortly, with the same Idempotency-Key for a write"
    )


def options_of(url: str) -> dict[str, Any]:
    try:
        return _DEFAULTS | conninfo_to_dict(url) | _REQUIRED
    except psycopg.Error:
        # The driver's message would quote the URL, password and all.
        raise StartupError("--database-url is not a valid postgresql:// URL") from None


class Sessions:
    def __init__(self, options: dict[str, Any], most: int) -> None:
        self._pool = ConnectionPool(
            connection_class=Session,
            kwargs=options,
            min_size=1,
            max_size=most,
            configure=Session.set_up,
            timeout=_WAIT_SECONDS,
            # Give up soon and start again on demand, rather than back off for minutes.
            reconnect_timeout=1,
            open=True,
        )

    @contextmanager
    def borrowed(self, first: Callable[[Session], T]) -> Iterator[tuple[Session, T]]:
        """A live session on which `first`, which must be safe to repeat, has been run."""
        try:
            for is_last_try in (False, True):
                session = self._pool.getconn()
                try:
                    try:
                        result = first(session)
                    except psycopg.Error:
                        if is_last_try or not session.broken:
                            raise
                        continue
                    yield session, result
                    return
                except psycopg.Error:
                    # It may lead to a demoted primary, or have lost a prepared statement.
                    session.close()
                    raise
                finally:
                    self._give_back(session)
        except psycopg.Error as error:
            raise translated(error) from error

    def _give_back(self, session: Session) -> None:
        if session.info.transaction_status != psycopg.pq.TransactionStatus.IDLE:
            try:
                session.rollback()
            except psycopg.Error:
                session.close()
        is_broken = session.closed
        self._pool.putconn(session)
        if is_broken:  # so the others are probably dead too
            self._pool.check()

    def close(self) -> None:
        self._pool.close()

"""Connections to PostgreSQL that keep nothing between transactions, so a pooler may share them.

Tables are named with their schema, every setting is local to its transaction, and statements are
prepared only where no pooler stands between.
"""

import itertools
import re
import select
import string
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, lru_cache
from typing import Any, TypeVar
from urllib.parse import quote, unquote

import psycopg
from psycopg.abc import Buffer
from psycopg.adapt import Dumper, Loader, PyFormat, Transformer
from psycopg.conninfo import conninfo_to_dict
from psycopg.pq import ExecStatus, Format
from psycopg.pq.abc import PGresult
from psycopg_pool import ConnectionPool

from app.errors import DiskFullError, OverloadedError, ServiceError, StartupError, StorageError
from app.storage.sql import TABLES
from app.tenants import THREADS, Tenant, present_tenant

T = TypeVar("T")
Query = tuple[str, Sequence[Any]]
_NumberedQuery = tuple[bytes, Sequence[Any]]  # its parameters are written $1, $2 and so on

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

# libpq sends of its own accord once it holds 8 KiB, so a Sync goes before what would pass that.
_BYTES_A_SEND = 7000
_QUERY_BYTES, _VALUE_BYTES = 50, 10  # what the protocol adds to each query and each value


@lru_cache(maxsize=1024)
def _in_dialect(sql: str) -> bytes:
    return _TABLE.sub(r"\1 sketchd.\2", sql).replace("?", "%s").encode()


@lru_cache(maxsize=1024)
def _numbered(sql: str) -> bytes:
    numbers = itertools.count(1)
    return re.sub(b"%s", lambda _: b"$%d" % next(numbers), _in_dialect(sql))


class Pipeline:
    """Sends several statements in one round trip, by libpq's pipeline mode.

    psycopg's own pipeline sends each statement as it is given. PostgreSQL times a silent client
    only after a Sync, so a replica that froze between two statements would keep its locks for ever.
    """

    def __init__(self, connection: psycopg.Connection[Any]) -> None:
        self._prepared: dict[tuple[bytes, tuple[int, ...]], bytes] = {}
        self._connection = connection
        self._libpq = connection.pgconn
        self._adapter = Transformer(connection)

    def run(self, queries: Iterable[_NumberedQuery]) -> list[tuple[Any, ...]]:
        """Return the last query's rows. The queries must be in a transaction."""
        try:
            self._libpq.enter_pipeline_mode()
            last = self._last_result(self._send(queries))
            self._libpq.exit_pipeline_mode()
        except BaseException:
            if not self._connection.broken:
                self._connection.close()  # there is no telling what it has prepared
            raise
        self._adapter.set_pgresult(last)
        return self._adapter.load_rows(0, last.ntuples, tuple)

    def _send(self, queries: Iterable[_NumberedQuery]) -> int:
        """Returns the number of Syncs."""
        syncs, held = 1, 0
        for sql, parameters in queries:
            values = self._adapter.dump_sequence(parameters, [PyFormat.AUTO] * len(parameters))
            size = _QUERY_BYTES + sum([_VALUE_BYTES + len(value or b"") for value in values])
            if (sql, self._adapter.types) not in self._prepared:
                size += len(sql)
            if held and parameters and held + size > _BYTES_A_SEND:
                self._sync()
                syncs, held = syncs + 1, 0
            held += size
            name = self._prepare(sql, self._adapter.types or ())
            self._libpq.send_query_prepared(name, values, self._adapter.formats, Format.BINARY)
        self._sync()
        return syncs

    def _prepare(self, sql: bytes, types: tuple[int, ...]) -> bytes:
        name = self._prepared.get((sql, types), b"")  # an unnamed one is used only once
        if not name:
            if self._connection.prepare_threshold is not None:
                name = self._prepared[sql, types] = b"sketchd_%d" % len(self._prepared)
            self._libpq.send_prepare(name, sql, types)
        return name

    def _sync(self) -> None:
        self._libpq.pipeline_sync()
        while self._libpq.flush():
            self._wait(select.POLLIN | select.POLLOUT)

    def _last_result(self, syncs: int) -> PGresult:
        """Read every result, even after a failure, to learn whether the connection is lost."""
        last = failure = None
        while syncs and not self._connection.broken:
            if self._libpq.is_busy():
                self._wait(select.POLLIN)
            elif (result := self._libpq.get_result()) is None:
                continue
            elif result.status == ExecStatus.PIPELINE_SYNC:
                syncs -= 1
            elif result.status == ExecStatus.FATAL_ERROR:
                failure = failure or psycopg.errors.error_from_result(result)
            else:
                last = result
        if failure or syncs or last is None:
            raise failure or psycopg.OperationalError("the connection is lost")
        return last

    def _wait(self, events: int) -> None:
        waiter = select.poll()
        waiter.register(self._libpq.socket, events)
        waiter.poll()
        self._libpq.consume_input()


class PostgresSession(psycopg.Connection[tuple[Any, ...]]):
    """A connection that takes the portable SQL."""

    # A commit whose wait for the standby is cancelled succeeds, with only a warning.
    missed_standby = False
    # These writes wait to share the round trip of the next statement, which is mostly COMMIT.
    unsent: Sequence[Query] = ()

    @cached_property
    def _own_pipeline(self) -> Pipeline:
        return Pipeline(self)

    def run(
        self, sql: str, parameters: Sequence[Any] = (), /, prepare: bool | None = None
    ) -> psycopg.Cursor[tuple[Any, ...]]:
        if self.unsent:
            self.run_together([])
        return self.execute(_in_dialect(sql), parameters, prepare=prepare, binary=True)

    def run_together(self, queries: Iterable[Query]) -> list[tuple[Any, ...]]:
        """Run queries of a transaction in one round trip, and return the rows of the last."""
        queries, self.unsent = itertools.chain(self.unsent, queries), ()
        return self._own_pipeline.run((_numbered(sql), parameters) for sql, parameters in queries)

    def commit(self) -> None:
        self.run_together([("COMMIT", ())])

    def rollback(self) -> None:
        """psycopg's own rollback would also discard every prepared statement."""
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
        # A pooler makes up the process id that it reports, which shows that there is one.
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


class _Turns:
    """Keeps some connections from each tenant, for other tenants, group commits and probes."""

    def __init__(self, connections: int) -> None:
        self._for_all = max(connections - 2, (connections + 1) // 2)
        self._for_one_of_several = max(self._for_all * 2 // 3, 1)
        self._taken = Counter[Tenant]()
        self._freed = threading.Condition()

    def _has_room_for(self, tenant: Tenant) -> bool:
        most = self._for_all if tenant.quota.threads >= THREADS else self._for_one_of_several
        return self._taken[tenant] < most and self._taken.total() < self._for_all

    @contextmanager
    def of(self, tenant: Tenant | None) -> Iterator[None]:
        if tenant is None:
            yield
            return
        with self._freed:
            if not self._freed.wait_for(lambda: self._has_room_for(tenant), _WAIT_SECONDS):
                raise OverloadedError(
                    "requests under way hold all of the database_connections that this token may "
                    "use; retry shortly"
                )
            self._taken[tenant] += 1
        try:
            yield
        finally:
            with self._freed:
                self._taken[tenant] -= 1
                if not self._taken[tenant]:
                    del self._taken[tenant]
                self._freed.notify_all()


class SessionPool:
    def __init__(self, options: dict[str, Any], most: int) -> None:
        self._turns = _Turns(most)
        self._pool = ConnectionPool(
            connection_class=PostgresSession,
            kwargs=options,
            min_size=1,
            max_size=most,
            configure=PostgresSession.set_up,
            timeout=_WAIT_SECONDS,
            # Give up soon and start again on demand, rather than back off for minutes.
            reconnect_timeout=1,
            open=True,
        )

    @contextmanager
    def borrowed(
        self, first: Callable[[PostgresSession], T]
    ) -> Iterator[tuple[PostgresSession, T]]:
        """A live session on which `first`, which must be safe to repeat, has been run."""
        with self._turns.of(present_tenant()), self._live_session(first) as borrowed:
            yield borrowed

    @contextmanager
    def _live_session(
        self, first: Callable[[PostgresSession], T]
    ) -> Iterator[tuple[PostgresSession, T]]:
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
                    # The session may lead to a demoted primary, or have lost a prepared statement.
                    session.close()
                    raise
                finally:
                    self._give_back(session)
        except psycopg.Error as error:
            raise translated(error) from error

    def _give_back(self, session: PostgresSession) -> None:
        if session.info.transaction_status != psycopg.pq.TransactionStatus.IDLE:
            try:
                session.rollback()
            except psycopg.Error:
                session.close()
        is_broken = session.closed
        self._pool.putconn(session)
        if is_broken:  # the other sessions are then probably dead too
            self._pool.check()

    def close(self) -> None:
        self._pool.close()


# A database in any encoding, such as LATIN1, must keep any label, field name or key. So text that
# the encoding cannot hold is stored as a line feed and an ASCII spelling. No other stored text
# starts with a line feed.
_ESCAPED = "\n"
# The database itself reads a final push's facts, so their spelling must still be JSON.
_FINAL_PUSH = '{"epoch":'
_KEPT_IN_JSON = string.punctuation.replace("%", " ")


def _stored(text: str, codec: str) -> str:
    if text.isascii() or _can_hold(codec, text):
        return text
    is_final_push = text.startswith(_FINAL_PUSH)
    return _ESCAPED + (quote(text, _KEPT_IN_JSON) if is_final_push else text.encode().hex())


def _original(text: str) -> str:
    if text.startswith(_ESCAPED + _FINAL_PUSH):
        return unquote(text[1:])
    return bytes.fromhex(text[1:]).decode() if text.startswith(_ESCAPED) else text


def _can_hold(codec: str, text: str) -> bool:
    try:
        return text.encode(codec).decode(codec) == text
    except (UnicodeError, LookupError):
        return False


class _TextLoader(Loader):
    format = Format.BINARY

    def load(self, data: Buffer) -> str:
        return _original(str(data, "utf8"))


def adapt_text(connection: psycopg.Connection[Any]) -> None:
    """Have the connection spell every parameter that needs it, and read every result back."""
    encoding = connection.info.parameter_status("server_encoding") or "UTF8"
    if encoding in ("UTF8", "SQL_ASCII"):  # SQL_ASCII keeps whatever bytes it is given
        return
    codec = encoding.replace("WIN", "cp")

    class TextDumper(Dumper):
        def dump(self, text: str) -> bytes:
            if "\0" in text:  # libpq would cut the text there
                raise psycopg.DataError("PostgreSQL's text cannot hold a NUL")
            return _stored(text, codec).encode()

    connection.adapters.register_dumper(str, TextDumper)
    connection.adapters.register_loader("text", _TextLoader)

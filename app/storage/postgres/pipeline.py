"""Several statements in one round trip, by libpq's pipeline mode.

psycopg's own pipeline sends each statement as it is given. PostgreSQL times a silent client only
after a Sync, so a replica that froze between two of them would keep its locks for ever.
"""

import select
from collections.abc import Iterable, Sequence
from typing import Any

import psycopg
from psycopg.adapt import PyFormat, Transformer
from psycopg.pq import ExecStatus, Format
from psycopg.pq.abc import PGresult

Query = tuple[bytes, Sequence[Any]]  # with $1 and so on

# libpq sends of its own accord once it holds 8 KiB, so a Sync goes before what would pass that.
_BYTES_A_SEND = 7000
_QUERY_BYTES, _VALUE_BYTES = 50, 10  # what the protocol adds


class Trips:
    def __init__(self, connection: psycopg.Connection[Any]) -> None:
        self._prepared: dict[tuple[bytes, tuple[int, ...]], bytes] = {}
        self._connection = connection
        self._libpq = connection.pgconn
        self._adapter = Transformer(connection)

    def make(self, queries: Iterable[Query]) -> list[tuple[Any, ...]]:
        """The rows of the last query. They must be in a transaction, which a failure ends."""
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

    def _send(self, queries: Iterable[Query]) -> int:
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
        name = self._prepared.get((sql, types), b"")  # the unnamed one lasts only until the next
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
        """It reads on after a failure, which shows whether the connection has been lost."""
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

"""A read-only SQLite connection for each thread that asks for one."""

import sqlite3
import threading
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple


def connect_read_only(path: Path) -> sqlite3.Connection:
    uri = f"{path.resolve().as_uri()}?mode=ro"
    return sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)


class ReadConnection(NamedTuple):
    db: sqlite3.Connection
    # Closing a connection that another thread is using crashes the process.
    in_use: AbstractContextManager[object]


class ReadConnections:
    """A read-only connection for each thread that asks for one."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._local = threading.local()
        self._all: list[ReadConnection] = []
        self._opening = threading.Lock()
        self._is_closed = False

    def of_this_thread(self) -> ReadConnection:
        reader: ReadConnection | None = getattr(self._local, "reader", None)
        if reader is None:
            with self._opening:
                if self._is_closed:
                    raise sqlite3.ProgrammingError("it is closed")
                reader = ReadConnection(connect_read_only(self._path), threading.RLock())
                self._all.append(reader)
            self._local.reader = reader
        return reader

    def close(self) -> None:
        """Waits for reads under way: a thread goes on after its task has been cancelled."""
        with self._opening:
            self._is_closed = True
        for db, in_use in self._all:
            with in_use:
                db.close()

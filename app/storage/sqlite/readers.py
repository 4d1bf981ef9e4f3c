"""A read-only SQLite connection for each thread that asks for one."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

_CACHE_KIB = 256


def read_only_uri(path: Path) -> str:
    return f"{path.resolve().as_uri()}?mode=ro"


def connect_read_only(path: Path) -> sqlite3.Connection:
    uri = read_only_uri(path)
    return sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)


class _Reader:
    def __init__(self) -> None:
        self.db: sqlite3.Connection | None = None
        # Closing a connection that another thread is using crashes the process.
        self.in_use = threading.RLock()


class ReadConnections:
    """A read-only connection for each thread that asks for one."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._local = threading.local()
        self._all: list[_Reader] = []
        self._joining = threading.Lock()
        self._is_closed = False

    def of_this_thread(self) -> _Reader:
        reader: _Reader | None = getattr(self._local, "reader", None)
        if reader is None:
            self._local.reader = reader = _Reader()
            with self._joining:
                self._all.append(reader)
        return reader

    def connection_of(self, reader: _Reader) -> sqlite3.Connection:
        """The caller must hold the reader's `in_use`."""
        if reader.db is None:
            if self._is_closed:
                raise sqlite3.ProgrammingError("it is closed")
            reader.db = connect_read_only(self._path)
            # No one is charged for a thread's cache, and each commit empties it anyway.
            reader.db.execute(f"PRAGMA cache_size = -{_CACHE_KIB}")
        return reader.db

    @contextmanager
    def disconnected(self) -> Iterator[None]:
        """Waits for reads under way, and makes new ones wait."""
        with self._joining, ExitStack() as held:
            for reader in self._all:
                held.enter_context(reader.in_use)
                if reader.db:
                    reader.db.close()
                    reader.db = None
            yield

    def close(self) -> None:
        """Waits for reads under way: a thread goes on after its task has been cancelled."""
        with self.disconnected():
            self._is_closed = True

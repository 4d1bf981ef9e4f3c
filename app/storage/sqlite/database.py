"""The SQLite file of a data directory, and the connections to it."""

import sqlite3
from contextlib import ExitStack
from pathlib import Path

from app.storage.sqlite.files import sync_directory
from app.storage.sqlite.readers import ReadConnections

# It lets a file give free pages back. SQLite takes it only before the first table is made.
SHRINKABLE = "PRAGMA main.auto_vacuum = INCREMENTAL"


class InUseError(OSError):
    """Another connection has the database open."""


class Database:
    """Every write is on one connection, and the other connections are read-only.

    SQLite before 3.51.3 can corrupt a WAL when two connections write or checkpoint at once. So
    only the holder of the lock on commits may use the writer.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()  # SQLite too keeps its files beside the target of a link
        self.wal = self.path.with_name(f"{self.path.name}-wal")
        self.readers = ReadConnections(self.path)
        self._writer: sqlite3.Connection | None = None
        self._is_closed = False

    def writer(self) -> sqlite3.Connection:
        if self._writer is None:
            if self._is_closed:
                raise sqlite3.ProgrammingError("it is closed")
            db = sqlite3.connect(self.path, isolation_level=None, check_same_thread=False)
            try:
                db.executescript(
                    "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;"
                    # Debian's build zeroes freed pages, which would write every log entry twice.
                    "PRAGMA secure_delete = OFF; PRAGMA journal_size_limit = 16777216"
                )
            except sqlite3.Error:
                db.close()
                raise
            self._writer = db
        return self._writer

    def pragma(self, name: str) -> int:
        return int(self.writer().execute(f"PRAGMA {name}").fetchone()[0])

    def replace_with(self, copy: Path, afterwards: ExitStack) -> None:
        """Put an equal database, which is synced, in its place. A crash leaves one or the other.

        Freeing a large file is slow, so the old one stays open until `afterwards` ends.
        """
        self.pragma("wal_checkpoint(PASSIVE)")  # so that reads do not wait for this part
        with self.readers.disconnected():
            self._close_writer()
            # The last connection to close removes the WAL, which must never meet the new file.
            if self.wal.exists():
                raise InUseError("another reader, such as a backup, is using them")
            sync_directory(self.path.parent)
            with ExitStack() as old:
                old.enter_context(self.path.open("rb"))
                copy.replace(self.path)
                afterwards.push(old.pop_all())
            sync_directory(self.path.parent)
            self.pragma("user_version")  # the writer makes the new WAL

    def _close_writer(self) -> None:
        if self._writer:
            self._writer.close()
            self._writer = None

    def close(self) -> None:
        """The writer closes last, so that it can empty the WAL."""
        self._is_closed = True
        self.readers.close()
        self._close_writer()

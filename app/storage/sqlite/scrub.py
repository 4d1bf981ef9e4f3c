"""Removes from the data directory what erasures, and all the commits before them, have deleted.

SQLite leaves deleted bytes in free pages, in the WAL, and in the gaps of pages whose rows it has
moved. Its `secure_delete` misses the last, and would cost every write. So a scrub rewrites the
database from its live rows instead, and other commits pay nothing.

A commit that erases also stores a setting, which stays until a scrub has ended. So a scrub that
fails or is killed is made again.
"""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

from app.errors import StorageError
from app.storage.records import Change
from app.storage.sqlite.files import ensure_private
from app.storage.sqlite.journal import Journal

_SETTING = "scrub"
OWING = Change(settings=[(_SETTING, "owed")])


def _unfinished(cause: object) -> StorageError:
    return StorageError(
        f"the counts are erased, but the database's files may still have traces of them: {cause}. "
        "The server tries again each minute; repeat the request to learn when it is done"
    )


class Scrub:
    """Only the holder of the lock on commits may call a method."""

    def __init__(self, database: Path, writer: sqlite3.Connection, journal: Journal) -> None:
        self._writer, self._journal = writer, journal
        self._copy = database.with_name(f"{database.name}-scrub")
        found = writer.execute("SELECT 1 FROM settings WHERE name = ?", [_SETTING])
        self.is_owed = self._needs_rewrite = found.fetchone() is not None

    def note_erasure(self) -> None:
        """Call it with each commit of `OWING`."""
        self.is_owed = self._needs_rewrite = True

    def finish(self) -> None:
        """Scrub if that is owed, or raise StorageError."""
        if not self.is_owed:
            return
        try:
            self._journal.wipe()
            if self._needs_rewrite:
                self._rewrite()
                self._needs_rewrite = False
            is_busy, _, _ = self._writer.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
            if is_busy:
                raise _unfinished("a long read, such as a backup, is using them")
            self._journal.commit([Change(removed_settings=[_SETTING])])
        except (sqlite3.Error, OSError) as error:
            raise _unfinished(error) from error
        self.is_owed = False

    def _rewrite(self) -> None:
        """This is VACUUM, with its copy in the data directory, since /tmp may be small or RAM."""
        self._copy.unlink(missing_ok=True)
        pages, free, size = [
            self._writer.execute(f"PRAGMA {each}").fetchone()[0]
            for each in ("page_count", "freelist_count", "page_size")
        ]
        needed = 2 * (pages - free) * size  # for the copy, and then for the WAL
        if shutil.disk_usage(self._copy.parent).free < needed:
            raise _unfinished(f"rewriting them needs {needed:,} bytes of free disk")
        try:
            ensure_private(self._copy)
            self._writer.execute("VACUUM INTO ?", [str(self._copy)])
            with closing(sqlite3.connect(self._copy)) as copy:
                copy.backup(self._writer)
        finally:
            self._copy.unlink(missing_ok=True)

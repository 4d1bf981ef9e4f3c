"""Makes, checks and restores backups. A backup of either database is a single SQLite file."""

import os
import shutil
import sqlite3
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from app.errors import StartupError
from app.storage import open_postgres
from app.storage.sqlite.files import create_private, sync_directory, sync_path
from app.storage.sqlite.journal import journal_of, mark_of
from app.storage.sqlite.readers import connect_read_only
from app.storage.sqlite.storage import (
    DATABASE_FILE,
    MARKER_FILE,
    check_schema,
    copy_database,
    expected_journal,
    lock_directory,
)

_CANNOT_MAKE_FILES = (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY)
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def _code_of(error: sqlite3.Error) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def _stamps(files: list[Path]) -> dict[Path, tuple[int, int]]:
    return {file: (file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.exists()}


def _opens_in_place(database: Path) -> bool:
    try:
        with closing(connect_read_only(database)) as db:
            check_schema(db, database)
    except sqlite3.Error as error:
        if _code_of(error) not in _CANNOT_MAKE_FILES:
            raise
        return False
    return True


@contextmanager
def _readable(database: Path, scratch: Path | None = None) -> Iterator[Path]:
    """The database itself, or a private copy if its directory is read-only.

    To read a database in WAL mode, SQLite must be able to make files beside it.
    """
    wal = database.with_name(f"{database.name}-wal")
    files = [database, wal, journal_of(database), mark_of(database)]
    for file in files:
        # This must not open the file, since closing it would drop this process's SQLite locks.
        if not os.access(file, os.R_OK) and file.exists():
            raise StartupError(f"cannot read {file}: Permission denied")
    if _opens_in_place(database):
        yield database
        return
    with tempfile.TemporaryDirectory(prefix="sketchd-", dir=scratch) as folder:
        before = _stamps(files)
        for file in before:
            create_private(Path(folder, file.name))
            shutil.copyfile(file, Path(folder, file.name))
        if _stamps(files) != before:
            raise StartupError(f"{database} changed while it was read; try again, or give --url")
        yield Path(folder, database.name)


def _copy(source: Path, target: Path, accept_loss: bool = False) -> int:
    def write(partial: Path) -> None:
        try:
            with _readable(source, partial.parent) as readable:
                copy_database(readable, partial, accept_loss)
        except sqlite3.Error as error:
            if _code_of(error) in _DAMAGED:
                raise StartupError(f"cannot read {source}: {error}") from None
            raise

    return write_atomically(target, write)


def verify(backup: Path) -> int:
    """Refuse a file that is not a whole backup. Returns its number of sketches."""
    if not backup.is_file():
        raise StartupError(f"there is no file {backup}")
    try:
        with _readable(backup) as readable, closing(connect_read_only(readable)) as db:
            check_schema(db, backup)
            if expected_journal(db).token:
                raise StartupError(
                    f"{backup} is the database of a running or crashed server, and may lack its "
                    "newest writes; make a backup of its directory with sketchd backup --data-dir"
                )
            (verdict,) = db.execute("PRAGMA quick_check(1)").fetchone()
            (sketches,) = db.execute("SELECT COUNT(*) FROM sketches").fetchone()
    except sqlite3.Error as error:
        verdict = str(error)
    if verdict != "ok":
        raise StartupError(f"{backup} is not a whole sketchd backup: {' '.join(verdict.split())}")
    return int(sketches)


def write_atomically(target: Path, write: Callable[[Path], None]) -> int:
    """Have `write` fill a private file, and give it its name once it is verified and on disk."""
    partial = target.with_name(f"{target.name}.{os.getpid()}.partial")
    try:
        partial.unlink(missing_ok=True)
        create_private(partial)
        write(partial)
        sketches = verify(partial)
        sync_path(partial)
        partial.replace(target)
        sync_directory(target.parent)
    except (OSError, sqlite3.Error) as error:
        raise StartupError(f"cannot write {target}: {error}") from None
    finally:
        with suppress(OSError):  # a failure here would hide the first one
            partial.unlink()
    return sketches


def back_up_directory(directory: Path, target: Path, accept_loss: bool = False) -> int:
    """Copy a data directory, whether or not a server is using it."""
    database = directory / DATABASE_FILE
    if not database.is_file():
        raise StartupError(f"{directory} holds no sketchd data; give --data-dir or --url")
    if target.resolve() == database.resolve():
        raise StartupError(f"{target} is the database itself; choose another file")
    return _copy(database, target, accept_loss)


def restore_directory(backup: Path, directory: Path) -> int:
    verify(backup)
    lock = lock_directory(directory)
    try:
        if any(directory.glob(f"{DATABASE_FILE}*")):
            raise StartupError(f"{directory} already holds data; restore into a new directory")
        # Without its marker the directory is seen to be a copy, so a site takes new epochs.
        (directory / MARKER_FILE).unlink(missing_ok=True)
        return _copy(backup, directory / DATABASE_FILE)
    finally:
        lock.release()


def back_up_database(url: str, target: Path) -> int:
    with closing(open_postgres(url, create=False)) as storage:
        return write_atomically(target, storage.back_up)


def restore_database(backup: Path, url: str) -> int:
    sketches = verify(backup)
    with closing(open_postgres(url)) as storage:
        storage.restore(backup)
    return sketches

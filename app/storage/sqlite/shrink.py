"""Gives the file system back the database's free pages and its WAL."""

from app.storage.sqlite.database import Database

# Less than this is left alone, since ordinary writes would soon need it again.
_SPARE_BYTES = 2**23
_PAGES_A_STEP = 256


def is_worthwhile(database: Database) -> bool:
    free = database.pragma("freelist_count") * database.pragma("page_size")
    return free * _can_step(database) + database.wal.stat().st_size > _SPARE_BYTES


def needs_rewrite(database: Database) -> bool:
    """Whether it is a file of schema 2 or 3, which cannot shrink in steps, and a quarter free."""
    free = database.pragma("freelist_count")
    is_much = free * database.pragma("page_size") > _SPARE_BYTES
    return is_much and 4 * free > database.pragma("page_count") and not _can_step(database)


def _can_step(database: Database) -> bool:
    return database.pragma("auto_vacuum") != 0


def step(database: Database) -> bool:
    """Do a small part of the work, in a transaction of its own. Returns whether more is left."""
    # While a long read keeps the WAL from being emptied, each step would only add to it.
    _, frames, moved = database.writer().execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()
    if moved < frames:
        return False
    if _can_step(database) and database.pragma("freelist_count"):
        database.writer().executescript(f"PRAGMA incremental_vacuum({_PAGES_A_STEP})")
        return True
    patience = database.pragma("busy_timeout")
    database.pragma("busy_timeout = 0")  # commits must not wait for a reader
    try:
        database.pragma("wal_checkpoint(TRUNCATE)")
    finally:
        database.pragma(f"busy_timeout = {patience}")
    return False

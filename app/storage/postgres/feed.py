"""The feed of changed names in PostgreSQL: a table that is written in the commit that it tells of.

A row holds the id of the last transaction to change its name. A cursor holds the snapshot in which
the table was read, so a transaction that began early and commits late is still found. Nothing is
written until the feed has had a reader.
"""

import re

from app.storage.feed import MOST_NAMES, Changed, audiences_of
from app.storage.postgres.connections import PostgresSession

READ_SETTING = "news_is_read"
_CURSOR_SECONDS = 6 * 3600
_NOW = "extract(epoch FROM clock_timestamp())::bigint"

TABLE = """
CREATE TABLE news (
    audience TEXT COLLATE "C" NOT NULL, name TEXT COLLATE "C" NOT NULL, xid BIGINT NOT NULL,
    told_at BIGINT NOT NULL, PRIMARY KEY (audience, name));
CREATE INDEX news_by_xid ON news (audience, xid)"""
_IS_READ = f"EXISTS (SELECT 1 FROM settings WHERE name = '{READ_SETTING}')"
TELL = f"""
INSERT INTO sketchd.news SELECT DISTINCT audience, name, txid_current(), extract(epoch FROM now())
FROM unnest(?::text[], ?::text[]) AS told (audience, name) WHERE {_IS_READ}
ON CONFLICT (audience, name) DO UPDATE SET xid = excluded.xid, told_at = excluded.told_at"""
# A row is kept for longer than any cursor is valid. Rows that a write has locked are skipped,
# since waiting for them could deadlock.
TRIM = f"""
DELETE FROM sketchd.news WHERE (audience, name) IN (
    SELECT audience, name FROM sketchd.news WHERE told_at < {_NOW} - {2 * _CURSOR_SECONDS}
    FOR UPDATE SKIP LOCKED)"""
# A failover or a restart changes the start time, and a restore the id.
_PRESENT = f"""
SELECT {_IS_READ}, value || '-' || extract(epoch FROM pg_postmaster_start_time()), {_NOW},
    txid_current_snapshot()::text
FROM settings WHERE name = 'server_id'"""
_NAMES = "SELECT name FROM sketchd.news WHERE audience = ANY(?::text[])"
_SINCE = f"{_NAMES} AND xid >= ? UNION ALL {_NAMES} AND xid = ANY(?::bigint[]) LIMIT ?"
_ID = "[0-9]{1,18}"
_CURSOR = re.compile(
    rf"(?P<run>\S+) (?P<read_at>{_ID}) "
    rf"{_ID}:(?P<next_xid>{_ID}):(?P<under_way>(?:{_ID}(?:,{_ID})*)?)"
)


def changed_since(session: PostgresSession, reader: str, cursor: str | None) -> Changed | None:
    """None if the feed is not being written. The session must see one moment throughout."""
    ((is_read, run, now, snapshot),) = session.run(_PRESENT)
    if not is_read:
        return None
    unknown = Changed(None, f"{run} {now} {snapshot}")
    given = _CURSOR.fullmatch(cursor or "")
    if not given or given["run"] != run or int(given["read_at"]) < now - _CURSOR_SECONDS:
        return unknown
    next_xid = int(given["next_xid"])
    under_way = [int(xid) for xid in given["under_way"].split(",") if xid]
    _, next_xid_now, _ = snapshot.split(":")
    if next_xid > int(next_xid_now):  # the database's machine was rolled back as it ran
        return unknown
    audiences = audiences_of(reader)
    # This is never prepared, since a plan that must suit any id might read the whole table.
    rows = session.run(
        _SINCE, [audiences, next_xid, audiences, under_way, MOST_NAMES + 1], prepare=False
    ).fetchall()
    return unknown if len(rows) > MOST_NAMES else unknown._replace(names=[name for (name,) in rows])

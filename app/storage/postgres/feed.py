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
# Rows outlast every cursor that could need them. Waiting for a write's rows could deadlock.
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
_CURSOR = re.compile(rf"(\S+) ({_ID}) {_ID}:({_ID}):((?:{_ID}(?:,{_ID})*)?)")


def changed_since(session: PostgresSession, reader: str, cursor: str | None) -> Changed | None:
    """None if the feed is not being written. The session must see one moment throughout."""
    ((is_read, run, now, snapshot),) = session.run(_PRESENT)
    if not is_read:
        return None
    unknown = Changed(None, f"{run} {now} {snapshot}")
    given = _CURSOR.fullmatch(cursor or "")
    if not given or given[1] != run or int(given[2]) < now - _CURSOR_SECONDS:
        return unknown
    first_unborn, under_way = int(given[3]), [int(xid) for xid in given[4].split(",") if xid]
    if first_unborn > int(snapshot.split(":")[1]):  # the database was rolled back as it ran
        return unknown
    audiences = audiences_of(reader)
    # Never prepared: a plan made for any id might read the whole table.
    rows = session.run(
        _SINCE, [audiences, first_unborn, audiences, under_way, MOST_NAMES + 1], prepare=False
    ).fetchall()
    return unknown if len(rows) > MOST_NAMES else unknown._replace(names=[row[0] for row in rows])

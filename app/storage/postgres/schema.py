"""Creates the schema in PostgreSQL, and tells a database from its copies."""

import secrets

from app.errors import StartupError
from app.storage import share_parts
from app.storage.postgres import feed
from app.storage.postgres.connections import PostgresSession
from app.storage.sql import (
    FED_INDEX,
    HISTORY,
    ORIGIN_SETTING,
    PUT_SETTING,
    SCHEMA,
    SITE_INDEXES,
    newer_schema,
)

SCHEMA_VERSION = 6
_TYPES = {"text": 'TEXT COLLATE "C"', "real": "DOUBLE PRECISION", "blob": "BYTEA"}
# Compressing what is already compact would only cost time.
_EXTRAS = """
ALTER TABLE snapshots ALTER data SET STORAGE EXTERNAL;
ALTER TABLE shares ALTER data SET STORAGE EXTERNAL;
ALTER TABLE log ALTER entry SET STORAGE EXTERNAL;
CREATE TABLE schema_version (version INTEGER NOT NULL)"""
_PARTS = f"""{share_parts.SCHEMA.format(**_TYPES)};
ALTER TABLE share_parts ALTER data SET STORAGE EXTERNAL"""
_HISTORY = f"{HISTORY.format(**_TYPES)}; ALTER TABLE buckets ALTER data SET STORAGE EXTERNAL"
FINAL_PUSH_NAME = "facts::json ->> 'name'"
# The number of sketches is stored, since counting a million rows would take each create 50 ms.
COUNT_SETTING = "sketch_count"
_MARKER_SETTING = "database_marker"
_KEEP_ORIGIN = f"""
INSERT INTO settings SELECT '{ORIGIN_SETTING}', value FROM settings WHERE name = 'server_id'
ON CONFLICT DO NOTHING"""


def prepare(session: PostgresSession, create: bool) -> str:
    """Create the schema unless another server has, and give the deployment's id."""
    if not has_table(session, "schema_version"):
        if not create:
            raise StartupError("the database holds no sketchd data")
        _create(session)
    ((version,),) = session.run("SELECT version FROM schema_version")
    if version > SCHEMA_VERSION:
        raise newer_schema("the database", version, SCHEMA_VERSION)
    if create:
        if not has_table(session, "news"):
            indexes = SITE_INDEXES.format(final_push_name=FINAL_PUSH_NAME)
            session.run_script(f"SET LOCAL search_path = sketchd; {indexes}; {feed.TABLE}")
        if not has_table(session, share_parts.TABLE):
            session.run_script(f"SET LOCAL search_path = sketchd; {_PARTS}")
        if not has_table(session, "bucket_holds"):
            session.run_script(f"SET LOCAL search_path = sketchd; {_HISTORY}")
        # Even with IF NOT EXISTS, making an index would wait for the other replicas' writes.
        if session.run("SELECT to_regclass('sketchd.fed') IS NULL").fetchone() == (True,):
            session.run_script(f"SET LOCAL search_path = sketchd; {FED_INDEX}")
        session.run("UPDATE schema_version SET version = ?", [SCHEMA_VERSION])
        recount(session)
    settings = dict(session.run("SELECT name, value FROM settings").fetchall())
    marker = _marker(session)
    if create and settings.get(_MARKER_SETTING) != marker:
        session.run(PUT_SETTING, [_MARKER_SETTING, marker])
        if _MARKER_SETTING in settings:
            return renew_server_id(session)
    return str(settings["server_id"])


def renew_server_id(session: PostgresSession) -> str:
    """A new id tells a restored or copied site to take new epochs."""
    server_id = secrets.token_hex(8)
    session.run(_KEEP_ORIGIN)
    session.run(PUT_SETTING, ["server_id", server_id])
    return server_id


def recount(session: PostgresSession) -> None:
    session.run(PUT_SETTING, [COUNT_SETTING, "0"])  # locks the row, so creates under way end first
    ((count,),) = session.run("SELECT COUNT(*) FROM sketches")
    session.run(PUT_SETTING, [COUNT_SETTING, str(count)])


def has_table(session: PostgresSession, name: str) -> bool:
    sql = "SELECT FROM pg_tables WHERE schemaname = 'sketchd' AND tablename = ?"
    return bool(session.run(sql, [name]).rowcount)


def _create(session: PostgresSession) -> None:
    if not session.run("SELECT FROM pg_namespace WHERE nspname = 'sketchd'").rowcount:
        session.run("CREATE SCHEMA sketchd")
    session.run_script(f"SET LOCAL search_path = sketchd; {SCHEMA.format(**_TYPES)}; {_EXTRAS}")
    session.run("INSERT INTO schema_version VALUES (?)", [SCHEMA_VERSION])
    renew_server_id(session)


def _marker(session: PostgresSession) -> str:
    """A text that is the same on a primary and its standby, but differs in a restored dump."""
    ((database, table, may_ask),) = session.run(
        "SELECT oid, 'sketchd.settings'::regclass::oid,"
        " has_function_privilege('pg_control_system()', 'EXECUTE')"
        " FROM pg_database WHERE datname = current_database()"
    )
    cluster = 0
    if may_ask:
        ((cluster,),) = session.run("SELECT system_identifier FROM pg_control_system()")
    return f"{cluster}:{database}:{table}"

"""The storage interface in portable SQL. A subclass supplies the connections."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cache, lru_cache
from typing import Any, Protocol

import orjson

from app.errors import StartupError
from app.storage import share_parts
from app.storage.records import (
    OUTLIVES_DROP,
    Change,
    FedSketch,
    FinalPush,
    Identity,
    KnownSite,
    Listing,
    Receipt,
    Share,
    Snapshot,
    Stored,
    final_push_id,
)
from app.storage.share_parts import Statement
from sketchcore.core.work import spend

# Every version of the schema has the tables below. The later versions added these things:
#   2  A SQLite database may have a journal.
#   3  A `link` may leave fields out. There are SITE_INDEXES and the table `share_parts`.
#      PostgreSQL has a count of the sketches, a lock for large batches and a feed of changes.
#   4  Sites keep tails.
#   5  SQLite keeps receipts in blocks.
#   6  There is HISTORY. A window's snapshot, shares and tails may name closed buckets.
#
# Large values come last in a row, so that reading the others does not touch them. The table
# `parcels` holds final pushes.
SCHEMA = """
CREATE TABLE settings (name {text} PRIMARY KEY, value {text} NOT NULL);
CREATE TABLE sketches (
    id {text} PRIMARY KEY, name {text} NOT NULL UNIQUE, spec {text} NOT NULL,
    created_at {real} NOT NULL, link {text} NOT NULL, expires_at {real});
CREATE INDEX sketches_by_expiry ON sketches (expires_at) WHERE expires_at IS NOT NULL;
CREATE TABLE snapshots (
    sketch_id {text} PRIMARY KEY, version BIGINT NOT NULL, own_version BIGINT NOT NULL,
    data {blob} NOT NULL);
CREATE TABLE log (
    sketch_id {text} NOT NULL, version BIGINT NOT NULL, entry {blob} NOT NULL,
    PRIMARY KEY (sketch_id, version));
CREATE TABLE shares (
    sketch_id {text} NOT NULL, site {text} NOT NULL, epoch {text} NOT NULL,
    version BIGINT NOT NULL, pushed_at {real} NOT NULL, total BIGINT,
    baseline_total BIGINT NOT NULL, relay BOOLEAN NOT NULL, state {text} NOT NULL,
    checksum BIGINT NOT NULL, data {blob}, baseline {blob}, PRIMARY KEY (sketch_id, site, epoch));
CREATE TABLE dropped (sketch_id {text} PRIMARY KEY);
CREATE TABLE parcels (epoch {text} PRIMARY KEY, facts {text} NOT NULL, data {blob} NOT NULL);
CREATE TABLE receipts (
    name {text} NOT NULL, key {text} NOT NULL, digest {blob} NOT NULL,
    expires_at {real} NOT NULL, reply {blob} NOT NULL, PRIMARY KEY (name, key));
CREATE INDEX receipts_by_expiry ON receipts (expires_at);
CREATE TABLE contacts (site {text} PRIMARY KEY, contact_at {real} NOT NULL)
"""

_HAS_ASIDE_NAME = "replace(name, ':aside-', '') <> name"
# These are added to any database that lacks them. With them, a check-in reads no idle sketch.
SITE_INDEXES = f"""
DROP INDEX IF EXISTS shares_by_site;
CREATE INDEX IF NOT EXISTS counted_shares ON shares (site, pushed_at) WHERE state = 'counted';
CREATE INDEX IF NOT EXISTS sketches_set_aside ON sketches (name) WHERE {_HAS_ASIDE_NAME};
CREATE INDEX IF NOT EXISTS parcels_by_name ON parcels (({{final_push_name}}))"""

# With this one, a site's sketches are counted and paged through without reading a share.
FED_INDEX = "CREATE INDEX IF NOT EXISTS fed ON shares (site, sketch_id) WHERE state = 'counted'"

_IS_FILLING = """replace(link, '"filling"', '') <> link"""
HISTORY = f"""
CREATE TABLE IF NOT EXISTS buckets (
    sketch_id {{text}} NOT NULL, bucket_key BIGINT NOT NULL, part INTEGER NOT NULL,
    data {{blob}} NOT NULL, PRIMARY KEY (sketch_id, bucket_key, part));
CREATE TABLE IF NOT EXISTS bucket_holds (
    sketch_id {{text}} NOT NULL, holder {{text}} NOT NULL, bucket_key BIGINT NOT NULL,
    PRIMARY KEY (sketch_id, holder, bucket_key));
CREATE INDEX IF NOT EXISTS holds_by_bucket ON bucket_holds (sketch_id, bucket_key);
CREATE INDEX IF NOT EXISTS sketches_filling ON sketches (name) WHERE {_IS_FILLING}"""

_BUCKET_TABLES = ("buckets", "bucket_holds")
_OF_BUCKET = "WHERE sketch_id = ? AND bucket_key = ?"
_HOLDS_OF_BUCKET = f"SELECT 1 FROM bucket_holds {_OF_BUCKET}"

TABLES = [*re.findall(r"CREATE TABLE (\w+)", SCHEMA), share_parts.TABLE, *_BUCKET_TABLES]
_DISK_BYTES = " + ".join(
    f"(SELECT COALESCE(SUM(length({column})), 0) FROM {table} WHERE sketch_id = ?)"
    for table, column in [
        *[(table, "data") for table in ("snapshots", "buckets", "shares", share_parts.TABLE)],
        ("shares", "baseline"),
    ]
)

_VERSION_OF_SKETCH = """COALESCE(
    (SELECT MAX(version) FROM log WHERE sketch_id = id),
    (SELECT version FROM snapshots WHERE sketch_id = id), 0)"""
LISTING_COLUMNS = f"id, name, spec, created_at, link, {_VERSION_OF_SKETCH}, expires_at"
_HAS_SHARES = "EXISTS (SELECT 1 FROM shares WHERE shares.sketch_id = id)"
_KEYS_A_QUERY = 256
_LOG_BYTES = "(SELECT COALESCE(SUM(length(entry)), 0) FROM log WHERE log.sketch_id = id)"
# A large sketch is left out and loaded by itself, so that one query never returns many of them.
_SMALL_SKETCHES = f"""
SELECT {LISTING_COLUMNS}, {_HAS_SHARES}, snapshots.version, own_version,
    CASE WHEN length(data) <= {2**17} AND {_LOG_BYTES} <= {2**18} THEN data END
FROM {{wanted}} CROSS JOIN sketches LEFT JOIN snapshots ON sketch_id = id WHERE name = column1"""
_LOGS = """
SELECT sketch_id, version, entry FROM {wanted} CROSS JOIN log WHERE sketch_id = column1"""
_RECEIPTS = f"""
SELECT {", ".join(Receipt._fields)} FROM {{wanted}} CROSS JOIN receipts
WHERE name = column1 AND key = column2"""
_SHARE_FACTS = "site, epoch, version, pushed_at, total, baseline_total, relay, state, checksum"
_ONLY_VERSION = "state = 'closed', total = NULL, baseline_total = 0, data = NULL, baseline = NULL"
_NEXT_SITE = "SELECT MIN(site) FROM shares WHERE state = 'counted' AND site > ?"
# This steps through the index from one site to the next, passing over each site's other shares.
_SITES_AFTER = f"""
WITH RECURSIVE sites (id) AS (
    {_NEXT_SITE}
    UNION ALL
    SELECT (SELECT MIN(site) FROM shares WHERE state = 'counted' AND site > id)
    FROM sites WHERE id IS NOT NULL)"""
_OF_SITE = "FROM shares WHERE state = 'counted' AND site = id"
_CONTACT = f"""COALESCE(
    (SELECT contact_at FROM contacts WHERE site = id), (SELECT MAX(pushed_at) {_OF_SITE}))"""
_STALEST_SITES = f"""{_SITES_AFTER}
SELECT id, {_CONTACT} FROM sites WHERE id IS NOT NULL ORDER BY 2, 1 LIMIT ?"""
_ALL_SITES = f"""{_SITES_AFTER}
SELECT id, {_CONTACT},
    (SELECT COUNT(*) FROM (SELECT DISTINCT sketch_id {_OF_SITE}) AS its)
FROM (
    SELECT id FROM sites WHERE id IS NOT NULL UNION SELECT site FROM contacts WHERE site > ?
    ORDER BY 1 LIMIT ?) AS page ORDER BY 1"""
# This reads the shares of a range of names, and no others. The `|| ''` keeps it to that.
_SITES_OF_NAMES = """
SELECT site, MAX(pushed_at), COUNT(DISTINCT id) FROM sketches CROSS JOIN shares
WHERE name >= ? AND name <= ? AND sketch_id = id AND state || '' = 'counted' AND site > ?
GROUP BY site ORDER BY site LIMIT ?"""
_NAMES_A_STEP = 4096
_FED_BY = """
SELECT sketch_id, MIN(name), SUM(length(data)) FROM shares CROSS JOIN sketches
WHERE state = 'counted' AND site = ? AND sketch_id > ? AND id = sketch_id
    AND name >= ? AND name < ?
GROUP BY sketch_id ORDER BY sketch_id LIMIT ?"""
_RETIRED_SETTING = "has retired a site"
_HAS_HAD_SITES = f"""EXISTS (SELECT 1 FROM contacts)
OR EXISTS (SELECT 1 FROM settings WHERE name = '{_RETIRED_SETTING}')"""


class SQLConnection(Protocol):
    @property
    def execute(self) -> Callable[..., Any]: ...


def _upsert(table: str, keys: Sequence[str], values: Sequence[str]) -> str:
    columns = [*keys, *values]
    return (
        f"INSERT INTO {table} ({', '.join(columns)}) VALUES ({', '.join('?' * len(columns))}) "
        f"ON CONFLICT ({', '.join(keys)}) DO UPDATE SET "
        + ", ".join(f"{column} = excluded.{column}" for column in values)
    )


_PUT_SNAPSHOT = _upsert("snapshots", ["sketch_id"], Snapshot._fields)
_PUT_SHARE = _upsert("shares", ["sketch_id", *Share._fields[:2]], share_parts.SHARE_COLUMNS[2:])
# A key may be used again once its receipt has expired, so the later receipt replaces the earlier.
PUT_RECEIPT = (
    _upsert("receipts", Receipt._fields[:2], Receipt._fields[2:])
    + " WHERE excluded.expires_at >= receipts.expires_at"
)
_PUT_FINAL_PUSH = _upsert("parcels", ["epoch"], ["facts", "data"])
_PUT_CONTACT = _upsert("contacts", ["site"], ["contact_at"])
PUT_SETTING = _upsert("settings", ["name"], ["value"])
ORIGIN_SETTING = "first_server_id"  # If it is missing, the id has never been renewed.
_CREATED_BY = "created by/"  # starts the name of the setting that counts a token's sketches
_ADD_TO_SETTING = """
INSERT INTO settings VALUES (?, ?) ON CONFLICT (name) DO UPDATE
SET value = CAST(CAST(settings.value AS BIGINT) + CAST(excluded.value AS BIGINT) AS TEXT)"""


_NEEDLESS_WITHOUT_SITES = f"version = {OUTLIVES_DROP} AND NOT ({_HAS_HAD_SITES})"


def _json(value: object) -> str:
    return orjson.dumps(value).decode()


def statements_of(change: Change) -> Iterator[Statement]:
    """All of a change but its receipts and counts, which each database keeps its own way."""
    if gone := [[sketch_id] for sketch_id in (*change.dropped, *change.lost)]:
        if dropped := gone[: len(change.dropped)]:
            # Only sites need to hear of a drop, so a server that never had any keeps no trace.
            yield f"INSERT INTO dropped SELECT ? WHERE {_HAS_HAD_SITES}", dropped
        yield "DELETE FROM sketches WHERE id = ?", gone
        for table in ("snapshots", "log", *_BUCKET_TABLES, share_parts.TABLE):
            yield f"DELETE FROM {table} WHERE sketch_id = ?", gone
        if lost := gone[len(dropped) :]:
            yield "DELETE FROM shares WHERE sketch_id = ?", lost
        if dropped:
            # A site asks which of its pushes a dropped sketch had, so the versions stay.
            yield "DELETE FROM shares WHERE sketch_id = ? AND version = 0", dropped
            yield f"UPDATE shares SET {_ONLY_VERSION} WHERE sketch_id = ? AND version > 0", dropped
            yield f"DELETE FROM shares WHERE sketch_id = ? AND {_NEEDLESS_WITHOUT_SITES}", dropped
    if change.created:
        # Sketches that are created together mostly share one spec and link, so encode each once.
        shared = {id(each): each for c in change.created for each in (c.spec, c.link)}
        texts = {key: _json(each) for key, each in shared.items()}
        rows = [
            (c.id, c.name, texts[id(c.spec)], c.created_at, texts[id(c.link)])
            for c in change.created
        ]
        yield "INSERT INTO sketches VALUES (?, ?, ?, ?, ?, NULL)", rows
    if change.entries:
        yield "INSERT INTO log VALUES (?, ?, ?)", change.entries
    if change.snapshots:
        yield _PUT_SNAPSHOT, [(sketch_id, *snapshot) for sketch_id, snapshot in change.snapshots]
    if change.trimmed:
        yield "DELETE FROM log WHERE sketch_id = ?", [[sketch_id] for sketch_id in change.trimmed]
    for parts in change.bucket_parts:
        yield "INSERT INTO buckets VALUES (?, ?, ?, ?)", parts
    if change.new_holds:
        yield "INSERT INTO bucket_holds VALUES (?, ?, ?)", change.new_holds
    if ended := change.ended_holds:
        yield (
            "DELETE FROM bucket_holds WHERE sketch_id = ? AND holder = ? AND bucket_key = ?",
            ended,
        )
        yield (
            f"DELETE FROM buckets {_OF_BUCKET} AND NOT EXISTS ({_HOLDS_OF_BUCKET})",
            [(sketch_id, key) * 2 for sketch_id, _, key in ended],
        )
    if change.specs:
        specs = [(_json(spec), sketch_id) for sketch_id, spec in change.specs]
        yield "UPDATE sketches SET spec = ? WHERE id = ?", specs
    if change.links:
        links = [(_json(link), sketch_id) for sketch_id, link in change.links]
        yield "UPDATE sketches SET link = ? WHERE id = ?", links
    if change.expiries:
        expiries = [(expires_at, sketch_id) for sketch_id, expires_at in change.expiries]
        yield "UPDATE sketches SET expires_at = ? WHERE id = ?", expiries
    if change.shares:
        yield _PUT_SHARE, [(key, *share_parts.row_of(share)) for key, share in change.shares]
    for sketch_id, share in change.shares:
        if share.parts is not None:
            yield from share_parts.replacing(sketch_id, share)
    for sketch_id, increment in change.increments:
        yield from share_parts.adding(sketch_id, increment)
    if change.final_pushes:
        yield (
            _PUT_FINAL_PUSH,
            [(p.epoch, _json(p._asdict()), data) for p, data in change.final_pushes],
        )
    if epochs := change.discarded_final_pushes:
        yield "DELETE FROM parcels WHERE epoch = ?", [[epoch] for epoch in epochs]
        for table in _BUCKET_TABLES:
            yield f"DELETE FROM {table} WHERE sketch_id = ?", [[final_push_id(e)] for e in epochs]
    if change.contacts:
        yield _PUT_CONTACT, change.contacts
    if change.removed_contacts:
        yield "DELETE FROM contacts WHERE site = ?", [[site] for site in change.removed_contacts]
        yield PUT_SETTING, [(_RETIRED_SETTING, "yes")]  # It may come back, and ask about drops.
    if change.settings:
        yield PUT_SETTING, change.settings
    if change.positions:
        yield PUT_SETTING, list(change.positions.items())
    if change.removed_settings:
        yield "DELETE FROM settings WHERE name = ?", [[name] for name in change.removed_settings]


def creator_counts_of(change: Change) -> Iterator[Statement]:
    """These are apart from the rest, since PostgreSQL must first lock the count of all sketches."""
    if growths := change.growth_by_creator:
        yield _ADD_TO_SETTING, [(_CREATED_BY + each, str(by)) for each, by in growths.items()]


def newer_schema(where: object, version: int, known: int) -> StartupError:
    return StartupError(
        f"{where} has schema version {version}, and this sketchd reads up to {known}; "
        "upgrade sketchd"
    )


def copy_tables(
    rows_of: Callable[[str], Iterable[Sequence[Any]]],
    target: SQLConnection,
    has_table: Callable[[str], object],
) -> None:
    """A database of an older schema lacks some of the tables."""
    for table in list(filter(has_table, TABLES)):
        for row in rows_of(table):
            # SQLite gives its booleans back as integers, which PostgreSQL does not take.
            values = _share_row(row) if table == "shares" else row
            target.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", values)


def _share_row(row: Sequence[Any]) -> Sequence[Any]:
    sketch_id, *columns = row
    return [sketch_id, *share_parts.row_of(_share(columns))]


@lru_cache(maxsize=1024)
def _parsed(text: str) -> dict[str, Any]:
    """Sketches with the same spec or link share one object, so nobody may change the result."""
    parsed: dict[str, Any] = orjson.loads(text)
    return parsed


def listing_of(row: Sequence[Any]) -> Listing:
    """The listing in a row of `LISTING_COLUMNS`."""
    sketch_id, name, spec, created_at, link, version, expires_at = row
    return Listing(sketch_id, name, _parsed(spec), created_at, _parsed(link), version, expires_at)


@cache
def _wanted(rows: int, columns: int) -> str:
    row = f"({', '.join('?' * columns)})"
    return f"(VALUES {', '.join([row] * rows)}) AS wanted"


def for_each(sql: str, keys: Sequence[Sequence[Any]]) -> Iterator[tuple[str, list[Any]]]:
    """Queries that together cover all the keys, each with its parameters.

    In `sql`, `{wanted}` stands for a table of the keys, whose columns are `column1` and so on.
    """
    for start in range(0, len(keys), _KEYS_A_QUERY):
        some = keys[start : start + _KEYS_A_QUERY]
        # The table is padded to a power of two, so that there are few statements to prepare.
        rows, columns = 1 << (len(some) - 1).bit_length(), len(some[0])
        parameters = [part for key in some for part in key]
        parameters += [None] * (columns * (rows - len(some)))
        yield sql.replace("{wanted}", _wanted(rows, columns)), parameters


def _share(row: Sequence[Any]) -> Share:
    share = Share(*row)
    return share._replace(relay=bool(share.relay))


class SQLStorage(ABC):
    _final_push_name: str  # the dialect's expression for the name in a final push's JSON `facts`

    @abstractmethod
    def _reading(self, consistent: bool = False) -> AbstractContextManager[SQLConnection]:
        """A connection for this thread. If `consistent`, its reads all see one moment."""

    def _rows(self, sql: str, *parameters: Any) -> list[Any]:
        with self._reading() as db:
            return list(db.execute(sql, parameters))

    def _value(self, sql: str, *parameters: Any) -> Any:
        """The result of a query for one value, or None if it gives no row."""
        return next((value for (value,) in self._rows(sql, *parameters)), None)

    def _rows_for(self, sql: str, keys: Sequence[Sequence[Any]]) -> list[Any]:
        return [row for query, some in for_each(sql, keys) for row in self._rows(query, *some)]

    def _in_name_order(self, columns: str, prefix: str, after: str, limit: int) -> list[Any]:
        # Names are ASCII below "~", so this range holds the names that start with `prefix`. It has
        # one lower bound, since SQLite would seek to only one of two and scan up to the other.
        bound = ">" if after >= prefix else ">="
        sql = f"SELECT {columns} FROM sketches WHERE name {bound} ? AND name < ? ORDER BY name"
        return self._rows(f"{sql} LIMIT ?", max(prefix, after), prefix + "~", limit)

    def listings(self, prefix: str = "", after: str = "", limit: int = 2**31) -> list[Listing]:
        return list(map(listing_of, self._in_name_order(LISTING_COLUMNS, prefix, after, limit)))

    def name_with_id(self, *sketch_ids: str) -> str | None:
        sql = "SELECT name FROM {wanted} CROSS JOIN sketches WHERE id = column1"
        rows = self._rows_for(sql, [[each] for each in sketch_ids])
        return next((name for (name,) in rows), None)

    def count_live(self, prefix: str, now: float) -> tuple[int, int]:
        # Each count should use one index. The `|| ''` makes the last two use the index of expiry
        # times, and not the index of names.
        timed = "SELECT COUNT(*) FROM sketches WHERE name || '' >= ? AND name || '' < ? AND"
        sql = (
            "SELECT (SELECT COUNT(*) FROM sketches WHERE name >= ? AND name < ?), "
            f"({timed} expires_at < ?), ({timed} expires_at >= ?)"
        )
        span = (prefix, prefix + "~")
        ((stored, expired, expiring),) = self._rows(sql, *span, *span, now, *span, now)
        return stored - expired, expiring

    def names(self, prefix: str, limit: int, after: str = "") -> list[str]:
        return [name for (name,) in self._in_name_order("name", prefix, after, limit)]

    def set_aside(self) -> dict[str, str]:
        rows = self._rows(f"SELECT name, link FROM sketches WHERE {_HAS_ASIDE_NAME} ORDER BY name")
        return {name: reason for name, link in rows if (reason := _parsed(link).get("aside"))}

    def expired(self, now: float, limit: int) -> list[str]:
        sql = "SELECT name FROM sketches WHERE expires_at < ? LIMIT ?"
        return [name for (name,) in self._rows(sql, now, limit)]

    def listing(self, name: str) -> Listing | None:
        rows = self._rows(f"SELECT {LISTING_COLUMNS} FROM sketches WHERE name = ?", name)
        return next(map(listing_of, rows), None)

    def load(self, name: str, known: tuple[str, int] | None = None) -> Stored | None:
        with self._reading(consistent=True) as db:
            row = db.execute(
                f"SELECT {LISTING_COLUMNS}, {_HAS_SHARES} FROM sketches WHERE name = ?", [name]
            ).fetchone()
            if row is None:
                return None
            *columns, has_shares = row
            listing = listing_of(columns)
            known_id, has = known or (None, 0)
            if known_id != listing.id or has > listing.version:
                has = 0  # the caller's sketch is of no use, so it needs everything
            found = db.execute(
                "SELECT version, own_version, CASE WHEN version > ? THEN data END "
                "FROM snapshots WHERE sketch_id = ?",
                [has, listing.id],
            ).fetchall()
            entries = db.execute(
                "SELECT version, entry FROM log WHERE sketch_id = ? AND version > ? ORDER BY 1",
                [listing.id, has],
            ).fetchall()
        snapshots = (Snapshot(version, own, data or b"") for version, own, data in found)
        return Stored(listing, next(snapshots, None), entries, bool(has_shares))

    def load_all(self, names: Sequence[str]) -> Iterator[Stored | None]:
        for start in range(0, len(names), _KEYS_A_QUERY):
            some = names[start : start + _KEYS_A_QUERY]
            small, large = self.load_small(some)
            by_name = {stored.listing.name: stored for stored in small}
            yield from (self.load(name) if name in large else by_name.get(name) for name in some)

    def load_small(self, names: Sequence[str]) -> tuple[list[Stored], list[str]]:
        small: dict[str, Stored] = {}
        large, logged = [], []
        with self._reading(consistent=True):
            rows = self._rows_for(_SMALL_SKETCHES, [[name] for name in names])
            for *columns, has_shares, version, own_version, data in rows:
                listing = listing_of(columns)
                if not data:
                    large.append(listing.name)
                    continue
                snapshot = Snapshot(version, own_version, data)
                small[listing.id] = Stored(listing, snapshot, [], bool(has_shares))
                if listing.version != version:
                    logged.append([listing.id])
            for sketch_id, version, entry in sorted(self._rows_for(_LOGS, logged)):
                small[sketch_id].entries.append((version, entry))
        return list(small.values()), large

    def bucket_part(self, sketch_id: str, key: int, part: int) -> bytes | None:
        sql = "SELECT data FROM buckets WHERE sketch_id = ? AND bucket_key = ? AND part = ?"
        data: bytes | None = self._value(sql, sketch_id, key, part)
        return data

    def held_buckets(self, sketch_id: str, holder: str) -> set[int]:
        sql = "SELECT bucket_key FROM bucket_holds WHERE sketch_id = ? AND holder = ?"
        return {key for (key,) in self._rows(sql, sketch_id, holder)}

    def is_bucket_held(self, sketch_id: str, key: int) -> bool:
        return bool(self._value(f"{_HOLDS_OF_BUCKET} LIMIT 1", sketch_id, key))

    def disk_bytes(self, sketch_id: str) -> int:
        return int(self._value(f"SELECT {_DISK_BYTES}", *[sketch_id] * _DISK_BYTES.count("?")))

    def filling(self) -> list[Listing]:
        rows = self._rows(f"SELECT {LISTING_COLUMNS} FROM sketches WHERE {_IS_FILLING}")
        return [each for each in map(listing_of, rows) if each.link.get("filling")]

    def shares(self, sketch_id: str, site: str | None = None) -> list[Share]:
        sql = f"SELECT {_SHARE_FACTS} FROM shares WHERE sketch_id = ?"
        if site is None:
            return [_share(row) for row in self._rows(f"{sql} ORDER BY site, epoch", sketch_id)]
        rows = self._rows(f"{sql} AND site = ? ORDER BY epoch", sketch_id, site)
        return [_share(row) for row in rows]

    def full_share(self, sketch_id: str, site: str, epoch: str) -> Share | None:
        sql = (
            f"SELECT {_SHARE_FACTS}, data, baseline FROM shares "
            "WHERE sketch_id = ? AND site = ? AND epoch = ?"
        )
        share = next(map(_share, self._rows(sql, sketch_id, site, epoch)), None)
        if share is None or share.data is not None:
            return share
        return share_parts.with_parts(share, self._rows(share_parts.READ, sketch_id, site, epoch))

    def share_room(self, sketch_id: str, site: str, epoch: str) -> int:
        return int(self._value(share_parts.ROOM, sketch_id, site, epoch) or 0)

    def increments_since(self, sketch_id: str, version: int) -> list[bytes]:
        return [data for (data,) in self._rows(share_parts.SINCE, sketch_id, version)]

    def shares_of_site(self, site: str, sketch_ids: Sequence[str]) -> list[tuple[str, Share]]:
        sql = (
            f"SELECT sketch_id, {_SHARE_FACTS} FROM {{wanted}} CROSS JOIN shares "
            "WHERE sketch_id = column1 AND site = column2"
        )
        rows = self._rows_for(sql, [[sketch_id, site] for sketch_id in sketch_ids])
        return [(sketch_id, _share(columns)) for sketch_id, *columns in rows]

    def were_dropped(self, sketch_ids: Sequence[str]) -> list[str]:
        sql = "SELECT sketch_id FROM {wanted} CROSS JOIN dropped WHERE sketch_id = column1"
        return [found for (found,) in self._rows_for(sql, [[each] for each in sketch_ids])]

    def final_pushes(self, names: Sequence[str] | None = None) -> list[FinalPush]:
        if names is None:
            rows = self._rows("SELECT facts FROM parcels")
        else:
            match = f"{self._final_push_name} = column1"
            sql = f"SELECT facts FROM {{wanted}} CROSS JOIN parcels WHERE {match}"
            rows = self._rows_for(sql, [[name] for name in names])
        return [FinalPush(**orjson.loads(facts)) for (facts,) in rows]

    def final_push_data(self, epoch: str) -> bytes:
        return bytes(self._value("SELECT data FROM parcels WHERE epoch = ?", epoch))

    def receipts(self, keys: Sequence[tuple[str, str]]) -> list[Receipt]:
        return [Receipt(*row) for row in self._rows_for(_RECEIPTS, keys)]

    def contacts(self) -> dict[str, float]:
        return dict(self._rows("SELECT site, contact_at FROM contacts"))

    def stalest_sites(self, limit: int) -> list[tuple[str, float]]:
        return self._rows(_STALEST_SITES, "", limit)

    def sites(self, prefix: str, after: str, limit: int) -> list[KnownSite]:
        if not prefix:
            return [KnownSite(*row) for row in self._rows(_ALL_SITES, after, after, limit)]
        if self._value(_NEXT_SITE, after) is None:
            return []
        found: dict[str, tuple[float, int]] = {}
        names = self.names(prefix, _NAMES_A_STEP)
        while names:  # It goes in steps, since a scrub holds up writes until each read has ended.
            spend()
            for site, at, count in self._rows(_SITES_OF_NAMES, names[0], names[-1], after, limit):
                latest, before = found.get(site, (at, 0))
                found[site] = (max(at, latest), before + count)
            found = dict(sorted(found.items())[:limit])
            names = self.names(prefix, _NAMES_A_STEP, names[-1])
        heard = self.contacts()
        return [KnownSite(site, heard.get(site, at), count) for site, (at, count) in found.items()]

    def fed_by(self, site: str, prefix: str, after_id: str, limit: int) -> list[FedSketch]:
        rows = self._rows(_FED_BY, site, after_id, prefix, prefix + "~", limit)
        return [FedSketch(*row) for row in rows]

    def settings(self, prefix: str, after: str, limit: int) -> list[tuple[str, str]]:
        sql = "SELECT name, value FROM settings WHERE name >= ? AND name < ? AND name > ?"
        return self._rows(f"{sql} ORDER BY name LIMIT ?", prefix, f"{prefix}~", after, limit)

    def positions(self, prefix: str, names: Sequence[str] | None = None) -> dict[str, str]:
        return dict(self.settings(prefix, "", 2**31)) if names is None else self._settings_of(names)

    def identity(self) -> Identity:
        found = self._settings_of(["server_id", ORIGIN_SETTING])
        return Identity(found["server_id"], found.get(ORIGIN_SETTING, found["server_id"]))

    def _settings_of(self, names: Sequence[str]) -> dict[str, str]:
        sql = "SELECT name, value FROM {wanted} CROSS JOIN settings WHERE name = column1"
        return dict(self._rows_for(sql, [[name] for name in names]))

    def count_created_by(self, creator: str) -> int:
        return int(self.setting(_CREATED_BY + creator) or 0)

    def setting(self, name: str) -> str | None:
        value: str | None = self._value("SELECT value FROM settings WHERE name = ?", name)
        return value

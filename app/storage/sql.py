"""The storage interface in portable SQL. A subclass supplies the connections."""

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

from app.errors import StartupError
from app.storage.records import Change, Listing, Parcel, Receipt, Share, Snapshot, Stored

# 2 has the tables of 1, but a SQLite database may have a journal, which a reader of 1 would miss.
SCHEMA_VERSION = 2

# Large values come last in a row, so that reading the others does not touch them.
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
CREATE INDEX shares_by_site ON shares (site);
CREATE TABLE dropped (sketch_id {text} PRIMARY KEY);
CREATE TABLE parcels (epoch {text} PRIMARY KEY, facts {text} NOT NULL, data {blob} NOT NULL);
CREATE TABLE receipts (
    name {text} NOT NULL, key {text} NOT NULL, digest {blob} NOT NULL,
    expires_at {real} NOT NULL, reply {blob} NOT NULL, PRIMARY KEY (name, key));
CREATE INDEX receipts_by_expiry ON receipts (expires_at);
CREATE TABLE contacts (site {text} PRIMARY KEY, contact_at {real} NOT NULL)
"""

TABLES = re.findall(r"CREATE TABLE (\w+)", SCHEMA)

_VERSION_OF_SKETCH = """COALESCE(
    (SELECT MAX(version) FROM log WHERE sketch_id = id),
    (SELECT version FROM snapshots WHERE sketch_id = id), 0)"""
LISTING_COLUMNS = f"id, name, spec, created_at, link, {_VERSION_OF_SKETCH}, expires_at"
_LISTINGS = f"SELECT {LISTING_COLUMNS} FROM sketches"
_SHARE_FACTS = "site, epoch, version, pushed_at, total, baseline_total, relay, state, checksum"


class Connection(Protocol):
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
_PUT_SHARE = _upsert("shares", ["sketch_id", *Share._fields[:2]], Share._fields[2:])
_PUT_RECEIPT = _upsert("receipts", Receipt._fields[:2], Receipt._fields[2:])
_PUT_PARCEL = _upsert("parcels", ["epoch"], ["facts", "data"])
_PUT_CONTACT = _upsert("contacts", ["site"], ["contact_at"])
PUT_SETTING = _upsert("settings", ["name"], ["value"])

Statement = tuple[str, Sequence[Any]]


def statements_of(change: Change) -> Iterator[Statement]:
    for sketch_id in change.dropped:
        # Only sites need to hear of a drop, so a server that has none keeps no trace.
        yield "INSERT INTO dropped SELECT ? WHERE EXISTS (SELECT 1 FROM contacts)", [sketch_id]
    for sketch_id in (*change.dropped, *change.lost):
        yield "DELETE FROM sketches WHERE id = ?", [sketch_id]
        for table in ("snapshots", "log", "shares"):
            yield f"DELETE FROM {table} WHERE sketch_id = ?", [sketch_id]
    for new in change.created:
        row = [new.id, new.name, json.dumps(new.spec), new.created_at, json.dumps(new.link)]
        yield "INSERT INTO sketches VALUES (?, ?, ?, ?, ?, NULL)", row
    for entry in change.entries:
        yield "INSERT INTO log VALUES (?, ?, ?)", entry
    for sketch_id, snapshot in change.snapshots:
        yield _PUT_SNAPSHOT, [sketch_id, *snapshot]
    for sketch_id in change.trimmed:
        yield "DELETE FROM log WHERE sketch_id = ?", [sketch_id]
    for sketch_id, link in change.links:
        yield "UPDATE sketches SET link = ? WHERE id = ?", [json.dumps(link), sketch_id]
    for sketch_id, expires_at in change.expiries:
        yield "UPDATE sketches SET expires_at = ? WHERE id = ?", [expires_at, sketch_id]
    for sketch_id, share in change.shares:
        yield _PUT_SHARE, [sketch_id, *share]
    for parcel, data in change.parcels:
        yield _PUT_PARCEL, [parcel.epoch, json.dumps(parcel._asdict()), data]
    for epoch in change.discarded_parcels:
        yield "DELETE FROM parcels WHERE epoch = ?", [epoch]
    for receipt in change.receipts:
        yield _PUT_RECEIPT, receipt
    for contact in change.contacts:
        yield _PUT_CONTACT, contact
    for setting in change.settings:
        yield PUT_SETTING, setting
    if change.expire_before is not None:
        yield "DELETE FROM receipts WHERE expires_at < ?", [change.expire_before]


def newer_schema(where: object, version: int) -> StartupError:
    return StartupError(
        f"{where} has schema version {version}, and this sketchd reads up to {SCHEMA_VERSION}; "
        "upgrade sketchd"
    )


def copy_tables(rows_of: Callable[[str], Iterable[Sequence[Any]]], target: Connection) -> None:
    for table in TABLES:
        for row in rows_of(table):
            # SQLite gives its booleans back as integers, which PostgreSQL does not take.
            values = _share_row(row) if table == "shares" else row
            target.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", values)


def _share_row(row: Sequence[Any]) -> Sequence[Any]:
    return [row[0], *_share(row[1:])]


def listing_of(row: Sequence[Any]) -> Listing:
    return Listing(row[0], row[1], json.loads(row[2]), row[3], json.loads(row[4]), *row[5:])


def _share(row: Sequence[Any]) -> Share:
    return Share(*row)._replace(relay=bool(row[6]))


class SQLStorage(ABC):
    @abstractmethod
    def _reading(self, consistent: bool = False) -> AbstractContextManager[Connection]:
        """A connection for this thread. If `consistent`, its reads all see one moment."""

    def _rows(self, sql: str, *parameters: Any) -> list[Any]:
        with self._reading() as db:
            return list(db.execute(sql, parameters))

    def listings(self, prefix: str = "", after: str = "", limit: int = 2**31) -> list[Listing]:
        # Names are ASCII below "~", so this range is the names that start with `prefix`.
        sql = f"{_LISTINGS} WHERE name >= ? AND name < ? AND name > ? ORDER BY name LIMIT ?"
        return [listing_of(row) for row in self._rows(sql, prefix, prefix + "~", after, limit)]

    def expired(self, now: float) -> list[str]:
        return [row[0] for row in self._rows("SELECT name FROM sketches WHERE expires_at < ?", now)]

    def count(self) -> int:
        return int(self._rows("SELECT COUNT(*) FROM sketches")[0][0])

    def listing(self, name: str) -> Listing | None:
        rows = self._rows(f"{_LISTINGS} WHERE name = ?", name)
        return listing_of(rows[0]) if rows else None

    def load(self, name: str, known: tuple[str, int] | None = None) -> Stored | None:
        with self._reading(consistent=True) as db:
            row = db.execute(f"{_LISTINGS} WHERE name = ?", [name]).fetchone()
            if row is None:
                return None
            has = known[1] if known and known[0] == row[0] and known[1] <= row[5] else 0
            found = db.execute(
                "SELECT version, own_version, CASE WHEN version > ? THEN data END "
                "FROM snapshots WHERE sketch_id = ?",
                [has, row[0]],
            ).fetchone()
            entries = db.execute(
                "SELECT version, entry FROM log WHERE sketch_id = ? AND version > ? ORDER BY 1",
                [row[0], has],
            ).fetchall()
        snapshot = Snapshot(found[0], found[1], found[2] or b"") if found else None
        return Stored(listing_of(row), snapshot, entries)

    def shares(self, sketch_id: str, site: str | None = None) -> list[Share]:
        sql = f"SELECT {_SHARE_FACTS} FROM shares WHERE sketch_id = ?"
        if site is None:
            return [_share(row) for row in self._rows(f"{sql} ORDER BY site, epoch", sketch_id)]
        rows = self._rows(f"{sql} AND site = ? ORDER BY epoch", sketch_id, site)
        return [_share(row) for row in rows]

    def full_shares(
        self, sketch_id: str, site: str | None = None, epoch: str | None = None
    ) -> Iterator[Share]:
        sql = (
            f"SELECT {_SHARE_FACTS}, data, baseline FROM shares "
            "WHERE sketch_id = ? AND site = ? AND epoch = ?"
        )
        keys = [(site, epoch)] if epoch else [share[:2] for share in self.shares(sketch_id, site)]
        for key in keys:
            yield from map(_share, self._rows(sql, sketch_id, *key))

    def shares_of_site(self, site: str) -> list[tuple[str, Share]]:
        rows = self._rows(f"SELECT sketch_id, {_SHARE_FACTS} FROM shares WHERE site = ?", site)
        return [(row[0], _share(row[1:])) for row in rows]

    def were_dropped(self, sketch_ids: Sequence[str]) -> list[str]:
        sql = "SELECT 1 FROM dropped WHERE sketch_id = ?"
        return [sketch_id for sketch_id in sketch_ids if self._rows(sql, sketch_id)]

    def parcels(self) -> list[Parcel]:
        return [Parcel(**json.loads(facts)) for (facts,) in self._rows("SELECT facts FROM parcels")]

    def parcel_data(self, epoch: str) -> bytes:
        return bytes(self._rows("SELECT data FROM parcels WHERE epoch = ?", epoch)[0][0])

    def receipt(self, name: str, key: str) -> Receipt | None:
        sql = f"SELECT {', '.join(Receipt._fields)} FROM receipts WHERE name = ? AND key = ?"
        rows = self._rows(sql, name, key)
        return Receipt(*rows[0]) if rows else None

    def contacts(self) -> dict[str, float]:
        return dict(self._rows("SELECT site, contact_at FROM contacts"))

    def stalest_contact(self) -> float | None:
        sql = """
            SELECT MIN(at) FROM (
                SELECT COALESCE(MAX(contact_at), MAX(pushed_at)) AS at
                FROM shares LEFT JOIN contacts USING (site)
                WHERE state = 'counted' AND site <> '' GROUP BY site) AS sites"""
        stalest: float | None = self._rows(sql)[0][0]
        return stalest

    def setting(self, name: str) -> str | None:
        rows = self._rows("SELECT value FROM settings WHERE name = ?", name)
        return str(rows[0][0]) if rows else None

"""The newest small commits, kept in a file of their own until SQLite takes them all at once.

SQLite rewrites five or more pages to add a log entry. Here it is one write, to blocks that the file
already has, and an entry that a snapshot soon replaces never reaches SQLite at all.

A record counts only while the database's `journal` setting holds its token. A checkpoint is the
transaction that moves the records into SQLite. It changes that setting, so a crash leaves each
record in exactly one of the two places.

The journal is a run of records, each padded with zeros to whole blocks. Numbers are little-endian.

    token (8 bytes), CRC-32 of the payload (4), the payload's size (4), the payload

A payload is a line of JSON, `[entries, receipts]`, and then the entries' bytes. An entry is
`[sketch id, version, size]`. A receipt is its fields, with bytes in hexadecimal. If the record
moves positions, the list has a third item, which is an object of their names and places.

A mark in another file says how far the journal has been synced, which tells a lost record from a
torn one. The mark is set after each sync and is never synced itself, so it costs no trip to the
disk. After a kill it is exact. After a power cut it may be behind, but it is never ahead.

    generation (8 bytes), token (8), the end of the synced records (8), CRC-32 of those (4)
"""

import io
import logging
import mmap
import os
import secrets
import struct
import zlib
from collections.abc import Callable, Container, Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

import orjson

from app.errors import StartupError
from app.storage.records import Change, Listing, Receipt, Stored
from app.storage.sqlite.files import ensure_private, sync_data, sync_directory

log = logging.getLogger("sketchd")

TOKEN_SETTING = "journal"
GENERATION_SETTING = "journal_generation"
# These bound the size of a checkpoint.
_FILE_BYTES = 2**22
_MOST_ROWS = 4096
LARGE_ENTRY_BYTES = 2**17  # a larger entry goes straight to SQLite, so it is written only once

Transact = Callable[[Sequence[Change]], None]

TOKEN_BYTES = 8
_HEADER = struct.Struct(f"<{TOKEN_BYTES}sII")
# Records share no block, so a write that is torn cannot harm an earlier one.
_BLOCK = 4096
_SECTOR = 512
_MARK_FIELDS = struct.Struct(f"<Q{TOKEN_BYTES}sQ")
_MARK_SIZE = _MARK_FIELDS.size + 4


class DecodedRecords(NamedTuple):
    """The records at the start of a journal that have the token, up to the first bad one."""

    changes: list[Change]
    end: int
    is_broken: bool  # whether a good record with the token lies after the bad one
    is_cut: bool  # whether the file ends within a record, at a place where no crash would end it


def encode_record(
    token: bytes,
    entries: Sequence[tuple[str, int, bytes]],
    receipts: Sequence[Receipt],
    positions: Mapping[str, str] | None = None,
) -> bytes:
    facts = (
        [(sketch_id, version, len(entry)) for sketch_id, version, entry in entries],
        [(r.name, r.key, r.digest.hex(), r.reply.hex(), r.expires_at) for r in receipts],
        *([positions] if positions else []),
    )
    payload = b"".join([orjson.dumps(facts), b"\n", *[entry for _, _, entry in entries]])
    header = _HEADER.pack(token, zlib.crc32(payload), len(payload))
    return b"".join([header, payload, bytes(_padding(payload))])


def decode_records(data: bytes, token: bytes) -> DecodedRecords:
    """Each record is on disk before the next is begun, so a crash can break only the last."""
    changes, at = [], 0
    while (payload := _payload_at(data, at, token)) is not None:
        changes.append(_decode(payload))
        at += _HEADER.size + len(payload) + _padding(payload)
    later = (_payload_at(data, start, token) for start in range(at, len(data), _BLOCK))
    # A crash keeps or loses whole sectors, so it never ends the file in the middle of one.
    is_cut = len(data) % _SECTOR != 0 and (at > len(data) or _is_begun(data[at:], token))
    return DecodedRecords(changes, at, any(later), is_cut)


def _is_begun(rest: bytes, token: bytes) -> bool:
    return bool(rest) and token.startswith(rest[:TOKEN_BYTES])


def _padding(payload: bytes) -> int:
    return -(_HEADER.size + len(payload)) % _BLOCK


def _payload_at(data: bytes, at: int, token: bytes) -> bytes | None:
    start = at + _HEADER.size
    if start > len(data):
        return None
    found, checksum, size = _HEADER.unpack_from(data, at)
    if found != token or size == 0:
        return None
    payload = data[start : start + size]
    return payload if len(payload) == size and zlib.crc32(payload) == checksum else None


def _decode(payload: bytes) -> Change:
    source = io.BytesIO(payload)
    entries, receipts, *positions = orjson.loads(source.readline())
    return Change(
        entries=[(sketch_id, version, source.read(size)) for sketch_id, version, size in entries],
        receipts=[
            Receipt(name, key, bytes.fromhex(digest), bytes.fromhex(reply), expires_at)
            for name, key, digest, reply, expires_at in receipts
        ],
        positions=dict(*positions),
    )


class Mark(NamedTuple):
    generation: int  # the number of checkpoints so far
    token: bytes
    end: int


def mark_of(database: Path) -> Path:
    return database.with_name(f"{database.name}-mark")


def read_mark(path: Path) -> Mark | None:
    """None if the mark is torn or missing, as it is in a directory of an earlier release."""
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        return None
    fields = data[: _MARK_FIELDS.size]
    is_whole = len(data) == _MARK_SIZE and data == _with_checksum(fields)
    return Mark(*_MARK_FIELDS.unpack(fields)) if is_whole else None


def _with_checksum(fields: bytes) -> bytes:
    return fields + zlib.crc32(fields).to_bytes(4, "little")


class MarkFile:
    """The mark, mapped into memory. A system call would make each commit wait for the GIL again."""

    def __init__(self, path: Path) -> None:
        ensure_private(path)
        with path.open("r+b", buffering=0) as file:
            # A full disk raises an error here. Through the map, it would end the process.
            kept = file.read(_MARK_SIZE)
            file.seek(0)
            file.write(kept.ljust(_MARK_SIZE, b"\0"))
            file.truncate()
            self._map = mmap.mmap(file.fileno(), _MARK_SIZE)

    def set(self, generation: int, token: bytes, end: int) -> None:
        self._map[:] = _with_checksum(_MARK_FIELDS.pack(generation, token, end))

    def close(self) -> None:
        self._map.close()


def journal_of(database: Path) -> Path:
    return database.with_name(f"{database.name}-recent")


class ExpectedJournal(NamedTuple):
    """What a database says of its journal."""

    token: bytes  # empty after a clean stop
    generation: int


class JournalFiles(NamedTuple):
    """What the journal's files held at one moment. None stands for one that was not there."""

    mark: Mark | None
    records: bytes | None


class RecentCommits:
    """What the journal holds, in memory, for reads to lay over what SQLite gives them.

    A checkpoint replaces this object. So a reader that takes it before reading SQLite misses
    nothing, whenever a checkpoint comes.
    """

    def __init__(self) -> None:
        self.entries: dict[str, list[tuple[int, bytes]]] = {}
        self.receipts: dict[tuple[str, str], Receipt] = {}
        self.positions: dict[str, str] = {}
        self.rows = 0
        self.has_loss = False  # whether acknowledged writes may be missing from it

    def add(self, change: Change) -> None:
        for sketch_id, version, entry in change.entries:
            self.entries.setdefault(sketch_id, []).append((version, entry))
        for receipt in change.receipts:
            self.receipts[receipt.name, receipt.key] = receipt
        self.positions |= change.positions
        self.rows += len(change.entries) + len(change.receipts)

    def over_listing(self, listing: Listing) -> Listing:
        if not (entries := self.entries.get(listing.id)):
            return listing
        version, _ = entries[-1]
        return listing._replace(version=max(listing.version, version))

    def over_stored(self, stored: Stored) -> Stored:
        listing, snapshot, entries, has_shares = stored
        recent = self.entries.get(listing.id, ())
        newer = [(version, entry) for version, entry in recent if version > listing.version]
        if not newer:
            return stored
        version, _ = newer[-1]
        return Stored(listing._replace(version=version), snapshot, entries + newer, has_shares)

    def as_change(self, gone: Container[str] = ()) -> Change:
        """Everything as one change, but for the entries of sketches whose logs are `gone`."""
        entries = [
            (sketch_id, *entry)
            for sketch_id, entries in self.entries.items()
            if sketch_id not in gone
            for entry in entries
        ]
        return Change(
            entries=entries, receipts=list(self.receipts.values()), positions=self.positions
        )


def fits_in_journal(change: Change) -> bool:
    sizes = [len(entry) for _, _, entry in change.entries]
    return change.only_logs() and max(sizes, default=0) < LARGE_ENTRY_BYTES


class Journal:
    """Makes commits durable: by itself where it can, and otherwise through `transact`."""

    def __init__(
        self, database: Path, recent: RecentCommits, generation: int, transact: Transact
    ) -> None:
        self._database, path = database, journal_of(database)
        self._transact = transact
        self.recent, self._generation = recent, generation
        # Without a token, nothing is appended until a transaction succeeds. A checkpoint that
        # failed may yet be found after a crash, and its token would void any later records.
        self._token: bytes | None = None
        self._end = 0
        ensure_private(path)
        self._mark = MarkFile(mark_of(database))
        sync_directory(path.parent)
        self._file = path.open("r+b", buffering=0)
        sync_data(self._file.fileno())  # a killed server may have left its last record unsynced

    def commit(self, changes: Sequence[Change]) -> None:
        if (record := self.record_of(changes)) and self.append(changes, record):
            return
        token, self._token = self._token, None
        if token is None or self._end:
            token = secrets.token_bytes(TOKEN_BYTES)
            self._checkpoint(changes, token)
        else:
            self._transact(changes)
        self._token = token

    def empty(self) -> None:
        """Move the records to the database, so that a transaction need not take them."""
        if self._token is None or self._end:
            self.commit([Change()])

    def suspend(self) -> None:
        """Append nothing until a transaction succeeds, as after any that has failed."""
        self._token = None

    def record_of(self, changes: Sequence[Change]) -> bytes | None:
        """The next record, or None if the changes must go to SQLite. It does not block."""
        entries, receipts, positions = [], [], dict[str, str]()
        for change in changes:
            if not fits_in_journal(change):
                return None
            entries += change.entries
            receipts += change.receipts
            positions |= change.positions
        rows = len(entries) + len(receipts) + len(positions) + len(self.recent.positions)
        if self._token is None or self.recent.rows + rows > _MOST_ROWS:
            return None
        record = encode_record(self._token, entries, receipts, positions)
        return record if self._end + len(record) <= _FILE_BYTES else None

    def append(self, changes: Sequence[Change], record: bytes) -> bool:
        """Write and sync the record of those changes. False if the disk failed."""
        try:
            self._write(record)
            self._mark.set(self._generation, record[:TOKEN_BYTES], self._end + len(record))
        except Exception:
            self._token = None
            # SQLite may refuse the commit too, and a refused commit must not turn up after a crash.
            with suppress(Exception):
                self._write(bytes(TOKEN_BYTES))
            return False
        self._end += len(record)
        for change in changes:
            self.recent.add(change)
        return True

    def _write(self, data: bytes) -> None:
        if os.pwrite(self._file.fileno(), data, self._end) != len(data):
            raise OSError("the write was cut short")
        sync_data(self._file.fileno())

    def _checkpoint(self, changes: Sequence[Change], token: bytes) -> None:
        gone = {
            each for change in changes for each in change.trimmed + change.dropped + change.lost
        }
        expected = ExpectedJournal(token, self._generation + 1)
        self._transact([self.recent.as_change(gone), *changes, expecting(expected)])
        self.recent, self._end, self._generation = RecentCommits(), 0, expected.generation
        self._mark.set(self._generation, token, 0)

    def wipe(self) -> None:
        """Leave everything in the database, and write zeros over the records that are left over."""
        self.empty()
        size = self._file.seek(0, io.SEEK_END)
        self._write(bytes(size))

    def close(self) -> None:
        """Leave everything in the database. If that fails, the files stay for the next start."""
        if not self._file.closed:
            self._file.close()
            self._token = None
            with closing(self._mark):
                self._checkpoint([], b"")
            journal_of(self._database).unlink(missing_ok=True)
            mark_of(self._database).unlink(missing_ok=True)


def expecting(expected: ExpectedJournal) -> Change:
    """The change that makes a database expect that journal."""
    token, generation = expected.token.hex(), str(expected.generation)
    return Change(settings=[(TOKEN_SETTING, token), (GENERATION_SETTING, generation)])


def read_journal(database: Path) -> JournalFiles:
    # The mark is read first, so that it is never ahead of the records of a running server.
    mark = read_mark(mark_of(database))
    try:
        return JournalFiles(mark, journal_of(database).read_bytes())
    except FileNotFoundError:
        return JournalFiles(mark, None)


def recover(
    database: Path, expected: ExpectedJournal, files: JournalFiles, accept_loss: bool
) -> RecentCommits:
    """The commits that the database lacks. The files must have been read before the database."""
    recent = RecentCommits()
    found = decode_records(files.records or b"", expected.token)
    for change in found.changes:
        recent.add(change)
    if loss := _loss_in(database, expected, files, found):
        if not accept_loss:
            raise StartupError(
                f"{loss}, so acknowledged writes may be lost; put the file back, restore a backup, "
                "or give --accept-lost-writes to go on without them"
            )
        log.warning("%s; going on without the writes that are lost", loss)
        recent.has_loss = True
    return recent


def _loss_in(
    database: Path, expected: ExpectedJournal, files: JournalFiles, found: DecodedRecords
) -> str | None:
    mark, token, path = files.mark, expected.token, journal_of(database)
    if mark and mark.generation > expected.generation:
        return f"{database} is older than its journal, as when {database.name}-wal is missing"
    if not token:
        return None
    if files.records is None:
        return f"{path} is missing"
    is_short = found.end < mark.end if mark and mark.token == token else found.is_cut
    if is_short:
        return f"{path} is damaged, cut short or out of date"
    # A file that is being written can seem broken, but not twice at one place.
    if found.is_broken and decode_records(read_journal(database).records or b"", token) == found:
        return f"{path} is damaged"
    return None

"""Receipts in SQLite, kept so that a fresh idempotency key needs no disk read and no B-tree.

Keys are random, so a table with a row for each receipt rewrites about a page for each, which costs
more than the rest of a small write. Here a checkpoint appends its receipts in a few blocks, and an
index in memory says which blocks may hold a key. The index takes 8 bytes for each receipt. It is
built from the fingerprints stored beside each block, when it is first needed.

The portable table `receipts` holds whatever is not in a block: the receipts of an earlier release
or of a backup, and those that came while the index was full. While that table has any row, every
key is looked up on disk. Each sweep moves some rows into blocks, if the index has room.

A block is a line of JSON with five columns (names, keys, expiry times, the sizes of the digests and
the sizes of the replies), then all the digests, and then all the replies.
"""

import io
import sqlite3
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from hashlib import blake2s
from typing import NamedTuple

import numpy as np
import orjson

from app.storage.records import Change, Receipt
from app.storage.sql import PUT_RECEIPT

# SQLite's index holds a copy of the fingerprints, so that ours is built without reading any block.
SCHEMA = """
CREATE TABLE IF NOT EXISTS receipt_blocks (
    id INTEGER PRIMARY KEY, expires_at REAL NOT NULL, fingerprints BLOB NOT NULL,
    data BLOB NOT NULL);
CREATE INDEX IF NOT EXISTS receipt_blocks_by_expiry ON receipt_blocks (expires_at, fingerprints)"""

_OLDEST_FIRST = """
SELECT id, fingerprints FROM receipt_blocks WHERE expires_at < ? ORDER BY expires_at"""
_BLOCK = "SELECT data FROM receipt_blocks WHERE id = ?"
_BLOCK_RECEIPTS = 100  # a repeat reads a whole block
_LARGE_REPLY_BYTES = 2**12  # a receipt with a larger reply gets a block of its own
_BLOCKS_AT_ONCE = 4096
_ROWS_A_SWEEP = 10_000

_ENTRY = np.dtype("<u8")
_ID_BYTES = 5
_SLOTS = 2**14
_SLOT_BYTES = 40  # what Python spends around a slot's entries
_MOST_BYTES_A_RECEIPT = _ENTRY.itemsize + _SLOT_BYTES


class _Fingerprints(NamedTuple):
    """The fingerprints of one block's receipts, end to end."""

    block_id: int
    data: bytes


def _fingerprints(keys: Iterable[tuple[str, str]]) -> list[bytes]:
    """A strong hash, so that no caller can choose many keys that all lead to the same blocks."""
    return [blake2s(f"{name} {key}".encode()).digest()[:8] for name, key in keys]


class _Index:
    """A hash table from a receipt's fingerprint to its block.

    The low bits of a fingerprint choose a slot, which is a string of entries. An entry is the
    fingerprint with its first five bytes replaced by the block's id. Slots are replaced and never
    changed, so a reader needs no lock.
    """

    def __init__(self) -> None:
        self._slots = [b""] * _SLOTS
        self._entries = 0

    @property
    def nbytes(self) -> int:
        return _ENTRY.itemsize * self._entries + _SLOT_BYTES * min(self._entries, _SLOTS)

    def blocks_of(self, keys: Sequence[tuple[str, str]]) -> dict[tuple[str, str], list[int]]:
        """The ids of all blocks that hold each key, and very rarely of one that does not."""
        found: dict[tuple[str, str], list[int]] = {}
        for key, fingerprint in zip(keys, _fingerprints(keys), strict=True):
            slot = self._slots[(fingerprint[0] | fingerprint[1] << 8) % _SLOTS]
            tag, at = fingerprint[_ID_BYTES:], 0
            while (at := slot.find(tag, at + 1)) > 0:
                if at % _ENTRY.itemsize == _ID_BYTES:
                    block_id = int.from_bytes(slot[at - _ID_BYTES : at], "little")
                    found.setdefault(key, []).append(block_id)
        return found

    def add(self, blocks: Sequence[_Fingerprints]) -> None:
        for number, entries in _entries_by_slot(blocks):
            self._slots[number] += entries
        self._entries += sum([len(block.data) for block in blocks]) // _ENTRY.itemsize

    def remove(self, blocks: Sequence[_Fingerprints]) -> None:
        for number, entries in _entries_by_slot(blocks):
            slot = self._slots[number]
            if slot.startswith(entries):  # as is usual, since the oldest expire first
                self._slots[number] = slot[len(entries) :]
            else:
                held = np.frombuffer(slot, _ENTRY)
                self._slots[number] = held[~np.isin(held, np.frombuffer(entries, _ENTRY))].tobytes()
        self._entries -= sum([len(block.data) for block in blocks]) // _ENTRY.itemsize


def _entries_by_slot(blocks: Sequence[_Fingerprints]) -> Iterator[tuple[int, bytes]]:
    for first in range(0, len(blocks), _BLOCKS_AT_ONCE):
        ids, texts = zip(*blocks[first : first + _BLOCKS_AT_ONCE], strict=True)
        fingerprints = np.frombuffer(b"".join(texts), _ENTRY)
        counts = [len(text) // _ENTRY.itemsize for text in texts]
        entries = fingerprints >> 8 * _ID_BYTES << 8 * _ID_BYTES
        entries |= np.array(ids, _ENTRY).repeat(counts)
        slots = (fingerprints % _SLOTS).astype(np.uint16)
        order = slots.argsort(kind="stable")
        data, slots = entries[order].astype(_ENTRY).tobytes(), slots[order]
        lasts = np.append(slots[1:] != slots[:-1], True).nonzero()[0]
        start, ends = 0, (lasts + 1) * _ENTRY.itemsize
        for number, end in zip(slots[lasts].tolist(), ends.tolist(), strict=True):
            yield number, data[start:end]
            start = end


def _cut_into_blocks(receipts: Sequence[Receipt]) -> list[list[Receipt]]:
    small = [each for each in receipts if len(each.reply) <= _LARGE_REPLY_BYTES]
    blocks = [small[at : at + _BLOCK_RECEIPTS] for at in range(0, len(small), _BLOCK_RECEIPTS)]
    return blocks + [[each] for each in receipts if len(each.reply) > _LARGE_REPLY_BYTES]


def decode_block(data: bytes) -> list[Receipt]:
    source = io.BytesIO(data)
    names, keys, expiries, digest_sizes, reply_sizes = orjson.loads(source.readline())
    digests, replies = list(map(source.read, digest_sizes)), list(map(source.read, reply_sizes))
    return list(map(Receipt, names, keys, digests, replies, expiries))


class ReceiptStore:
    """Any thread may look a key up. Every transaction of `writer` must be made by `transaction`."""

    def __init__(
        self,
        writer: Callable[[], sqlite3.Connection],
        reading: Callable[[], AbstractContextManager[sqlite3.Connection]],
        find_rows: Callable[[Sequence[tuple[str, str]]], list[Receipt]],
        max_index_bytes: int,
    ) -> None:
        self._writer, self._reading, self._find_rows = writer, reading, find_rows
        self._max_index_bytes = max_index_bytes
        self._lock = threading.Lock()  # held by a transaction, or by a lookup on disk
        self._index = _Index()
        self._last_id = 0  # of the newest block that the index has seen
        self._has_rows = True  # whether the table `receipts` has any
        # At the start and after a failed transaction, memory may not match the database.
        self._is_stale = True

    @property
    def nbytes(self) -> int:
        return self._index.nbytes

    def possible(self, keys: Sequence[tuple[str, str]]) -> list[tuple[str, str]]:
        """Leave out the keys that certainly have no receipt in SQLite. It never blocks."""
        # The index is read last, because a sweep adds to it before it says that no row is left.
        if self._is_stale or self._has_rows:
            return list(keys)
        return list(self._index.blocks_of(keys))

    def find(self, keys: Sequence[tuple[str, str]]) -> list[Receipt]:
        if not (keys := self.possible(keys)):
            return []
        with self._lock, self._reading() as db:
            self._refresh(db)
            found, wanted = self._find_rows(keys) if self._has_rows else [], set(keys)
            for block_id in sorted(set().union(*self._index.blocks_of(keys).values())):
                for (data,) in db.execute(_BLOCK, [block_id]):
                    found += [r for r in decode_block(data) if (r.name, r.key) in wanted]
        return found

    @contextmanager
    def transaction(self, changes: Sequence[Change]) -> Iterator[None]:
        """Commit the receipts and sweeps of `changes` together with what the body writes."""
        db, receipts = self._writer(), [each for change in changes for each in change.receipts]
        cutoffs = [change.expire_before for change in changes if change.expire_before is not None]
        with self._lock:
            self._refresh(db)
            try:
                db.execute("BEGIN IMMEDIATE")
                yield
                expired = self._expire(max(cutoffs)) if cutoffs else []
                room = (self._max_index_bytes - self._index.nbytes) // _MOST_BYTES_A_RECEIPT
                if len(receipts) > room:
                    db.executemany(PUT_RECEIPT, receipts)
                    receipts = []
                elif cutoffs:
                    receipts = self._take_rows(min(room - len(receipts), _ROWS_A_SWEEP)) + receipts
                blocks = enumerate(_cut_into_blocks(receipts), self._last_id + 1)
                added = [self._append(block_id, block) for block_id, block in blocks]
                has_rows = _has_rows(db)
                db.commit()
                self._index.remove(expired)
                self._index.add(added)
                self._last_id += len(added)
                self._has_rows = has_rows
            except BaseException:
                self._is_stale = True
                db.rollback()
                raise

    def _refresh(self, db: sqlite3.Connection) -> None:
        if not self._is_stale:
            return
        (last_id,) = db.execute("SELECT COALESCE(MAX(id), 0) FROM receipt_blocks").fetchone()
        if last_id > self._last_id:
            index, rows = _Index(), db.execute(_OLDEST_FIRST, [float("inf")])
            while some := rows.fetchmany(_BLOCKS_AT_ONCE):
                index.add(list(map(_Fingerprints._make, some)))
            self._index, self._last_id = index, last_id
        self._has_rows = _has_rows(db)
        self._is_stale = False

    def _expire(self, before: float) -> list[_Fingerprints]:
        expired = list(map(_Fingerprints._make, self._writer().execute(_OLDEST_FIRST, [before])))
        for table in ("receipt_blocks", "receipts"):
            self._writer().execute(f"DELETE FROM {table} WHERE expires_at < ?", [before])
        return expired

    def _take_rows(self, most: int) -> list[Receipt]:
        oldest = "FROM receipts WHERE rowid IN (SELECT rowid FROM receipts ORDER BY rowid LIMIT ?)"
        rows = self._writer().execute(f"SELECT {', '.join(Receipt._fields)} {oldest}", [most])
        taken = list(map(Receipt._make, rows))
        self._writer().execute(f"DELETE {oldest}", [most])
        return taken

    def _append(self, block_id: int, block: list[Receipt]) -> _Fingerprints:
        names, keys, digests, replies, expiries = zip(*block, strict=True)
        columns = (names, keys, expiries, list(map(len, digests)), list(map(len, replies)))
        data = b"".join([orjson.dumps(columns), b"\n", *digests, *replies])
        fingerprints = b"".join(_fingerprints(zip(names, keys, strict=True)))
        row = (block_id, max(expiries), fingerprints, data)
        self._writer().execute("INSERT INTO receipt_blocks VALUES (?, ?, ?, ?)", row)
        return _Fingerprints(block_id, fingerprints)


def _has_rows(db: sqlite3.Connection) -> bool:
    return db.execute("SELECT 1 FROM receipts LIMIT 1").fetchone() is not None


def receipts_in_blocks(db: sqlite3.Connection) -> Iterator[Receipt]:
    """All that a backup holds in blocks. One made before schema 5 has no such table."""
    if db.execute("SELECT 1 FROM sqlite_master WHERE name = 'receipt_blocks'").fetchone():
        for (data,) in db.execute("SELECT data FROM receipt_blocks"):
            yield from decode_block(data)

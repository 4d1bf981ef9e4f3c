"""The bytes of a journal: a run of records, each padded with zeros to whole blocks.

    token (8 bytes), CRC-32 of the payload (4), the payload's size (4), the payload

Numbers are little-endian. A payload is a line of JSON, `[entries, receipts]`, and then the entries'
bytes. An entry is `[sketch id, version, size]`. A receipt is its fields, with bytes in hexadecimal.
"""

import io
import struct
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import orjson

from app.storage.records import Change, Receipt

TOKEN_BYTES = 8
_HEADER = struct.Struct(f"<{TOKEN_BYTES}sII")
# Records share no block, so a write that is torn cannot harm an earlier one.
_BLOCK = 4096
_SECTOR = 512


class Records(NamedTuple):
    """The unbroken run of a token's records at the start of a journal."""

    changes: list[Change]
    end: int
    is_broken: bool  # whether another of its records lies beyond the run
    is_cut: bool  # whether the file ends within a record, at a place where no crash would end it


def encode_record(
    token: bytes, entries: Sequence[tuple[str, int, bytes]], receipts: Sequence[Receipt]
) -> bytes:
    facts = (
        [(sketch_id, version, len(entry)) for sketch_id, version, entry in entries],
        [(r.name, r.key, r.digest.hex(), r.reply.hex(), r.expires_at) for r in receipts],
    )
    payload = b"".join([orjson.dumps(facts), b"\n", *[entry for _, _, entry in entries]])
    header = _HEADER.pack(token, zlib.crc32(payload), len(payload))
    return b"".join([header, payload, bytes(_padding(payload))])


def decode_records(data: bytes, token: bytes) -> Records:
    """Each record is on disk before the next is begun, so a crash can break only the last."""
    changes, at = [], 0
    while (payload := _payload_at(data, at, token)) is not None:
        changes.append(_decode(payload))
        at += _HEADER.size + len(payload) + _padding(payload)
    later = (_payload_at(data, start, token) for start in range(at, len(data), _BLOCK))
    # A crash keeps or loses whole sectors, so it never ends the file in the middle of one.
    is_cut = len(data) % _SECTOR != 0 and (at > len(data) or _is_begun(data[at:], token))
    return Records(changes, at, any(later), is_cut)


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
    entries, receipts = orjson.loads(source.readline())
    return Change(
        entries=[(sketch_id, version, source.read(size)) for sketch_id, version, size in entries],
        receipts=[
            Receipt(name, key, bytes.fromhex(digest), bytes.fromhex(reply), expires_at)
            for name, key, digest, reply, expires_at in receipts
        ],
    )

"""The bytes of a snapshot, which are those of its sketch.

A window also keeps buckets out of sight, in case the clock is wrong. Its bytes leave those out, and
a restart must not lose them. Its snapshot is then the mark `SKWR`, the length of the sketch's bytes
as a varint, those bytes, the hidden buckets, and a CRC-32 of all that.
"""

import zlib

import sketchcore
from sketchcore.core.base import AnySketch
from sketchcore.core.format import PayloadReader, encode_varint, require

_MARK = b"SKWR"


def encode_snapshot(sketch: AnySketch) -> bytes:
    data = sketch.to_bytes()
    if not (hidden := sketch.hidden_state()):
        return data
    body = b"".join([_MARK, encode_varint(len(data)), data, hidden])
    return body + _checksum(body)


def decode_snapshot(data: bytes) -> AnySketch:
    if not data.startswith(_MARK):
        return sketchcore.from_bytes(data)
    body = memoryview(data)[:-4]
    require(_checksum(body) == data[-4:], "its snapshot fails its checksum")
    length = PayloadReader(body[len(_MARK) :]).varint()
    start = len(_MARK) + len(encode_varint(length))
    sketch = sketchcore.from_bytes(body[start : start + length])
    sketch.restore_hidden_state(body[start + length :])
    return sketch


def note_creation(sketch: AnySketch, created_at: float) -> None:
    sketch.note_creation(created_at)


def has_gone_back(sketch: AnySketch) -> bool:
    return sketch.has_rewound()


def _checksum(body: bytes | memoryview) -> bytes:
    return zlib.crc32(body).to_bytes(4, "little")

"""The bytes of a snapshot, which are those of its sketch.

A window also keeps buckets out of sight, in case the clock is wrong. Its bytes leave those out, and
a restart must not lose them. Its snapshot is then the mark `SKWR`, the length of the sketch's bytes
as a varint, those bytes, the hidden buckets, and a CRC-32 of all that.
"""

import zlib
from typing import cast

import sketchcore
from sketchcore import Windowed
from sketchcore.core.base import AnySketch
from sketchcore.core.format import PayloadReader, Writer, require
from sketchcore.windows.spec import WINDOW_CODE

_MARK = b"SKWR"


def encode_snapshot(sketch: AnySketch) -> bytes:
    data = sketch.to_bytes()
    if not (isinstance(sketch, Windowed) and sketch.has_hidden):
        return data
    out = Writer()
    out.raw(_MARK)
    out.varint(len(data))
    out.raw(data)
    sketch.write_hidden(out)
    body = out.payload()
    return body + _checksum(body)


def decode_snapshot(data: bytes) -> AnySketch:
    if not data.startswith(_MARK):
        return sketchcore.from_bytes(data)
    body = memoryview(data)[:-4]
    require(_checksum(body) == data[-4:], "its snapshot fails its checksum")
    source = PayloadReader(body[len(_MARK) :])
    window = sketchcore.from_bytes(source.raw(source.varint()))
    assert isinstance(window, Windowed)
    window.read_hidden(source)
    source.finish()
    return window


def note_creation(sketch: AnySketch, created_at: float) -> None:
    """A window that knows its age can tell a clock that has come back from one that is behind."""
    if isinstance(sketch, Windowed):
        sketch.in_use_since = created_at


def has_gone_back(sketch: AnySketch) -> bool:
    """Whether it is a window that has followed a jump of the clock since it was last stored."""
    if sketch.code != WINDOW_CODE:
        return False
    window = cast(Windowed, sketch)
    window.follow_clock()
    return window.is_rewound


def _checksum(body: bytes | memoryview) -> bytes:
    return zlib.crc32(body).to_bytes(4, "little")

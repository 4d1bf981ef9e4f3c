"""A snapshot holds a sketch's whole state, so that the log before it can go.

As a rule it is the sketch's bytes. A window may have more to tell: buckets that it hides in case
the clock is wrong, and closed buckets, which it only names. Its snapshot is then these, in the
terms of docs/format.md:

    the mark `SKWS`
    the length and the bytes of an empty sketch of its spec
    its `stored_state`
    a CRC-32 of all that
"""

import sketchcore
from app.ledger.log import with_checksum, without_checksum
from sketchcore.core.base import AnySketch
from sketchcore.core.format import PayloadReader, encode_varint
from sketchcore.factory import empty_of
from sketchcore.windows.buckets import BucketStore

_MARK = b"SKWS"


def encode_snapshot(sketch: AnySketch) -> bytes:
    if not (state := sketch.stored_state()):
        return sketch.to_bytes()
    empty = empty_of(sketch.shape).to_bytes()
    return with_checksum(b"".join([_MARK, encode_varint(len(empty)), empty, state]))


def decode_snapshot(data: bytes, store: BucketStore | None = None) -> AnySketch:
    if not data.startswith(_MARK):
        return sketchcore.from_bytes(data)
    source = PayloadReader(without_checksum(data, "its snapshot")[len(_MARK) :])
    sketch = sketchcore.from_bytes(source.raw(source.varint()))
    sketch.restore_state(source.raw(source.remaining), store)
    return sketch

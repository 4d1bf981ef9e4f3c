"""The bytes in which a server stores a sketch: as a snapshot, a share or a segment of a tail.

As a rule they are the sketch's portable bytes. A window may have more to tell: buckets that it
hides in case the clock is wrong, the digests of pushed buckets, and closed buckets, which it only
names. Its bytes are then these, in the terms of docs/internals/format.md:

    the mark `SKWB`
    the number of its closed buckets, and their keys
    a varint, the size of its newest buckets
    the length and the bytes of an empty sketch of its spec
    its `stored_state`
    a CRC-32 of all that
"""

from typing import NamedTuple

import sketchcore
from app.ledger.buckets import StoredBuckets
from app.ledger.log import with_checksum, without_checksum
from app.settings import Settings
from sketchcore.core.base import AnySketch
from sketchcore.core.format import PayloadReader, encode_varint
from sketchcore.factory import empty_of
from sketchcore.windows.buckets import BucketStore
from sketchcore.windows.windowed import Windowed

_MARK = b"SKWB"


def encode_snapshot(sketch: AnySketch) -> bytes:
    if isinstance(sketch, Windowed) and not sketch.is_portable:
        return _encode_window(sketch)
    return sketch.to_bytes()


def _encode_window(window: Windowed) -> bytes:
    keys, empty = sorted(window.closed_keys()), empty_of(window.shape).to_bytes()
    newest = (ring.tally.facts.get(ring.newest) for ring in window.rings)
    newest_bytes = sum(facts.full_bytes for facts in newest if facts)
    numbers = map(encode_varint, (len(keys), *keys, newest_bytes, len(empty)))
    return with_checksum(b"".join([_MARK, *numbers, empty, window.stored_state()]))


class Header(NamedTuple):
    """What stored bytes tell without being decoded."""

    keys: frozenset[int] = frozenset()
    newest_bytes: int = 0


def header_of(data: bytes | None) -> Header:
    if not (data and data.startswith(_MARK)):
        return Header()
    return _read_header(PayloadReader(memoryview(data)[len(_MARK) :]))


def _read_header(source: PayloadReader) -> Header:
    return Header(frozenset([source.varint() for _ in range(source.varint())]), source.varint())


def decode_snapshot(data: bytes, store: BucketStore | None = None) -> AnySketch:
    if not data.startswith(_MARK):
        return sketchcore.from_bytes(data)
    source = PayloadReader(without_checksum(data, "its snapshot")[len(_MARK) :])
    _read_header(source)
    window = sketchcore.from_bytes(source.raw(source.varint()))
    assert isinstance(window, Windowed)
    window.restore_state(source.raw(source.remaining), store)
    return window


def idle_room(settings: Settings) -> int:
    """The memory that a window's buckets may keep while nothing is written to them."""
    return min(settings.max_sketch_bytes // 4, settings.max_memory_bytes // 64)


class Codec(NamedTuple):
    """Reads and writes one name's shares and tails, which are decoded only for a moment.

    A large window is stored with all its buckets closed, so that reading it costs little.
    """

    name: str
    settings: Settings
    store: StoredBuckets

    def limited(self, sketch: AnySketch) -> AnySketch:
        """The sketch, ready to take merges within the server's limits."""
        return sketch.limited_to(self.settings.max_sketch_bytes, each_bucket=True).deferring()

    def decode(self, data: bytes) -> AnySketch:
        return self.limited(decode_snapshot(data, self.store))

    def encode(self, sketch: AnySketch, must_close: bool = False, hashes: bool = False) -> bytes:
        """It leaves out a window's hidden buckets, and does not change the sketch.

        Give `hashes` for a share that has taken increments; see sketchcore/windows/pages.py.
        """
        if not isinstance(sketch, Windowed):
            return sketch.to_bytes()
        window = sketch.visible()
        self.limited(window)
        is_large = window.has_closed_buckets or window.closing_is_due(idle_room(self.settings))
        if must_close or is_large:
            window.close_all(self.store, hashes)
        return _encode_window(window)

"""BF.SCANDUMP and BF.LOADCHUNK.

A dump is one chunk, so it shows one moment, and no filter is ever half loaded. The chunk is
`_HEADER`, a CRC-32 of that, and the sketch's bytes, which have their own.
"""

import struct
import zlib

import sketchcore
from app.redis.arguments import integer
from app.redis.commands.bloom import EXISTS, KIND, MOST_CAPACITY, MOST_EXPANSION, NOT_FOUND, Given
from app.redis.keyspace import Editing, Keyspace
from app.redis.replies import OK, CommandError, Value
from app.redis.table import on_keys
from app.tokens import CREATE, READ, WRITE
from sketchcore import FormatError, TooLargeError

_MAGIC = b"\x89SKBF\x01"
# The magic, and then the capacity, error and expansion that were given, or else zeros.
_HEADER = struct.Struct("<6sQdI")
_SKETCH_AT = _HEADER.size + 4
_NOTHING_GIVEN = Given(0, 0.0, 0)
_FRAMING_BYTES = 64  # of a BF.LOADCHUNK, beside its key and chunk
_ONE_CHUNK = "sketchd's dumps have one chunk, whose iterator is 1"


def _header(given: Given) -> bytes:
    header = _HEADER.pack(_MAGIC, *given)
    return header + zlib.crc32(header).to_bytes(4, "little")


def _bad_data(cause: object) -> CommandError:
    return CommandError(f"ERR received bad data: {cause}")


@on_keys("BF.SCANDUMP", 3, [READ])
def dump(keyspace: Keyspace, key: bytes, iterator: bytes) -> Value:
    named = keyspace.existing(key, KIND, NOT_FOUND)
    if integer(iterator, "Second argument must be numeric"):
        return [0, b""]
    note, limit = named.notes.get(KIND), keyspace.settings.max_body_bytes
    chunk = _header(Given(**note) if note else _NOTHING_GIVEN) + named.view().to_bytes()
    if len(chunk) + len(key) + _FRAMING_BYTES > limit:
        raise TooLargeError(
            f"the dump has {len(chunk):,} bytes, too many to load within the server's "
            f"max_body_bytes, {limit:,}; raise that limit"
        )
    return [1, chunk]


def _given_in(chunk: bytes) -> Given:
    if not chunk.startswith(_MAGIC):
        raise _bad_data(
            "this chunk is not from sketchd's BF.SCANDUMP. RedisBloom hashes items another way, "
            "so its filters cannot be loaded; add their items again"
        )
    if len(chunk) < _SKETCH_AT:
        raise _bad_data("the chunk is cut short")
    given = Given(*_HEADER.unpack_from(chunk)[1:])
    is_in_range = 0 < given.capacity <= MOST_CAPACITY and given.expansion <= MOST_EXPANSION
    is_valid = given == _NOTHING_GIVEN or (is_in_range and 0 < given.error < 1)
    if not (is_valid and chunk.startswith(_header(given))):
        raise _bad_data("the chunk's header is damaged")
    return given


@on_keys("BF.LOADCHUNK", 4, [CREATE, WRITE])
def load(keyspace: Editing, key: bytes, iterator: bytes, chunk: bytes) -> Value:
    place = integer(iterator, "ERR Second argument must be numeric")
    if keyspace.of_kind(key, KIND):
        raise CommandError(EXISTS) if place == 1 else _bad_data(_ONE_CHUNK)
    if place != 1:
        raise CommandError(NOT_FOUND)
    given, limit = _given_in(chunk), keyspace.settings.max_sketch_bytes
    try:
        sketch = sketchcore.from_bytes(memoryview(chunk)[_SKETCH_AT:], max_bytes=limit)
    except FormatError as problem:
        raise _bad_data(problem) from None
    if sketch.kind != KIND or sketch.labels:
        raise _bad_data("the chunk holds another kind of sketch")
    sketch.require_not_ahead()
    notes = None if given == _NOTHING_GIVEN else {KIND: given._asdict()}
    keyspace.create(key, sketch.spec, notes, holding=sketch)
    return OK

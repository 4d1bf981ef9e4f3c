"""BF.*, on `bloom`. What Redis calls a scaling filter is one whose spec has `grow`."""

import struct
import zlib
from typing import Any, NamedTuple

import numpy as np

import sketchcore
from app.ledger.named import NamedSketch
from app.redis.keyspace import Keyspace, WritableKeyspace, merged_into, whole_sketch
from app.redis.parser import items_of
from app.redis.replies import OK, WRONG_TYPE, LastItemError, ReplyError, Value, until_last_error
from app.redis.table import ReplyShape, at_least, integer, number, on_items, on_keys, wrong_count
from app.service.sketches import limits
from app.tokens import CREATE, READ, WRITE
from sketchcore import FormatError, TooLargeError
from sketchcore.core.keys import Batch
from sketchcore.kinds.membership.bloom import EXACT_CENSUS, Flags, first_hashes

KIND = "bloom"
_NOT_FOUND, _EXISTS = "ERR not found", "ERR item exists"
_MOST_CAPACITY, _MOST_EXPANSION = 2**30, 2**15
_LOWEST_ERROR, _HIGHEST_ERROR = 1e-12, 0.25
_FULL = "ERR non scaling filter is full"
_FIELDS = {
    b"CAPACITY": "Capacity",
    b"SIZE": "Size",
    b"FILTERS": "Number of filters",
    b"ITEMS": "Number of items inserted",
    b"EXPANSION": "Expansion rate",
}


class FilterOptions(NamedTuple):
    """What BF.RESERVE or BF.INSERT asked for. The notes store it under these fields' names."""

    capacity: int = 100
    error: float = 0.01
    expansion: int = 2  # 0 for NONSCALING

    def spec(self) -> dict[str, Any]:
        spec, rate = {"kind": KIND, "capacity": self.capacity}, min(self.error, _HIGHEST_ERROR)
        if rate < _LOWEST_ERROR:
            raise ReplyError(f"ERR sketchd's lowest error rate is {_LOWEST_ERROR}")
        if self.expansion:
            return spec | {"error_rate": rate, "grow": True}
        if self.capacity > EXACT_CENSUS:
            return spec | {"error_rate": rate}
        # NONSCALING needs a count of the items, which only a filter with `grow` keeps. This one
        # has so many bits that it reaches its capacity before it would grow.
        hashes = first_hashes(rate)
        return spec | {"bits": 2 * hashes * self.capacity, "hashes": hashes, "grow": True}


def _create(keyspace: WritableKeyspace, key: bytes, given: FilterOptions) -> NamedSketch:
    return keyspace.create(key, given.spec(), {KIND: given._asdict()})


@on_keys("BF.RESERVE", range(4, 8), [CREATE])
def reserve(
    keyspace: WritableKeyspace, key: bytes, error: bytes, capacity: bytes, *options: bytes
) -> Value:
    if not 0 < (rate := number(error, "ERR bad error rate")) < 1:
        raise ReplyError("ERR error rate must be in the range (0.000000, 1.000000)")
    if not 1 <= (size := integer(capacity, "ERR bad capacity")) <= _MOST_CAPACITY:
        raise ReplyError(f"ERR capacity must be in the range [1, {_MOST_CAPACITY}]")
    given = FilterOptions(size, rate, _expansion_among([word.upper() for word in options]))
    if keyspace.of_kind(key, KIND):
        raise ReplyError(_EXISTS)
    _create(keyspace, key, given)
    return OK


def _expansion_among(options: list[bytes]) -> int:
    """The expansion that the options ask for. Unknown options are ignored, as in Redis."""
    if b"EXPANSION" not in options:
        return 0 if b"NONSCALING" in options else FilterOptions().expansion
    if (at := options.index(b"EXPANSION") + 1) == len(options):
        raise ReplyError("ERR no expansion")
    if not 0 <= (expansion := integer(options[at], "ERR bad expansion")) <= _MOST_EXPANSION:
        raise ReplyError(f"ERR expansion must be in the range [0, {_MOST_EXPANSION}]")
    if expansion and b"NONSCALING" in options:
        raise ReplyError("Nonscaling filters cannot expand")
    return expansion


@on_items("BF.ADD", 3, reply=ReplyShape.ONE)
@on_items("BF.MADD", at_least(3))
def add(keyspace: WritableKeyspace, key: bytes, data: bytes) -> Flags | list[Value]:
    return _add(keyspace, key, items_of(data), None)


@on_keys("BF.INSERT", at_least(4), [READ, WRITE])
def insert(keyspace: WritableKeyspace, key: bytes, *arguments: bytes) -> Value:
    given, flags, words = FilterOptions(), set(), iter(arguments)
    while (option := next(words, b"ITEMS").upper()) != b"ITEMS":
        if option in (b"NOCREATE", b"NONSCALING"):
            flags.add(option)
        elif option not in (b"CAPACITY", b"ERROR", b"EXPANSION"):
            raise ReplyError("Unknown argument received")
        elif (word := next(words, None)) is None:
            break
        else:
            given = _with_option(given, option, word)
    if not (items := list(words)):
        raise wrong_count("bf.insert")
    if b"NOCREATE" in flags:
        keyspace.existing(key, KIND, _NOT_FOUND)
    if b"NONSCALING" in flags:
        given = given._replace(expansion=0)
    found = _add(keyspace, key, Batch.of(items), given)
    replies: list[Value] = until_last_error(found) if isinstance(found, list) else found.tolist()
    return replies


def _with_option(given: FilterOptions, option: bytes, word: bytes) -> FilterOptions:
    if option == b"CAPACITY":
        return given._replace(capacity=integer(word, "Bad capacity", 1, _MOST_CAPACITY))
    if option == b"EXPANSION":
        return given._replace(expansion=integer(word, "Bad expansion", 0, _MOST_EXPANSION))
    if not 0 < (rate := number(word, "Bad error rate")) < 1:
        raise ReplyError("Bad error rate")
    return given._replace(error=rate)


def _add(
    keyspace: WritableKeyspace, key: bytes, batch: Batch, given: FilterOptions | None
) -> Flags | list[Value]:
    if (named := keyspace.of_kind(key, KIND)) is None:
        limits.check_batch(batch, keyspace.settings, is_query=True)
        named = _create(keyspace, key, given or FilterOptions())
    keyspace.check(named, batch)
    if (note := named.notes.get(KIND)) and not note["expansion"]:
        return _fill(keyspace, named, batch, note["capacity"])
    new = named.view().novelty(batch).new
    keyspace.insert_changing(named, batch, new)
    return new


def _fill(
    keyspace: WritableKeyspace, named: NamedSketch, batch: Batch, capacity: int
) -> Flags | list[Value]:
    """Add items to a NONSCALING filter, and refuse the new ones that come once it is full.

    Only a small filter counts its items exactly, so this goes by the count's lower bound.
    """
    if whole_sketch(named).distinct().lower > capacity + 1:
        # HTTP or a merge has overfilled it. This raises if too many new items would seem old.
        named.view().novelty(batch.select(slice(0)))
    new: Flags = whole_sketch(named).unchecked_novelty(batch).new
    waiting, at = new.nonzero()[0], 0
    while at < len(new):
        room = max(capacity - int(whole_sketch(named).distinct().lower), 0)
        if (end := int(waiting[room]) if room < len(waiting) else len(new)) == at:
            held, full = (
                whole_sketch(named).holds(batch.select(slice(at, None))),
                LastItemError(_FULL),
            )
            return [*new[:at].tolist(), *[False if each else full for each in held.tolist()]]
        is_whole = end - at == len(new)
        part = batch if is_whole else batch.select(slice(at, end)).packed()
        keyspace.insert_changing(named, part, new[at:end])
        waiting, at = waiting[room:], end
    return new


@on_items("BF.EXISTS", 3, [READ], ReplyShape.ONE)
@on_items("BF.MEXISTS", at_least(3), [READ])
def exists(keyspace: Keyspace, key: bytes, data: bytes) -> Any:
    named, batch = keyspace.find(key), items_of(data)
    if named is None or named.spec["kind"] != KIND:
        limits.check_batch(batch, keyspace.settings, is_query=True)
        return np.zeros(len(batch), np.bool_)
    if named.own.labels:  # its groups may hold the item, so a no could be false
        raise ReplyError(WRONG_TYPE)
    keyspace.check(named, batch)
    return whole_sketch(named).holds(batch)


def _count_of(view: Any) -> int:
    return round(float(view.distinct().estimate))


@on_keys("BF.CARD", 2, [READ], is_light=True)
def count(keyspace: Keyspace, key: bytes) -> Value:
    named = keyspace.of_kind(key, KIND)
    return _count_of(whole_sketch(named)) if named else 0


@on_keys("BF.INFO", range(2, 4), [READ], is_light=True)
def info(keyspace: Keyspace, key: bytes, field: bytes | None = None) -> Value:
    named = keyspace.existing(key, KIND, _NOT_FOUND)
    view, note = whole_sketch(named), named.notes.get(KIND)
    capacities = [capacity for capacity, _ in view.layers()]
    expansion = note["expansion"] if note else 2 * view.shape.grows()
    values = sum(capacities), named.own.nbytes, len(capacities), _count_of(view), expansion or None
    facts: dict[str | bytes, Value] = dict(zip(_FIELDS.values(), values, strict=True))
    if field is None:
        return facts
    if (name := _FIELDS.get(field.upper())) is None:
        raise ReplyError("Invalid information value")
    return {name: facts[name]} if keyspace.protocol == 3 else [facts[name]]


@on_keys("BF.DEBUG", 2, [READ], is_light=True)
def debug(keyspace: Keyspace, key: bytes) -> Value:
    view = whole_sketch(keyspace.existing(key, KIND, _NOT_FOUND))
    lines: list[Value] = [b"size:%d" % _count_of(view)]
    for capacity, layer in view.layers():
        shape = layer.words.nbytes, layer.bits, len(layer.salts), capacity
        held = int(layer.distinct().estimate), layer.rate()
        lines.append(
            b"bytes:%d bits:%d hashes:%d hashwidth:64 capacity:%d size:%d ratio:%g" % (shape + held)
        )
    return lines


# BF.SCANDUMP and BF.LOADCHUNK. A dump is one chunk, so it shows one moment, and no filter is ever
# half loaded. The chunk is `_HEADER`, a CRC-32 of that, and the sketch's bytes, which have theirs.
_MAGIC = b"\x89SKBF\x01"
# The magic, and then the capacity, error and expansion that were given, or else zeros.
_HEADER = struct.Struct("<6sQdI")
_SKETCH_AT = _HEADER.size + 4
_NOTHING_GIVEN = FilterOptions(0, 0.0, 0)
_FRAMING_BYTES = 64  # what a BF.LOADCHUNK has beside its key and its chunk
_ONE_CHUNK = "sketchd's dumps have one chunk, whose iterator is 1"


def _header(given: FilterOptions) -> bytes:
    header = _HEADER.pack(_MAGIC, *given)
    return header + zlib.crc32(header).to_bytes(4, "little")


def _bad_data(cause: object) -> ReplyError:
    return ReplyError(f"ERR received bad data: {cause}")


@on_keys("BF.SCANDUMP", 3, [READ])
def dump(keyspace: Keyspace, key: bytes, iterator: bytes) -> Value:
    named = keyspace.existing(key, KIND, _NOT_FOUND)
    if integer(iterator, "Second argument must be numeric"):
        return [0, b""]
    note, limit = named.notes.get(KIND), keyspace.settings.max_body_bytes
    chunk = (
        _header(FilterOptions(**note) if note else _NOTHING_GIVEN)
        + merged_into(named, named).to_bytes()
    )
    if len(chunk) + len(key) + _FRAMING_BYTES > limit:
        raise TooLargeError(
            f"the dump has {len(chunk):,} bytes, too many to load within the server's "
            f"max_body_bytes, {limit:,}; raise that limit"
        )
    return [1, chunk]


def _given_in(chunk: bytes) -> FilterOptions:
    if not chunk.startswith(_MAGIC):
        raise _bad_data(
            "this chunk is not from sketchd's BF.SCANDUMP. RedisBloom hashes items another way, "
            "so its filters cannot be loaded; add their items again"
        )
    if len(chunk) < _SKETCH_AT:
        raise _bad_data("the chunk is cut short")
    given = FilterOptions(*_HEADER.unpack_from(chunk)[1:])
    is_in_range = 0 < given.capacity <= _MOST_CAPACITY and given.expansion <= _MOST_EXPANSION
    is_valid = given == _NOTHING_GIVEN or (is_in_range and 0 < given.error < 1)
    if not (is_valid and chunk.startswith(_header(given))):
        raise _bad_data("the chunk's header is damaged")
    return given


@on_keys("BF.LOADCHUNK", 4, [CREATE, WRITE])
def load(keyspace: WritableKeyspace, key: bytes, iterator: bytes, chunk: bytes) -> Value:
    place = integer(iterator, "ERR Second argument must be numeric")
    if keyspace.of_kind(key, KIND):
        raise ReplyError(_EXISTS) if place == 1 else _bad_data(_ONE_CHUNK)
    if place != 1:
        raise ReplyError(_NOT_FOUND)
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

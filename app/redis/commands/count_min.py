"""CMS.*, on `count_min`."""

import math
from collections.abc import Iterable
from typing import Any, cast

import numpy as np

from app.ledger.named import NamedSketch
from app.redis.keyspace import Keyspace, WritableKeyspace, merged_into, whole_sketch
from app.redis.parser import items_of, weighted_items_of
from app.redis.replies import OK, WRONG_TYPE, ReplyError, Value
from app.redis.table import at_least, counted_keys, integer, number, on_items, on_keys
from app.service.sketches import limits
from app.tokens import CREATE, READ, WRITE
from sketchcore import CountMin, CountOverflowError
from sketchcore.kernels.arrays import MAX_COUNT, Int64s
from sketchcore.kernels.layout import OVERFLOW, UNDERFLOW

KIND = "count_min"
_REFUSALS = {OVERFLOW: "CMS: INCRBY overflow", UNDERFLOW: "CMS: INCRBY underflow"}
_MERGE_OVERFLOW = "CMS: MERGE overflow"
_NEGATIVE_IN_WINDOW = (
    "CMS: this sketch has a window, so a negative increment needs the time of what it undoes; "
    "delete over HTTP, with at"
)
_MOST_DEPTH = 255


def _table(keyspace: Keyspace, key: bytes) -> NamedSketch:
    named = keyspace.existing(key, KIND, "CMS: key does not exist")
    if "top_k" in named.notes:
        raise ReplyError(WRONG_TYPE)
    return named


def _largest_count(named: NamedSketch) -> int:
    """Counters always have 64 bits. A CELL_SIZE only limits how high they may count."""
    return int(min(256 ** named.notes.get("cell_size", 8) - 1, MAX_COUNT))


def _require_absent(keyspace: Keyspace, key: bytes) -> None:
    if keyspace.find(key):
        raise ReplyError("CMS: key already exists")


def _create(
    keyspace: WritableKeyspace, key: bytes, width: int, depth: int, *options: bytes
) -> Value:
    notes = {}
    if options:
        if options[0].upper() != b"CELL_SIZE":
            raise ReplyError("CMS: unknown argument")
        if options[1] not in (b"1", b"2", b"4", b"8"):
            raise ReplyError("CMS: CELL_SIZE must be 1, 2, 4 or 8")
        notes["cell_size"] = int(options[1])
    if width * depth >= 2**62:
        raise ReplyError("CMS: invalid init arguments")
    limits.require_small_sketch(8 * width * depth, keyspace.settings)
    if depth > _MOST_DEPTH:
        raise ReplyError(f"CMS: invalid depth; sketchd takes at most {_MOST_DEPTH}")
    keyspace.create(key, {"kind": KIND, "width": width, "depth": depth}, notes)
    return OK


@on_keys("CMS.INITBYDIM", range(4, 7, 2), [CREATE])
def by_size(
    keyspace: WritableKeyspace, key: bytes, width: bytes, depth: bytes, *options: bytes
) -> Value:
    _require_absent(keyspace, key)
    size = integer(width, "CMS: invalid width", 1), integer(depth, "CMS: invalid depth", 1)
    return _create(keyspace, key, *size, *options)


def _share(word: bytes, error: str) -> float:
    if not 0 < (share := number(word, error)) < 1:
        raise ReplyError(error)
    return share


@on_keys("CMS.INITBYPROB", range(4, 7, 2), [CREATE])
def by_error(
    keyspace: WritableKeyspace, key: bytes, error: bytes, risk: bytes, *options: bytes
) -> Value:
    _require_absent(keyspace, key)
    width = math.ceil(min(2 / _share(error, "CMS: invalid overestimation value"), 2**62))
    depth = math.ceil(-math.log2(_share(risk, "CMS: invalid prob value")))
    return _create(keyspace, key, width, depth, *options)


@on_items("CMS.INCRBY", at_least(4, 2))
def increase(keyspace: WritableKeyspace, key: bytes, data: bytes) -> Int64s | list[Value]:
    named = _table(keyspace, key)
    try:
        batch = weighted_items_of(data)
    except ValueError:
        raise ReplyError("CMS: Cannot parse number") from None
    keyspace.check(named, batch)
    if named.own.has_window and batch.has_negative_weight():
        raise ReplyError(_NEGATIVE_IN_WINDOW)
    table: CountMin = whole_sketch(named)
    counts, any_is_refused = table.running_counts(batch, _largest_count(named))
    if not any_is_refused:
        keyspace.insert(named, batch)
        return counts
    if len(taken := batch.select(~np.isin(counts, list(_REFUSALS)))):
        keyspace.insert(named, taken.packed())
    return [ReplyError(_REFUSALS[c]) if c in _REFUSALS else c for c in counts.tolist()]


@on_items("CMS.QUERY", at_least(3), [READ])
def query(keyspace: Keyspace, key: bytes, data: bytes) -> Any:
    named, batch = _table(keyspace, key), items_of(data)
    keyspace.check(named, batch)
    return whole_sketch(named).counts(batch)


def _weights(count: int, rest: tuple[bytes, ...]) -> Iterable[int]:
    """The weights in `source ... [WEIGHTS weight ...]`.

    They are read lazily, so that a bad weight and a bad source are found in Redis's order.
    """
    words = [word.upper() for word in rest]
    if b"WEIGHTS" not in words:
        if count != len(rest):
            raise ReplyError("CMS: wrong number of keys")
        return [1] * count
    if words.index(b"WEIGHTS") != count or len(rest) != 2 * count + 1:
        raise ReplyError("CMS: wrong number of keys/weights")
    return (integer(word, "CMS: invalid weight value", -MAX_COUNT) for word in rest[count + 1 :])


@on_keys("CMS.MERGE", at_least(4), [READ, WRITE], keys=counted_keys)
def merge(keyspace: WritableKeyspace, key: bytes, count_word: bytes, *rest: bytes) -> Value:
    """Replace the destination's counts. This adds the difference, which a site can push."""
    named, count = _table(keyspace, key), integer(count_word, "CMS: invalid numkeys")
    if count < 1:
        raise ReplyError("CMS: Number of keys must be positive")
    weights, total = _weights(count, rest), named.empty()
    limits.require_little_work(count * named.nbytes // 8, keyspace.settings)
    try:
        for source_key, weight in zip(rest, weights, strict=False):
            source = _table(keyspace, source_key)
            if any(source.spec[field] != named.spec[field] for field in ("width", "depth")):
                raise ReplyError("CMS: width/depth is not equal")
            if source.notes.get("cell_size", 4) != named.notes.get("cell_size", 4):
                raise ReplyError("CMS: cell_size is not equal")
            total.merge(merged_into(named, source), weight)
        if not cast(CountMin, total.everything()).lies_within(_largest_count(named)):
            raise ReplyError(_MERGE_OVERFLOW)
        keyspace.merge(named, [(merged_into(named, named).copy(), -1), (total, 1)])
    except CountOverflowError:
        raise ReplyError(_MERGE_OVERFLOW) from None
    return OK


@on_keys("CMS.INFO", 2, [READ], is_light=True)
def info(keyspace: Keyspace, key: bytes) -> Value:
    """Some clients fail on a field that they do not know, so `cell_size` shows only if given."""
    named = _table(keyspace, key)
    facts: dict[str | bytes, Value] = {field: named.spec[field] for field in ("width", "depth")}
    facts["count"] = int(whole_sketch(named).total().estimate)
    if "cell_size" in named.notes:
        facts["cell_size"] = named.notes["cell_size"]
    return facts

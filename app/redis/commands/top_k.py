"""TOPK.*, on a `count_min` with `track`."""

from typing import Any

import numpy as np

from app.ledger.named import NamedSketch
from app.redis.keyspace import Keyspace, WritableKeyspace, whole_sketch
from app.redis.parser import commands_of, items_of, weighted_items_of
from app.redis.replies import OK, WRONG_TYPE, ReplyError, Value
from app.redis.table import at_least, integer, number, on_items, on_keys
from app.service.sketches import limits
from app.tokens import CREATE, READ
from sketchcore.core.keys import Batch, encode_key
from sketchcore.core.work import stoppable
from sketchcore.kinds.frequency.count_min import CountMinSpec

KIND = "count_min"
_DEFAULTS = {"width": 8, "depth": 7, "decay": 0.9}
_MOST_SIZE = 2**32 - 1
_MOST_INCREMENT = 100_000
_BAD_DECAY = "TopK: invalid decay value. must be '<= 1' & '> 0'"
_BAD_INCREMENT = (
    f"TopK: increment must be an integer greater or equal to 0{' ' * 28}"
    f"and smaller or equal to {_MOST_INCREMENT:,}"
)

# Every site must make the same table from the same TOPK.RESERVE, so these must never change. With
# so many columns for each place in the list, the noise on a Zipf stream is a small part of the
# last place's count.
_DEPTH, _COLUMNS_PER_PLACE = 5, 64
_LEAST_WIDTH, _MOST_CHOSEN_WIDTH = 2**11, 2**18


def _list(keyspace: Keyspace, key: bytes) -> NamedSketch:
    named = keyspace.existing(key, KIND, "TopK: key does not exist")
    if not named.spec.get("track"):
        raise ReplyError(WRONG_TYPE)
    return named


def _spec(k: int, counters: int) -> dict[str, Any]:
    """Redis's sizes suit another algorithm, so they only set the least number of counters."""
    chosen = min(max(k * _COLUMNS_PER_PLACE, _LEAST_WIDTH), _MOST_CHOSEN_WIDTH)
    return {"kind": KIND, "width": max(chosen, counters // _DEPTH), "depth": _DEPTH, "track": k}


@on_keys("TOPK.RESERVE", range(3, 7, 3), [CREATE])
def reserve(keyspace: WritableKeyspace, key: bytes, *words: bytes) -> Value:
    if keyspace.find(key):
        raise ReplyError("TopK: key already exists")
    given: dict[str, Any] = {"k": 0} | _DEFAULTS
    for field, word in zip(("k", "width", "depth"), words, strict=False):
        given[field] = integer(word, f"TopK: invalid {field}", 1, _MOST_SIZE)
    if len(words) > 1:
        given["decay"] = number(words[-1], _BAD_DECAY)
    if not 0 < given["decay"] <= 1:
        raise ReplyError(_BAD_DECAY)
    spec = _spec(given["k"], given["width"] * given["depth"])
    # A spec's own checks would refuse a huge list first, naming fields that the caller never gave.
    size = CountMinSpec.model_construct(**spec).memory_bytes()
    limits.require_small_sketch(size, keyspace.settings)
    keyspace.create(key, spec, {"top_k": given})
    return OK


def _count(keyspace: WritableKeyspace, named: NamedSketch, batch: Batch) -> list[Value]:
    keyspace.check(named, batch)
    displaced: list[Value] = whole_sketch(named).displaced_by(batch)
    keyspace.insert_in_order(named, batch)
    return displaced


@on_items("TOPK.ADD", at_least(3))
def add(keyspace: WritableKeyspace, key: bytes, data: bytes) -> list[Value]:
    return _count(keyspace, _list(keyspace, key), items_of(data))


def _increment(word: bytes) -> int:
    """The increment, or -1 if the word is not a valid one."""
    try:
        return integer(word, _BAD_INCREMENT, 0, _MOST_INCREMENT)
    except ReplyError:
        return -1


@on_items("TOPK.INCRBY", at_least(4, 2))
def increase(keyspace: WritableKeyspace, key: bytes, data: bytes) -> list[Value]:
    """A bad increment is refused in its place in the reply, and the others count."""
    named = _list(keyspace, key)
    try:
        batch = weighted_items_of(data)
    except ValueError:
        words = [word for command in commands_of(data) for word in command[2:]]
        batch = Batch.of(words[::2], list(map(_increment, words[1::2])))
    weights = batch.weight_array()
    is_bad = (weights < 0) | (weights > _MOST_INCREMENT)
    if not is_bad.any():
        return _count(keyspace, named, batch)
    displaced = _count(keyspace, named, batch.with_weights(np.where(is_bad, 0, weights)))
    for at in is_bad.nonzero()[0].tolist():
        displaced[at] = ReplyError(_BAD_INCREMENT)
    return displaced


@on_items("TOPK.QUERY", at_least(3), [READ])
def query(keyspace: Keyspace, key: bytes, data: bytes) -> Any:
    named, batch = _list(keyspace, key), items_of(data)
    keyspace.check(named, batch)
    return whole_sketch(named).listed(batch)


@on_items("TOPK.COUNT", at_least(3), [READ])
def count(keyspace: Keyspace, key: bytes, data: bytes) -> Any:
    named, batch = _list(keyspace, key), items_of(data)
    keyspace.check(named, batch)
    return whole_sketch(named).counts(batch)


@on_keys("TOPK.LIST", range(2, 4), [READ])
def largest(keyspace: Keyspace, key: bytes, option: bytes | None = None) -> Value:
    if option is not None and option.upper() != b"WITHCOUNT":
        raise ReplyError("WITHCOUNT keyword expected")
    named = _list(keyspace, key)
    reply: list[Value] = []
    for row in stoppable(whole_sketch(named).top(named.spec["track"])):
        reply.append(encode_key(row.item))
        if option:
            reply.append(int(row.estimate))
    return reply


@on_keys("TOPK.INFO", 2, [READ], is_light=True)
def info(keyspace: Keyspace, key: bytes) -> Value:
    """What was given to TOPK.RESERVE, or else the table's own sizes."""
    named = _list(keyspace, key)
    facts = named.notes.get("top_k") or named.spec | {"k": named.spec["track"], "decay": 1.0}
    return {field: facts[field] for field in ("k", "width", "depth", "decay")}

"""PFADD, PFCOUNT and PFMERGE, on `hyperloglog`."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

import sketchcore
from app.ledger.named import NamedSketch
from app.redis.keyspace import Keyspace, WritableKeyspace, merged_into, whole_sketch
from app.redis.parser import items_of
from app.redis.replies import OK, Value
from app.redis.table import ReplyShape, all_keys, at_least, on_items, on_keys, without_items
from app.service.sketches import limits
from app.tokens import ADMIN, READ, WRITE
from sketchcore.core.work import stoppable

KIND = "hyperloglog"
_SPEC = {"kind": KIND}
_WORTH_LEAVING_OUT = 256  # so many items fill about one block of the journal


def _may_read(keyspace: Keyspace) -> bool:
    return READ in keyspace.grant.scopes or ADMIN in keyspace.grant.scopes


@on_items("PFADD", at_least(2), [WRITE], ReplyShape.ANY)
def add(keyspace: WritableKeyspace, key: bytes, data: bytes) -> NDArray[np.bool_]:
    named, batch = keyspace.of_kind(key, KIND), items_of(data)
    limits.check_batch(batch, keyspace.settings, is_query=False)
    named = named or keyspace.create(key, _SPEC)
    if not _may_read(keyspace):
        # Neither the reply nor the time that it takes may tell whether an item was seen.
        keyspace.insert(named, batch)
        return np.ones(len(batch), np.bool_)
    changed: NDArray[np.bool_] = whole_sketch(named).changed_by(batch)
    keyspace.insert_changing(named, batch, changed, _WORTH_LEAVING_OUT)
    return changed


@without_items("PFADD")
def create(keyspace: WritableKeyspace, key: bytes) -> Value:
    if keyspace.of_kind(key, KIND):
        return 0 if _may_read(keyspace) else 1
    keyspace.create(key, _SPEC)
    return 1


def _existing(keyspace: Keyspace, keys: Iterable[bytes]) -> list[NamedSketch]:
    found = [named for key in dict.fromkeys(keys) if (named := keyspace.of_kind(key, KIND))]
    limits.require_little_work(sum([each.charged_bytes for each in found]) // 8, keyspace.settings)
    return found


@on_keys("PFCOUNT", at_least(2), [READ], keys=all_keys, is_light=True)
def count(keyspace: Keyspace, *keys: bytes) -> Value:
    if not (views := list(map(whole_sketch, stoppable(_existing(keyspace, keys))))):
        return 0
    union = views[0] if len(views) == 1 else sketchcore.merge_all(stoppable(views))
    return min(round(union.distinct().estimate), 2**63 - 1)


@on_keys("PFMERGE", at_least(2), [READ, WRITE], keys=all_keys)
def merge(keyspace: WritableKeyspace, key: bytes, *source_keys: bytes) -> Value:
    named = keyspace.of_kind(key, KIND)
    sources = [each for each in _existing(keyspace, source_keys) if each is not named]
    union: Any = sources and sketchcore.merge_all([merged_into(named, each) for each in sources])
    named = named or keyspace.create(key, union.spec if sources else _SPEC)
    if sources:
        keyspace.merge(named, [(union, 1)])
    return OK

"""TDIGEST.*, on `tdigest`.

The commands also work on a `ddsketch`, which is what they stored before there was a `tdigest`.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

import sketchcore
from app.ledger.named import NamedSketch
from app.redis.keyspace import Keyspace, WritableKeyspace, merged_into, whole_sketch
from app.redis.parser import items_of
from app.redis.replies import OK, ReplyError, Value
from app.redis.table import (
    ReplyShape,
    at_least,
    counted_keys,
    integer,
    number,
    on_items,
    on_keys,
    wrong_count,
)
from app.service.sketches import limits
from app.service.sketches.specs import recipe_of
from app.tokens import ADMIN, CREATE, READ, WRITE
from sketchcore import CountOverflowError, DDSketch, TDigest, kernels
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Batch
from sketchcore.core.work import stoppable
from sketchcore.kinds.quantiles.ddsketch import Order
from sketchcore.kinds.quantiles.numbers import Numbers
from sketchcore.kinds.quantiles.tdigest import (
    LEAST_COMPRESSION,
    MOST_COMPRESSION,
    USUAL_COMPRESSION,
    CentroidOrder,
    fits_a_digest,
    merge_across,
)

_ERROR = "ERR T-Digest: "
_MOST_ASKED = 2**31 - 1
_BAD_VALUE = _ERROR + "error parsing val parameter"
_OVERFLOW = _ERROR + "overflow detected"
_WRONG_KEYWORD = _ERROR + "wrong keyword"


def _find(keyspace: Keyspace, key: bytes) -> NamedSketch | None:
    named = keyspace.find(key)
    is_buckets = named and named.spec["kind"] == DDSketch.kind
    return keyspace.of_kind(key, DDSketch.kind if is_buckets else TDigest.kind)


def _existing(keyspace: Keyspace, key: bytes) -> NamedSketch:
    if (named := _find(keyspace, key)) is None:
        raise ReplyError(_ERROR + "key does not exist")
    return named


def _spec(compression: int) -> dict[str, Any]:
    """Redis takes any positive compression, so one outside our range gets the nearest."""
    nearest = min(max(compression, LEAST_COMPRESSION), MOST_COMPRESSION)
    return {"kind": TDigest.kind, "compression": nearest}


def _compression_of(named: NamedSketch) -> int:
    """The compression that the client asked for, unless the digest's spec disagrees with it."""
    asked, size = named.notes.get("digest", USUAL_COMPRESSION), named.spec.get("compression")
    return int(asked if size in (None, _spec(asked)["compression"]) else size)


def _compression(word: bytes) -> int:
    compression = integer(word, _ERROR + "error parsing compression parameter")
    if compression < 1:
        raise ReplyError(_ERROR + "compression parameter needs to be a positive integer")
    if compression > _MOST_ASKED:
        raise ReplyError(_ERROR + "allocation failed")
    return compression


@on_keys("TDIGEST.CREATE", range(2, 5, 2), [CREATE])
def create(keyspace: WritableKeyspace, key: bytes, *options: bytes) -> Value:
    if _find(keyspace, key):
        raise ReplyError(_ERROR + "key already exists")
    if options and options[0].upper() != b"COMPRESSION":
        raise ReplyError(_WRONG_KEYWORD)
    compression = _compression(options[1]) if options else USUAL_COMPRESSION
    keyspace.create(key, _spec(compression), {"digest": compression})
    return OK


@on_keys("TDIGEST.RESET", 2, [ADMIN], alone=True)
def reset(keyspace: WritableKeyspace, key: bytes) -> Value:
    keyspace.reset(_existing(keyspace, key))
    return OK


def _numbers(words: Batch) -> Numbers:
    values = np.empty(len(words), np.float64)
    parsed = kernels.active.parse_numbers(words.data, words.spans, values)
    if parsed < len(values):
        start, end = words.spans[parsed].tolist()
        number(words.data[start:end], _BAD_VALUE)
        raise ReplyError(_ERROR + "val parameter needs to be a finite number")
    if b" " in words.data or b"\t" in words.data:  # the kernel skips blanks, but Redis refuses them
        raise ReplyError(_BAD_VALUE)
    return Numbers(values)


@on_items("TDIGEST.ADD", at_least(3), [WRITE], ReplyShape.OK)
def add(keyspace: WritableKeyspace, key: bytes, data: bytes) -> None:
    named, words = _existing(keyspace, key), items_of(data)
    limits.check_batch(words, keyspace.settings, is_query=False)
    try:
        keyspace.insert(named, _numbers(words))
    except CountOverflowError:
        raise ReplyError(_OVERFLOW) from None


def _merge_options(options: tuple[bytes, ...]) -> tuple[int | None, bool]:
    """The COMPRESSION, if one is given, and whether there is an OVERRIDE."""
    compression, overrides, words = None, False, iter(options)
    for word in words:
        if word.upper() == b"OVERRIDE":
            overrides = True
        elif word.upper() != b"COMPRESSION":
            raise ReplyError(_WRONG_KEYWORD)
        elif (given := next(words, None)) is None:
            raise wrong_count("tdigest.merge")
        else:
            compression = _compression(given)
    return compression, overrides


@on_keys("TDIGEST.MERGE", at_least(4), [READ, WRITE], keys=counted_keys, alone=True)
def merge(keyspace: WritableKeyspace, key: bytes, count_word: bytes, *rest: bytes) -> Value:
    named = _find(keyspace, key)
    count = integer(count_word, _ERROR + "error parsing numkeys")
    if count < 1:
        raise ReplyError(_ERROR + "numkeys needs to be a positive integer")
    if count > len(rest):
        raise wrong_count("tdigest.merge")
    compression, overrides = _merge_options(rest[count:])
    sources = [_existing(keyspace, each) for each in rest[:count]]
    if compression is None:
        compression = max(map(_compression_of, [named] if named and not overrides else sources))
    cells = sum([each.own.shape.memory_bytes() for each in sources]) // 8
    limits.require_little_work(cells, keyspace.settings)
    if named and overrides:
        keyspace.grant.require_scope(ADMIN)
        if named in sources:
            # The destination is a source too, so it keeps its values. If it were emptied and they
            # were merged back, its host would count them twice.
            sources.remove(named)
            overrides = False
    parts = [merged_into(named, each) for each in sources]
    union = _empty_destination(keyspace, named, parts, compression)
    try:
        for part in parts:
            merge_across(union, part)
        if named is None:
            keyspace.create(key, union.spec, {"digest": compression}, holding=union)
        elif union.spec != named.own.spec:
            if not overrides:
                merge_across(union, named.own)
            _remake(keyspace, named, union, compression)
        else:
            if overrides:
                keyspace.reset(named)  # subtracting would leave the extremes inexact
            keyspace.merge(named, [(union, 1)])
            if "digest" in named.notes and compression != _compression_of(named):
                keyspace.set_notes(named, {**named.notes, "digest": compression})
    except CountOverflowError:
        raise ReplyError(_OVERFLOW) from None
    return OK


def _empty_destination(
    keyspace: WritableKeyspace, named: NamedSketch | None, parts: list[AnySketch], compression: int
) -> AnySketch:
    """What the parts are merged into, which is usually a tdigest of that compression.

    It has another spec if the destination's may not change, or if a ddsketch would lose less.
    """
    buckets = [part for part in parts if isinstance(part, DDSketch)]
    are_all_buckets = len(buckets) == len(parts)
    if named is None:
        if are_all_buckets and not all(map(fits_a_digest, buckets)):
            return sketchcore.create(buckets[0].spec)
    elif _spec_is_fixed(named) or (are_all_buckets and isinstance(named.own, DDSketch)):
        return named.empty()
    return recipe_of(_spec(compression), keyspace.settings).empty()


def _spec_is_fixed(named: NamedSketch) -> bool:
    """Whether others rely on the spec: someone who chose it over HTTP, or a host and its sites."""
    shared = named.resources
    is_plain = "digest" in named.notes and not named.own.has_window and not named.ttl
    return bool(not is_plain or shared.settings.upstream or shared.contacts or named.sums)


def _remake(
    keyspace: WritableKeyspace, named: NamedSketch, holding: AnySketch, compression: int
) -> None:
    """Replace the sketch. To the caller it is the same key, with its expiry and no new scope."""
    name, transaction = named.name, keyspace.transaction
    keyspace.drop(name)
    notes = {**named.notes, "digest": compression}
    transaction.create(name, holding, holding.spec, counted=True, notes=notes)
    if named.expires_at is not None:
        transaction.edit(name).set_expiry(named.expires_at)


# The commands that read a digest, by Redis's rules for ranks.

Digest = TDigest | DDSketch

_EMPTY, _BEYOND = -2, -1  # Redis's ranks for an empty digest, and for a value outside it
_ITEM_COST = 300  # each item is answered by Python code, not by the kernel


def _order(sketch: Digest) -> CentroidOrder | Order:
    order = sketch.in_order()
    if isinstance(order, Order) and order.is_void:
        raise ReplyError(
            _ERROR + "more was deleted than inserted, so the values have no order; "
            "if other sites hold the inserts, ask their host"
        )
    return order


def _asked(keyspace: Keyspace, key: bytes, data: bytes) -> tuple[Digest, list[bytes]]:
    named, words = _existing(keyspace, key), items_of(data)
    keyspace.check(named, words)
    return whole_sketch(named), words.key_list()


def _rank_at(share: float, size: int) -> int:
    return min(int(share * size), size - 1)


def _at_shares(sketch: Digest, shares: list[float]) -> list[Value]:
    order = _order(sketch)
    if not (size := order.size):
        return [math.nan] * len(shares)
    return [*order.values_at([_rank_at(share, size) for share in shares])]


@on_keys("TDIGEST.MIN", 2, [READ], is_light=True)
def least(keyspace: Keyspace, key: bytes) -> Value:
    return _at_shares(whole_sketch(_existing(keyspace, key)), [0])[0]


@on_keys("TDIGEST.MAX", 2, [READ], is_light=True)
def most(keyspace: Keyspace, key: bytes) -> Value:
    return _at_shares(whole_sketch(_existing(keyspace, key)), [1])[0]


def _share(word: bytes) -> float:
    if not 0 <= (share := number(word, _ERROR + "error parsing quantile")) <= 1:
        raise ReplyError(_ERROR + "quantile should be in [0,1]")
    return share


@on_items("TDIGEST.QUANTILE", at_least(3), [READ], cost=_ITEM_COST)
def quantile(keyspace: Keyspace, key: bytes, data: bytes) -> list[Value]:
    sketch, words = _asked(keyspace, key, data)
    return _at_shares(sketch, list(map(_share, stoppable(words))))


def _placed(
    sketch: Digest, words: list[bytes], what: str, reply: Callable[[int, int], Value]
) -> list[Value]:
    """`reply` takes how many halves of an observation lie below a value, and the digest's size."""
    values = [number(word, f"{_ERROR}error parsing {what}") for word in words]
    order = _order(sketch)
    size = order.size
    return [reply(halves, size) for halves in stoppable(order.halves_below(values))]


@on_items("TDIGEST.CDF", at_least(3), [READ], cost=_ITEM_COST)
def share_below(keyspace: Keyspace, key: bytes, data: bytes) -> list[Value]:
    def share(halves: int, size: int) -> float:
        return halves / (2 * size) if size else math.nan

    return _placed(*_asked(keyspace, key, data), "cdf", share)


def _rank(halves: int, size: int) -> int:
    if not size:
        return _EMPTY
    return halves // 2 if halves else _BEYOND


@on_items("TDIGEST.RANK", at_least(3), [READ], cost=_ITEM_COST)
def rank(keyspace: Keyspace, key: bytes, data: bytes) -> list[Value]:
    return _placed(*_asked(keyspace, key, data), "value", _rank)


@on_items("TDIGEST.REVRANK", at_least(3), [READ], cost=_ITEM_COST)
def reverse_rank(keyspace: Keyspace, key: bytes, data: bytes) -> list[Value]:
    def from_top(halves: int, size: int) -> int:
        return _rank(2 * size - halves, size)

    return _placed(*_asked(keyspace, key, data), "value", from_top)


def _given_rank(word: bytes) -> int:
    if (given := integer(word, _ERROR + "error parsing rank")) < 0:
        raise ReplyError(_ERROR + "rank needs to be non negative")
    return given


def _at_ranks(sketch: Digest, words: list[bytes], from_top: bool) -> list[Value]:
    ranks, order = list(map(_given_rank, stoppable(words))), _order(sketch)
    if not (size := order.size):
        return [math.nan] * len(ranks)
    found = iter(order.values_at([size - 1 - r if from_top else r for r in ranks if r < size]))
    beyond = -math.inf if from_top else math.inf
    return [next(found) if r < size else beyond for r in ranks]


@on_items("TDIGEST.BYRANK", at_least(3), [READ], cost=_ITEM_COST)
def by_rank(keyspace: Keyspace, key: bytes, data: bytes) -> list[Value]:
    return _at_ranks(*_asked(keyspace, key, data), from_top=False)


@on_items("TDIGEST.BYREVRANK", at_least(3), [READ], cost=_ITEM_COST)
def by_reverse_rank(keyspace: Keyspace, key: bytes, data: bytes) -> list[Value]:
    return _at_ranks(*_asked(keyspace, key, data), from_top=True)


@on_keys("TDIGEST.TRIMMED_MEAN", 4, [READ])
def trimmed_mean(keyspace: Keyspace, key: bytes, low_word: bytes, high_word: bytes) -> Value:
    named = _existing(keyspace, key)
    low = number(low_word, _ERROR + "error parsing low_cut_percentile")
    high = number(high_word, _ERROR + "error parsing high_cut_percentile")
    if not (0 <= low <= 1 and 0 <= high <= 1):
        raise ReplyError(_ERROR + "low_cut_percentile and high_cut_percentile should be in [0,1]")
    if low >= high:
        raise ReplyError(_ERROR + "low_cut_percentile should be lower than high_cut_percentile")
    order = _order(whole_sketch(named))
    if not (size := order.size):
        return math.nan
    start = _rank_at(low, size)
    return order.mean_between(start, min(max(math.ceil(high * size), start + 1), size))


@on_keys("TDIGEST.INFO", 2, [READ], is_light=True)
def info(keyspace: Keyspace, key: bytes) -> Value:
    """A node is a centroid, or a ddsketch's filled bucket. Answers use all, so all are merged."""
    named = _existing(keyspace, key)
    sketch, compression = whole_sketch(named), _compression_of(named)
    total = int(sketch.total().estimate)
    is_centroids = isinstance(sketch, TDigest)
    return {
        "Compression": compression,
        "Capacity": 6 * compression + 10,
        "Merged nodes": sketch.centroid_count() if is_centroids else len(sketch.in_order().buckets),
        "Unmerged nodes": 0,
        "Merged weight": total,
        "Unmerged weight": 0,
        "Observations": total,
        "Total compressions": 0,
        "Memory usage": named.nbytes,
    }

"""The TDIGEST.* commands that read a digest, by Redis's rules for ranks."""

import math
from collections.abc import Callable

from app.redis.arguments import integer, number
from app.redis.commands.digest import ERROR, compression_of, digest
from app.redis.keyspace import Keyspace, plain
from app.redis.parser import items_of
from app.redis.replies import CommandError, Value
from app.redis.table import at_least, on_items, on_keys
from app.tokens import READ
from sketchcore import DDSketch, TDigest
from sketchcore.kinds.quantiles.centroid_order import CentroidOrder
from sketchcore.kinds.quantiles.order import Order

Digest = TDigest | DDSketch

_EMPTY, _BEYOND = -2, -1  # in place of a rank
_ITEM_COST = 300  # each is answered in Python


def _order(sketch: Digest) -> CentroidOrder | Order:
    order = sketch.in_order()
    if isinstance(order, Order) and order.is_void:
        raise CommandError(
            ERROR + "more was deleted than inserted, so the values have no order; "
            "if other sites hold the inserts, ask their host"
        )
    return order


def _asked(keyspace: Keyspace, key: bytes, data: bytes) -> tuple[Digest, list[bytes]]:
    named, words = digest(keyspace, key), items_of(data)
    keyspace.check(named, words)
    return plain(named), words.key_list()


def _rank_at(share: float, size: int) -> int:
    return min(int(share * size), size - 1)


def _at_shares(sketch: Digest, shares: list[float]) -> list[Value]:
    order = _order(sketch)
    if not (size := order.size):
        return [math.nan] * len(shares)
    return [*order.values_at([_rank_at(share, size) for share in shares])]


@on_keys("TDIGEST.MIN", 2, [READ], is_light=True)
def least(keyspace: Keyspace, key: bytes) -> Value:
    return _at_shares(plain(digest(keyspace, key)), [0])[0]


@on_keys("TDIGEST.MAX", 2, [READ], is_light=True)
def most(keyspace: Keyspace, key: bytes) -> Value:
    return _at_shares(plain(digest(keyspace, key)), [1])[0]


def _share(word: bytes) -> float:
    if not 0 <= (share := number(word, ERROR + "error parsing quantile")) <= 1:
        raise CommandError(ERROR + "quantile should be in [0,1]")
    return share


@on_items("TDIGEST.QUANTILE", at_least(3), [READ], cost=_ITEM_COST)
def quantile(keyspace: Keyspace, key: bytes, data: bytes) -> list[Value]:
    sketch, words = _asked(keyspace, key, data)
    return _at_shares(sketch, list(map(_share, words)))


def _placed(
    sketch: Digest, words: list[bytes], what: str, reply: Callable[[int, int], Value]
) -> list[Value]:
    """`reply` takes how many halves of an observation lie below a value, and the digest's size."""
    values = [number(word, f"{ERROR}error parsing {what}") for word in words]
    order = _order(sketch)
    size = order.size
    return [reply(halves, size) for halves in order.halves_below(values)]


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
    if (given := integer(word, ERROR + "error parsing rank")) < 0:
        raise CommandError(ERROR + "rank needs to be non negative")
    return given


def _at_ranks(sketch: Digest, words: list[bytes], from_top: bool) -> list[Value]:
    ranks, order = list(map(_given_rank, words)), _order(sketch)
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
    named = digest(keyspace, key)
    low = number(low_word, ERROR + "error parsing low_cut_percentile")
    high = number(high_word, ERROR + "error parsing high_cut_percentile")
    if not (0 <= low <= 1 and 0 <= high <= 1):
        raise CommandError(ERROR + "low_cut_percentile and high_cut_percentile should be in [0,1]")
    if low >= high:
        raise CommandError(ERROR + "low_cut_percentile should be lower than high_cut_percentile")
    order = _order(plain(named))
    if not (size := order.size):
        return math.nan
    start = _rank_at(low, size)
    return order.mean_between(start, min(max(math.ceil(high * size), start + 1), size))


@on_keys("TDIGEST.INFO", 2, [READ], is_light=True)
def info(keyspace: Keyspace, key: bytes) -> Value:
    """A node is a centroid, or a ddsketch's filled bucket. All count in answers, as merged."""
    named = digest(keyspace, key)
    sketch, compression = plain(named), compression_of(named)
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

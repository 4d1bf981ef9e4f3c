"""Error beside DataSketches and Redis, with our sketch sized to serialise to no more bytes."""

import statistics
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import datasketches
import numpy as np
import redis

import sketchcore
from benchmarks.accuracy.streams import Stream, sources
from benchmarks.accuracy.trials import rank_errors
from benchmarks.redis_server import redis_server, redisbloom
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Batch
from sketchcore.kernels.arrays import Floats

_STRETCH = 200_000
_PARTS = 4
_BUCKETS = 60
_PERCENTILES, _TAILS = np.arange(1, 100) / 100, np.array([1e-4, 1e-3, 1 - 1e-3, 1 - 1e-4])
_SHARES = np.append(_PERCENTILES, _TAILS)
_TRIAL_MARK = b"\0trial\0"


class Duel(NamedTuple):
    label: str
    measure: str
    our_bytes: float
    their_bytes: float
    our_error: float
    their_error: float
    most: float | None  # the highest ratio of errors that meets the target


def _largest_fitting(size_of: Callable[[int], float], limit: float) -> int:
    low, high = 1, 2**16
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if size_of(middle) <= limit else (low, middle)
    return low


def _ours(stream: Stream, **spec: Any) -> AnySketch:
    sketch = sketchcore.create(spec)
    sketch.insert(stream.aggregated() if sketch.shape.merges_exactly() else stream.in_order())
    return sketch


def _texts(stream: Stream) -> list[str]:
    return [key.decode() for key in stream.vocabulary.key_list()]


def _means(rows: list[tuple[float, ...]]) -> list[float]:
    return [statistics.fmean(column) for column in zip(*rows, strict=True)]


def _count_min(words: Stream, seeds: range) -> Iterator[Duel]:
    texts, counts, batch = _texts(words), words.counts(), words.aggregated()
    asked = np.random.default_rng(0).choice(len(texts), 2000)

    def ours(width: int, seed: int) -> AnySketch:
        sketch = sketchcore.CountMin(width=width, depth=5, seed=seed)
        sketch.insert(batch)
        return sketch

    their_errors = []
    for seed in seeds:
        theirs = datasketches.count_min_sketch(5, 2719, seed)
        for text, count in zip(texts, counts.tolist(), strict=True):
            theirs.update(text, count)
        their_errors.append(np.mean([theirs.get_estimate(texts[i]) - counts[i] for i in asked]))
    limit = len(theirs.serialize())
    fitting = _largest_fitting(lambda width: len(ours(width, 0).to_bytes()), 0.99 * limit)
    for width, estimator, most in (
        (fitting, "min", 1.0),
        (fitting, "debiased", 0.25),
        (2719, "min", None),
        (2719, "debiased", 0.25),
    ):
        rows: list[tuple[float, ...]] = []
        for seed in seeds:
            sketch = ours(width, seed)
            found = sketch.query(words.vocabulary.select(asked), estimator=estimator)
            rows.append((len(sketch.to_bytes()), np.abs(found.estimate - counts[asked]).mean()))
        size, error = _means(rows)
        label = f"`count_min` 5 by {width}, {estimator}"
        yield Duel(label, "mean error", size, limit, error, float(np.mean(their_errors)), most)


def _summaries(words: Stream, seeds: range) -> Iterator[Duel]:
    draw = sources(words)["words"]
    streams = [draw(np.random.default_rng(seed), _STRETCH) for seed in seeds]
    heaviest = [np.argsort(-stream.counts())[:200] for stream in streams]

    def errors(stream: Stream, estimates: Any, asked: Any) -> tuple[float, float]:
        off = np.abs(np.asarray(estimates) - stream.counts()[asked])
        return float(off.mean()), float(off.max())

    rows: list[tuple[float, ...]] = []
    for stream, asked in zip(streams, heaviest, strict=True):
        theirs, texts = datasketches.frequent_strings_sketch(10), _texts(stream)
        for index in stream.order.tolist():
            theirs.update(texts[index])
        estimates = [theirs.get_estimate(texts[index]) for index in asked]
        rows.append((len(theirs.serialize()), *errors(stream, estimates, asked)))
    limit, their_mean, their_worst = _means(rows)

    for kind in ("space_saving", "misra_gries"):

        def size_of(capacity: int, kind: str = kind) -> float:
            sketches = (_ours(s, kind=kind, capacity=capacity) for s in streams[:20])
            return statistics.fmean(len(sketch.to_bytes()) for sketch in sketches)

        capacity = _largest_fitting(size_of, 0.9 * limit)
        rows = []
        for stream, asked in zip(streams, heaviest, strict=True):
            sketch = _ours(stream, kind=kind, capacity=capacity)
            found = sketch.query(stream.vocabulary.select(asked))
            rows.append((len(sketch.to_bytes()), *errors(stream, found.estimate, asked)))
        size, mean, worst = _means(rows)
        label = f"`{kind}`, capacity {capacity}"
        yield Duel(label, "mean error, top 200", size, limit, mean, their_mean, 1.0)
        yield Duel(label, "worst error, top 200", size, limit, worst, their_worst, 1.0)


def _kmv(words: Stream, seeds: range) -> Iterator[Duel]:
    # Both read the same hashes and differ by a few percent, which takes more trials to show.
    seeds = range(10 * len(seeds))
    texts = _texts(words)[:40_000]
    batch = Batch.of(texts)
    sizes, their_squares = [], []
    for seed in seeds:
        theirs = datasketches.update_theta_sketch(12, seed=seed + 1)
        for text in texts:
            theirs.update(text)
        theirs.trim()
        sizes.append([len(theirs.compact().serialize(compress)) for compress in (False, True)])
        their_squares.append((theirs.get_estimate() / len(texts) - 1) ** 2)

    def ours(k: int, seed: int) -> AnySketch:
        sketch = sketchcore.KMV(k=k, seed=seed + 1)
        sketch.insert(batch)
        return sketch

    for form, limit in zip(("compact", "compressed"), np.mean(sizes, axis=0), strict=True):
        k = _largest_fitting(lambda k: len(ours(k + 2, 0).to_bytes()), 0.999 * limit)
        sketches = [ours(k, seed) for seed in seeds]
        size = statistics.fmean(len(sketch.to_bytes()) for sketch in sketches)
        squares = [(sketch.distinct().estimate / len(texts) - 1) ** 2 for sketch in sketches]
        ours_rms, theirs_rms = (100 * statistics.fmean(s) ** 0.5 for s in (squares, their_squares))
        yield Duel(
            f"`kmv`, k {k}, beside {form} Theta",
            "RMS error, %",
            size,
            limit,
            ours_rms,
            theirs_rms,
            1.0,
        )


def _marked_parts(words: Stream, count: int) -> list[list[bytes]]:
    """Neither peer's HyperLogLog takes a seed, so each trial puts its number in the keys."""
    keys = [_TRIAL_MARK + key for key in words.vocabulary.key_list()[:count]]
    return [keys[part::_PARTS] for part in range(_PARTS)]


def _in_trial(data: bytes, trial: int) -> bytes:
    return data.replace(_TRIAL_MARK, b"%0*d" % (len(_TRIAL_MARK), trial))


def _hyperloglog_beside(
    peer: str, parts: list[list[bytes]], results: list[tuple[int, float]], most: float | None
) -> Iterator[Duel]:
    """`results` are the peer's bytes and estimate in each trial."""
    texts, truth = [b"\n".join(part) for part in parts], sum(map(len, parts))

    def ours(precision: int, trial: int) -> tuple[int, float]:
        merged = sketchcore.HyperLogLog(precision=precision)
        for text in texts:
            part = sketchcore.HyperLogLog(precision=precision)
            part.insert_lines(_in_trial(text, trial))
            merged.merge(part)
        return len(merged.to_bytes()), merged.distinct().estimate

    def summed_up(rows: list[tuple[int, float]]) -> tuple[float, float]:
        size, square = _means([(size, (found / truth - 1) ** 2) for size, found in rows])
        return size, 100 * square**0.5

    limit, theirs = summed_up(results)
    precision = next(each for each in range(5, 22) if ours(each, 0)[0] > limit) - 1
    size, error = summed_up([ours(precision, trial) for trial in range(len(results))])
    label = f"`hyperloglog`, precision {precision}, merged, beside {peer}"
    yield Duel(label, "RMS error, %", size, limit, error, theirs, most)
    scaled = (error / 100 * size**0.5, theirs / 100 * limit**0.5)
    yield Duel(label, "RMS error times root of bytes", size, limit, *scaled, 1.0)


def _hll_4(words: Stream, seeds: range) -> Iterator[Duel]:
    parts, results = _marked_parts(words, 20_000), []
    texts = [b"\n".join(part) for part in parts]
    for trial in range(5 * len(seeds)):
        union = datasketches.hll_union(11)
        for text in texts:
            theirs = datasketches.hll_sketch(11)
            for key in _in_trial(text, trial).decode().split("\n"):
                theirs.update(key)
            union.update(theirs)
        merged = union.get_result(datasketches.tgt_hll_type.HLL_4)
        results.append((len(merged.serialize_compact()), merged.get_estimate()))
    # Twice their registers do not fit in their bytes, and as many have the same expected error.
    # Chance would decide that row, so only the one that allows for size has a target.
    yield from _hyperloglog_beside("HLL_4", parts, results, None)


def _redis(words: Stream, seeds: range) -> Iterator[Duel]:
    parts, results = _marked_parts(words, 100_000), []
    names = [f"part-{index}" for index in range(_PARTS)]
    with redis_server() as server, redis.Redis("127.0.0.1", server.port) as client:
        # Packing the commands once saves most of the time.
        connection = client.connection_pool.get_connection()
        commands = [("PFADD", name, *part) for name, part in zip(names, parts, strict=True)]
        packed = b"".join(connection.pack_commands(commands))
        for trial in seeds:
            client.delete("merged", *names)
            connection.send_packed_command([_in_trial(packed, trial)])
            for _ in commands:
                connection.read_response()
            client.pfmerge("merged", *names)
            results.append((client.strlen("merged"), client.pfcount("merged")))
    yield from _hyperloglog_beside("Redis", parts, results, 1.0)


# The merge of a digest of each part: its bytes, and its values at _SHARES.
_Digest = Callable[[list[Floats]], tuple[int, Any]]


def _digests_beside(peer: str, theirs: _Digest, seeds: range) -> Iterator[Duel]:
    def ours(parts: list[Floats]) -> tuple[int, Any]:
        digests = [sketchcore.TDigest() for _ in parts]
        for digest, part in zip(digests, parts, strict=True):
            digest.insert(part)
        merged = sketchcore.merge_all(digests)
        return len(merged.to_bytes()), [row.estimate for row in merged.quantiles(_SHARES)]

    def trial(digest: _Digest, parts: int, seed: int) -> tuple[float, ...]:
        values = np.random.default_rng(seed).lognormal(3, 1, _STRETCH)
        size, found = digest(np.array_split(values, parts))
        ranks = (_SHARES * (_STRETCH - 1)).astype(np.int64)
        errors = 100 * np.abs(rank_errors(np.sort(values), np.array(found, float), ranks))
        return size, errors[: len(_PERCENTILES)].mean(), errors[len(_PERCENTILES) :].mean()

    for parts, how in ((1, "alone"), (_BUCKETS, "merged")):
        (size, *errors), (limit, *others) = (
            _means([trial(digest, parts, seed) for seed in seeds[:20]]) for digest in (ours, theirs)
        )
        label = f"`tdigest`, {how}, beside {peer}"
        for where, error, other in zip(("percentiles", "tails"), errors, others, strict=True):
            yield Duel(label, f"rank error, {where}, %", size, limit, error, other, None)


def _t_digests(words: Stream, seeds: range) -> Iterator[Duel]:
    """Each at its default size. Ours pays for its bounds, so these rows have no target."""

    def of_datasketches(parts: list[Floats]) -> tuple[int, Any]:
        merged = datasketches.tdigest_double()
        for part in parts:
            digest = datasketches.tdigest_double()
            digest.update(part)
            merged.merge(digest)
        return len(merged.serialize()), [merged.get_quantile(q) for q in _SHARES.tolist()]

    yield from _digests_beside("DataSketches", of_datasketches, seeds)
    if not redisbloom():
        return
    with redis_server() as server, redis.Redis("127.0.0.1", server.port) as client:
        digests: Any = client.tdigest()

        def of_redis(parts: list[Floats]) -> tuple[int, Any]:
            client.flushall()
            for name, part in enumerate(parts):
                digests.create(name)
                digests.add(name, part.tolist())
            digests.merge("merged", len(parts), *range(len(parts)))
            return digests.info("merged").memory_usage, digests.quantile(
                "merged", *_SHARES.tolist()
            )

        yield from _digests_beside("Redis", of_redis, seeds)


_DUELS = {
    "count_min": [_count_min],
    "space_saving": [_summaries],
    "kmv": [_kmv],
    "hyperloglog": [_hll_4, _redis],
    "tdigest": [_t_digests],
}


def duels(words: Stream, seeds: range, only: str | None = None) -> list[Duel]:
    runs = [run for kind, each in _DUELS.items() if only in (None, kind) for run in each]
    return [duel for run in runs for duel in run(words, seeds)]

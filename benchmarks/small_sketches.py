"""Many small sketches beside Redis."""

import itertools
import json
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import redis

from app.cli.process import ServerProcess
from benchmarks.harness import (
    ROUNDS,
    Comparison,
    check,
    interleave,
    print_table,
    rate_of,
)
from benchmarks.redis_server import RedisServer, redis_server
from benchmarks.wire import (
    BEARER,
    TOKEN,
    Wire,
    drive,
    drive_http,
    drive_writes,
    encode_command,
    encode_request,
    resident_megabytes,
)
from sketchcore.client import Client

_HYPERLOGLOG = {"kind": "hyperloglog"}
_CONNECTIONS = 32
_REQUESTS = 10_000
_TINY = 20_000
_UNITED = 1000
_UNIONS = 30


def _get(path: str) -> bytes:
    return encode_request("GET", path, b"", **BEARER)


def _single_keys(ours: int, theirs: int, words: list[str], names: int) -> Iterator[Comparison]:
    """Each round brings new keys, so that Redis has something to write too."""
    sketches = [f"of{names}:{number}" for number in range(names)]
    with Wire(ours) as wire:
        for name in sketches:
            wire.ask("PUT", f"/v1/sketches/{name}", _HYPERLOGLOG, **BEARER)

    def rounds() -> Iterator[list[tuple[str, str]]]:
        for number in itertools.count():
            keys = (f"{word}{number}.{at}" for at, word in enumerate(words[:_REQUESTS]))
            yield list(zip(itertools.cycle(sketches), keys))

    def insert(pairs: Iterator[list[tuple[str, str]]]) -> float:
        requests = [
            encode_request(
                "POST",
                f"/v1/sketches/{name}/insert",
                json.dumps({"items": [key]}).encode(),
                Content_Type="application/json",
                **BEARER,
            )
            for name, key in next(pairs)
        ]
        return drive_writes(ours, requests, _CONNECTIONS)

    def ask_redis(commands: list[bytes]) -> float:
        return drive(theirs, commands, _CONNECTIONS, b":", b"\r\n")

    def pfadd(pairs: Iterator[list[tuple[str, str]]]) -> float:
        return ask_redis([encode_command("PFADD", *pair) for pair in next(pairs)])

    inserts, adds = interleave(ROUNDS, partial(insert, rounds()), partial(pfadd, rounds()))
    with Wire(ours) as wire:
        found = wire.ask("GET", f"/v1/merged/distinct?prefix=of{names}:", **BEARER)["estimate"]
    check(abs(found / ((ROUNDS + 1) * len(next(rounds()))) - 1) < 0.05, "the keys inserted")
    where = "one name" if names == 1 else f"{names} names"
    work = f"HTTP insert of one key, 32 connections, {where}"
    yield Comparison(work, "Redis `PFADD`", inserts, adds, 0.35 if names == 1 else 0.3)
    if names > 1:
        asked = list(itertools.islice(itertools.cycle(sketches), _REQUESTS))
        requests = [_get(f"/v1/sketches/{name}/distinct") for name in asked]
        asks, counts = interleave(
            ROUNDS,
            partial(drive_http, ours, requests, _CONNECTIONS),
            partial(ask_redis, [encode_command("PFCOUNT", name) for name in asked]),
        )
        work = f"`GET distinct`, 32 connections, {where}"
        yield Comparison(work, "Redis `PFCOUNT`", asks, counts, 0.3)


def _tiny_sketches(ours: ServerProcess, theirs: RedisServer, words: list[str]) -> list[Comparison]:
    keys = [words[at : at + 5] for at in range(0, 5 * _TINY, 5)]
    numbers = itertools.count()
    with Client(ours.url, token=TOKEN) as client, redis.Redis(port=theirs.port) as peer:

        def batch(prefix: str) -> None:
            writes = [{"name": f"{prefix}:{n:05}", "items": each} for n, each in enumerate(keys)]
            check(len(client.batch(writes, create=_HYPERLOGLOG)) == len(keys), "the batch")

        def pipeline(prefix: str) -> None:
            commands = peer.pipeline(transaction=False)
            for n, each in enumerate(keys):
                commands.pfadd(f"{prefix}:{n:05}", *each)
            commands.execute()

        def timed(fill: Callable[[str], None]) -> Callable[[], float]:
            return lambda: rate_of(len(keys), partial(fill, f"tiny{next(numbers)}"))

        def memory() -> list[float]:
            with Wire(ours.port) as wire:
                metrics = wire.send(_get("/metrics")).decode()
            charged = float(re.findall(r"\nsketchd_sketch_memory_bytes (\S+)", metrics)[0])
            return [resident_megabytes(ours.pid), charged / 1e6, resident_megabytes(theirs.pid)]

        before = memory()
        batch("union")
        pipeline("union")
        fills, pipelines = interleave(ROUNDS, timed(batch), timed(pipeline))
        count = (ROUNDS + 2) * len(keys)
        each = [
            f"{1e6 * (new - old) / count:,.0f}" for old, new in zip(before, memory(), strict=True)
        ]
    headings = ["sketchd, resident", "sketchd, charged", "Redis, resident"]
    print_table(f"Bytes for each of {count:,} HyperLogLogs of five keys", headings, [each])
    work = f"Create and fill {len(keys):,} HyperLogLogs, `client.batch`"
    return [
        Comparison(work, "a redis-py pipeline", fills, pipelines, 0.2),
        *_union(ours, theirs, keys[:_UNITED]),
    ]


def _union(ours: ServerProcess, theirs: RedisServer, keys: list[list[str]]) -> list[Comparison]:
    names = [f"union:{number:05}" for number in range(len(keys))]
    request = _get("/v1/merged/distinct?" + "&".join(f"name={name}" for name in names))
    with Wire(ours.port) as wire:
        answer = json.loads(wire.send(request))
    truth = len({key for each in keys for key in each})
    check(answer["lower"] <= truth <= answer["upper"], "the union")
    command = encode_command("PFCOUNT", *names)
    with Client(ours.url, token=TOKEN) as client, redis.Redis(port=theirs.port) as peer:

        def repeated(ask: Callable[[], object]) -> Callable[[], float]:
            return lambda: rate_of(_UNIONS, lambda: [ask() for _ in range(_UNIONS)])

        unions, counts, by_client, by_redis_py = interleave(
            ROUNDS,
            partial(drive_http, ours.port, [request] * _UNIONS),
            partial(drive, theirs.port, [command] * _UNIONS, 1, b":", b"\r\n"),
            repeated(lambda: client.merged(names).distinct()),
            repeated(lambda: peer.pfcount(*names)),
        )
    work = f"The union of {len(names):,} of them"
    return [
        Comparison(f"{work}, `/v1/merged`", "Redis `PFCOUNT`", unions, counts, 0.2),
        Comparison(f"{work}, `client.merged`", "redis-py `pfcount`", by_client, by_redis_py, 0.2),
    ]


def beside_redis(words: list[str]) -> list[Comparison]:
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        ours = stack.enter_context(ServerProcess(root / "data", "--token", TOKEN))
        theirs = stack.enter_context(redis_server("--appendonly", "yes", "--appendfsync", "always"))
        return [
            *_single_keys(ours.port, theirs.port, words, 1),
            *_single_keys(ours.port, theirs.port, words, 200),
            *_tiny_sketches(ours, theirs, words),
        ]

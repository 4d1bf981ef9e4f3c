"""The server beside Redis and beside an idle FastAPI route, all durable where they store."""

import json
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import sketchcore
from app.cli.process import ServerProcess
from benchmarks.harness import ROUNDS, Comparison, Contenders, check, interleave
from benchmarks.idle_route import idle_server
from benchmarks.redis_server import redis_server
from benchmarks.wire import (
    BEARER,
    TOKEN,
    Wire,
    drive,
    drive_http,
    drive_writes,
    encode_command,
    encode_request,
)

SKETCH = "/v1/sketches/s"
_SINGLE_KEYS = 5000
_CONNECTIONS = 32


def batches_of(words: list[str], size: int, most: int) -> list[list[str]]:
    size = min(size, len(words))
    return [words[at : at + size] for at in range(0, len(words) - size + 1, size)][:most]


def insert_request(keys: list[str], as_json: bool = False, path: str = SKETCH) -> bytes:
    body = json.dumps({"items": keys}) if as_json else "\n".join(keys)
    form = "application/json" if as_json else "text/plain"
    return encode_request("POST", f"{path}/insert", body.encode(), Content_Type=form, **BEARER)


def inserter(
    port: int,
    batches: list[list[str]],
    as_json: bool = False,
    connections: int = 1,
    send: Callable[[int, list[bytes], int], float] = drive_writes,
) -> Callable[[], float]:
    """A contender that inserts the batches, checks the resulting bytes, and gives keys a second."""
    requests = [insert_request(batch, as_json) for batch in batches]
    expected = sketchcore.CountMin()
    expected.insert([key for batch in batches for key in batch])

    def run() -> float:
        with Wire(port) as wire:
            wire.ask("PUT", SKETCH, {"kind": "count_min"}, **BEARER)
            wire.ask("POST", f"{SKETCH}/reset", **BEARER)
            rate = send(port, requests, connections) * len(batches[0])
            export = encode_request("GET", f"{SKETCH}/export", b"", **BEARER)
            check(wire.send(export) == expected.to_bytes(), "the server's table")
        return rate

    return run


def _redis_says(port: int, *words: str) -> bytes:
    with Wire(port) as wire:
        wire.socket.sendall(encode_command(*words))
        return wire.socket.recv(2**16)


def _pfadd(port: int, batches: list[list[str]], connections: int = 1) -> Callable[[], float]:
    commands = [encode_command("PFADD", "s", *batch) for batch in batches]
    distinct = len({key for batch in batches for key in batch})

    def run() -> float:
        _redis_says(port, "DEL", "s")
        rate = drive(port, commands, connections, b":", b"\r\n") * len(batches[0])
        check(abs(int(_redis_says(port, "PFCOUNT", "s")[1:]) / distinct - 1) < 0.05, "PFCOUNT")
        return rate

    return run


def _cms_incrby(port: int, batches: list[list[str]]) -> Callable[[], float]:
    commands = [
        encode_command("CMS.INCRBY", "c", *(part for key in batch for part in (key, "1")))
        + encode_command("PING")  # its reply marks the end of the array before it
        for batch in batches
    ]

    def run() -> float:
        _redis_says(port, "DEL", "c")
        _redis_says(port, "CMS.INITBYDIM", "c", "2719", "5")
        rate = drive(port, commands, 1, b"*", b"+PONG\r\n") * len(batches[0])
        check(b":%d\r" % sum(map(len, batches)) in _redis_says(port, "CMS.INFO", "c"), "CMS.INFO")
        return rate

    return run


def _batches(ours: int, redis: int, words: list[str]) -> Iterator[Comparison]:
    for size, most, as_json, target in (
        (10_000, 300, False, 2),
        (1000, 800, False, 0.9),
        (10_000, 200, True, 1),
    ):
        batches = batches_of(words, size, most)
        work = f"HTTP insert, {size:,} {'keys as JSON' if as_json else 'lines'} a request"
        peers = {"Redis `PFADD`": _pfadd(redis, batches)}
        if b"unknown command" not in _redis_says(redis, "CMS.INFO", "c"):
            peers["Redis `CMS.INCRBY`"] = _cms_incrby(redis, batches)
        rates, *theirs = interleave(ROUNDS, inserter(ours, batches, as_json), *peers.values())
        for peer, peer_rates in zip(peers, theirs, strict=True):
            yield Comparison(work, peer, rates, peer_rates, target if "PFADD" in peer else None)


def _off_the_lane(requests: list[bytes]) -> list[bytes]:
    """A repeated header sends a request through uvicorn's parser and ASGI."""
    return [each.replace(b"\r\n", b"\r\nAccept: */*" * 2 + b"\r\n", 1) for each in requests]


def _write_off_the_lane(port: int, requests: list[bytes], connections: int) -> float:
    return drive_writes(port, _off_the_lane(requests), connections)


def _single_keys(ours: int, redis: int, idle: int, words: list[str]) -> list[Comparison]:
    keys = batches_of(words, 1, _SINGLE_KEYS)
    queries = [
        encode_request("GET", f"{SKETCH}/query?item={key}", b"", **BEARER) for (key,) in keys
    ]
    inserts, unkeyed, asgi_inserts, asks, asgi_asks, nothing, pfadd = interleave(
        ROUNDS,
        inserter(ours, keys, as_json=True, connections=_CONNECTIONS),
        inserter(ours, keys, as_json=True, connections=_CONNECTIONS, send=drive_http),
        inserter(ours, keys, as_json=True, connections=_CONNECTIONS, send=_write_off_the_lane),
        partial(drive_http, ours, queries, _CONNECTIONS),
        partial(drive_http, ours, _off_the_lane(queries), _CONNECTIONS),
        partial(drive_writes, idle, [insert_request(key, True) for key in keys], _CONNECTIONS),
        _pfadd(redis, keys, _CONNECTIONS),
    )
    insert, query = (f"HTTP {verb} of one key, 32 connections" for verb in ("insert", "query"))
    return [
        Comparison(insert, "the same with no `Idempotency-Key`", inserts, unkeyed, 0.85),
        Comparison(insert, "the same off the lane", inserts, asgi_inserts, 1.5),
        Comparison(query, "the same off the lane", asks, asgi_asks, 1.5),
        Comparison(insert, "an idle FastAPI route", inserts, nothing, 1),
        Comparison(query, "an idle FastAPI route", asks, nothing, 1.3),
        Comparison(insert, "Redis `PFADD`", inserts, pfadd),
    ]


def beside_redis(words: list[str], redis_options: list[str]) -> list[Comparison]:
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        ours = stack.enter_context(ServerProcess(root / "data", "--token", TOKEN)).port
        durable = ("--appendonly", "yes", "--appendfsync", "always")
        redis = stack.enter_context(redis_server(*durable, *redis_options)).port
        idle = stack.enter_context(idle_server())
        return [*_batches(ours, redis, words), *_single_keys(ours, redis, idle, words)]


def on_each(ports: list[int], words: list[str]) -> Iterator[Contenders]:
    for size, most in ((10_000, 100), (1000, 400)):
        batches = batches_of(words, size, most)
        work = f"HTTP insert, {size:,} lines a request"
        yield Contenders(work, [inserter(port, batches) for port in ports])
    keys = batches_of(words, 1, _SINGLE_KEYS)
    work = "HTTP insert of one key, 32 connections"
    yield Contenders(work, [inserter(port, keys, True, _CONNECTIONS) for port in ports])

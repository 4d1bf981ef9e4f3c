"""One call for each key: buffered counting beside redis-py's unpipelined PFADD."""

import tempfile
from functools import partial
from pathlib import Path

import redis

import sketchcore
from app.cli.process import ServerProcess
from benchmarks.harness import ROUNDS, Comparison, check, interleave, rate_of
from benchmarks.redis_server import redis_server
from sketchcore.client import Client

KINDS = ("count_min", "kmv", "space_saving")
OUR_CALLS = 1_000_000
PEER_CALLS = 5000


def _buffered(client: Client, kind: str, words: list[str]) -> float:
    """Timed from entering the block until the host has every count on its disk."""
    expected = sketchcore.create(client.create(kind, kind=kind).spec)
    expected.insert(words)
    client.reset(kind)

    def count() -> None:
        with client.buffered(kind) as hits:
            for word in words:
                hits.insert(word)

    rate = rate_of(len(words), count)
    if expected.shape.merges_exactly():
        check(client.export(kind) == expected, f"the host's {kind}")
    else:
        check(client.total(kind) == expected.total(), f"the total of the host's {kind}")
    return rate


def _pfadd(peer: redis.Redis, words: list[str]) -> float:
    peer.delete("words")

    def count() -> None:
        for word in words:
            peer.pfadd("words", word)

    rate = rate_of(len(words), count)
    check(abs(peer.pfcount("words") / len(set(words)) - 1) < 0.05, "Redis's PFCOUNT")
    return rate


def beside_redis_py(words: list[str]) -> list[Comparison]:
    ours, theirs = words[:OUR_CALLS], words[:PEER_CALLS]
    with (
        tempfile.TemporaryDirectory() as directory,
        ServerProcess(Path(directory, "host")) as server,
        Client(server.url) as client,
        redis_server() as peer_server,
        redis.Redis("127.0.0.1", peer_server.port) as peer,
    ):
        contenders = [partial(_buffered, client, kind, ours) for kind in KINDS]
        *our_rates, peer_rates = interleave(ROUNDS, *contenders, partial(_pfadd, peer, theirs))
    return [
        Comparison(
            f"`buffered`, `{kind}`, one key a call", "redis-py `PFADD`", rates, peer_rates, 20
        )
        for kind, rates in zip(KINDS, our_rates, strict=True)
    ]

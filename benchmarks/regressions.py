"""Today's server beside the last release's, on the paths that must not get slower.

A disk's speed moves every ratio to Redis, so only this shows what the code itself has changed.
"""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from app.cli.process import ServerProcess
from benchmarks import labels_served, many_sites, redis_port, serving, streams
from benchmarks.harness import ROUNDS, Comparison, Contenders, interleave
from benchmarks.labelled_rows import zipf
from benchmarks.release import LATEST, Release
from benchmarks.wire import TOKEN

_LEAST = 0.9


def _works(servers: list[ServerProcess], words: list[str]) -> Iterator[Contenders]:
    ports = [server.port for server in servers]
    yield from serving.on_each(ports, words)
    yield from streams.on_each(ports, words)
    yield from many_sites.on_each(ports, words)
    yield from labels_served.on_each(ports, zipf())
    yield from redis_port.on_each([server.redis_port for server in servers], words)


def run(words: list[str]) -> list[Comparison]:
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        options = ("--token", TOKEN, "--redis-port", "0", "--max-sketch-bytes", str(2**28))
        today = ServerProcess(root / "today", *options)
        released = Release(LATEST, native=True).server(root / "released", *options)
        comparisons = []
        for work, contenders in _works([stack.enter_context(s) for s in (today, released)], words):
            ours, theirs = interleave(ROUNDS, *contenders)
            comparisons.append(Comparison(work, f"release {LATEST}", ours, theirs, _LEAST))
        return comparisons

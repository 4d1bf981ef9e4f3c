"""The Redis port beside Redis itself, both driven by redis-benchmark."""

import csv
import itertools
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import redis

from app.cli.process import ServerProcess
from benchmarks.harness import ROUNDS, Comparison, Contenders, check, interleave
from benchmarks.redis_server import redis_server
from benchmarks.wire import TOKEN

_CONNECTIONS = 50
_KEY = "__rand_int__"  # redis-benchmark puts a random number in its place
# For numbers under 1,000. It names the round, since two runs may draw the same numbers.
_LONG_KEY = "{round}:" + _KEY * 3


class _Work(NamedTuple):
    title: str
    command: str  # `{round}` gives each round a new sketch, which its keys will change
    target: float
    requests: int = 20_000
    pipeline: int = 1
    numbers: int = 2**31 - 1


_WORKS = [
    _Work("`PFADD` of one key, one name", f"PFADD one:{{round}} {_KEY}", 0.8),
    _Work("`CMS.INCRBY` of one key, one name", f"CMS.INCRBY table {_KEY} 1", 0.8),
    _Work("`PFADD` over 1,000 names", f"PFADD many:{_KEY} {_LONG_KEY}", 0.5, numbers=1000),
    _Work("`CMS.QUERY`", f"CMS.QUERY table {_KEY}", 0.6),
    _Work("`BF.EXISTS`", f"BF.EXISTS seen {_KEY}", 0.6),
    _Work("`PFCOUNT`", "PFCOUNT one:0", 0.6),
    _Work("`PFADD`, 100 to a pipeline", f"PFADD piped:{{round}} {_KEY}", 1.2, 300_000, 100),
    _Work("`CMS.INCRBY`, 100 to a pipeline", f"CMS.INCRBY piped {_KEY} 1", 1.2, 300_000, 100),
]


def _driver(port: int, work: _Work) -> Callable[[], float]:
    rounds = itertools.count()

    def rate() -> float:
        options = {"-p": port, "-a": TOKEN, "-c": _CONNECTIONS, "-n": work.requests}
        options |= {"-P": work.pipeline, "-r": work.numbers}
        words = work.command.format(round=next(rounds)).split()
        flags = [str(each) for pair in options.items() for each in pair]
        done = subprocess.run(
            ["redis-benchmark", *flags, "--csv", *words],
            capture_output=True,
            text=True,
            timeout=300,
        )
        check(done.returncode == 0, f"{work.command}: {done.stderr.strip()}")
        return float(list(csv.reader(done.stdout.splitlines()))[-1][1])

    return rate


def _check_counts(ask: Callable[..., Any]) -> None:
    """redis-benchmark may send a last request for each connection beyond its number."""
    for name, work in {"table": _WORKS[1], "piped": _WORKS[7]}.items():
        extra = ask("CMS.INFO", name)[5] - (ROUNDS + 1) * work.requests
        check(0 <= extra <= (ROUNDS + 1) * _CONNECTIONS * work.pipeline, f"the total of {name}")
    many = [f"many:{number:012}" for number in range(1000)]
    for names, keys in [
        (["one:1"], _WORKS[0].requests),
        (["piped:1"], _WORKS[6].requests),
        (many, (ROUNDS + 1) * _WORKS[2].requests),
    ]:
        check(abs(ask("PFCOUNT", *names) / keys - 1) < 0.05, f"the keys in {names[0]}")


def on_each(ports: list[int], words: list[str]) -> Iterator[Contenders]:
    """The counts are checked once the last contenders have run."""
    with ExitStack() as stack:
        connect = partial(redis.Redis, "127.0.0.1", password=TOKEN, protocol=2)
        asks = [stack.enter_context(connect(port)).execute_command for port in ports]
        for ask in asks:
            for name in ("table", "piped"):
                ask("CMS.INITBYDIM", name, 2719, 5)
            ask("BF.RESERVE", "seen", 0.01, 100_000)
            ask("BF.MADD", "seen", *words[:100_000])
        for work in _WORKS:
            yield Contenders(f"Redis port: {work.title}", [_driver(port, work) for port in ports])
        for ask in asks:
            _check_counts(ask)


def beside_redis(words: list[str], redis_options: list[str]) -> list[Comparison]:
    durable = ["--appendonly", "yes", "--appendfsync", "always", "--requirepass", TOKEN]
    with ExitStack() as stack:
        data = Path(stack.enter_context(tempfile.TemporaryDirectory()), "data")
        ours = stack.enter_context(ServerProcess(data, "--token", TOKEN, "--redis-port", "0"))
        ports = [ours.redis_port, stack.enter_context(redis_server(*durable, *redis_options)).port]
        comparisons = []
        for (title, runs), work in zip(on_each(ports, words), _WORKS, strict=True):
            here, there = interleave(ROUNDS, *runs)
            comparisons.append(Comparison(title, "Redis", here, there, work.target))
    return comparisons

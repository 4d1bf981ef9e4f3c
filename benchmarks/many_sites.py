"""What pushes cost a host: with 1,000 sites beside 10, and beside an earlier release."""

import itertools
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import sketchcore
from app.cli.process import ServerProcess
from benchmarks.harness import (
    Contenders,
    check,
    interleave,
    print_table,
    rate_of,
)
from benchmarks.wire import BEARER, Wire, drive_writes, encode_request, keyed, resident_megabytes

_SKETCH = "/v1/sketches/s"
_CALLS = 300


class _Host:
    def __init__(self, server: ServerProcess, sites: int, table: bytes) -> None:
        self.server, self._table = server, table
        self._pushes = ((site, version) for version in itertools.count(1) for site in range(sites))
        with Wire(server.port) as wire:
            wire.ask("PUT", _SKETCH, {"kind": "count_min"})
            for _ in range(sites):
                wire.send(self._next_push())

    def _next_push(self) -> bytes:
        site, version = next(self._pushes)
        path = f"{_SKETCH}/sites/site-{site}?epoch=e&version={version}"
        return keyed(encode_request("PUT", path, self._table))

    def rate(self, push: bool, query: bool) -> float:
        asking = encode_request("GET", f"{_SKETCH}/query?item=the")
        requests = [
            request
            for _ in range(_CALLS)
            for request in ([self._next_push()] if push else []) + [asking] * query
        ]
        with Wire(self.server.port) as wire:
            return rate_of(_CALLS, lambda: [wire.send(request) for request in requests])


def run(words: list[str]) -> None:
    table = sketchcore.CountMin()
    table.insert(words[:1_000_000])
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        few, many = (
            _Host(stack.enter_context(ServerProcess(root / str(sites))), sites, table.to_bytes())
            for sites in (10, 1000)
        )
        rows = []
        for work, push, query in (("push", 1, 0), ("query", 0, 1), ("push, then query", 1, 1)):
            timers = [partial(host.rate, bool(push), bool(query)) for host in (few, many)]
            small, large = (1e6 / rates.median for rates in interleave(5, *timers))
            rows.append([f"{work}, µs", f"{small:.0f}", f"{large:.0f}", f"{large / small:.2f}"])
        small, large = (resident_megabytes(host.server.pid) for host in (few, many))
        rows.append(["resident memory, MB", f"{small:.0f}", f"{large:.0f}", f"{large / small:.2f}"])
        with Wire(many.server.port) as wire:
            total = wire.ask("GET", f"{_SKETCH}/total")["estimate"]
        check(total == 1000 * table.total().estimate, "the sum of 1,000 sites")
    print_table("Many sites", ["Cost", "10 sites", "1,000 sites", "Ratio"], rows)


def _pusher(port: int, words: list[str]) -> Callable[[], float]:
    """A contender whose sites each push a table of a million words, again and again."""
    table = sketchcore.CountMin()
    table.insert(words[:1_000_000])
    data, versions, sites = table.to_bytes(), itertools.count(1), 500
    with Wire(port) as wire:
        wire.ask("PUT", "/v1/sketches/pushed", {"kind": "count_min"}, **BEARER)

    def run() -> float:
        query = f"epoch=e&version={next(versions)}"
        paths = [f"/v1/sketches/pushed/sites/site-{site}?{query}" for site in range(sites)]
        rate = drive_writes(
            port, [encode_request("PUT", path, data, **BEARER) for path in paths], 32
        )
        with Wire(port) as wire:
            total = wire.ask("GET", "/v1/sketches/pushed/total", **BEARER)["estimate"]
        check(total == sites * table.total().estimate, "the sum of the sites")
        return rate

    return run


def on_each(ports: list[int], words: list[str]) -> Iterator[Contenders]:
    work = "Pushes of a Count-Min at a host, 32 connections"
    yield Contenders(work, [_pusher(port, words) for port in ports])

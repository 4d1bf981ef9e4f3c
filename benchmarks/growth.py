"""What must not grow: latency under load, and cost with more keys, sketches or counters."""

import itertools
import json
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from app.cli.process import ServerProcess
from benchmarks.harness import check, print_table
from benchmarks.serving import SKETCH, batches_of, insert_request
from benchmarks.wire import Wire, drive, drive_writes, encode_request, keyed, resident_megabytes

_WIDE = "/v1/sketches/wide"


@contextmanager
def _server(**spec: int) -> Iterator[ServerProcess]:
    with tempfile.TemporaryDirectory() as root, ServerProcess(Path(root, "data")) as server:
        with Wire(server.port) as wire:
            wire.ask("PUT", SKETCH, {"kind": "count_min", **spec})
        yield server


def _latencies(port: int, requests: Iterator[bytes], seconds: float) -> list[float]:
    taken, deadline = [], time.perf_counter() + seconds
    with Wire(port) as wire:
        while (began := time.perf_counter()) < deadline:
            wire.send(next(requests))
            taken.append(time.perf_counter() - began)
            time.sleep(0.001)
    return taken


def _load(port: int, requests: list[bytes], seconds: float) -> None:
    deadline = time.perf_counter() + seconds
    with Wire(port) as wire:
        for request in itertools.takewhile(
            lambda _: time.perf_counter() < deadline, itertools.cycle(requests)
        ):
            wire.send(keyed(request))


def query_latency(words: list[str]) -> None:
    ingest = [insert_request(batch) for batch in batches_of(words, 10_000, 50)]
    # A batch over a third of the table's size is committed as a snapshot.
    snapshots = [insert_request([f"{number:060}" for number in range(400_000)], path=_WIDE)]
    rows = []
    with _server() as server, ProcessPoolExecutor(1) as pool:
        with Wire(server.port) as wire:
            wire.ask("PUT", _WIDE, {"kind": "count_min", "width": 1_600_000})
        for during, load, path in (
            ("nothing", [], SKETCH),
            ("ingest into that sketch, 10,000 keys a request", ingest, SKETCH),
            ("snapshots of another sketch, of 64 MB", snapshots, SKETCH),
            ("snapshots of that sketch, of 64 MB", snapshots, _WIDE),
        ):
            loading = pool.submit(_load, server.port, load, 5.5)
            time.sleep(0.5)
            query = itertools.repeat(encode_request("GET", f"{path}/query?item=the"))
            quantiles = np.quantile(_latencies(server.port, query, 5), [0.5, 0.99])
            loading.result()
            rows.append([during, *(f"{1000 * seconds:.2f}" for seconds in quantiles)])
    print_table("Query latency", ["During", "p50, ms", "p99, ms"], rows)


def _footprint(label: str, server: ServerProcess, keys: int) -> list[str]:
    one_key = map(keyed, itertools.repeat(insert_request(["key"])))
    writes = _latencies(server.port, one_key, 3)
    memory = resident_megabytes(server.pid)
    disk = sum(file.stat().st_size for file in server.data_dir.iterdir()) / 1e6
    server.kill()
    began = time.perf_counter()
    with Wire(server.start().port) as wire:
        total = wire.ask("GET", f"{SKETCH}/total")["estimate"]
    restart = time.perf_counter() - began
    check(total == keys + len(writes), "the total after a kill")
    with Wire(server.port) as wire:
        wire.ask("POST", f"{SKETCH}/delete", {"items": ["key"], "weights": [len(writes)]})
    return [label, f"{memory:.0f}", f"{disk:.1f}", f"{restart:.2f}", f"{1e6 * np.mean(writes):.0f}"]


def footprints(words: list[str]) -> None:
    batches = batches_of(words, 10_000, 100)
    size = len(batches[0])
    requests = [insert_request(batch) for batch in batches]

    def ingest(server: ServerProcess, keys: int) -> int:
        rounds = keys // (size * len(requests))
        for _ in range(rounds):
            drive_writes(server.port, requests)
        return rounds * len(requests) * size

    rows = []
    with _server() as server:
        keys = ingest(server, 10**7)
        rows.append(_footprint("10 million keys", server, keys))
        keys += ingest(server, 9 * 10**7)
        rows.append(_footprint("100 million keys", server, keys))
    with _server(width=27_190) as server:
        rows.append(_footprint("10 million keys, ten times as wide", server, ingest(server, 10**7)))
    spec = json.dumps({"kind": "count_min"}).encode()
    for count in (1000, 10_000):
        with _server() as server:
            paths = [f"{SKETCH}{number}" for number in range(count - 1)]
            creates = [encode_request("PUT", path, spec) for path in paths]
            drive(server.port, creates, 16, b"HTTP/1.1 201", b"}")
            drive_writes(
                server.port, [insert_request(words[:1000], path=path) for path in paths], 8
            )
            rows.append(_footprint(f"{count:,} sketches of 1,000 keys", server, 0))
    headings = ["After", "Resident, MB", "Disk, MB", "Restart, s", "One-key write, µs"]
    print_table("Footprint", headings, rows)

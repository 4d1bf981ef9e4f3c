"""What a server with very many small sketches takes to start, to list them and to expire them."""

import json
import re
import tempfile
import time
from pathlib import Path

from app.cli.process import ServerProcess
from benchmarks.harness import check, print_table
from benchmarks.wire import Wire, encode_request, keyed, resident_megabytes

_A_BATCH = 20_000
_SPEC = {"kind": "hyperloglog"}


def _fill(wire: Wire, prefix: str, count: int, words: list[str], spec: dict[str, object]) -> None:
    for start in range(0, count, _A_BATCH):
        writes = [
            {"name": f"{prefix}:{number}", "items": words[number % 10_000 : number % 10_000 + 5]}
            for number in range(start, start + _A_BATCH)
        ]
        body = json.dumps({"writes": writes, "create": spec}).encode()
        wire.send(keyed(encode_request("POST", "/v1/batch", body)))


def _stored(wire: Wire) -> int:
    metrics = wire.send(encode_request("GET", "/metrics")).decode()
    return int(float(re.findall(r"\nsketchd_sketches (\S+)", metrics)[0]))


def _measure(count: int, words: list[str]) -> list[str]:
    options = ("--max-sketches", str(2 * count), "--max-memory-bytes", str(2**28))
    with tempfile.TemporaryDirectory() as root, ServerProcess(Path(root, "d"), *options) as server:
        began = time.perf_counter()
        with Wire(server.port) as wire:
            _fill(wire, "kept", count, words, dict(_SPEC))
        filling, memory = time.perf_counter() - began, resident_megabytes(server.pid)
        disk = sum(file.stat().st_size for file in server.data_dir.iterdir())
        server.kill()

        began = time.perf_counter()
        with Wire(server.start().port) as wire:
            wire.ask("GET", "/v1/sketches/kept:7/distinct")
            starting, began = time.perf_counter() - began, time.perf_counter()
            for page in range(50):
                listed = wire.ask("GET", f"/v1/sketches?limit=1000&after=kept:{page + 10}")
                check(len(listed["sketches"]) == 1000, "a page of the list")
            listing = (time.perf_counter() - began) / 50
            _fill(wire, "brief", 100_000, words, _SPEC | {"ttl_seconds": 15})
        written = time.time()
        server.stop()

        time.sleep(max(0.0, written + 17 - time.time()))  # so that all are due at the next start
        with Wire(server.start().port) as wire:
            began, due = time.perf_counter(), _stored(wire) - count
            while _stored(wire) > count:
                check(time.perf_counter() < began + 600, "expiry ends")
                time.sleep(0.05)
            expiring = due / (time.perf_counter() - began)
    figures = (filling, memory, disk / count, starting, 1000 * listing, expiring)
    forms = (".1f", ",.0f", ".0f", ".2f", ".1f", ",.0f")
    return [f"{count:,}", *map(format, figures, forms)]


def run(words: list[str]) -> None:
    headings = [
        "Sketches",
        "Fill, s",
        "Resident, MB",
        "Disk, bytes each",
        "Restart, s",
        "List 1,000, ms",
        "Expired a second",
    ]
    rows = [_measure(count, words) for count in (100_000, 1_000_000)]
    print_table("Very many sketches", headings, rows)

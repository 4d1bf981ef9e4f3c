"""A repeated query of a window of 60 buckets, beside one of a plain sketch."""

import tempfile
import time
from functools import partial
from pathlib import Path

from app.cli.process import ServerProcess
from benchmarks.harness import ROUNDS, check, interleave, print_table
from benchmarks.serving import batches_of, insert_request
from benchmarks.wire import Wire, encode_request, keyed

_CALLS = 300


def _query_rate(port: int, path: str, write: bytes | None) -> float:
    query, seconds = encode_request("GET", f"{path}/query?item=the"), 0.0
    with Wire(port) as wire:
        for _ in range(_CALLS):
            if write:
                wire.send(keyed(write))
            began = time.perf_counter()
            wire.send(query)
            seconds += time.perf_counter() - began
    return _CALLS / seconds


def run(words: list[str]) -> None:
    plain, windowed = "/v1/sketches/plain", "/v1/sketches/window"
    batches = batches_of(words, 10_000, 59)
    rows = []
    with tempfile.TemporaryDirectory() as root, ServerProcess(Path(root, "data")) as server:
        with Wire(server.port) as wire:
            wire.ask("PUT", plain, {"kind": "count_min"})
            window = {"bucket_seconds": 3600, "buckets": 60}
            wire.ask("PUT", windowed, {"kind": "count_min", "window": window})
            for hours, batch in enumerate(batches):
                for path in (
                    f"{plain}/insert",
                    f"{windowed}/insert?at={time.time() - 3600 * hours}",
                ):
                    wire.ask("POST", path, {"items": batch})
        for label, writes in (("repeated", False), ("each after a write of 100 keys", True)):
            timers = [
                partial(
                    _query_rate,
                    server.port,
                    path,
                    insert_request(words[:100], path=path) if writes else None,
                )
                for path in (plain, windowed)
            ]
            one, sixty = (1e6 / rates.median for rates in interleave(ROUNDS, *timers))
            rows.append([label, f"{one:.0f}", f"{sixty:.0f}", f"{sixty / one:.2f}"])
        with Wire(server.port) as wire:
            answers = [
                wire.ask("GET", f"{path}/query?item=the")["results"] for path in (plain, windowed)
            ]
        check(answers[0] == answers[1], "the window's answer")
    print_table("Windows", ["HTTP query", "Plain, µs", "60 buckets, µs", "Ratio"], rows)

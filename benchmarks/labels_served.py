"""A grouped sketch in the server, beside a Redis key for each group. Both are durable."""

import json
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from app.cli.process import ServerProcess
from benchmarks.harness import (
    ROUNDS,
    Comparison,
    Contenders,
    check,
    interleave,
    print_table,
    rate_of,
)
from benchmarks.labelled_rows import LabelledRows
from benchmarks.redis_server import redis_server
from benchmarks.wire import (
    BEARER,
    TOKEN,
    Wire,
    drive_http,
    drive_writes,
    encode_command,
    encode_request,
    resident_megabytes,
)

_SKETCH = "/v1/sketches/users"
_ROWS = 10_000
_ROUNDS = 4
_WRITES = f"HTTP, {_ROWS:,} labelled rows a request"
_TEN_LARGEST = encode_request("GET", f"{_SKETCH}/distinct?by=page&limit=10", b"", **BEARER)


def _pipeline(port: int, commands: bytes, count: int) -> list[bytes]:
    """The replies, which are all integers. They are read while the commands are being sent."""
    with Wire(port) as wire:
        sender = threading.Thread(target=wire.socket.sendall, args=(commands,))
        sender.start()
        chunks, lines = [], 0
        while lines < count:
            chunks.append(wire.socket.recv(2**18))
            check(chunks[-1] and b"-" not in chunks[-1], "Redis's replies")
            lines += chunks[-1].count(b"\n")
        sender.join()
    return chunks


def _insert(pages: list[str], users: list[str]) -> bytes:
    body = json.dumps({"items": users, "labels": {"page": pages}}).encode()
    form = {"Content_Type": "application/json"}
    return encode_request("POST", f"{_SKETCH}/insert", body, **form, **BEARER)


def _pfadds(pages: list[str], users: list[str]) -> bytes:
    form = b"*3\r\n$5\r\nPFADD\r\n$%d\r\n%b\r\n$%d\r\n%b\r\n"
    pairs = zip(map(str.encode, pages), map(str.encode, users), strict=True)
    return b"".join([form % (len(page), page, len(user), user) for page, user in pairs])


def _columns(rows: LabelledRows) -> Iterator[list[list[str]]]:
    """The pages and the users of each request."""
    for at in range(0, len(rows), _ROWS):
        yield [rows.table[name][at : at + _ROWS].to_pylist() for name in ("page", "who")]


def _in_parts(messages: list[bytes], rounds: int) -> Iterator[list[bytes]]:
    """Each round sends the next part of the rows, so that every server ends with them all."""
    for part in np.array_split(np.arange(len(messages)), rounds + 1):
        yield [messages[at] for at in part]


def _inserter(port: int, requests: list[bytes], rounds: int) -> Callable[[], float]:
    with Wire(port) as wire:
        wire.ask("PUT", _SKETCH, {"kind": "hyperloglog", "labels": ["page"]}, **BEARER)
    parts = _in_parts(requests, rounds)
    return lambda: _ROWS * drive_writes(port, next(parts))


def _writes(ours: int, theirs: int, rows: LabelledRows) -> Comparison:
    requests = [_insert(*columns) for columns in _columns(rows)]
    parts = _in_parts([_pfadds(*columns) for columns in _columns(rows)], _ROUNDS)

    def pfadd() -> float:
        part = next(parts)
        return rate_of(_ROWS * len(part), lambda: [_pipeline(theirs, p, _ROWS) for p in part])

    inserts, adds = interleave(_ROUNDS, _inserter(ours, requests, _ROUNDS), pfadd)
    return Comparison(f"{_WRITES}, {rows.name}", "Redis, a pipeline of `PFADD`", inserts, adds, 3)


def _check_ten_largest(port: int, rows: LabelledRows) -> None:
    truth, tenth = rows.distinct, np.sort(rows.distinct)[-10]
    with Wire(port) as wire:
        answer = json.loads(wire.send(_TEN_LARGEST))
    check((answer["group_count"], len(answer["groups"])) == (len(truth), 10), "the groups listed")
    for group in answer["groups"]:
        count = truth[int(group["labels"]["page"][1:])]
        check(abs(group["estimate"] / count - 1) < 0.05 and count > 0.95 * tenth, "the largest")


def _ten_largest(ours: int, theirs: int, rows: LabelledRows) -> Comparison:
    _check_ten_largest(ours, rows)
    truth = rows.distinct
    commands = b"".join(encode_command("PFCOUNT", f"/{n}") for n in range(len(truth)))
    counts = [int(line[1:]) for line in b"".join(_pipeline(theirs, commands, len(truth))).split()]
    check(abs(sum(counts) / truth.sum() - 1) < 0.05, "Redis's counts")
    asks, pfcounts = interleave(
        _ROUNDS,
        partial(drive_http, ours, [_TEN_LARGEST] * 3),
        partial(rate_of, 1, partial(_pipeline, theirs, commands, len(truth))),
    )
    work = f"The ten largest of {rows.name}"
    return Comparison(work, "Redis, a pipeline of `PFCOUNT`", asks, pfcounts, 10)


def on_each(ports: list[int], rows: LabelledRows) -> Iterator[Contenders]:
    requests = [_insert(*columns) for columns in _columns(rows)]
    yield Contenders(f"{_WRITES}, {rows.name}", [_inserter(p, requests, ROUNDS) for p in ports])
    for port in ports:
        _check_ten_largest(port, rows)
    asks: list[Callable[[], float]] = [partial(drive_http, p, [_TEN_LARGEST] * 10) for p in ports]
    yield Contenders(f"The ten largest of {rows.name}", asks)


def beside_redis(rows: LabelledRows) -> list[Comparison]:
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        room = ("--max-sketch-bytes", str(2**28))
        ours = stack.enter_context(ServerProcess(root / "data", "--token", TOKEN, *room))
        theirs = stack.enter_context(redis_server("--appendonly", "yes", "--appendfsync", "always"))
        before = {pid: resident_megabytes(pid) for pid in (ours.pid, theirs.pid)}
        writes = _writes(ours.port, theirs.port, rows)
        grown = [resident_megabytes(pid) - size for pid, size in before.items()]
        cells = [*(f"{size:.0f}" for size in grown), f"{grown[0] / grown[1]:.2f}"]
        title = f"Growth in resident megabytes, {rows.name}"
        print_table(title, ["sketchd", "Redis", "Ratio"], [cells])
        return [writes, _ten_largest(ours.port, theirs.port, rows)]

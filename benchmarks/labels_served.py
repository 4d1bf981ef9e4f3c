"""A grouped sketch in the server, beside a Redis key for each group. Both are durable."""

import json
import tempfile
import threading
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from app.cli.process import ServerProcess
from benchmarks.harness import Comparison, check, interleave, print_table, rate_of
from benchmarks.labelled_rows import LabelledRows
from benchmarks.redis_server import redis_server
from benchmarks.wire import (
    Wire,
    drive_http,
    drive_writes,
    encode_command,
    encode_request,
    resident_megabytes,
)

_TOKEN = "benchmark"
_BEARER = {"Authorization": f"Bearer {_TOKEN}"}
_SKETCH = "/v1/sketches/users"
_ROWS = 10_000
_ROUNDS = 4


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
    return encode_request("POST", f"{_SKETCH}/insert", body, **form, **_BEARER)


def _pfadds(pages: list[str], users: list[str]) -> bytes:
    form = b"*3\r\n$5\r\nPFADD\r\n$%d\r\n%b\r\n$%d\r\n%b\r\n"
    pairs = zip(map(str.encode, pages), map(str.encode, users), strict=True)
    return b"".join([form % (len(page), page, len(user), user) for page, user in pairs])


def _writes(ours: int, theirs: int, rows: LabelledRows) -> Comparison:
    """Each round sends the next part of the rows, so that both end with them all."""
    requests, pipelines = [], []
    for at in range(0, len(rows), _ROWS):
        columns = [rows.table[name][at : at + _ROWS].to_pylist() for name in ("page", "who")]
        requests.append(_insert(*columns))
        pipelines.append(_pfadds(*columns))
    parts = np.array_split(np.arange(len(requests)), _ROUNDS + 1)
    our_parts, their_parts = iter(parts), iter(parts)

    def insert() -> float:
        return _ROWS * drive_writes(ours, [requests[at] for at in next(our_parts)])

    def pfadd() -> float:
        part = [pipelines[at] for at in next(their_parts)]
        return rate_of(_ROWS * len(part), lambda: [_pipeline(theirs, p, _ROWS) for p in part])

    inserts, adds = interleave(_ROUNDS, insert, pfadd)
    work = f"HTTP, {_ROWS:,} labelled rows a request, {rows.name}"
    return Comparison(work, "Redis, a pipeline of `PFADD`", inserts, adds, 3)


def _ten_largest(ours: int, theirs: int, rows: LabelledRows) -> Comparison:
    truth, tenth = rows.distinct, np.sort(rows.distinct)[-10]
    request = encode_request("GET", f"{_SKETCH}/distinct?by=page&limit=10", b"", **_BEARER)
    commands = b"".join(encode_command("PFCOUNT", f"/{n}") for n in range(len(truth)))
    with Wire(ours) as wire:
        answer = json.loads(wire.send(request))
    check((answer["group_count"], len(answer["groups"])) == (len(truth), 10), "the groups listed")
    for group in answer["groups"]:
        count = truth[int(group["labels"]["page"][1:])]
        check(abs(group["estimate"] / count - 1) < 0.05 and count > 0.95 * tenth, "the largest")
    counts = [int(line[1:]) for line in b"".join(_pipeline(theirs, commands, len(truth))).split()]
    check(abs(sum(counts) / truth.sum() - 1) < 0.05, "Redis's counts")
    asks, pfcounts = interleave(
        _ROUNDS,
        partial(drive_http, ours, [request] * 3),
        partial(rate_of, 1, partial(_pipeline, theirs, commands, len(truth))),
    )
    work = f"The ten largest of {rows.name}"
    return Comparison(work, "Redis, a pipeline of `PFCOUNT`", asks, pfcounts, 10)


def beside_redis(rows: LabelledRows) -> list[Comparison]:
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        room = ("--max-sketch-bytes", str(2**28))
        ours = stack.enter_context(ServerProcess(root / "data", "--token", _TOKEN, *room))
        theirs = stack.enter_context(redis_server("--appendonly", "yes", "--appendfsync", "always"))
        with Wire(ours.port) as wire:
            wire.ask("PUT", _SKETCH, {"kind": "hyperloglog", "labels": ["page"]}, **_BEARER)
        before = {pid: resident_megabytes(pid) for pid in (ours.pid, theirs.pid)}
        writes = _writes(ours.port, theirs.port, rows)
        grown = [resident_megabytes(pid) - size for pid, size in before.items()]
        cells = [*(f"{size:.0f}" for size in grown), f"{grown[0] / grown[1]:.2f}"]
        title = f"Growth in resident megabytes, {rows.name}"
        print_table(title, ["sketchd", "Redis", "Ratio"], [cells])
        return [writes, _ten_largest(ours.port, theirs.port, rows)]

"""Events into the four views of a stream, beside four Redis commands an event. Both are durable."""

import json
import random
import tempfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from app.cli.process import ServerProcess
from app.service.streams.bodies import EventBody, FewEvents, read_columns
from app.settings import Settings
from benchmarks.harness import Comparison, Contenders, check, interleave, print_table, rate_of
from benchmarks.redis_server import redis_server
from benchmarks.shaping import beside_plain_events
from benchmarks.wire import BEARER, TOKEN, Wire, drive, drive_writes, encode_command, encode_request
from sketchcore.streams.definition import StreamSpec
from sketchcore.streams.events import EventRules
from sketchcore.streams.fields import from_json

Event = dict[str, Any]

_STREAM = "/v1/streams/web"
_TIMED = (200, 304)
VIEWS = {
    "pages": {"field": "path", "spec": {"kind": "space_saving"}},
    "bytes": {"field": "client", "weight": "size", "spec": {"kind": "count_min", "track": 100}},
    "users": {"field": "user.id", "spec": {"kind": "hyperloglog", "labels": ["path"]}},
    "latency": {
        "field": "ms",
        "where": {"status": list(_TIMED)},
        "spec": {"kind": "ddsketch", "labels": ["path"]},
    },
}
_PATHS = 1000
_ROUNDS = 5
# Events a request, requests, connections, and the target.
_CASES = ((10_000, 15, 1, 2), (1, 1000, 1, None), (1, 4000, 32, None))
_PING, _PONG = encode_command("PING"), b"+PONG\r\n"


def events_of(words: list[str], count: int) -> list[Event]:
    """Paths come as often as the commonest words do."""
    draw, now = random.Random(1), 1_800_000_000
    paths, frequencies = zip(*Counter(words[:1_000_000]).most_common(_PATHS), strict=True)
    return [
        {
            "ts": now + number // 1000,
            "path": f"/{path}",
            "client": f"10.0.{(client := zlib.crc32(word.encode())) % 256}.{client >> 24}",
            "user": {"id": draw.randrange(50_000)},
            "status": draw.choice(_TIMED),
            "size": draw.randrange(1, 10_000),
            "ms": round(draw.lognormvariate(3, 1), 2),
        }
        for number, (path, word) in enumerate(
            zip(
                draw.choices(paths, frequencies, k=count), draw.choices(words, k=count), strict=True
            )
        )
    ]


class _Truth:
    """Of all the events, and of those of the commonest path."""

    def __init__(self, requests: list[list[Event]]) -> None:
        events = [event for request in requests for event in request]
        [(self.path, self.hits)] = Counter(each["path"] for each in events).most_common(1)
        own = [each for each in events if each["path"] == self.path]
        self.bytes = sum(each["size"] for each in events)
        self.users = len({each["user"]["id"] for each in own})
        self.median = sorted(each["ms"] for each in own)[(len(own) - 1) // 2]

    def check(self, who: str, path: str, size: int, users: float, median: float) -> None:
        check(path == self.path, f"{who}'s top path")
        check(size == self.bytes, f"{who}'s bytes")
        check(abs(users / self.users - 1) < 0.05, f"{who}'s users")
        check(abs(median / self.median - 1) < 0.1, f"{who}'s median")


def posting(port: int, requests: list[list[Event]], connections: int) -> Callable[[], float]:
    truth, form = _Truth(requests), "application/x-ndjson"
    bodies = ["".join(f"{json.dumps(event)}\n" for event in each).encode() for each in requests]
    posts = [
        encode_request("POST", f"{_STREAM}/events", b, Content_Type=form, **BEARER) for b in bodies
    ]

    def run() -> float:
        with Wire(port) as wire:
            wire.ask("PUT", _STREAM, {"time": "ts", "views": VIEWS}, **BEARER)
            rate = drive_writes(port, posts, connections) * len(requests[0])
            where = f"where=path:{truth.path}"
            questions = ("pages/top?k=1", "bytes/total", f"users/distinct?{where}")
            top, size, users, median = (
                wire.ask("GET", f"/v1/sketches/web:{question}", **BEARER)
                for question in (*questions, f"latency/quantiles?q=0.5&{where}")
            )
            wire.ask("DELETE", _STREAM, **BEARER)
        path, middle = top["results"][0]["item"], median["results"][0]["estimate"]
        truth.check("sketchd", path, size["estimate"], users["estimate"], middle)
        return rate

    return run


def _commands_of(event: Event) -> bytes:
    path = event["path"]
    return (
        encode_command("TOPK.ADD", "pages", path)
        + encode_command("CMS.INCRBY", "bytes", event["client"], str(event["size"]))
        + encode_command("PFADD", f"users:{path}", str(event["user"]["id"]))
        + encode_command("TDIGEST.ADD", f"latency:{path}", str(event["ms"]))
    )


def _ask_redis(port: int, *commands: str) -> list[str]:
    """The lines of the replies."""
    with Wire(port) as wire:
        wire.socket.sendall(b"".join(encode_command(*each.split()) for each in commands) + _PING)
        received = b""
        while not received.endswith(_PONG):
            received += (more := wire.socket.recv(2**16))
            check(more, "Redis closed the connection")
    return received.removesuffix(_PONG).decode().splitlines()


def _theirs(port: int, requests: list[list[Event]], connections: int) -> Callable[[], float]:
    truth, paths = _Truth(requests), {event["path"] for each in requests for event in each}
    pipelines = [b"".join(map(_commands_of, each)) + _PING for each in requests]
    setup = ["FLUSHALL", "TOPK.RESERVE pages 100 1000 5 0.9", "CMS.INITBYDIM bytes 2719 5"]
    setup += [f"TDIGEST.CREATE latency:{path}" for path in paths]

    def run() -> float:
        check(set(_ask_redis(port, *setup)) == {"+OK"}, "Redis's sketches")
        rate = drive(port, pipelines, connections, b"*", _PONG) * len(requests[0])
        top = next(line for line in _ask_redis(port, "TOPK.LIST pages") if "/" in line)
        size = int(_ask_redis(port, "CMS.INFO bytes")[-1][1:])
        users = int(_ask_redis(port, f"PFCOUNT users:{truth.path}")[0][1:])
        median = float(_ask_redis(port, f"TDIGEST.QUANTILE latency:{truth.path} 0.5")[-1])
        truth.check("Redis", top.removeprefix("+"), size, users, median)
        return rate

    return run


class _Case(NamedTuple):
    work: str
    requests: list[list[Event]]
    connections: int
    target: float | None


def _cases(words: list[str]) -> Iterator[_Case]:
    events = events_of(words, max(size * count for size, count, _, _ in _CASES))
    for size, count, connections, target in _CASES:
        requests = [events[at : at + size] for at in range(0, size * count, size)]
        work = f"Events into four views, {size:,} a request"
        work += f", {connections} connections" * (connections > 1)
        yield _Case(work, requests, connections, target)


def on_each(ports: list[int], words: list[str]) -> Iterator[Contenders]:
    for work, requests, connections, _ in _cases(words):
        yield Contenders(work, [posting(port, requests, connections) for port in ports])


def _two_readers(words: list[str]) -> Comparison:
    """One large body as columns, and an event at a time. This row is why there are two readers."""
    lines = [json.dumps(event).encode() for event in events_of(words, 10_000)]
    body, settings = EventBody(b"\n".join(lines), "jsonl"), Settings()
    rules = EventRules(StreamSpec.checked({"time": "ts", "views": VIEWS}), settings.max_key_bytes)

    def as_columns() -> None:
        check(read_columns(body, rules, settings).good == len(lines), "the events in columns")

    def one_by_one() -> None:
        events = FewEvents(body, [(from_json(line), line) for line in lines], rules)
        check(events.rows(settings).good == len(lines), "the events read one by one")

    ours, theirs = interleave(
        _ROUNDS, lambda: rate_of(len(lines), as_columns), lambda: rate_of(len(lines), one_by_one)
    )
    return Comparison("Reading 10,000 events as columns", "One event at a time", ours, theirs)


def beside_redis(words: list[str], redis_options: list[str]) -> list[Comparison]:
    comparisons, alone = [], []
    with ExitStack() as stack:
        root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        ours = stack.enter_context(ServerProcess(root / "data", "--token", TOKEN)).port
        durable = ("--appendonly", "yes", "--appendfsync", "always")
        redis = stack.enter_context(redis_server(*durable, *redis_options)).port
        has_peer = "unknown command" not in _ask_redis(redis, "TDIGEST.INFO none")[0]
        for work, requests, connections, target in _cases(words):
            contender = posting(ours, requests, connections)
            if has_peer:
                rates = interleave(_ROUNDS, contender, _theirs(redis, requests, connections))
                comparisons.append(Comparison(work, "RedisBloom", rates[0], rates[1], target))
            else:
                alone.append([work, str(interleave(_ROUNDS, contender)[0])])
    if alone:
        print_table("Streams", ["Work", "sketchd, a second"], alone)
        print("\nNothing is compared: load RedisBloom with --redis-options.")
    return [*comparisons, _two_readers(words), beside_plain_events()]

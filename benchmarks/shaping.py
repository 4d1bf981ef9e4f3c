"""Raw events into a stream that shapes them, beside the same events shaped beforehand."""

import json
import random
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from app.cli.process import ServerProcess
from benchmarks.harness import Comparison, check, interleave
from benchmarks.wire import BEARER, TOKEN, Wire, drive_writes, encode_request

Event = dict[str, Any]

_STREAM = "/v1/streams/web"
_EVENTS, _REQUESTS, _ROUNDS = 10_000, 10, 5
_BROWSERS = [f"Mozilla/5.0 (X11; Linux x86_64) Gecko/20100101 Firefox/{n}.0" for n in range(100)]
SHAPING = {
    "derive": {
        "route": {"from": "path", "replace": [["/\\d+", "/:id"]]},
        "who": {"from": "forwarded", "extract": "^([^, ]+)"},
        "net": {"from": "who", "mask": 24},
        "ms": {"from": "seconds", "times": 1000},
    },
    "where": ["agent!~bot"],
}
VIEWS = {
    "errors": {"where": ["status>=500"], "spec": {"kind": "count_min", "labels": ["route"]}},
    "nets": {"field": "net", "spec": {"kind": "space_saving"}},
    "users": {"field": "who", "spec": {"kind": "hyperloglog", "labels": ["route"]}},
    "latency": {"field": "ms", "spec": {"kind": "ddsketch", "labels": ["route"]}},
}


def events_of(count: int) -> list[tuple[Event, Event]]:
    """Each event raw and shaped. Nearly every path and address in a request is different."""
    draw, pairs = random.Random(1), []
    for number in range(count):
        section, ms = f"/api/section{draw.randrange(100)}", round(draw.lognormvariate(3, 1))
        network = f"10.{draw.randrange(16)}.{draw.randrange(256)}"
        who, is_bot = f"{network}.{draw.randrange(256)}", draw.random() < 0.05
        common = {
            "ts": 1_800_000_000 + number // 1000,
            "status": 500 if draw.random() < 0.02 else 200,
            "agent": "Googlebot/2.1" if is_bot else draw.choice(_BROWSERS),
        }
        path = f"{section}/{draw.randrange(10**7)}"
        raw = {"path": path, "forwarded": f"{who}, 10.0.0.1", "seconds": ms / 1000}
        shaped = {"route": f"{section}/:id", "who": who, "net": f"{network}.0/24", "ms": ms}
        pairs.append((common | raw, {} if is_bot else common | shaped))
    return pairs


def _contender(
    port: int, shaping: dict[str, Any], events: list[Event], answers: list[object]
) -> Callable[[], float]:
    posts = []
    for start in range(0, len(events), _EVENTS):
        lines = [f"{json.dumps(each)}\n" for each in events[start : start + _EVENTS] if each]
        body, form = "".join(lines).encode(), "application/x-ndjson"
        posts.append(encode_request("POST", f"{_STREAM}/events", body, Content_Type=form, **BEARER))

    def run() -> float:
        with Wire(port) as wire:
            wire.ask("PUT", _STREAM, {"time": "ts", "views": VIEWS, **shaping}, **BEARER)
            rate = drive_writes(port, posts, 1) * _EVENTS
            questions = ("errors/total?by=route", "nets/top", "users/distinct", "latency/sum")
            answers.append([wire.ask("GET", f"/v1/sketches/web:{q}", **BEARER) for q in questions])
            wire.ask("DELETE", _STREAM, **BEARER)
        check(answers[-1] == answers[0], "the answers of the shaped stream and the plain one")
        return rate

    return run


def beside_plain_events() -> Comparison:
    """The plain stream is not even sent the bots' events, and its rate counts them all the same."""
    raw, shaped = map(list, zip(*events_of(_EVENTS * _REQUESTS), strict=True))
    answers: list[object] = []
    with (
        tempfile.TemporaryDirectory() as root,
        ServerProcess(Path(root) / "data", "--token", TOKEN) as server,
    ):
        ours, theirs = interleave(
            _ROUNDS,
            _contender(server.port, SHAPING, raw, answers),
            _contender(server.port, {}, shaped, answers),
        )
    return Comparison("Shaping events, 10,000 a request", "Plain events", ours, theirs, 0.7)

"""Runs a query at one time or at many, and encodes its result as Prometheus does.

All of a query's sketches are read as of one moment, so that a ratio's two sides have the same rows.
"""

import asyncio
import math
import re
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from app.errors import DeadlineError
from app.ledger.named import NamedSketch
from app.service.encoding import encode_json
from app.service.promql.formats import number_text, parse_duration, parse_time, timestamp
from app.service.promql.planning import Node, Plan, QuietDivisorError, Reading, Time, plan
from app.service.promql.readings import Reader
from app.service.promql.vectors import Value, Vector, make_room, to_vector
from app.service.server import Server
from app.service.sketches.asking import MOST_ROWS
from app.settings import NAME_PATTERN
from app.tokens import Grant
from sketchcore import InputError, TooLargeError
from sketchcore.core.base import AnySketch
from sketchcore.core.memory import briefly, hold
from sketchcore.core.work import stoppable

MOST_POINTS = 11_000
_MOST_WARNINGS = 10
_PLANNED_ON_THE_LOOP = 500  # A longer query may take a millisecond to plan.


class Query(NamedTuple):
    text: str
    times: range  # of its steps, in milliseconds
    is_range: bool
    now: float
    timeout: float = math.inf

    @classmethod
    def instant(cls, given: Mapping[str, str]) -> "Query":
        now = int(time.time() * 1000)
        at = parse_time(given["time"], "time") if given.get("time") else now
        return cls(given.get("query", ""), range(at, at + 1), False, now / 1000, _timeout(given))

    @classmethod
    def over_range(cls, given: Mapping[str, str]) -> "Query":
        start, end = (parse_time(given.get(name, ""), name) for name in ("start", "end"))
        if end < start:
            raise InputError('invalid parameter "end": end timestamp must not be before start time')
        if (step := parse_duration(given.get("step", ""), "step")) <= 0:
            raise InputError('invalid parameter "step": a step must be at least a millisecond')
        if (end - start) // step > MOST_POINTS:
            raise InputError(
                f"exceeded maximum resolution of {MOST_POINTS:,} points per timeseries; "
                "give a longer step"
            )
        times = range(start, end + 1, step)
        return cls(given.get("query", ""), times, True, time.time(), _timeout(given))

    def plan(self, finds_quiet_divisors: bool = False) -> Plan:
        start, end = self.times.start / 1000, (self.times.stop - 1) / 1000
        return plan(self.text, start, end, finds_quiet_divisors)


def _timeout(given: Mapping[str, str]) -> float:
    return parse_duration(given["timeout"], "timeout") / 1000 if given.get("timeout") else math.inf


async def run(server: Server, grant: Grant, query: Query) -> bytes:
    """The JSON of the reply. A name that the token may not read is like one that does not exist."""

    async def attempt(finds_quiet_divisors: bool) -> bytes:
        if len(query.text) <= _PLANNED_ON_THE_LOOP:
            planned = query.plan(finds_quiet_divisors)
        else:
            planned = await asyncio.to_thread(query.plan, finds_quiet_divisors)
        names = {each.name for each in planned.readings if _may_read(grant, each.name)}
        return await server.questions.read_together(names, partial(_of_named, query, planned))

    seconds = min(query.timeout, server.settings.max_question_seconds)
    try:
        async with asyncio.timeout(seconds):
            with suppress(QuietDivisorError):
                return await attempt(False)
            return await attempt(True)
    except TimeoutError:
        limit = "its timeout" if seconds == query.timeout else "the server's max_question_seconds"
        raise DeadlineError(
            f"the query was not answered within {limit}, {seconds:g} s; "
            "ask about fewer groups or a shorter span, or give a longer step"
        ) from None


def _may_read(grant: Grant, name: str) -> bool:
    return name.startswith(grant.prefix) and bool(re.fullmatch(NAME_PATTERN, name))


def _of_named(query: Query, planned: Plan, sketches: Iterator[NamedSketch]) -> bytes:
    return answer(query, planned, ((named.name, named.view()) for named in sketches))


def answer(query: Query, planned: Plan, sketches: Iterable[tuple[str, AnySketch]]) -> bytes:
    seconds, warnings = [each / 1000 for each in query.times], dict[str, None]()
    read: dict[Reading, Vector] = {}

    def value_of(node: Node) -> Value:
        source = node.source
        if isinstance(source, Reading):
            return read.get(source) or Vector.blank([], len(seconds))
        if isinstance(source, float):
            return np.full(len(seconds), source)
        if isinstance(source, Time):
            return np.array(seconds)
        with briefly():
            found = source(*map(value_of, node.inputs))
        return _held(found)

    with briefly(), np.errstate(all="ignore"):
        for name, sketch in sketches:
            for reading in (each for each in planned.readings if each.name == name):
                with briefly():
                    hold(sketch.shape.bucket_bytes() if sketch.has_window else 0)
                    read[reading] = Reader(reading, sketch, warnings).read(seconds, query.now)
                _held(read[reading])
        reply = _encoded(query, value_of(planned.root), list(warnings)[:_MOST_WARNINGS])
    hold(len(reply))
    return reply


def _held(value: Value) -> Value:
    if isinstance(value, Vector):
        make_room(*value.values.shape)
    return value


def _encoded(query: Query, value: Value, warnings: list[str]) -> bytes:
    times = list(map(timestamp, query.times))
    if query.is_range or isinstance(value, Vector):
        kind = b"matrix" if query.is_range else b"vector"
        vector = value if isinstance(value, Vector) else to_vector(value)
        result = b"[%b]" % b",".join(_series(vector, times, query.is_range))
    else:
        kind, result = b"scalar", encode_json([times[0], number_text(value.item())])
    notes = b',"warnings":%b' % encode_json(warnings) if warnings else b""
    return b'{"status":"success","data":{"resultType":"%b","result":%b}%b}' % (kind, result, notes)


def _series(vector: Vector, times: list[float], is_range: bool) -> Iterator[bytes]:
    if (count := np.count_nonzero(vector.present)) > MOST_ROWS:
        raise TooLargeError(
            f"the result has {count:,} samples, and a reply has at most {MOST_ROWS:,}; "
            "give a longer step, or put topk around the query"
        )
    rows = np.flatnonzero(vector.present.any(axis=1)).tolist()
    for row in stoppable(sorted(rows, key=vector.labels.__getitem__) if is_range else rows):
        steps = np.flatnonzero(vector.present[row])
        pairs = zip(steps.tolist(), vector.values[row, steps].tolist(), strict=True)
        samples = [(times[step], number_text(value)) for step, value in pairs]
        field = {"values": samples} if is_range else {"value": samples[0]}
        piece = encode_json({"metric": dict(vector.labels[row])} | field)
        hold(3 * len(piece))  # It is copied twice on its way into the reply.
        yield piece

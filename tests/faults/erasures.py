"""Erases groups and days of a tiered stream at the host, while every server takes its events.

Each event has a group of its own, beside its tenant's label, so the host shows how often it counts.
One that an erasure matches must be gone if the host was seen to hold it before, and must be there
if it was sent afterwards. Any other that matches was on its way, and may be there once.
"""

import contextlib
import itertools
import json
import random
import time
from typing import NamedTuple

import httpx

import sketchcore

STREAM = "history"
_DAY = 86_400
_SHAPE = {"labels": ["tenant", "id"], "window": {"tiers": ["400x1m", "30x1h", "90x1d", "6x1mo"]}}
_SPECS = {
    "hits": {"kind": "count_min", "width": 64, "depth": 2, **_SHAPE},
    "users": {"kind": "hyperloglog", **_SHAPE},
}
DEFINITION = {
    "time": "at",
    "views": {view: {"field": "id", "spec": spec} for view, spec in _SPECS.items()},
}
NAMES = {f"{STREAM}:{view}": spec for view, spec in _SPECS.items()}
_TENANTS = "abcd"
_LATE_DAYS = range(3, 40)  # No time is near the end of a tier, which it would pass during the run.
_BEGAN = int(time.time())
_EVENTS_AT_RISK = 3
_PATIENCE = 120


class Event(NamedTuple):
    id: str
    tenant: str
    at: int

    @classmethod
    def invent(cls, draw, name):
        age = draw.choice([60 * draw.randrange(60), _DAY * draw.choice(_LATE_DAYS)])
        return cls(name, draw.choice(_TENANTS), _BEGAN - age)


def body_of(events):
    return "\n".join(json.dumps(event._asdict()) for event in events)


def sketch_of(name, events):
    sketch = sketchcore.create(NAMES[name])
    for event in events:
        sketch.insert([event.id], labels={"tenant": event.tenant, "id": event.id}, at=event.at)
    return sketch


class Scope(NamedTuple):
    """What one erasure takes out."""

    tenant: str | None
    span: tuple[int, int] | None

    def matches(self, event):
        is_within = self.span is None or self.span[0] <= event.at < self.span[1]
        return is_within and self.tenant in (None, event.tenant)

    def parameters(self):
        where = {"where": f"tenant:{self.tenant}"} if self.tenant else {}
        return where | (dict(zip(("from", "to"), self.span, strict=True)) if self.span else {})


def _scopes(seed):
    draw = random.Random(seed)
    for has_tenant, has_span in itertools.cycle([(True, False), (False, True), (True, True)]):
        start = (_BEGAN // _DAY - draw.choice(_LATE_DAYS[12:])) * _DAY
        span = (start, start + 12 * _DAY) if has_span else None
        yield Scope(draw.choice(_TENANTS) if has_tenant else None, span)


class Erasures:
    def __init__(self, seed, events_sent):
        self.count = 0
        self._events_sent = events_sent  # each is there before it first goes out
        self._scopes = _scopes(seed)
        self._last, self._earlier = [Scope(None, None)], set()
        self._in_doubt = set()
        self._forgotten = {name: set() for name in NAMES}
        self._failures = []

    def erase_if_due(self, http):
        """It waits for the first events that match the last erasures, which are the ones at risk.

        It then erases twice, so that sites often have more than one erasure to follow.
        """
        later = [e for e in self._events_sent() if self._is_erased(e) and e not in self._earlier]
        at_risk = set(sorted(later, key=_number_of)[:_EVENTS_AT_RISK])
        if len(at_risk) < _EVENTS_AT_RISK:
            return
        try:
            replies = {name: http.get(f"/v1/sketches/{name}/export") for name in NAMES}
        except httpx.TransportError:
            return
        data = {name: reply.raise_for_status().content for name, reply in replies.items()}
        if not all(at_risk <= self._counts_in(each).keys() for each in data.values()):
            return
        for scope in (scopes := list(itertools.islice(self._scopes, 2))):
            self._erase(http, scope)
            self.count += 1
        self.note_erasures(scopes, data)

    def _erase(self, http, scope):
        deadline = time.monotonic() + _PATIENCE
        request = {"params": scope.parameters(), "headers": {"Idempotency-Key": f"e{self.count}"}}
        while time.monotonic() < deadline:
            with contextlib.suppress(httpx.TransportError):
                reply = http.post(f"/v1/streams/{STREAM}/reset", **request)
                assert reply.is_success, f"the erasure of {scope} got {reply.text}"
                return
            time.sleep(0.05)
        raise AssertionError(f"the erasure of {scope} got no reply")

    def _is_erased(self, event):
        return any(scope.matches(event) for scope in self._last)

    def note_erasures(self, scopes, data_before):
        self._last, self._earlier = scopes, set(self._events_sent())
        self._in_doubt |= set(filter(self._is_erased, self._earlier))
        for name, data in data_before.items():
            counts = self._counts_in(data)
            self._failures += self._too_many(name, counts)
            self._forgotten[name] |= set(filter(self._is_erased, counts))

    def wrong(self, name, data):
        """Each way in which the host's view is wrong once all has arrived, or was on the way."""
        counts = self._counts_in(data)
        yield from [*self._failures, *self._too_many(name, counts)]
        if lost := set(self._events_sent()) - self._in_doubt - counts.keys():
            yield f"{len(lost)} events that no erasure took are missing, such as {min(lost)}"
        if _buckets_of(sketchcore.from_bytes(data)) != _buckets_of(sketch_of(name, counts)):
            yield "some tier's buckets are not those of a sketch of the events that remain"

    def _too_many(self, name, counts):
        if twice := [event for event, count in counts.items() if count != 1]:
            yield f"{len(twice)} events do not count once in {name}, such as {twice[0]}"
        if back := self._forgotten[name] & counts.keys():
            yield f"{len(back)} events are back in {name} after an erasure, such as {min(back)}"

    def _counts_in(self, data):
        groups = (sketch := sketchcore.from_bytes(data)).by("id")
        rows = groups.total() if sketch.linear else groups.distinct()
        events = {event.id: event for event in self._events_sent()}
        return {events[row.labels["id"]]: round(row.answer.estimate) for row in rows}


def _number_of(event):
    return int(event.id.split("-")[1])


def _buckets_of(window):
    """Erased events leave no bucket, though they may have moved the window on."""
    tiers = map(window.stored_buckets, range(len(_SHAPE["window"]["tiers"])))
    return [{index: bucket.to_bytes() for index, bucket in tier.items()} for tier in tiers]

"""Clients that write to one server, and repeat each write until it is acknowledged."""

import itertools
import json
import random
import time
from collections import defaultdict

import httpx

import sketchcore
from tests.faults import erasures
from tests.faults.promises import (
    ALL_SPECS,
    BATCH_ENDS,
    GROUPED,
    RESET_SPECS,
    SPECS,
    STREAM,
    TIERED,
    VIEW_SPECS,
    Write,
)
from tests.faults.proxy import deal
from tests.support.kinds import fit

_PAUSE = 0.04
_PATIENCE = 120
_BATCH_EVERY = 3
_EVENTS_EVERY = 5
_SHAPES = {name: sketchcore.create(spec) for name, spec in ALL_SPECS.items()}
_BEGAN = int(time.time())
INSERT_ONLY = {name for name in ALL_SPECS if not _SHAPES[name].linear} | {
    "inserts_only",
    *VIEW_SPECS,
}


def client(url):
    return httpx.Client(base_url=url, timeout=60, verify=False, trust_env=False)


class Writer:
    def __init__(self, label, seed, idempotent=True, specs=SPECS, has_history=False):
        self.sent = {name: [] for name in specs}  # each is here before it first goes out
        self.history = []  # likewise, the events of the stream that the host erases from
        self._has_history = has_history
        self.acknowledged = 0
        self.batches = 0
        self.batches_in_doubt = 0  # tries that got no reply, after which the batch was looked at
        self._label = label
        self._idempotent = idempotent
        self._random = random.Random(f"{seed}/{label}")
        self._serial = itertools.count()
        self._deletable = defaultdict(list)

    def run(self, url, stop):
        """Write until `stop` is set. The write under way is always seen through."""
        names = deal(self._random, [name for name in self.sent if name not in BATCH_ENDS])
        with client(url) as http:
            for number in itertools.count():
                if stop.wait(self._random.uniform(0, 2 * _PAUSE)):
                    return
                key = f"{self._label}-{number}"
                if number % _BATCH_EVERY == 1:
                    some = itertools.islice(names, self._random.randint(1, 4))
                    self._send_batch(http, [self.invent(name, number) for name in some], key)
                elif number % _EVENTS_EVERY == 2 and self._has_history:
                    self._send_history(http, key)
                elif number % _EVENTS_EVERY == 0 and VIEW_SPECS.keys() <= self.sent.keys():
                    self._send_events(http, self.invent(next(iter(VIEW_SPECS)), number), key)
                else:
                    self._send(http, self.invent(next(names), number), key)
                self.acknowledged += 1

    def invent(self, name, number):
        draw = self._random
        if name in RESET_SPECS:
            write = Write(name, "insert", [f"{self._label}-{next(self._serial)}"], [1])
            if "labels" not in RESET_SPECS[name]:
                return write
            labels = {"page": draw.choice(["/", "/a"]), "country": "NO"}
            return write._replace(labels=labels, at=_BEGAN - 3600 * draw.randrange(3))
        # A key of its own lets a distinct counter miss the write if it is lost.
        items = [f"{self._label}-{number}"]
        items += [f"key-{int(draw.paretovariate(1.2)) % 500}" for _ in range(draw.randint(1, 20))]
        write = Write(
            name, "insert", fit(_SHAPES[name], items), [draw.randint(1, 9) for _ in items]
        )
        if name in GROUPED:
            pages = [f"/{int(draw.paretovariate(0.4)) % 1000}" for _ in items]
            labels = {"page": pages, "country": draw.choice(["NO", "SE", ""])}
            write = write._replace(labels=labels, at=_BEGAN - 3600 * draw.randrange(3))
        if name in TIERED:  # No time is near the end of a tier, which it would pass during the run.
            age = draw.choice([60 * draw.randrange(200), 86_400 * draw.randrange(3, 80)])
            write = write._replace(at=_BEGAN - age)
        if name in INSERT_ONLY:
            return write
        deletes = draw.random() < 0.25
        if _SHAPES[name].shape.merges_exactly():
            return write._replace(verb="delete") if deletes else write
        # A tracked list promises nothing once a count is negative, so only undo earlier inserts.
        earlier = self._deletable[name]
        if deletes and len(earlier) > 1:
            return earlier.pop(draw.randrange(len(earlier)))._replace(verb="delete")
        earlier.append(write)
        return write

    def _send(self, http, write, key):
        self.sent[write.name].append(write)
        path = f"/v1/sketches/{write.name}/{write.verb}"
        request = {"json": write.body(), "params": {"at": write.at} if write.at else {}}
        reply = self._repeat(http, "POST", path, headers=self._headers(key), **request)
        assert reply == {"applied": len(write.items)}, f"write {key} got {reply}"

    def _send_events(self, http, write, key):
        for name in VIEW_SPECS:
            self.sent[name].append(write._replace(name=name))
        events = [{"key": k, "weight": w} for k, w in zip(write.items, write.weights, strict=True)]
        request = {"content": "\n".join(map(json.dumps, events)), "headers": self._headers(key)}
        reply = self._repeat(http, "POST", f"/v1/streams/{STREAM}/events", **request)
        assert set(reply["views"].values()) == {len(events)}, f"events {key} got {reply}"

    def _send_history(self, http, key):
        events = [erasures.Event.invent(self._random, f"{key}-{n}") for n in range(3)]
        self.history += events
        request = {"content": erasures.body_of(events), "headers": self._headers(key)}
        reply = self._repeat(http, "POST", f"/v1/streams/{erasures.STREAM}/events", **request)
        assert set(reply["views"].values()) == {len(events)}, f"events {key} got {reply}"

    def _send_batch(self, http, writes, key):
        first, last = (Write(name, "insert", [f"{self._label}/{name}"], [1]) for name in BATCH_ENDS)
        writes = [first, *writes, last]
        for write in writes:
            self.sent[write.name].append(write)
        entries = [
            {"name": write.name, "delete": write.verb == "delete", **write.body()}
            | ({"at": write.at} if write.at else {})
            for write in writes
        ]

        def require_no_half():
            """Asked before the repeat, which could mend what a kill had left half done."""
            ends = {"name": BATCH_ENDS, "item": first.items + last.items}
            rows = self._repeat(http, "GET", "/v1/merged/query", params=ends)["results"]
            assert rows[0]["estimate"] == rows[1]["estimate"], f"batch {key} is in halves: {rows}"

        def in_doubt():
            self.batches_in_doubt += 1
            require_no_half()

        request = {"json": {"writes": entries}, "headers": self._headers(key)}
        reply = self._repeat(http, "POST", "/v1/batch", in_doubt, **request)
        assert reply == {"applied": [len(each.items) for each in writes]}, f"{key} got {reply}"
        require_no_half()
        self.batches += 1

    def _headers(self, key):
        return {"Idempotency-Key": key} if self._idempotent else {}

    def _repeat(self, http, method, path, after_no_reply=lambda: None, **request):
        deadline = time.monotonic() + _PATIENCE
        while (reply := self._try(http, method, path, **request)) is None:
            assert time.monotonic() < deadline, f"{self._label} got no reply to {method} {path}"
            time.sleep(_PAUSE)
            after_no_reply()
        assert reply.is_success, f"{self._label}'s {method} {path} got {reply.text}"
        return reply.json()

    def _try(self, http, method, path, **request):
        """The reply, or None if the request must be repeated."""
        try:
            return http.request(method, path, **request)
        except httpx.TransportError:
            return None


def batch_line(batches, in_doubt):
    return f"{batches:,} batches across names, also checked after {in_doubt:,} tries with no reply"

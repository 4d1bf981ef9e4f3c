"""The demo's stream: made-up requests to a shop. Their addresses are ones kept for examples."""

import math
import random
import time
from typing import Any

import httpx

STREAM = "web"
_PATH = f"/v1/streams/{STREAM}"
_WINDOW = {"buckets": 60, "bucket_seconds": 60}
_HISTORY_SECONDS = 55 * 60
_PER_SECOND = (6.0, 4.0, 2.0)  # at each site, on average
_REGIONS = ("north", "south", "west")
# Each path's share of the requests, its median in milliseconds, and its size in bytes.
_PAGES = {
    "/": (30, 25, 18_000),
    "/search": (20, 120, 32_000),
    "/products/teapot": (14, 45, 54_000),
    "/products/kettle": (9, 45, 51_000),
    "/api/stock": (12, 8, 400),
    "/cart": (7, 60, 9_000),
    "/login": (4, 90, 4_000),
    "/checkout": (3, 240, 7_000),
    "/help": (1, 20, 12_000),
}
_SHARES = [share for share, _, _ in _PAGES.values()]
_CLIENTS = 5000
_TROUBLE_EVERY, _TROUBLE_SECONDS = 25 * 60, 4 * 60  # when the search slows down, and fails


def _view(field: str, kind: str, labels: list[str], **more: Any) -> dict[str, Any]:
    spec = {"kind": kind, "window": _WINDOW, "labels": labels}
    return {"field": field, "spec": spec | more.pop("spec", {}), **more}


DEFINITION = {
    "time": "ts",
    "views": {
        "pages": _view("path", "space_saving", ["region"], spec={"capacity": 32}),
        "clients": _view("client", "hyperloglog", ["region", "path"]),
        "latency": _view("ms", "ddsketch", ["region", "path"]),
        "statuses": _view("status", "space_saving", ["region", "path"], spec={"capacity": 8}),
        "bytes": _view("path", "space_saving", ["region"], spec={"capacity": 32}, weight="size"),
    },
}


class WebTraffic:
    """Makes the stream at the host. The first `send` also fills most of its window."""

    def __init__(self, http: httpx.Client, host: str, sites: list[str]) -> None:
        self._http, self._sites = http, sites
        self._random = random.Random()
        self._sent_until = time.time() - _HISTORY_SECONDS
        http.put(host + _PATH, json=DEFINITION).raise_for_status()
        deadline = time.monotonic() + 30
        for site in sites:  # each takes the stream from its host
            while (reply := http.get(site + _PATH)).is_error and time.monotonic() < deadline:
                time.sleep(0.1)
            reply.raise_for_status()

    def send(self) -> None:
        """The requests since the last call."""
        now = time.time()
        start, self._sent_until = max(self._sent_until, now - _HISTORY_SECONDS), now
        for site, region, rate in zip(self._sites, _REGIONS, _PER_SECOND, strict=True):
            moment, events = start, []
            while (moment := moment + self._random.expovariate(rate * _bustle(moment))) < now:
                events.append(self._event(moment, region))
            if events:  # skipping, since the machine may sleep, or its clock be set
                url = f"{site}{_PATH}/events?on_error=skip"
                self._http.post(url, json=events).raise_for_status()

    def _event(self, moment: float, region: str) -> dict[str, Any]:
        chance = self._random
        [path] = chance.choices(list(_PAGES), _SHARES)
        _, median, size = _PAGES[path]
        is_troubled = path == "/search" and moment % _TROUBLE_EVERY < _TROUBLE_SECONDS
        [status] = chance.choices((200, 304, 404, 503), (88, 9, 2.8, 20 if is_troubled else 0.2))
        return {
            "ts": round(moment, 3),
            "region": region,
            "client": f"2001:db8::{int(_CLIENTS * chance.random() ** 3):x}",
            "path": path,
            "status": status,
            "size": round(size * chance.uniform(0.8, 1.2)) if status == 200 else 200,
            "ms": round(median * (5 if is_troubled else 1) * chance.lognormvariate(0, 0.5), 1),
        }


def _bustle(moment: float) -> float:
    return 1 + 0.4 * math.sin(moment / 400)

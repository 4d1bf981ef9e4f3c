"""The demo's stream: made-up requests to a shop, with some months of history.

Months of requests would take too long to send, so the older ones are sampled, as a busy service's
logs are. An event's `requests` says how many it stands for, and is its weight in the views.
"""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

STREAM = "web"
HISTORY_DAYS = 92
_MINUTE, _HOUR, _DAY = 60, 3600, 86400
_WINDOW = {"tiers": ["75x1m", "170x1h", "94x1d"], "timezone": "Europe/Paris"}


class _Page(NamedTuple):
    path: str
    share: int  # in percent of the requests, before the new page came
    median_ms: int


_NEW_PATH = "/products/samovar"
_PAGES = (
    _Page("/", 30, 25),
    _Page("/search", 20, 120),
    _Page("/products/teapot", 14, 45),
    _Page("/products/kettle", 9, 45),
    _Page("/api/stock", 12, 8),
    _Page("/cart", 7, 60),
    _Page("/login", 4, 90),
    _Page("/checkout", 3, 240),
    _Page("/help", 1, 20),
    _Page(_NEW_PATH, 16, 70),
)
_PATHS, _SHARES, _MEDIANS = map(np.array, zip(*_PAGES, strict=True))
_PER_SECOND = {"north": 6.0, "south": 4.0, "west": 2.0}  # on an average weekday, of late
_SLOWNESS = {"north": 1.0, "south": 1.3, "west": 0.85}
_VISIT_REQUESTS = 400  # A visit is one client's run of requests for one page.
_CLIENTS = 20_000
_TROUBLE_EVERY, _TROUBLE_SECONDS = 30 * _MINUTE, 4 * _MINUTE  # when the search is slow, and fails


def _view(field: str, kind: str, weight: str | None, **spec: int) -> dict[str, Any]:
    shared = {"kind": kind, "window": _WINDOW, "labels": ["path", "region"]}
    return {"field": field, "spec": shared | spec} | ({"weight": weight} if weight else {})


DEFINITION = {
    "time": "ts",
    "views": {
        # The shop has 30 groups, so the page shows what a view that is filling up looks like.
        "pages": _view("path", "space_saving", "requests", capacity=32, max_groups=36),
        "clients": _view("client", "hyperloglog", None),
        "latency": _view("ms", "ddsketch", "requests"),
        "statuses": _view("status", "space_saving", "requests", capacity=8),
    },
}


class Batch(NamedTuple):
    region: str
    csv: str
    requests: int


class Shop:
    """Its traffic has a daily and a weekly rhythm, growth, a sale, an outage and a new page."""

    def __init__(self) -> None:
        self._random = np.random.default_rng()
        self._opened = self._sent_until = time.time()
        self._noon = self._opened // _DAY * _DAY + 11 * _HOUR  # today's, in Paris in winter

    def history(self) -> Iterator[Batch]:
        """Each stretch is sampled about as finely as the tier that keeps it needs."""
        hour = self._opened // _HOUR * _HOUR
        days, hours, minutes = hour - HISTORY_DAYS * _DAY, hour - 7 * _DAY, hour - 2 * _HOUR
        yield from self._batches(np.arange(days, hours + 1, _HOUR), per_visit=1)
        yield from self._batches(np.arange(hours, minutes + 1, _HOUR), per_visit=4)
        yield from self._batches(np.append(np.arange(minutes, self._opened, _MINUTE), self._opened))

    def latest(self) -> Iterator[Batch]:
        """The requests since the last call, or of the last minute if the machine has slept."""
        now = time.time()
        start, self._sent_until = min(now, max(self._sent_until, now - _MINUTE)), now
        return self._batches(np.array([start, now]))

    def _bustle(self, moments: Floats) -> Floats:
        days = (moments - self._noon) / _DAY
        daily = 1 + 0.55 * np.cos(2 * np.pi * (days - 0.15))
        is_weekend = ((moments + _HOUR) // _DAY + 3) % 7 >= 5  # Day 0 was a Thursday.
        growth = 2 ** (np.minimum(days, 0) / 70)
        sale = 1 + 2.5 * np.exp(-(((days + 38) / 1.2) ** 2))
        bustle: Floats = daily * np.where(is_weekend, 0.7, 1) * growth * sale
        return bustle

    def _batches(self, edges: Floats, per_visit: int = _VISIT_REQUESTS) -> Iterator[Batch]:
        """Make the requests between the edges, with at most `per_visit` events for each visit."""
        # A cell is one page in one step of time.
        steps, pages = np.divmod(np.arange((len(edges) - 1) * len(_PAGES)), len(_PAGES))
        starts, lengths = edges[steps], np.diff(edges)[steps]
        is_on_offer = (_PATHS[pages] != _NEW_PATH) | (starts > self._noon - 6 * _DAY)
        shares = is_on_offer * _SHARES[pages] / 100
        ripple = 1 + 0.2 * np.sin(starts / 400) * (lengths < _HOUR)
        for region, rate in _PER_SECOND.items():
            usual = rate * shares * self._bustle(starts // _HOUR * _HOUR + _HOUR / 2)
            requests = self._random.poisson(usual * ripple * lengths)
            visits = np.ceil(usual * _HOUR / _VISIT_REQUESTS).astype(int)  # in the cell's hour
            kept = np.minimum(requests, visits * per_visit)
            if not kept.any():
                continue
            cell = np.repeat(np.arange(len(kept)), kept)
            place = np.arange(len(cell)) - (np.cumsum(kept) - kept)[cell]
            weights = (requests[cell] + place) // kept[cell]  # A cell's add up to its requests.
            # Visits follow one another, so evenly spread events miss none, and so miss no client.
            spread = (place + self._random.random(len(cell))) / kept[cell]
            moments = starts[cell] + lengths[cell] * spread
            visit = np.floor(moments / _HOUR * visits[cell]) + pages[cell] / 10 + rate / 100
            client = (_CLIENTS * _scatter(visit) ** 3).astype(int)
            csv = self._csv(region, moments, client, pages[cell], weights)
            yield Batch(region, csv, int(weights.sum()))

    def _csv(self, region: str, moments: Floats, client: Ints, page: Ints, weights: Ints) -> str:
        is_troubled = (_PATHS[page] == "/search") & (moments % _TROUBLE_EVERY < _TROUBLE_SECONDS)
        is_out = abs(moments - (self._noon - 3 * _DAY)) < 2 * _HOUR
        slowness = _SLOWNESS[region] * np.select([is_out, is_troubled], [20, 5], 1)
        ms = _MEDIANS[page] * slowness * self._random.lognormal(0, 0.5, len(page))
        fails = self._random.random(len(page)) < np.select([is_out, is_troubled], [0.6, 0.2], 0.01)
        usual = self._random.choice([200, 304, 404], len(page), p=[0.88, 0.09, 0.03])
        status = np.where(fails, 503, usual)

        # The clients' addresses are ones that are kept for examples.
        row = f"%.3f,{region},2001:db8::%x,%s,%d,%.1f,%d\n"
        columns = (moments, client, _PATHS[page], status, ms, weights)
        rows = zip(*(column.tolist() for column in columns), strict=True)
        return "ts,region,client,path,status,ms,requests\n" + "".join(map(row.__mod__, rows))


def _scatter(numbers: Floats) -> Floats:
    """Gives each number a fraction that looks random, and is the same each time."""
    fractions: Floats = np.sin(numbers) * 10_000 % 1
    return fractions

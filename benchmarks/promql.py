"""Top paths and distinct users over a day, through the Prometheus API, beside VictoriaMetrics.

The peer holds counters that are scraped each minute. A user's counter is scraped only from their
first request until a quarter of an hour after their last, which spares the peer most of a day's
samples.
"""

import math
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import httpx
import numpy as np
from numpy.typing import NDArray

from app.cli.process import ServerProcess
from benchmarks import metrics_stores
from benchmarks.harness import Comparison, check, interleave, rate_of

_DAY, _SCRAPE_SECONDS, _VISIT_SECONDS, _KEPT_SECONDS = 86_400, 60, 1800, 900
_USERS, _PATHS, _REQUESTS_A_USER, _PATHS_A_USER = 100_000, 1000, 10, 3
_EVENTS_A_REQUEST = 100_000
_ROUNDS = 5
_WINDOW = {"tiers": ["180x1m", "168x1h"]}
_TOP = "topk(10, sum by (key) (increase({}[1d])))"
_DISTINCT = "count(sum by (key) (increase({}[1d])) > 0)"
# The work, its query, our sketch, the peer's metric, what that has a series for, and the target.
_QUESTIONS = [
    ("Distinct users", _DISTINCT, "web:users", "web:users", "each user", 20),
    ("Top ten paths", _TOP, "web:paths", "web:visits", "each user and path", 20),
    ("Top ten paths", _TOP, "web:paths", "web:paths", "each path alone", None),
]


class _Requests(NamedTuple):
    times: NDArray[Any]
    users: NDArray[Any]
    paths: NDArray[Any]


def _a_day_until(end: int) -> _Requests:
    """Each user comes once, and asks for a few paths, which are drawn in proportion to 1/n."""
    chance, users = np.random.default_rng(1), np.arange(_USERS).repeat(_REQUESTS_A_USER)
    arrivals = chance.uniform(end - _DAY + 2 * _SCRAPE_SECONDS, end - _VISIT_SECONDS, _USERS)
    times = arrivals[users] + chance.uniform(0, _VISIT_SECONDS, len(users))
    weights = 1 / np.arange(1, _PATHS + 1)
    liked = chance.choice(_PATHS, (_USERS, _PATHS_A_USER), p=weights / weights.sum())
    paths = liked[users, chance.integers(0, _PATHS_A_USER, len(users))]
    order = times.argsort()
    return _Requests(times[order].round(3), users[order], paths[order])


def _fill_ours(ours: httpx.Client, requests: _Requests) -> None:
    views = {
        "users": {"field": "user", "spec": {"kind": "hyperloglog", "window": _WINDOW}},
        "paths": {"field": "path", "spec": {"kind": "space_saving", "window": _WINDOW}},
    }
    ours.put("/v1/streams/web", json={"time": "ts", "views": views}).raise_for_status()
    for start in range(0, len(requests.times), _EVENTS_A_REQUEST):
        columns = (column[start : start + _EVENTS_A_REQUEST].tolist() for column in requests)
        rows = "".join(
            f"{ts},user-{user},/{path}\n" for ts, user, path in zip(*columns, strict=True)
        )
        _post(ours, f"ts,user,path\n{rows}")


def _post(ours: httpx.Client, table: str) -> None:
    headers = {"Content-Type": "text/csv"}
    ours.post("/v1/streams/web/events", content=table, headers=headers).raise_for_status()


def _counters(
    requests: _Requests, series: NDArray[Any], name: str, kept: int, **labels: str
) -> Iterator[bytes]:
    """A counter for each number in `series`, which is scraped until `kept` seconds of quiet."""
    order = series.argsort(kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(series[order])) + 1):
        times, user, path = requests.times[rows], requests.users[rows[0]], requests.paths[rows[0]]
        first = (math.ceil(times[0]) - 1) // _SCRAPE_SECONDS * _SCRAPE_SECONDS
        last = min(times[-1] + kept, requests.times[-1] + _SCRAPE_SECONDS)
        scrapes = np.arange(first, int(last) + 1, _SCRAPE_SECONDS)
        named = {label: form.format(user=user, path=path) for label, form in labels.items()}
        counts = times.searchsorted(scrapes, "right")
        yield metrics_stores.counter({"__name__": name, **named}, scrapes, counts)


def _fill_peer(peer: httpx.Client, requests: _Requests) -> None:
    user, path, both = "user-{user}", "/{path}", requests.users * _PATHS + requests.paths
    counters = chain(
        _counters(requests, requests.users, "web:users", _KEPT_SECONDS, key=user),
        _counters(requests, both, "web:visits", _KEPT_SECONDS, key=path, user=user),
        _counters(requests, requests.paths, "web:paths", _DAY, key=path),
    )
    metrics_stores.write(peer, counters)
    peer.get("/internal/force_flush").raise_for_status()
    # Its merges in the background would slow both sides.
    time.sleep(5)
    while any(
        line.startswith("vm_active_merges") and not line.endswith(" 0")
        for line in peer.get("/metrics").text.splitlines()
    ):
        time.sleep(1)


def _ask(server: httpx.Client, query: str, moment: int) -> dict[str, float]:
    reply = server.post("/prometheus/api/v1/query", data={"query": query, "time": moment})
    found = reply.raise_for_status().json()["data"]["result"]
    return {each["metric"].get("key", ""): float(each["value"][1]) for each in found}


def _rate_after_a_write(ours: httpx.Client, query: str, moment: int) -> float:
    """The write keeps an earlier answer from being given again."""
    _post(ours, f"ts,user,path\n{moment - 1},user-0,/{_PATHS}\n")
    return rate_of(1, partial(_ask, ours, query, moment))


def beside_victoria_metrics(words: list[str]) -> list[Comparison]:
    end = int(time.time()) // _SCRAPE_SECONDS * _SCRAPE_SECONDS - _SCRAPE_SECONDS
    requests, comparisons = _a_day_until(end), []
    with (
        tempfile.TemporaryDirectory() as root,
        ServerProcess(Path(root, "data")) as server,
        httpx.Client(base_url=server.url, timeout=120, trust_env=False) as ours,
        metrics_stores.victoria_metrics() as peer,
    ):
        _fill_ours(ours, requests)
        _fill_peer(peer, requests)
        for work, form, sketch, metric, series, target in _QUESTIONS:
            query, their_query = form.format(sketch), form.format(metric)
            found, exact = _ask(ours, query, end), _ask(peer, their_query, end)
            check(exact and found.keys() == exact.keys(), f"{work}: {found} is not {exact}")
            for key, value in exact.items():
                check(math.isclose(found[key], value, rel_tol=0.03), f"{work}: {found}, {exact}")
            rates = interleave(
                _ROUNDS,
                partial(_rate_after_a_write, ours, query, end),
                partial(rate_of, 1, partial(_ask, peer, their_query, end)),
            )
            named = f"VictoriaMetrics, a series for {series}"
            comparisons.append(Comparison(work, named, rates[0], rates[1], target))
    return comparisons

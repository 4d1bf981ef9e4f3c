"""Prometheus metrics. The only label that holds a user's text is a stale site's id."""

import time
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10)
_BOUNDS = [*map(floatToGoString, _SECONDS), "+Inf"]


class _Timings:
    def __init__(self) -> None:
        self.created = time.time()
        self.counts = [0] * len(_BOUNDS)
        self.seconds = 0.0


class _Count:
    def __init__(self) -> None:
        self.created = time.time()
        self.total = 0

    def inc(self, amount: int) -> None:
        self.total += amount


class _RequestCollector(Collector):
    """The metrics that every request changes.

    Only the event loop changes them, so they are plain numbers. prometheus_client's own metrics
    take a lock at each change, which would be a large part of a small request's cost. A thread
    collects them, so it copies each dict first.
    """

    def __init__(self) -> None:
        self.timings: defaultdict[tuple[str, int], _Timings] = defaultdict(_Timings)
        self.keys = {"insert": _Count(), "delete": _Count()}
        self.events = _Count()
        self.commands: defaultdict[tuple[str, str], int] = defaultdict(int)

    def collect(self) -> Iterator[Metric]:
        name = "sketchd_request_seconds"
        requests = HistogramMetricFamily(
            name, "Time to answer a request.", labels=["route", "status"]
        )
        for (route, status), each in list(self.timings.items()):
            buckets = list(zip(_BOUNDS, accumulate(each.counts), strict=True))
            requests.add_metric([route, str(status)], buckets, each.seconds)
            requests.add_sample(
                f"{name}_created", {"route": route, "status": str(status)}, each.created
            )
        yield requests
        keys = CounterMetricFamily("sketchd_keys", "Keys counted.", labels=["operation"])
        for operation, count in self.keys.items():
            keys.add_metric([operation], count.total, count.created)
        yield keys
        yield CounterMetricFamily(
            "sketchd_events",
            "Events counted in streams.",
            self.events.total,
            created=self.events.created,
        )
        commands = CounterMetricFamily(
            "sketchd_redis_commands", "Redis commands answered.", labels=["command", "outcome"]
        )
        for labels, total in list(self.commands.items()):
            commands.add_metric(labels, total)
        yield commands


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        counts = _RequestCollector()
        registry.register(counts)
        self._timings, self._commands = counts.timings, counts.commands
        self.inserted_keys, self.deleted_keys = counts.keys["insert"], counts.keys["delete"]
        self.events = counts.events
        self.commit_seconds = Histogram(
            "sketchd_commit_seconds", "Time for a commit.", buckets=_SECONDS, registry=registry
        )
        self.failed_commits = Counter(
            "sketchd_failed_commits", "Commits that failed.", registry=registry
        )
        self.skipped_events = Counter(
            "sketchd_skipped_events", "Bad events left out.", ["cause"], registry=registry
        )
        self.refused_tokens = Counter(
            "sketchd_refused_tokens",
            "Tokens that were not the server's.",
            ["port"],
            registry=registry,
        )
        for port in ("http", "redis"):  # so that an alert sees the first refusal as a rise
            self.refused_tokens.labels(port)
        self.sketches = self._gauge("sketches", "Sketches stored.")
        self.loaded_sketches = self._gauge("loaded_sketches", "Sketches in memory.")
        self.damaged_sketches = self._gauge("damaged_sketches", "Sketches that failed to load.")
        self.overflowed_sketches = self._gauge(
            "overflowed_sketches", "Sketches that have rows in their overflow group."
        )
        self.filling_sketches = self._gauge(
            "filling_sketches", "Sketches that are 80% or more of the way to their limit on groups."
        )
        self.sketch_memory = self._gauge("sketch_memory_bytes", "Memory held by sketches.")
        self.pending_memory = self._gauge("pending_bytes", "Memory held by requests under way.")
        self.redis_connections = self._gauge("redis_connections", "Redis clients connected.")
        self.stalest_site = self._gauge("stalest_site_seconds", "The longest silence of a site.")
        self.stale_sites = Gauge(
            "sketchd_stale_site_seconds",
            "A stale site's silence.",
            ["site"],
            registry=registry,
        )
        self.upstream_age = self._gauge("upstream_seconds", "Time since a site reached its host.")
        self.upstream_problems = self._gauge(
            "upstream_problems", "Sketches that are set aside or are not reaching the host."
        )

    def _gauge(self, name: str, description: str) -> Gauge:
        return Gauge(f"sketchd_{name}", description, registry=self.registry)

    def record_request(self, route: str, status: int, seconds: float, count: int = 1) -> None:
        timings = self._timings[route, status]
        timings.counts[bisect_left(_SECONDS, seconds)] += count
        timings.seconds += seconds * count

    def record_commands(self, name: str, count: int, errors: int) -> None:
        self._commands[name, "ok"] += count - errors
        if errors:
            self._commands[name, "error"] += errors

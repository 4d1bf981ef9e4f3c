"""Prometheus metrics. No label holds a sketch's name, a site's id or any other text of a user's."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10)


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self._requests = Histogram(
            "sketchd_request_seconds",
            "Time to answer a request.",
            ["route", "status"],
            buckets=_SECONDS,
            registry=registry,
        )
        self._series: dict[tuple[str, int], Histogram] = {}
        keys = Counter("sketchd_keys", "Keys counted.", ["operation"], registry=registry)
        self.inserted_keys, self.deleted_keys = keys.labels("insert"), keys.labels("delete")
        self.commit_seconds = Histogram(
            "sketchd_commit_seconds", "Time to commit a group.", buckets=_SECONDS, registry=registry
        )
        self.failed_commits = Counter(
            "sketchd_failed_commits", "Commits that failed.", registry=registry
        )
        self.sketches = self._gauge("sketches", "Sketches stored.")
        self.loaded_sketches = self._gauge("loaded_sketches", "Sketches in memory.")
        self.damaged_sketches = self._gauge("damaged_sketches", "Sketches that failed to load.")
        self.sketch_memory = self._gauge("sketch_memory_bytes", "Memory held by sketches.")
        self.pending_memory = self._gauge("pending_bytes", "Memory held by requests under way.")
        self.stalest_site = self._gauge("stalest_site_seconds", "The longest silence of a site.")
        self.upstream_age = self._gauge("upstream_seconds", "Time since a site reached its host.")
        self.upstream_problems = self._gauge(
            "upstream_problems", "Sketches that are set aside or are not reaching the host."
        )

    def _gauge(self, name: str, description: str) -> Gauge:
        return Gauge(f"sketchd_{name}", description, registry=self.registry)

    def record_request(self, route: str, status: int, seconds: float) -> None:
        series = self._series.get((route, status))
        if series is None:
            series = self._series[route, status] = self._requests.labels(route, str(status))
        series.observe(seconds)

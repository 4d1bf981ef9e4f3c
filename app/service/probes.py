"""What a server finds out for `/readyz` and `/metrics`.

Those are answered however busy the server is, so no limit bounds their callers. Callers who ask at
the same time therefore share one run.
"""

import asyncio
import contextlib
import time
from collections.abc import Callable, Coroutine
from typing import Generic, TypeVar

from prometheus_client import generate_latest

from app.errors import ServiceError
from app.ledger.ledger import Ledger
from app.sites.site.uplink import Uplink
from app.storage.records import Change
from app.telemetry.metrics import Metrics

T = TypeVar("T")

# Only a few sites are named, and only once they are stale, so that the series stay few.
_MOST_NAMED_SITES = 10
_STALE_SECONDS = 60


class _Shared(Generic[T]):
    def __init__(self, run: Callable[[], Coroutine[None, None, T]]) -> None:
        self._run = run
        self._task: asyncio.Task[T] | None = None

    async def __call__(self) -> T:
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._run())
        return await asyncio.shield(self._task)


class Probes:
    def __init__(self, ledger: Ledger, metrics: Metrics, uplink: Uplink | None) -> None:
        self._ledger, self._metrics, self._uplink = ledger, metrics, uplink
        self.check_storage = _Shared(self._check_storage)  # It raises if storage does not work.
        self.scrape = _Shared(self._scrape)  # It gives the metrics in Prometheus's text format.

    async def _check_storage(self) -> None:
        ledger = self._ledger
        if ledger.committer.is_failing:
            await ledger.commit(Change(settings=[("probed_at", str(time.time()))]))
        await asyncio.to_thread(ledger.storage.setting, "server_id")

    async def _scrape(self) -> bytes:
        await self._measure()
        # With a histogram for every route and status, this takes tens of milliseconds.
        return await asyncio.to_thread(generate_latest, self._metrics.registry)

    async def _measure(self) -> None:
        metrics, ledger = self._metrics, self._ledger
        metrics.loaded_sketches.set(len(ledger.cache))
        metrics.sketch_memory.set(ledger.cache.nbytes)
        metrics.damaged_sketches.set(len(ledger.loader.damaged))
        with contextlib.suppress(ServiceError):  # metrics matter most when storage is failing
            metrics.sketches.set(await asyncio.to_thread(ledger.storage.count))
            filling = await asyncio.to_thread(ledger.storage.filling)
            metrics.filling_sketches.set(len(filling))
            overflowed = [each for each in filling if each.link["filling"]["overflowed_since"]]
            metrics.overflowed_sketches.set(len(overflowed))
            await self._measure_sites()
            if self._uplink:
                status = await self._uplink.status()
                metrics.upstream_age.set(
                    time.time() - (status["contact_at"] or self._uplink.born_at)
                )
                metrics.upstream_problems.set(len(status["problems"]) + len(status["set_aside"]))

    async def _measure_sites(self) -> None:
        metrics = self._metrics
        stalest = await asyncio.to_thread(self._ledger.storage.stalest_sites, _MOST_NAMED_SITES)
        silences = {site: time.time() - contact_at for site, contact_at in stalest}
        metrics.stalest_site.set(max(silences.values(), default=0))
        metrics.stale_sites.clear()
        for site, seconds in silences.items():
            if seconds > _STALE_SECONDS:
                metrics.stale_sites.labels(site).set(seconds)

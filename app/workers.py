"""The threads behind `asyncio.to_thread`, shared so that no tenant keeps another waiting.

A tenant's work waits in a queue of its own while the tenant has its quota of threads. The server's
own work, which includes probes and metrics, has threads that no tenant can take.
"""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

from app.tenants import MOST_THREADS, THREADS, Tenant, present_tenant

T = TypeVar("T")
_Task = tuple[Future[Any], Callable[[], Any]]

_OWN_THREADS = 12  # A site's pushes can take eight.


class Workers(ThreadPoolExecutor):
    """asyncio takes no other class as its executor. The threads of this base are the server's."""

    def __init__(self) -> None:
        super().__init__(_OWN_THREADS, "upkeep")
        self._for_tenants = ThreadPoolExecutor(MOST_THREADS, "worker")
        self._queues: dict[Tenant, deque[_Task]] = {}  # the tenant that waited longest first
        self._busy = 0
        self._lock = threading.Lock()
        self.on_free: Callable[[], object] | None = None  # It is called in the thread that is free.

    def has_room_for(self, tenant: Tenant | None) -> bool:
        """Whether that tenant's work would start at once. It may always have one thread."""
        if tenant is None or not tenant.threads:
            return True
        return tenant.threads < tenant.quota.threads and self._busy < THREADS

    def submit(self, function: Callable[..., T], /, *arguments: Any, **options: Any) -> Future[T]:
        return self.submit_for(present_tenant(), partial(function, *arguments, **options))

    def submit_for(self, tenant: Tenant | None, work: Callable[[], T]) -> Future[T]:
        if tenant is None:
            return super().submit(work)
        future: Future[T] = Future()
        with self._lock:
            self._queues.setdefault(tenant, deque()).append((future, work))
            self._start_next()
        return future

    def _start_next(self) -> None:
        while tenant := next(filter(self.has_room_for, self._queues), None):
            queue = self._queues.pop(tenant)
            self._for_tenants.submit(self._run, tenant, *queue.popleft())
            tenant.threads += 1
            self._busy += 1
            if queue:
                self._queues[tenant] = queue

    def _run(self, tenant: Tenant, future: Future[Any], work: Callable[[], Any]) -> None:
        finish = None
        if future.set_running_or_notify_cancel():
            try:
                finish = partial(future.set_result, work())
            except BaseException as error:
                finish = partial(future.set_exception, error)
        with self._lock:
            tenant.threads -= 1
            self._busy -= 1
            self._start_next()
        if finish:
            finish()
        if on_free := self.on_free:
            on_free()
        del finish, future, work  # An error's traceback holds this frame, and would make a cycle.

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._lock:
            queues, self._queues, self.on_free = self._queues, {}, None
        for future, _ in (task for queue in queues.values() for task in queue):
            future.cancel()
        self._for_tenants.shutdown(wait)
        super().shutdown(wait, cancel_futures=cancel_futures)

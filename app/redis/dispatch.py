"""Makes jobs of connections' runs, gives them to the ledger, and hands back the replies.

Most clients send one command and wait. So a connection's lone run joins a job of other connections
that has not yet started, and they share its bookkeeping and its kernel calls as well as its sync.
Only connections with one token share a job, so its work is one tenant's.
Several runs from one connection, as in a pipeline or an EXEC, are a job of their own.
"""

import asyncio
from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

from app.errors import DamagedError, NotFoundError, ServiceError, StorageError
from app.ledger.named import NamedSketch
from app.ledger.transaction import require_memory
from app.redis.allowance import Allowance, Client
from app.redis.jobs import CheckedRun, Job
from app.redis.keyspace import Caller, MustRunAloneError
from app.redis.replies import encode_error
from app.service.gate import Gate
from app.tenants import REQUESTER
from sketchcore import SketchError

Finish = Callable[[Any, Exception | None], None]  # takes a job, and its failure if it failed

# A job that fails with one of these has changed nothing. Only some of its commands may be at
# fault, so they are tried again apart.
_RETRIED_APART = (SketchError, DamagedError)
# These keep a shared job small enough for the ledger's group commit.
_MOST_SHARED_BYTES, _MOST_SHARED_NAMES = 2**17, 64


class _SharedJob(Job):
    is_shared = True
    joined_by: object  # its key in `Dispatcher._open`


class _Half(NamedTuple):
    """Stands for the client of a pipeline that is tried again in halves."""

    send: Callable[[bytes], None]
    has_gone: Callable[[], bool]


class Dispatcher:
    def __init__(self, gate: Gate) -> None:
        self._ledger, self._audit = gate.server.ledger, gate.audit
        self._metrics, self._settings, self._admission = gate.metrics, gate.settings, gate.admission
        self._loop = asyncio.get_running_loop()
        self._open: dict[object, _SharedJob] = {}  # the jobs that more runs may join
        self._reads: list[_SharedJob] = []  # these start once the loop has read every ready socket

    def share(self, caller: Caller, checked: CheckedRun, client: Client) -> None:
        """Do one run, in a job that other connections' runs may share."""
        command, names = checked.command, checked.names
        # Inserts share a job across names, unless the sketch is large, busy or not loaded, and
        # would hold up the others. Any other run joins only its own command on its own names.
        is_quick = command.writes and command.run_items and self._ledger.reads.ready(names[0], 0)
        joined_by = id(caller) if is_quick else (id(caller), command, names)
        job = self._open.get(joined_by)
        if job and not job.has_started:
            job.add(checked)
            job.allowance.clients.append(client)
            if job.size > _MOST_SHARED_BYTES or len(job.names) == _MOST_SHARED_NAMES:
                del self._open[joined_by]
            if job.writes:
                self._ledger.note_arrival()
            return
        job = self._open[joined_by] = _SharedJob(caller, self._allowance(caller, client))
        job.joined_by = joined_by
        job.add(checked)
        if job.writes:
            self._write(job, self._finish_shared)
            return
        if not self._reads:
            self._loop.call_soon(self._start_reads)
        self._reads.append(job)

    def pipeline(
        self, caller: Caller, runs: list[CheckedRun], client: Client, is_exec: bool
    ) -> None:
        """Do one connection's runs, in a job of their own. An EXEC's job is never split."""

        def finish(job: Job, failure: Exception | None) -> None:
            if job.allowance.held:
                job.allowance.release()
            if isinstance(failure, _RETRIED_APART) and len(runs) > 1 and not is_exec:
                return self._in_halves(caller, runs, client)
            self._record(job, 1, failure)
            if is_exec and failure:
                return client.send(encode_error(failure))
            head = b"*%d\r\n" % sum([step.count for step in job.steps]) if is_exec else b""
            return client.send(b"".join([head, *job.replies(failure)]))

        job = Job(caller, self._allowance(caller, client))
        for checked in runs:
            job.add(checked)
        if job.writes:
            self._write(job, finish)
        else:
            self._loop.call_soon(self._read, job, finish)

    def _allowance(self, caller: Caller, client: Client) -> Allowance:
        return Allowance(caller.tenant, self._admission, self._settings, client)

    def _in_halves(self, caller: Caller, runs: list[CheckedRun], client: Client) -> None:
        def do_second_half(first: bytes) -> None:
            self._admission.add(caller.tenant, len(first))
            second_half = _Half(partial(send_both, first), client.has_gone)
            self.pipeline(caller, runs[half:], second_half, False)

        def send_both(first: bytes, second: bytes) -> None:
            self._admission.add(caller.tenant, -len(first))
            client.send(first + second)

        half = len(runs) // 2
        self.pipeline(caller, runs[:half], _Half(do_second_half, client.has_gone), False)

    def _start_reads(self) -> None:
        jobs, self._reads = self._reads, []
        for job in jobs:
            job.has_started = True
            self._read(job, self._finish_shared)

    def _read(self, job: Job, finish: Finish) -> None:
        reads, failure = self._ledger.reads, None
        try:
            if not job.names:
                job.read({})
            elif len(job.names) > 1:
                names = tuple(job.names)
                reply = _for(
                    job, reads.queue_all, names, partial(self._read_all, job), lambda: names
                )
                return reply.add_done_callback(partial(self._on_done, job, finish))
            elif named := reads.ready(job.names[0], job.keys):
                reads.ask_here(named, partial(_read_one, job))
            else:
                reply = _for(job, reads.queue_one, job.names[0], partial(_read_one, job), job.keys)
                return reply.add_done_callback(partial(self._on_done, job, finish))
        except Exception as error:
            failure = error
        finish(job, failure)

    def _read_all(self, job: Job, sketches: Iterator[NamedSketch]) -> None:
        found, memory = {}, 0
        for named in sketches:
            require_memory(memory, self._settings)
            found[named.name] = named
            memory += named.charged_bytes or named.nbytes
        job.read(found)

    def _write(self, job: Job, finish: Finish) -> None:
        try:
            _for(job, self._ledger.write, job).add_done_callback(
                partial(self._on_done, job, finish)
            )
        except ServiceError as refusal:
            job.has_started = True
            self._loop.call_soon(finish, job, refusal)

    def _on_done(self, job: Job, finish: Finish, reply: asyncio.Future[Any]) -> None:
        failure: Any = reply.exception()
        if failure is None:
            return finish(job, None)
        if isinstance(failure, MustRunAloneError):
            job.alone = True
            return self._write(job, finish)
        if isinstance(failure, NotFoundError) and not job.writes:
            job.names = []  # a missing key is no failure in Redis, so the commands run without it
            return self._read(job, finish)
        finish(job, failure)

    def _finish_shared(self, job: _SharedJob, failure: Exception | None) -> None:
        if self._open.get(job.joined_by) is job:
            del self._open[job.joined_by]
        if job.allowance.held:
            job.allowance.release()
        clients = job.allowance.clients
        if isinstance(failure, _RETRIED_APART) and len(clients) > 1:
            for checked, client in zip(job.runs(), clients, strict=True):
                self.pipeline(job.caller, [checked], client, False)
            return
        self._record(job, len(clients), failure)
        for client, reply in zip(clients, job.replies(failure), strict=True):
            client.send(reply)

    def _record(self, job: Job, requests: int, failure: Exception | None) -> None:
        metrics = self._metrics
        status = getattr(failure, "status", 500) if failure else 200
        metrics.record_request("redis", status, perf_counter() - job.allowance.began, requests)
        metrics.inserted_keys.total += 0 if failure else job.inserted
        for step in job.steps:
            errors = step.count if failure else step.errors
            metrics.record_commands(step.command.name, step.count, errors)
            # A commit that failed in storage may still have been made.
            for name in step.emptied if not failure or isinstance(failure, StorageError) else ():
                details = f"name {name!r}" + (f", failed with {status}" if failure else "")
                self._audit.action(job.caller.tenant.name, step.command.name, details)


def _for(
    job: Job, queue: Callable[..., asyncio.Future[Any]], *arguments: Any
) -> asyncio.Future[Any]:
    """Give the ledger a read or a write, with the job as its requester."""
    before = REQUESTER.set(job.allowance)
    try:
        return queue(*arguments)
    finally:
        REQUESTER.reset(before)


def _read_one(job: Job, named: NamedSketch) -> None:
    job.read({named.name: named})

"""Gives jobs to the ledger, and their replies to connections.

Most clients send one command and wait. Those that come while a job waits for its turn join it, so
that they share its bookkeeping and its kernel calls as well as its sync.
"""

import asyncio
from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter
from typing import Any

from app.errors import DamagedError, NotFoundError, ServiceError
from app.ledger.named import NamedSketch
from app.ledger.transaction import require_memory
from app.redis.jobs import Call, Job
from app.redis.keyspace import Caller, ExpiredError
from app.redis.replies import encode_error
from app.server import Server
from sketchcore import SketchError

Answer = Callable[[bytes], None]
Finish = Callable[[Any, Exception | None], None]

# A job that fails so has changed nothing, and its commands may succeed apart.
_OF_SOME_COMMANDS = (SketchError, DamagedError)
# So that a shared job is small enough for the ledger's turn.
_MOST_SHARED_BYTES, _MOST_SHARED_NAMES = 2**17, 64


class _Shared(Job):
    """It has one run from each of several connections."""

    is_shared = True
    answers: list[Answer]
    place: object


class Dispatcher:
    def __init__(self, server: Server) -> None:
        self._ledger = server.ledger
        self._metrics = server.metrics
        self._settings = server.settings
        self._loop = asyncio.get_running_loop()
        self._open: dict[object, _Shared] = {}
        self._reads: list[_Shared] = []

    def share(self, caller: Caller, call: Call, answer: Answer) -> None:
        command, names, _ = call
        # A sketch that is large, busy or not loaded would hold up the others.
        is_quick = command.writes and command.run_items and self._ledger.reads.ready(names[0], 0)
        place = id(caller) if is_quick else (id(caller), command, names)
        job = self._open.get(place)
        if job and not job.has_started:
            job.add(call)
            job.answers.append(answer)
            if job.size > _MOST_SHARED_BYTES or len(job.names) == _MOST_SHARED_NAMES:
                del self._open[place]
            return self._ledger.note_arrival()
        job = self._open[place] = _Shared(caller)
        job.answers, job.place = [answer], place
        job.add(call)
        if job.writes:
            return self._write(job, self._answer_each)
        if not self._reads:
            self._loop.call_soon(self._start_reads)
        return self._reads.append(job)

    def pipeline(self, caller: Caller, calls: list[Call], answer: Answer, is_exec: bool) -> None:
        def finish(job: Job, failure: Exception | None) -> None:
            if isinstance(failure, _OF_SOME_COMMANDS) and len(calls) > 1 and not is_exec:
                return self._in_halves(caller, calls, answer)
            self._record(job, 1, failure)
            if is_exec and failure:
                return answer(encode_error(failure))
            head = b"*%d\r\n" % sum([step.count for step in job.steps]) if is_exec else b""
            return answer(b"".join([head, *job.replies(failure)]))

        job = Job(caller)
        for call in calls:
            job.add(call)
        if job.writes:
            self._write(job, finish)
        else:
            self._loop.call_soon(self._read, job, finish)

    def _in_halves(self, caller: Caller, calls: list[Call], answer: Answer) -> None:
        def go_on(first: bytes) -> None:
            self.pipeline(caller, calls[half:], lambda rest: answer(first + rest), False)

        half = len(calls) // 2
        self.pipeline(caller, calls[:half], go_on, False)

    def _start_reads(self) -> None:
        jobs, self._reads = self._reads, []
        for job in jobs:
            job.has_started = True
            self._read(job, self._answer_each)

    def _read(self, job: Job, finish: Finish) -> None:
        reads, failure = self._ledger.reads, None
        try:
            if not job.names:
                job.read({})
            elif len(job.names) > 1:
                names = tuple(job.names)
                reply = reads.queue_all(names, partial(self._read_all, job), lambda: names)
                return reply.add_done_callback(partial(self._finish, job, finish))
            elif named := reads.ready(job.names[0], job.keys):
                reads.ask_here(named, partial(_read_one, job))
            else:
                reply = reads.queue_one(job.names[0], partial(_read_one, job), job.keys)
                return reply.add_done_callback(partial(self._finish, job, finish))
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
            self._ledger.write(job).add_done_callback(partial(self._finish, job, finish))
        except ServiceError as refusal:
            job.has_started = True
            self._loop.call_soon(finish, job, refusal)

    def _finish(self, job: Job, finish: Finish, reply: asyncio.Future[Any]) -> None:
        failure: Any = reply.exception()
        if failure is None:
            return finish(job, None)
        if isinstance(failure, ExpiredError):
            job.alone = True
            return self._write(job, finish)
        if isinstance(failure, NotFoundError) and not job.writes:
            job.names = []
            return self._read(job, finish)
        finish(job, failure)

    def _answer_each(self, job: _Shared, failure: Exception | None) -> None:
        if self._open.get(job.place) is job:
            del self._open[job.place]
        if isinstance(failure, _OF_SOME_COMMANDS) and len(job.answers) > 1:
            for call, answer in zip(job.calls(), job.answers, strict=True):
                self.pipeline(job.caller, [call], answer, False)
            return
        self._record(job, len(job.answers), failure)
        for answer, reply in zip(job.answers, job.replies(failure), strict=True):
            answer(reply)

    def _record(self, job: Job, requests: int, failure: Exception | None) -> None:
        metrics = self._metrics
        status = getattr(failure, "status", 500) if failure else 200
        metrics.record_request("redis", status, perf_counter() - job.began, requests)
        metrics.inserted_keys.total += 0 if failure else job.inserted
        for step in job.steps:
            errors = step.count if failure else step.errors
            metrics.record_commands(step.command.name, step.count, errors)


def _read_one(job: Job, named: NamedSketch) -> None:
    job.read({named.name: named})

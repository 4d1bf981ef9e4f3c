"""Small, plain inserts, deletes and queries, answered straight from the connection.

ASGI's tasks, messages and objects cost several times as much as counting a thousand keys. A request
that arrived whole needs none of them. It meets the same checks here. One that fails a check before
it reaches its sketch has changed nothing, so it goes the long way to hear why.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import NamedTuple

from starlette.types import Scope

from app.errors import ServiceError
from app.http.access import SCOPES_OF, authorise
from app.http.application import Application
from app.http.bodies import encoding_of
from app.http.context import BYTES_A_KEY, INLINE_BODY_BYTES
from app.http.decoding import decode_keys
from app.http.head import check_head
from app.http.idempotency import key_of_request
from app.http.responses import encode_json, problem_of
from app.http.routes import keys
from app.http.shortcuts import Shortcut, find_shortcut, headers_of
from app.ledger.log import Values
from app.ledger.receipts import Reply
from app.ledger.writes import Outcome
from app.sketches import answers
from app.sketches.counting import KeyWrite
from app.sketches.scope import WHOLE
from sketchcore.keys import Batch

Headers = list[tuple[bytes, bytes]]
Send = Callable[[int, Headers, bytes], None]
Done = Callable[[Outcome], None]

_JSON = (b"content-type", b"application/json")


class Ticket(NamedTuple):
    """What a request's head decides: where it goes, and that it may."""

    shortcut: Shortcut
    name: str
    headers: dict[str, str]


class Express:
    def __init__(self, application: Application) -> None:
        self._application = application
        self._settings = application.settings
        self._admission = application.admission
        self._queries: set[asyncio.Task[None]] = set()
        self.most_body_bytes = min(self._settings.max_body_bytes, INLINE_BODY_BYTES)

    def ticket_for(self, scope: Scope) -> Ticket | None:
        if (found := find_shortcut(scope)) is None:
            return None
        (shortcut, name), headers = found, headers_of(scope)
        try:
            check_head(scope)
            grant = self._application.access.admit(scope, headers)
            authorise(grant, SCOPES_OF[shortcut.endpoint], {"name": name})
        except ServiceError:
            return None
        return Ticket(shortcut, name, headers)

    def take(self, ticket: Ticket, scope: Scope, key: str | None, body: bytes, send: Send) -> bool:
        """If true, `send` is called later. If false, nothing was done."""
        try:
            self._admission.enter()
        except ServiceError:
            return False
        done = partial(self._finish, ticket, scope, time.perf_counter(), send)
        try:
            is_taken = self._start(ticket, scope, key, body, done)
        except Exception:  # the long way meets it again, and reports it
            is_taken = False
        if not is_taken:
            self._admission.leave(scope)
        return is_taken

    def _start(
        self, ticket: Ticket, scope: Scope, key: str | None, body: bytes, done: Done
    ) -> bool:
        shortcut, name, headers = ticket
        if shortcut.endpoint is keys.query_by_url:
            self._start_query(name, keys.keys_in_url(scope), done)
            return True
        if encoding_of(headers, body) != "identity":
            return False
        batch = decode_keys(body, headers.get("content-type", ""), self._settings)
        self._admission.charge(scope, len(body) + BYTES_A_KEY * len(batch))
        if shortcut.endpoint is keys.query_by_body:
            if isinstance(batch, Values):
                return False
            self._start_query(name, batch, done)
            return True
        request_key = None if key is None else key_of_request(scope, key, body)
        write = KeyWrite(name, batch, shortcut.endpoint is keys.delete)
        self._run(self._application.server.counting.count(write, request_key), done)
        return True

    def _start_query(self, name: str, batch: Batch, done: Done) -> None:
        questions = self._application.server.questions
        self._run(questions.ask_of_keys(name, WHOLE, batch, answers.of_query), done)

    def _run(self, work: Awaitable[Reply], done: Done) -> None:
        async def run() -> None:
            try:
                done(await work)
            except Exception as error:
                done(error)

        task = asyncio.create_task(run())
        self._queries.add(task)
        task.add_done_callback(self._queries.discard)

    def _finish(
        self, ticket: Ticket, scope: Scope, began: float, send: Send, outcome: Outcome
    ) -> None:
        if isinstance(outcome, Exception):
            response = problem_of(outcome)
            status, headers, body = response.status_code, response.raw_headers, bytes(response.body)
        else:
            status, body = 200, encode_json(outcome)
            headers = [(b"content-length", b"%d" % len(body)), _JSON]
        send(status, headers, body)
        self._admission.leave(scope)
        seconds = time.perf_counter() - began
        self._application.metrics.record_request(ticket.shortcut.route, status, seconds)

"""The gate, which every caller passes, whether it came over HTTP or to the Redis port.

A way in finds out who is calling, and opens a `Call`. The gate admits the call if the server has
room for it and the caller's token allows it, and counts it in the metrics when it ends:

    with Call(gate) as call:
        try:
            call.admit("distinct", grant, (READ,), {"name": name})
            answer = await ...  # anything that call.server can do
        except Exception as error:
            failure = call.fail(error)

Answers and failures are plain data, which each way in writes in its own protocol.
"""

import asyncio
import ipaddress
import logging
import socket
import threading
from collections.abc import Mapping
from functools import lru_cache
from time import perf_counter
from typing import Any, NamedTuple, Self

import sketchcore
from app.errors import (
    CallerGoneError,
    OverloadedError,
    PositionConflictError,
    ServiceError,
    StartupError,
    UnknownNameError,
    bare,
)
from app.ledger.transaction import StreamTooLargeError
from app.service.certificate import Certificate
from app.service.connections import Connections
from app.service.server import Server
from app.settings import Settings
from app.telemetry.audit import Audit
from app.telemetry.metrics import Metrics
from app.tenants import REQUESTER, Quota, Tenant
from app.tokens import ADMIN, NO_ACCESS, PUSH, Grant, Tokens, read_entries

log = logging.getLogger("sketchd")

DRAIN_SECONDS = 10  # how long a port that is closing waits for the calls under way
_STATUS_OF = {
    sketchcore.UnsupportedError: 400,
    sketchcore.TooLargeError: 413,
    StreamTooLargeError: 413,
}


class Admission:
    """Bounds the calls under way and the memory that they hold, so that nothing queues for ever.

    Pending bytes are counted in two parts. Those that a call enters with change only on the event
    loop, and so cost no lock. Any thread may charge more.
    """

    def __init__(self, settings: Settings) -> None:
        self._most_requests = settings.max_requests
        self._most_bytes = settings.max_pending_bytes
        # Only a tenant that holds less than this may use the last of the bytes. Otherwise two
        # tenants, each within its quota, could leave none for the small requests of the rest.
        self._reserve = settings.max_pending_bytes // 16
        self._most_for_one = settings.most_request_bytes
        self.requests = self._entered_bytes = self._charged_bytes = 0
        self.lock = threading.RLock()  # for the charged bytes

    @property
    def pending_bytes(self) -> int:
        return self._entered_bytes + self._charged_bytes

    def enter(self, tenant: Tenant, size: int = 0) -> None:
        """`size` is never refused. If the bytes are many, they passed the limit as they arrived."""
        if self.requests >= self._most_requests:
            raise OverloadedError(
                f"{self.requests} requests are under way, the server's max_requests; retry shortly"
            )
        if tenant.requests >= tenant.quota.requests:
            raise OverloadedError(
                f"{tenant.requests} requests with this token are under way, which is its quota; "
                "retry shortly"
            )
        self.requests += 1
        tenant.requests += 1
        self._entered_bytes += size
        tenant.entered_bytes += size

    def leave(self, tenant: Tenant, size: int = 0) -> None:
        """`size` is what the call entered with."""
        self.requests -= 1
        tenant.requests -= 1
        self._entered_bytes -= size
        tenant.entered_bytes -= size

    def charge(self, tenant: Tenant, size: int, held: int) -> None:
        """Count `size` more bytes against a caller that holds `held` already.

        If no one else holds any memory a retry could not help, so only `most_request_bytes` holds.
        """
        if size <= 0:
            return self.add(tenant, size)
        with self.lock:
            most = self._most_bytes
            if (quota := tenant.quota.pending_bytes) < most:
                if held + size > quota:
                    raise sketchcore.TooLargeError(
                        f"the request needs more memory than this token's quota, {quota:,} bytes; "
                        "send or ask for less at once"
                    )
                if tenant.pending_bytes + size > quota:
                    raise OverloadedError(
                        "requests with this token hold its quota of pending bytes; retry shortly"
                    )
                if tenant.pending_bytes + size > self._reserve:
                    most -= self._reserve
            if held + size > self._most_for_one:
                raise sketchcore.TooLargeError(
                    f"the request needs over {self._most_for_one:,} bytes of memory, which the "
                    "server's max_pending_bytes does not allow; send or ask for less at once"
                )
            pending = self._entered_bytes + self._charged_bytes
            if pending + size > most and pending > held:
                raise OverloadedError(
                    "requests under way hold the server's max_pending_bytes; retry shortly"
                )
            self._charged_bytes += size
            tenant.charged_bytes += size

    def add(self, tenant: Tenant, size: int) -> None:
        """As `charge`, for bytes that cannot be refused."""
        with self.lock:
            self._charged_bytes += size
            tenant.charged_bytes += size


class Gate:
    """What all the ports of one server share."""

    server: Server  # set while the server is running

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.tokens = Tokens(settings)
        self.admission = Admission(settings)
        self.metrics = Metrics()
        self.audit = Audit()
        self.certificate = Certificate(settings) if settings.tls_cert else None
        self._ports: list[Connections[Any]] = []
        # Callers without a token are one tenant. Beside tokens, they can ask only for the page.
        self._tokenless = Tenant("", (Quota.of_strangers if self.tokens else Quota.whole)(settings))

    def tenant_of(self, grant: Grant) -> Tenant:
        return grant.tenant or self._tokenless

    def open_port(self) -> Connections[Any]:
        self._ports.append(
            port := Connections[Any](self.settings.max_connections, bool(self.tokens))
        )
        return port

    def note_refused_token(self, port: str, peer: str) -> None:
        self.metrics.refused_tokens.labels(port).inc()
        self.audit.refusal(port, peer)

    async def reload(self) -> None:
        """Read the tokens and the certificate again. A bad certificate delays no revocation."""
        try:
            self.tokens.take(await asyncio.to_thread(read_entries, self.settings))
        except StartupError as error:
            log.error("kept the tokens as they were: %s", error)
        else:
            for port in self._ports:
                for connection in port:
                    connection.follow_tokens()
            log.info("reloaded the tokens, of which there are %d", len(self.tokens))
        if self.certificate:
            try:
                await asyncio.to_thread(self.certificate.reload)
            except StartupError as error:
                log.error("kept the certificate as it was: %s", error)
            else:
                log.info("reloaded the certificate")


class Failure(NamedTuple):
    """An error as a caller is told of it."""

    status: int  # as HTTP numbers it
    code: str
    detail: str
    field: str | None = None  # if two specs are incompatible, the field in which they differ
    stored: Mapping[str, Any] | None = None  # if positions conflict, what the server holds


def failure_of(error: Exception) -> Failure:
    """What to tell the caller. An error that is the server's own fault is also logged."""
    if isinstance(error, sketchcore.IncompatibleError):
        return Failure(409, error.code, str(error), error.field)
    if isinstance(error, sketchcore.SketchError):
        return Failure(_STATUS_OF.get(type(error), 422), error.code, str(error))
    if isinstance(error, PositionConflictError):
        return Failure(error.status, error.code, str(error), stored=error.stored)
    if isinstance(error, ServiceError):
        # 501 is the caller's mistake, and overload is common enough to flood the log.
        if error.status >= 500 and error.status != 501 and not isinstance(error, OverloadedError):
            log.error("%s", error)
        return Failure(error.status, error.code, str(error))
    log.error("a request failed", exc_info=error)
    return Failure(500, "internal", "the server failed; its log has the cause")


class Call:
    """One request's passage through the gate, from its arrival until its reply has been sent."""

    # What the audit log calls it, if it belongs there. Any call that only an admin may make does.
    audited_as: str | None = None

    def __init__(self, gate: Gate) -> None:
        self.gate = gate
        self.server = gate.server
        self.grant = NO_ACCESS
        self.status = 200  # for the metrics
        # These two are set once the call has been given room.
        self.tenant: Tenant | None = None
        self._operation = "none"
        self._held_bytes = 0
        self._has_ended = False

    def __enter__(self) -> Self:
        self._began = perf_counter()
        return self

    def __exit__(self, error_type: object, error: object, traceback: object) -> None:
        if self.tenant:
            admission = self.gate.admission
            with admission.lock:
                self._has_ended = True
                admission.add(self.tenant, -self._held_bytes)
            admission.leave(self.tenant)
            REQUESTER.set(None)
            if self.audited_as:
                self._audit(self.tenant, self.audited_as, 500 if error else self.status)
        self.gate.metrics.record_request(
            self._operation, 500 if error else self.status, perf_counter() - self._began
        )

    def _audit(self, tenant: Tenant, action: str, status: int) -> None:
        """A refused call has done nothing, but one that the server failed may have been applied."""
        if not 400 <= status < 500:
            details = [f"{part} {text!r:.410}" for part, text in self._names.items()]
            details += [f"failed with {status}"] if status >= 500 else []
            self.gate.audit.action(tenant.name, action, ", ".join(details))

    def admit(
        self, operation: str, grant: Grant, scopes: tuple[str, ...], names: Mapping[str, str]
    ) -> None:
        """Refuse the call unless there is room for it and `grant` allows it.

        The grant needs one of `scopes`, if there are any. `names` holds the sketch or stream that
        the call is about under "name", and its site under "site".
        """
        self.gate.admission.enter(tenant := self.gate.tenant_of(grant))
        self._operation, self.grant, self.tenant = operation, grant, tenant
        REQUESTER.set(self)
        if scopes == (PUSH,):
            grant.require_scope(f"{PUSH}:{names['site']}")
        elif scopes:
            grant.require_scope(*scopes)
        if "name" in names:
            grant.require_name(names["name"])
        self._names = names
        if scopes == (ADMIN,):
            self.audited_as = operation

    def note_for_audit(self, **details: str) -> None:
        self._names = {**self._names, **details}

    def admit_past_limits(self, operation: str, grant: Grant, scopes: tuple[str, ...]) -> None:
        """As `admit`, for an operation that takes no room, and so works on a full server."""
        self._operation, self.grant = operation, grant
        REQUESTER.set(None)
        grant.require_scope(*scopes)

    def charge(self, size: int) -> None:
        """Count memory against this call until it ends, or give it back. Any thread may."""
        assert self.tenant
        admission = self.gate.admission
        with admission.lock:
            if self._has_ended:  # A thread goes on after its task has been cancelled.
                if size <= 0:
                    return
                raise CallerGoneError("the request has ended")
            admission.charge(self.tenant, size, self._held_bytes)
            self._held_bytes += size

    def charge_for_reply(self, size: int, may_refuse: bool) -> None:
        """The operation is over, so its reply is all that the call still holds."""
        if self.tenant is None:
            return
        with self.gate.admission.lock:
            if may_refuse:
                return self.charge(size - self._held_bytes)
            self.gate.admission.add(self.tenant, size - self._held_bytes)
            self._held_bytes = size

    def has_gone(self) -> bool:
        """Whether no one waits for the answer any more. A way in may know more."""
        return self._has_ended

    def fail(self, error: Exception) -> Failure:
        """Note that the call ended in this error, and give what to tell the caller."""
        failure = failure_of(error)
        if isinstance(error, UnknownNameError) and self.gate.settings.upstream:
            failure = failure._replace(
                detail=f"{error}, or if it was just made at the host, wait for this site's next "
                f"check-in (every {self.gate.settings.push_interval:g} s)"
            )
        self.status = failure.status
        bare(error)
        return failure


@lru_cache(maxsize=1024)
def ip_address_of(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


def is_loopback(text: str) -> bool:
    address = ip_address_of(text)
    return address is not None and address.is_loopback


def bind(settings: Settings, port: int) -> socket.socket:
    """A listening socket. A server without tokens may listen only on loopback, unless told to."""
    is_guarded = bool(read_entries(settings))
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        found = socket.getaddrinfo(settings.host, port, family, socket.SOCK_STREAM)
        address = found[0][4]
        if not (is_guarded or settings.allow_unauthenticated or is_loopback(str(address[0]))):
            raise StartupError(
                f"without a token, anyone who can reach {settings.host} could read and erase every "
                "sketch; give --token, or --allow-unauthenticated if the network is trusted"
            )
        listening = socket.create_server(address, family=family, backlog=2048)
    except OSError as error:
        raise StartupError(
            f"cannot listen on {settings.host} port {port}: {error.strerror}"
        ) from None
    listening.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        # The system then drops a client that has stopped reading its reply.
        milliseconds = int(1000 * settings.client_timeout)
        listening.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, milliseconds)
    return listening

"""Runs the application under uvicorn until a signal stops it."""

import contextlib
import ctypes
import gc
import logging
import signal
import socket
from collections.abc import Sequence

import uvicorn

import sketchcore
from app.errors import StartupError
from app.http.access import is_loopback
from app.http.application import Application, OtherPort
from app.http.lane import connection_class
from app.settings import Settings
from app.storage import open_storage
from app.telemetry.logs import configure_logging
from app.tokens import Tokens

log = logging.getLogger("sketchd")

DRAIN_SECONDS = 10


def bind(settings: Settings, port: int) -> socket.socket:
    is_guarded = bool(Tokens(settings))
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
        # Drops a client that has stopped reading its reply.
        milliseconds = int(1000 * settings.client_timeout)
        listening.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, milliseconds)
    return listening


def _allow_open_files(count: int) -> None:
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(count, hard)), hard))


def _keep_the_heap_small() -> None:
    """Left alone, glibc gives each thread a heap, and keeps freed arrays of up to 32 MB."""
    m_trim_threshold, m_mmap_threshold, m_arena_max = -1, -3, -8
    with contextlib.suppress(AttributeError, OSError, TypeError):
        for option, value in {
            m_arena_max: 1,
            m_mmap_threshold: 2**22,
            m_trim_threshold: 2**23,
        }.items():
            ctypes.CDLL(None).mallopt(option, value)


class _AnnouncingServer(uvicorn.Server):
    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        if self.started and sockets:
            # What start-up made lives for good, and requests make next to no cyclic garbage.
            gc.freeze()
            gc.set_threshold(20_000)
            host, port = sockets[0].getsockname()[:2]
            scheme = "https" if self.config.is_ssl else "http"
            url = f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"
            log.info("listening on %s with the %s kernel", url, sketchcore.kernel_name())


def configure(application: Application, settings: Settings) -> uvicorn.Config:
    config = uvicorn.Config(
        application,
        http=connection_class(application),
        lifespan="on",
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,
        ws="none",
        timeout_keep_alive=settings.keep_alive_seconds,  # type: ignore[arg-type]
        timeout_graceful_shutdown=DRAIN_SECONDS,
        ssl_certfile=settings.tls_cert,
        ssl_keyfile=settings.tls_key,
    )
    try:
        config.load()
    except OSError as error:
        raise StartupError(
            f"cannot use --tls-cert {settings.tls_cert} with --tls-key {settings.tls_key}: {error}"
        ) from None
    return config


def listen(settings: Settings, other_ports: Sequence[OtherPort] = ()) -> None:
    configure_logging(settings.log_format)
    _allow_open_files(settings.max_connections * (1 + len(other_ports)) + 4096)
    _keep_the_heap_small()
    application = Application(settings, other_ports)
    server = _AnnouncingServer(configure(application, settings))
    # uvicorn raises the signal again once it has drained; a clean stop should exit with 0.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, lambda *_: setattr(server, "should_exit", True))
    application.storage = open_storage(settings)
    with bind(settings, settings.port) as listening:
        server.run([listening])
    if not server.started:
        raise StartupError("the server failed to start; the log above has the cause")

"""Runs the application under uvicorn until a signal stops it. SIGHUP reloads its files."""

import contextlib
import gc
import logging
import signal
import socket
import sys
from collections.abc import Sequence

import uvicorn

import sketchcore
from app.errors import StartupError
from app.http.application import Application, OtherPort
from app.http.lane import connection_class
from app.http.stopping import PunctualServer
from app.ledger import heap
from app.service.gate import DRAIN_SECONDS, Gate, bind
from app.settings import Settings
from app.storage import open_storage
from app.telemetry.logs import configure_logging

log = logging.getLogger("sketchd")


def _allow_open_files(count: int) -> None:
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(count, hard)), hard))


class _Listener(PunctualServer):
    should_reload = False

    def __init__(self, config: uvicorn.Config, gate: Gate) -> None:
        super().__init__(config)
        self._gate = gate

    async def on_tick(self, counter: int) -> bool:
        if self.should_reload:
            self.should_reload = False
            await self._gate.reload()
        return await super().on_tick(counter)

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        if self.started and sockets:
            # The cycle collector need not scan what start-up made, and may run seldom, since
            # requests leave next to no cycles.
            gc.freeze()
            gc.set_threshold(20_000)
            host, port = sockets[0].getsockname()[:2]
            scheme = "https" if self.config.ssl else "http"
            url = f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"
            log.info("listening on %s with the %s kernel", url, sketchcore.kernel_name())


def configure(application: Application, settings: Settings) -> uvicorn.Config:
    config = uvicorn.Config(
        application,
        http=connection_class(application.gate),
        lifespan="on",
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,
        ws="none",
        timeout_keep_alive=settings.keep_alive_seconds,  # type: ignore[arg-type]
        timeout_graceful_shutdown=DRAIN_SECONDS,
    )
    config.load()
    config.ssl = application.gate.certificate
    return config


def listen(settings: Settings, other_ports: Sequence[OtherPort] = ()) -> None:
    configure_logging(settings.log_format)
    _allow_open_files(settings.max_connections * (1 + len(other_ports)) + 4096)
    heap.keep_small()
    # Beside a busy thread a request waits this long for the GIL, several times over.
    sys.setswitchinterval(0.0001)
    application = Application(settings, other_ports)
    server = _Listener(configure(application, settings), application.gate)
    # uvicorn handles signals only while it serves, and opening the storage may take a while.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, server.handle_exit)
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, lambda *_: setattr(server, "should_reload", True))
    application.storage = open_storage(settings)
    with bind(settings, settings.port) as listening:
        server.run([listening])
    if not server.started:
        raise StartupError("the server failed to start; the log above has the cause")

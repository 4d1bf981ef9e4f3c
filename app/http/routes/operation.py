"""Routes for whoever runs the server."""

import asyncio
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO

from fastapi import Request, Response
from fastapi.responses import StreamingResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

import sketchcore
from app.access.tokens import ADMIN, READ
from app.errors import StorageError
from app.http.access import grant_of, guarded_router, needs
from app.http.context import server_of
from app.http.responses import reply
from app.http.schemas import Health, Readiness
from app.storage.records import Change

router = guarded_router("operation")

_BACKUP_TYPE = "application/vnd.sqlite3"


@router.get("/healthz", response_model=Health)
@needs()
async def health() -> Response:
    """Whether the process is alive, and which kernel it runs."""
    version, kernel = sketchcore.__version__, sketchcore.kernel_name()
    return reply({"status": "ok", "version": version, "kernel": kernel})


@router.get("/readyz", response_model=Readiness)
@needs()
async def ready(request: Request) -> Response:
    """Whether storage works. It is 503 from a failed commit until one succeeds."""
    ledger = server_of(request).ledger
    try:
        if ledger.committer.is_failing:
            await ledger.commit(Change(settings=[("probed_at", str(time.time()))]))
        await asyncio.to_thread(ledger.storage.setting, "server_id")
    except StorageError as error:  # a full disk too is 503 here, which is what probes expect
        raise StorageError(str(error)) from None
    return reply({"status": "ready"})


@router.get(
    "/metrics",
    response_class=Response,
    responses={200: {"content": {"text/plain": {"schema": {"type": "string"}}}}},
)
@needs(READ)
async def metrics(request: Request) -> Response:
    """Prometheus metrics for the whole server."""
    grant_of(request).require_name("")
    server = server_of(request)
    await server.measure()
    server.metrics.pending_memory.set(request.app.admission.pending_bytes)
    return Response(generate_latest(server.metrics.registry), media_type=CONTENT_TYPE_LATEST)


@router.get(
    "/v1/backup",
    response_class=Response,
    responses={
        200: {"content": {_BACKUP_TYPE: {"schema": {"type": "string", "format": "binary"}}}}
    },
)
@needs(ADMIN)
async def backup(request: Request) -> Response:
    """A consistent copy of everything, for `sketchd restore`."""
    grant_of(request).require_name("")
    storage = server_of(request).ledger.storage

    def copy() -> tuple[IO[bytes], int]:
        # The open file outlives its name, so nothing is left behind however the reply ends.
        with tempfile.TemporaryDirectory(prefix="sketchd-") as folder:
            path = Path(folder) / "backup"
            storage.back_up(path)
            return path.open("rb"), path.stat().st_size

    def chunks(file: IO[bytes]) -> Iterator[bytes]:
        with file:
            yield from iter(partial(file.read, 2**20), b"")

    try:
        file, size = await asyncio.to_thread(copy)
    except OSError as error:
        raise StorageError(f"there is no room for a backup: {error}; set TMPDIR") from None
    return StreamingResponse(chunks(file), 200, {"Content-Length": str(size)}, _BACKUP_TYPE)

"""Operations for whoever runs the server: probes, metrics and backups."""

import asyncio
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO

from fastapi import Response
from fastapi.responses import StreamingResponse
from prometheus_client import CONTENT_TYPE_LATEST

import sketchcore
from app.errors import StorageError
from app.http.access import require_token_or_no_proxy
from app.http.operations import Router
from app.http.request import Request
from app.http.responses import Answer
from app.http.schemas.replies import Health, Readiness
from app.tokens import ADMIN, READ

router = Router("operation")

_BACKUP_TYPE = "application/vnd.sqlite3"
_CHUNK_BYTES = 2**20


@router.declare("GET", "/healthz", needs=[], reply=Health)
async def health(request: Request) -> Answer:
    """Whether the process is alive, and which kernel it runs."""
    version, kernel = sketchcore.__version__, sketchcore.kernel_name()
    return {"status": "ok", "version": version, "kernel": kernel}


@router.declare("GET", "/readyz", needs=[], reply=Readiness)
async def ready(request: Request) -> Answer:
    """Whether storage works. It is 503 from a failed commit until one succeeds."""
    try:
        await request.server.probes.check_storage()
    except StorageError as error:  # Probes expect 503, even for a full disk.
        raise StorageError(str(error)) from None
    return {"status": "ready"}


@router.declare(
    "GET",
    "/metrics",
    needs=[READ],
    response_class=Response,
    responses={200: {"content": {"text/plain": {"schema": {"type": "string"}}}}},
)
async def metrics(request: Request) -> Answer:
    """Prometheus metrics for the whole server."""
    request.grant.require_name("")
    server = request.server
    server.metrics.pending_memory.set(request.gate.admission.pending_bytes)
    return Response(await server.probes.scrape(), media_type=CONTENT_TYPE_LATEST)


@router.declare(
    "GET",
    "/v1/backup",
    needs=[ADMIN],
    replies_in_pieces=True,
    response_class=Response,
    responses={
        200: {"content": {_BACKUP_TYPE: {"schema": {"type": "string", "format": "binary"}}}}
    },
)
async def backup(request: Request) -> Answer:
    """A consistent copy of everything, for `sketchd restore`."""
    request.grant.require_name("")
    require_token_or_no_proxy(request.gate, request.headers)
    storage = request.server.ledger.storage

    def copy() -> tuple[IO[bytes], int]:
        # The open file outlives its name, so nothing is left behind however the reply ends.
        with tempfile.TemporaryDirectory(prefix="sketchd-") as folder:
            path = Path(folder) / "backup"
            storage.back_up(path)
            return path.open("rb"), path.stat().st_size

    def chunks(file: IO[bytes]) -> Iterator[bytes]:
        with file:
            yield from iter(partial(file.read, _CHUNK_BYTES), b"")

    request.charge(2 * _CHUNK_BYTES)  # One is being sent while the next waits.
    try:
        async with request.server.backing_up:
            file, size = await asyncio.to_thread(copy)
    except OSError as error:
        raise StorageError(f"there is no room for a backup: {error}; set TMPDIR") from None
    return StreamingResponse(chunks(file), 200, {"Content-Length": str(size)}, _BACKUP_TYPE)

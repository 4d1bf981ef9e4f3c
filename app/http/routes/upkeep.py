"""Routes for whoever runs the server."""

import asyncio
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO

from fastapi import Response
from fastapi.responses import StreamingResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

import sketchcore
from app.errors import StorageError
from app.http.call import Call
from app.http.operations import Group
from app.http.responses import Answer
from app.http.schemas.replies import Health, Readiness
from app.storage.records import Change
from app.tokens import ADMIN, READ

group = Group("operation")

_BACKUP_TYPE = "application/vnd.sqlite3"


@group.declare("GET", "/healthz", needs=[], reply=Health)
async def health(call: Call) -> Answer:
    """Whether the process is alive, and which kernel it runs."""
    version, kernel = sketchcore.__version__, sketchcore.kernel_name()
    return {"status": "ok", "version": version, "kernel": kernel}


@group.declare("GET", "/readyz", needs=[], reply=Readiness)
async def ready(call: Call) -> Answer:
    """Whether storage works. It is 503 from a failed commit until one succeeds."""
    ledger = call.server.ledger
    try:
        if ledger.committer.is_failing:
            await ledger.commit(Change(settings=[("probed_at", str(time.time()))]))
        await asyncio.to_thread(ledger.storage.setting, "server_id")
    except StorageError as error:  # a full disk too is 503 here, which is what probes expect
        raise StorageError(str(error)) from None
    return {"status": "ready"}


@group.declare(
    "GET",
    "/metrics",
    needs=[READ],
    response_class=Response,
    responses={200: {"content": {"text/plain": {"schema": {"type": "string"}}}}},
)
async def metrics(call: Call) -> Answer:
    """Prometheus metrics for the whole server."""
    call.grant.require_name("")
    server = call.server
    await server.measure()
    server.metrics.pending_memory.set(call.service.admission.pending_bytes)
    return Response(generate_latest(server.metrics.registry), media_type=CONTENT_TYPE_LATEST)


@group.declare(
    "GET",
    "/v1/backup",
    needs=[ADMIN],
    streams=True,
    response_class=Response,
    responses={
        200: {"content": {_BACKUP_TYPE: {"schema": {"type": "string", "format": "binary"}}}}
    },
)
async def backup(call: Call) -> Answer:
    """A consistent copy of everything, for `sketchd restore`."""
    call.grant.require_name("")
    call.service.access.require_token_or_no_proxy(call.headers)
    storage = call.server.ledger.storage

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

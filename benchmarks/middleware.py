"""What the middleware adds to each request, beside the bare application and with no HTTP server."""

import asyncio
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from fastapi import FastAPI

from app.cli.process import ServerProcess
from benchmarks.harness import Comparison, check, interleave, rate_of
from sketchcore.asgi import SketchdMiddleware
from sketchcore.client import Client

REQUESTS = 4096
ROUNDS = 5


def _application() -> FastAPI:
    app = FastAPI()

    @app.get("/users/{id}")
    async def user(id: int) -> int:
        return id

    return app


async def _ignore(_message: object) -> None:
    pass


async def _visit(app: Any) -> None:
    async def receive() -> dict[str, Any]:
        return {"type": "http.request"}

    for number in range(REQUESTS):
        scope = {"type": "http", "method": "GET", "headers": [], "query_string": b""}
        own = {"path": f"/users/{number}", "client": (f"10.0.{number % 16}.{number % 251}", 1)}
        await app(scope | own, receive, _ignore)


async def _shut_down(app: Any) -> None:
    messages = iter(["lifespan.startup", "lifespan.shutdown"])

    async def receive() -> dict[str, Any]:
        return {"type": next(messages)}

    await app({"type": "lifespan"}, receive, _ignore)


def _rate(app: Any) -> float:
    return rate_of(REQUESTS, lambda: asyncio.run(_visit(app)))


def run(_words: list[str]) -> list[Comparison]:
    with (
        tempfile.TemporaryDirectory() as directory,
        ServerProcess(Path(directory, "host")) as server,
        Client(server.url) as client,
    ):
        bare, counted = _application(), _application()
        counted.add_middleware(SketchdMiddleware, url=server.url, timeout=30)
        ours, theirs = interleave(ROUNDS, partial(_rate, counted), partial(_rate, bare))
        asyncio.run(_shut_down(counted))
        total = client.total("requests:latency").estimate
        check(total == REQUESTS * (ROUNDS + 1), "the host's count of requests")
    bare_cost = 1e6 / theirs.median
    print(f"\nThe middleware adds {1e6 / ours.median - bare_cost:.1f} µs to {bare_cost:.1f} µs.")
    return [Comparison("FastAPI with the middleware, requests", "FastAPI alone", ours, theirs)]

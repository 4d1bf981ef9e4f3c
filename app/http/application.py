"""The ASGI application: FastAPI starts the server, describes the operations, and has the 404s."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.middleware import Middleware
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException

import sketchcore
from app.http import openapi
from app.http.access import AccessCheck
from app.http.admission import Admission
from app.http.asgi import GateMiddleware
from app.http.call import Service
from app.http.prefix import prefix_of
from app.http.responses import problem, problem_of
from app.http.routing import OPERATIONS, methods_at
from app.server import Server, running
from app.settings import Settings
from app.storage import open_storage
from app.storage.interface import Storage
from app.telemetry.metrics import Metrics

# Serves another protocol, from the same server, for as long as it is entered.
OtherPort = Callable[[Service], AbstractAsyncContextManager[None]]


class Application(FastAPI):
    metrics: Metrics
    server: Server  # while it is running

    def __init__(self, settings: Settings, other_ports: Sequence[OtherPort] = ()) -> None:
        @asynccontextmanager
        async def lifespan(_: FastAPI) -> AsyncIterator[None]:
            storage = self.storage or open_storage(settings)
            async with AsyncExitStack() as stack:
                self.server = await stack.enter_async_context(
                    running(settings, storage, self.metrics)
                )
                for serving in other_ports:
                    await stack.enter_async_context(serving(self))
                yield

        super().__init__(
            title="sketchd",
            version=sketchcore.__version__,
            summary="How often, which most and how many distinct, with error bounds.",
            lifespan=lifespan,
            openapi_url=None,
            docs_url=None,
            redoc_url=None,
            redirect_slashes=False,
            middleware=[Middleware(GateMiddleware, service=self)],
            exception_handlers={HTTPException: _no_route, Exception: _failed},
        )
        self.settings = settings
        self.storage: Storage | None = None  # if it was opened ahead of start-up
        self.access = AccessCheck(settings)
        self.tokens = self.access.tokens
        self.admission = Admission(settings)
        self.metrics = Metrics()
        self.add_route("/openapi.json", self._schema, include_in_schema=False)

    async def _schema(self, request: Request) -> Response:
        prefix = prefix_of(request.scope)
        return JSONResponse(self.openapi() | ({"servers": [{"url": prefix}]} if prefix else {}))

    def openapi(self) -> dict[str, Any]:
        if self.openapi_schema is None:
            self.openapi_schema = openapi.describe(self, OPERATIONS, bool(self.access.tokens))
        return self.openapi_schema


async def _failed(request: Request, error: Exception) -> Response:
    return problem_of(error)


async def _no_route(request: Request, error: HTTPException) -> Response:
    path = request.scope["path"]
    detail = f"there is no route {request.method} {path}; see /docs"
    beside_operations = (error.headers or {}).get("Allow", "").replace(",", " ").split()
    methods = methods_at(path).union(beside_operations)
    if not methods:
        return problem(error.status_code, "no_route", detail, error.headers)
    allowed = sorted(methods | {"HEAD"} if "GET" in methods else methods)
    return problem(405, "method_not_allowed", detail, {"Allow": ", ".join(allowed)})

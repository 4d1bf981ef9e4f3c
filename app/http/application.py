"""The ASGI application: FastAPI behind one gate that admits, times and counts each request."""

import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.responses import JSONResponse, RedirectResponse
from starlette.routing import Route
from starlette.types import Message, Receive, Scope, Send

import sketchcore
from app.errors import ServiceError
from app.http import openapi
from app.http.access import NO_ACCESS, PROBES, AccessCheck
from app.http.admission import Admission
from app.http.head import check_head
from app.http.prefix import prefix_of, without_prefix
from app.http.responses import EXPECTED_ERRORS, problem_for, problem_of
from app.http.routes import keys, kinds, many, operation, pages, questions, sites, sketches
from app.http.shortcuts import LeanRequest, find_shortcut
from app.server import Server, running
from app.settings import Settings
from app.storage import open_storage
from app.storage.interface import Storage
from app.telemetry.metrics import Metrics

ROUTERS = [
    each.router for each in (sketches, keys, questions, many, kinds, sites, operation, pages)
]


class Application(FastAPI):
    server: Server  # while it is running

    def __init__(self, settings: Settings) -> None:
        @asynccontextmanager
        async def lifespan(_: FastAPI) -> AsyncIterator[None]:
            storage = self.storage or open_storage(settings)
            async with running(settings, storage, self.metrics) as self.server:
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
            generate_unique_id_function=lambda route: route.name,
            exception_handlers=dict.fromkeys((*EXPECTED_ERRORS, Exception), problem_for),
        )
        self.settings = settings
        self.storage: Storage | None = None  # if it was opened ahead of start-up
        self.access = AccessCheck(settings)
        self.admission = Admission(settings)
        self.metrics = Metrics()
        for router in ROUTERS:
            self.include_router(router)
        self.add_route("/openapi.json", self._schema, include_in_schema=False)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await super().__call__(scope, receive, send)
            return
        if scope["method"] == "HEAD":  # the server leaves the body out
            scope = {**scope, "method": "GET"}
        scope = without_prefix(scope, self.settings.root_path)
        try:
            check_head(scope)
        except ServiceError as refusal:
            self.metrics.record_request("none", refusal.status, 0)
            await problem_of(refusal)(scope, receive, send)
            return
        if scope["path"] in PROBES:
            scope["sketchd.grant"] = NO_ACCESS
            await super().__call__(scope, receive, send)
        elif not scope["path"]:  # the page's URLs are relative, so they need the slash
            await RedirectResponse(f"{prefix_of(scope)}/")(scope, receive, send)
        else:
            await self._admit_and_answer(scope, receive, send)

    async def _admit_and_answer(self, scope: Scope, receive: Receive, send: Send) -> None:
        began, status = time.perf_counter(), 500

        async def send_noting_status(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        scope["app"] = self
        request = LeanRequest(scope, receive)
        try:
            scope["sketchd.grant"] = self.access.admit(scope, request.headers)
            self.admission.enter()
        except ServiceError as refusal:
            await (await problem_for(request, refusal))(scope, receive, send_noting_status)
        else:
            try:
                if found := find_shortcut(scope):
                    response = await found[0].answer(request, found[1])
                    await response(scope, receive, send_noting_status)
                else:
                    await super().__call__(scope, receive, send_noting_status)
            finally:
                self.admission.leave(scope)
        finally:
            route = scope.get("sketchd.route", "none")
            self.metrics.record_request(route, status, time.perf_counter() - began)

    def methods_at(self, path: str) -> list[str]:
        methods = {
            method
            for router in (self.router, *ROUTERS)
            for route in router.routes
            if isinstance(route, Route) and route.path_regex.match(path)
            for method in route.methods or ()
        }
        return sorted(methods | {"HEAD"} if "GET" in methods else methods)

    async def _schema(self, request: Request) -> Response:
        prefix = prefix_of(request.scope)
        return JSONResponse(self.openapi() | ({"servers": [{"url": prefix}]} if prefix else {}))

    def openapi(self) -> dict[str, Any]:
        if self.openapi_schema is None:
            openapi.complete(super().openapi(), needs_token=bool(self.access.tokens))
        assert self.openapi_schema
        return self.openapi_schema

"""A service with the middleware, for tests to run."""

import os
from functools import cache

from fastapi import APIRouter, FastAPI, Request, WebSocket
from fastapi.responses import PlainTextResponse, StreamingResponse

from sketchcore.asgi import SketchdMiddleware
from sketchcore.client import Client


def copying(app):
    async def call(scope, receive, send):
        await app(dict(scope), receive, send)

    return call


def make_app(copied_in=None, **options):
    app, inner, router = FastAPI(), FastAPI(), APIRouter()
    if copied_in:
        {"the app": app, "a mount": inner}[copied_in].add_middleware(copying)
    app.add_middleware(SketchdMiddleware, **options)

    @router.get("/users/{id}")
    async def user(id: int):
        return id

    @app.get("/broken")
    async def broken():
        raise RuntimeError("broken")

    @app.post("/upload")
    async def upload(request: Request):
        return len(await request.body())

    @app.post("/orders")
    async def order(order: dict):
        return order

    @app.get("/lines")
    async def lines():
        return StreamingResponse(iter(["a\n", "b\n"]))

    @app.websocket("/chat/{room}")
    async def chat(socket: WebSocket):
        await socket.accept()
        await socket.send_text("hello")
        await socket.close()

    app.include_router(router, prefix="/v1")
    inner.include_router(router, prefix="/v2")
    app.mount("/tenants/{tenant}", inner)
    app.mount("/files", PlainTextResponse("a file"))
    return app


def make_mounted():
    """The middleware gets no lifespan here, and is first made in a request."""
    outer = FastAPI()
    outer.mount("", make_app(stream=os.environ["STREAM"], interval=1000))
    return outer


def make_with_buffers():
    """Counts each request in a buffer that is made in the way that MADE names."""
    app, made = FastAPI(), os.environ["MADE"]

    @cache
    def hits():
        return Client(os.environ["SKETCHD_URL"]).buffered(os.environ["STREAM"], interval=1000)

    def in_a_thread(id: int):
        hits().insert("a")
        return id

    async def on_the_loop(id: int):
        return in_a_thread(id)

    if made == "at import":
        hits()
    app.get("/v1/users/{id}")(in_a_thread if made == "in a thread" else on_the_loop)
    return app

"""A service with the middleware, for tests to run."""

from fastapi import APIRouter, FastAPI, WebSocket
from fastapi.responses import PlainTextResponse, StreamingResponse

from sketchcore.asgi import SketchdMiddleware


def make_app(**options):
    app, inner, router = FastAPI(), FastAPI(), APIRouter()
    app.add_middleware(SketchdMiddleware, **options)

    @router.get("/users/{id}")
    async def user(id: int):
        return id

    @app.get("/broken")
    async def broken():
        raise RuntimeError("broken")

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

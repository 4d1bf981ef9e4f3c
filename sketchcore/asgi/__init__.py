"""A middleware that counts an ASGI application's requests in a stream."""

from sketchcore.asgi.middleware import SketchdMiddleware, request_stream

__all__ = ["SketchdMiddleware", "request_stream"]

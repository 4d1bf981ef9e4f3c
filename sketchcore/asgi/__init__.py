"""A middleware that counts an ASGI application's requests in a stream."""

from sketchcore.asgi.middleware import SketchdMiddleware
from sketchcore.asgi.recording import request_stream

__all__ = ["SketchdMiddleware", "request_stream"]

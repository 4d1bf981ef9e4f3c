"""A Redis port in this process, and a bare connection that shows replies as they were sent."""

import socket
import threading
from contextlib import contextmanager
from typing import NamedTuple

import hiredis
import httpx
import uvicorn

from app.http.application import Application
from app.http.listener import configure
from app.redis.port import RedisPort
from app.service.gate import bind
from app.settings import Settings
from tests.support.checks import eventually


class Error(str):
    """An error reply. It is returned, not raised, and equals its text."""


def command(*words):
    parts = [word if isinstance(word, bytes) else str(word).encode() for word in words]
    return b"*%d\r\n" % len(parts) + b"".join(b"$%d\r\n%b\r\n" % (len(p), p) for p in parts)


class Wire:
    """`wire("PFADD", "a", 1)` gives the reply. Simple and bulk strings are both bytes."""

    def __init__(self, port, wrap=lambda plain: plain):
        self.socket = wrap(socket.create_connection(("127.0.0.1", port), timeout=60))
        self._reader = hiredis.Reader(replyError=Error, notEnoughData=Ellipsis)

    def __call__(self, *words):
        return self.pipeline([words])[0]

    def pipeline(self, commands):
        self.socket.sendall(b"".join(command(*words) for words in commands))
        return [self.reply() for _ in commands]

    def reply(self):
        while (reply := self._reader.gets()) is Ellipsis:
            if not (data := self.socket.recv(2**18)):
                raise ConnectionError("the server closed the connection")
            self._reader.feed(data)
        return reply

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()


class Served(NamedTuple):
    port: int
    http: httpx.Client
    application: Application


@contextmanager
def served(**settings):
    """Both ports of one server, in a thread."""
    settings = Settings(port=0, redis_port=0, **settings)
    redis_port = RedisPort(settings)
    application = Application(settings, [redis_port])
    server = uvicorn.Server(configure(application, settings))
    with bind(settings, 0) as listening:
        scheme = "https" if settings.tls_cert else "http"
        url = f"{scheme}://127.0.0.1:{listening.getsockname()[1]}"
        thread = threading.Thread(target=server.run, args=([listening],), daemon=True)
        thread.start()
        try:
            eventually(lambda: server.started)
            with httpx.Client(base_url=url, verify=False, trust_env=False, timeout=60) as http:
                yield Served(redis_port.number, http, application)
        finally:
            server.should_exit = True
            thread.join(60)

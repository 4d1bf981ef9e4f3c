"""A loopback HTTP proxy that drops, repeats, delays and reorders, by a seeded generator.

    with FaultyProxy(seed=1) as proxy:
        link = proxy.link("client", server.port)
        httpx.post(f"{link.url}/...")

The seed and a link's name fix the fate of its n-th request. Which request is the n-th depends on
timing, so a seed repeats the faults but not the whole run. Bodies need a Content-Length.
"""

import http.client
import random
import threading
import time
from collections import Counter
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

FAULTS = ("drop_request", "drop_reply", "repeat", "late_repeat", "delay", "reorder")

_LOOPBACK = "127.0.0.1"
_LONGEST_DELAY = 0.2
_TIMEOUT = 30
# How many later requests are answered before one that is held back arrives.
_OVERTAKEN_BY = {"reorder": (1, 20), "late_repeat": (20, 2000)}
_HOP_HEADERS = {"connection", "keep-alive", "content-length", "transfer-encoding", "host"}


class Request(NamedTuple):
    method: str
    path: str
    body: bytes
    headers: dict


class Held(NamedTuple):
    due: int  # in requests answered on the link
    fault: str
    request: Request


def deal(generator, cards):
    """Endless shuffles of `cards`, so that each is sure to come up."""
    while True:
        yield from generator.sample(cards, len(cards))


class Link:
    """One port that leads to one server. Set `target` to its port, or to None while it is down.

    `fired` counts a fault only if it took effect: a reply that the server really gave was
    dropped, a second copy was really answered, and so on.
    """

    def __init__(self, seed, target, one_in):
        self.target = target
        self.faulty = True
        self.reorders_next_post = False
        self.fired = Counter()
        self.answered = 0
        self.statuses = Counter()  # of the server's replies, also to requests that were held back
        self._random = random.Random(seed)
        self._faults = deal(self._random, [*FAULTS, *[None] * (one_in - len(FAULTS))])
        self._held = []
        self._lock = threading.Lock()
        self._releasing = threading.Lock()
        self._server = ThreadingHTTPServer((_LOOPBACK, 0), _Handler)
        self._server.link = self
        self.url = f"http://{_LOOPBACK}:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()

    def close(self):
        self.target = None
        self._server.shutdown()
        self._server.server_close()

    def carry(self, request):
        """The reply that the caller gets, or None to hang up on it."""
        with self._lock:
            fault = next(self._faults) if self.faulty else None
            size = self._random.random()
            if self.reorders_next_post and request.method == "POST":
                fault, self.reorders_next_post = "reorder", False
        if fault == "reorder":
            # A caller that waits sends nothing to overtake with, so it is made to give up.
            self._hold(fault, request, size)
            return None
        if fault == "drop_request":
            self._count(fault, self.target)
            return None
        if fault == "delay":
            time.sleep(size * _LONGEST_DELAY)
        if fault == "repeat":
            twin = threading.Thread(
                target=lambda: self._count(fault, self._send(request)), daemon=True
            )
            twin.start()

        reply = self._send(request)
        if reply is None:
            return None
        with self._lock:
            self.answered += 1
        if fault == "late_repeat":
            self._hold(fault, request, size)
        if fault in ("delay", "drop_reply"):
            self._count(fault, reply)
        if fault == "delay":
            time.sleep((1 - size) * _LONGEST_DELAY)
        return None if fault == "drop_reply" else reply

    def release(self, everything=False):
        """Deliver the held requests that are due, newest first. Returns how many are left."""
        with self._releasing:
            for held in self._held[::-1]:
                if (everything or held.due <= self.answered) and self._send(held.request):
                    self._held.remove(held)
                    self._count(held.fault, True)
            return len(self._held)

    def _hold(self, fault, request, size):
        least, most = _OVERTAKEN_BY[fault]
        self._held.append(Held(self.answered + int(least * (most / least) ** size), fault, request))

    def _count(self, fault, took_effect):
        if took_effect:
            with self._lock:
                self.fired[fault] += 1

    def _send(self, request):
        if (port := self.target) is None:
            return None
        connection = http.client.HTTPConnection(_LOOPBACK, port, timeout=_TIMEOUT)
        try:
            connection.request(*request)
            reply = connection.getresponse()
            with self._lock:
                self.statuses[reply.status] += 1
            return reply.status, _end_to_end(reply.headers), reply.read()
        except (OSError, http.client.HTTPException):
            return None
        finally:
            connection.close()


def _end_to_end(headers):
    return {name: value for name, value in headers.items() if name.lower() not in _HOP_HEADERS}


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with suppress(ConnectionError):  # the caller was killed
            super().handle()

    def relay(self):
        if "Transfer-Encoding" in self.headers:
            self.send_error(411, "this proxy needs a Content-Length")
            return
        link = self.server.link
        length = int(self.headers.get("Content-Length", 0))
        body = self.rfile.read(length)
        request = Request(self.command, self.path, body, _end_to_end(self.headers))
        reply = link.carry(request) if len(body) == length else None
        if reply is None:
            self.close_connection = True
            return
        status, headers, content = reply
        self.send_response_only(status)
        for name, value in (headers | {"Content-Length": len(content)}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)
        link.release()

    do_GET = do_PUT = do_POST = do_DELETE = relay

    def log_message(self, *_):
        pass


class FaultyProxy:
    """A set of links. On each, every fault is dealt to one request in `one_in`."""

    def __init__(self, seed, one_in=40):
        self._seed, self._one_in = seed, one_in
        self.links = {}

    def link(self, name, target=None):
        self.links[name] = Link(f"{self._seed}/{name}", target, self._one_in)
        return self.links[name]

    def fired(self, prefix=""):
        """How often each fault took effect on the links whose names start with `prefix`."""
        links = [link for name, link in self.links.items() if name.startswith(prefix)]
        return {fault: sum(link.fired[fault] for link in links) for fault in FAULTS}

    def heal(self):
        """Deal no more faults. Requests that are held back still arrive when due."""
        for link in self.links.values():
            link.faulty = False

    def release_all(self):
        """Deliver all that is held back, and return how many requests no server answered."""
        return sum(link.release(everything=True) for link in self.links.values())

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for link in self.links.values():
            link.close()

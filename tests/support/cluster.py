"""Servers on real sockets and real SQLite, in threads, which start far faster than processes."""

import asyncio
import shutil
import socket
import threading
from functools import partial

import httpx
import uvicorn

from app.http.application import Application
from app.http.lane import connection_class
from app.settings import Settings
from tests.support.checks import eventually


class _PromptServer(uvicorn.Server):
    """Uvicorn takes a fifth of a second to stop, most of it asleep."""

    async def main_loop(self):
        while not await self.on_tick(0):
            await asyncio.sleep(0.02)

    async def shutdown(self, sockets=None):
        for server in self.servers:
            server.close()
        await asyncio.sleep(0.002)  # for connections that were just accepted
        while self.server_state.connections or self.server_state.tasks:
            for connection in list(self.server_state.connections):
                connection.shutdown()
            await asyncio.sleep(0.002)
        await self.lifespan.shutdown()


class Node:
    has_own_connections = False  # With them, small requests take the lane, and pass the switch by.

    def __init__(self, directory, has_labels=False, **settings):
        self.has_labels = has_labels  # then each letter is counted in a group of its own
        self.directory = directory
        self.settings = settings
        self.port = 0
        self.reachable = True
        self.takes_pushes = True
        self.check_ins = []  # the sizes of each one's request and reply
        self.pushes = []  # each one's path, query and body, whether or not it was taken
        self.loses_replies = False  # to pushes
        self._thread = None

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    def start(self, **settings):
        self.settings |= settings
        listening = socket.create_server(("127.0.0.1", self.port))
        listening.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.port = listening.getsockname()[1]
        application = Application(Settings(data_dir=self.directory, **self.settings))
        self.application = application

        async def behind_a_switch(scope, receive, send):
            from_site = "/sites/" in scope.get("path", "") and scope["method"] in ("PUT", "POST")
            if from_site and scope["method"] == "PUT":
                receive = await recorded(scope, receive)
                if self.loses_replies:
                    send = partial(as_bad_gateway, send)
            if from_site and not (
                self.reachable and (self.takes_pushes or scope["method"] == "POST")
            ):
                await send({"type": "http.response.start", "status": 502})
                await send({"type": "http.response.body"})
            elif scope.get("path", "").endswith("/check-in"):
                await measured(scope, receive, send)
            else:
                await application(scope, receive, send)

        async def recorded(scope, receive):
            messages = [await receive()]
            while messages[-1].get("more_body"):
                messages.append(await receive())
            body = b"".join(message.get("body", b"") for message in messages)
            self.pushes.append((scope["path"], scope["query_string"].decode(), body))

            async def again():
                return messages.pop(0) if messages else await receive()

            return again

        async def as_bad_gateway(send, message):
            await send(message | {"status": 502} if "status" in message else message)

        async def measured(scope, receive, send):
            asked = int(dict(scope["headers"]).get(b"content-length", 0))

            async def noting(message):
                if "body" in message:
                    self.check_ins.append((asked, len(message["body"])))
                await send(message)

            await application(scope, receive, noting)

        http = connection_class(application.gate) if self.has_own_connections else "auto"
        config = uvicorn.Config(
            behind_a_switch, http=http, log_config=None, lifespan="on", ws="none"
        )
        self._server = _PromptServer(config)
        self._thread = threading.Thread(target=self._server.run, args=[[listening]])
        self._thread.start()
        eventually(lambda: self._server.started)
        self.http = httpx.Client(base_url=self.url, verify=False)
        return self

    def stop(self):
        if self._thread:
            self.http.close()
            self._server.should_exit = True
            self._thread.join()
            self._thread = None

    def lose_disk(self):
        self.stop()
        shutil.rmtree(self.directory)

    def call(self, method, route="", **options):
        return self.http.request(method, f"/v1/sketches/s{route}", **options)

    def create(self, kind="count_min", **fields):
        fields |= {"labels": ["letter"]} if self.has_labels else {}
        self.call("PUT", json={"kind": kind, **fields}).raise_for_status()

    def insert(self, letters):
        """Counts each letter, once this server has heard of the sketch."""
        eventually(lambda: self.call("GET").is_success)
        labels = {"labels": {"letter": list(letters)}} if self.has_labels else {}
        self.call("POST", "/insert", json={"items": list(letters), **labels}).raise_for_status()

    def letters(self, name="s"):
        """What it holds, as each letter repeated by its count."""
        reply = self.http.post(f"/v1/sketches/{name}/query", json={"items": list("abcdefgh")})
        rows = reply.json()["results"] if reply.is_success else []
        return "".join(row["item"] * row["estimate"] + "-" * -row["estimate"] for row in rows)

    def comes_to_hold(self, letters):
        try:
            eventually(lambda: self.letters() == letters, 15)
        finally:
            assert self.letters() == letters

    def status(self):
        return self.http.get("/v1/upstream").json()

    def finishes_rounds(self, count=2):
        """Wait until a whole round of pushes has begun and ended."""
        for _ in range(count + 1):
            last = self.status()["contact_at"]
            eventually(lambda last=last: self.status()["contact_at"] != last)

    def set_aside(self):
        return sorted(self.letters(name) for name in self.status()["set_aside"])


def cut_off(site, host):
    host.reachable = False
    eventually(lambda: site.status()["error"])

"""The stream of requests, and a buffer for it that logs its troubles and raises none."""

import logging
import math
import os
import time
from collections.abc import Callable, Mapping
from hashlib import blake2s
from typing import Any

from sketchcore.client import BufferedStream, Client
from sketchcore.client.events.buffered import StreamSender

log = logging.getLogger("sketchcore.asgi")

_REPLY_SECONDS = 10.0
_QUIET_SECONDS = 60.0
_MAX_GROUPS = 10_000


def request_stream(
    *, bucket_seconds: int = 60, buckets: int = 60, top_clients: bool = False
) -> dict[str, Any]:
    """The definition that the middleware creates. `top_clients` shows readers raw addresses."""

    def view(field: str, kind: str, *labels: str) -> dict[str, Any]:
        window = {"bucket_seconds": bucket_seconds, "buckets": buckets}
        grouping = {"labels": list(labels), "max_groups": _MAX_GROUPS} if labels else {}
        return {"field": field, "spec": {"kind": kind, **grouping, "window": window}}

    views = {
        "routes": view("route", "space_saving", "method", "status"),
        "statuses": view("status", "space_saving", "route", "method"),
        "clients": view("visitor", "hyperloglog", "route"),
        "latency": view("ms", "ddsketch", "route", "method"),
    }
    if top_clients:
        views["top_clients"] = view("client", "space_saving")
    return {"views": views}


def pseudonyms(secret: str | None) -> Callable[[str], str]:
    """A sketch's own hash hides no address, since a reader can try every address in it."""
    keyed = blake2s(key=blake2s(str(secret).encode(errors="replace")).digest(), digest_size=8)

    def pseudonym(address: str) -> str:
        hashed = keyed.copy()
        hashed.update(address.encode(errors="replace"))
        return hashed.hexdigest()

    return pseudonym


class _LastingStream(BufferedStream):
    """Creates the stream whenever it is missing, since no one is there to do so."""

    def _new_sender(self, may_create: bool) -> StreamSender:
        sender = super()._new_sender(may_create)
        sender.always_creates = True
        return sender


def open_buffer(
    url: str | None, token: str | None, name: str, definition: Mapping[str, Any], **options: float
) -> BufferedStream:
    """Makes no request."""
    courier = Client(
        url or os.environ.get("SKETCHD_URL") or "http://127.0.0.1:8000",
        token=token,
        verify=os.environ.get("SKETCHD_CA") or True,
        timeout=_REPLY_SECONDS,
        retries=0,
    )
    return _LastingStream(courier, name, definition, True, **options)  # type: ignore[arg-type]


class Recorder:
    def __init__(self, opener: Callable[[], BufferedStream]) -> None:
        self._opener = opener
        self._is_off = False
        self._quiet_until = -math.inf
        self._missed = 0
        self.buffer: BufferedStream | None = None

    def open(self) -> BufferedStream | None:
        if self.buffer is None and not self._is_off:
            try:
                self.buffer = self._opener()
            except Exception as error:
                self._is_off = True
                log.error("requests will not be counted: %s", error)
        return self.buffer

    def record(self, make_event: Callable[..., dict[str, Any]], *facts: Any) -> None:
        try:
            if buffer := self.buffer or self.open():
                buffer.insert(make_event(*facts))
        except Exception as error:
            self._missed += 1
            if time.monotonic() > self._quiet_until:
                self._quiet_until = time.monotonic() + _QUIET_SECONDS
                log.warning("a request was not counted (%d so far): %s", self._missed, error)

    def close(self) -> None:
        """A later request opens another buffer."""
        buffer, self.buffer = self.buffer, None
        try:
            if buffer:
                buffer.close()
        except Exception as error:
            log.error("%s", error)

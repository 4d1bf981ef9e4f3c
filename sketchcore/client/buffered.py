"""The buffer of one sketch."""

from collections.abc import Mapping
from typing import Any, Protocol

from sketchcore import factory
from sketchcore.client.collector import Collector
from sketchcore.client.errors import NotFoundError
from sketchcore.client.lifecycle import AwaitingBuffer, BlockingBuffer, Buffer
from sketchcore.client.lifecycle import BufferOptions as BufferOptions
from sketchcore.client.results import Description, Increment
from sketchcore.client.sender import Sender
from sketchcore.core.base import AnySketch
from sketchcore.errors import IncompatibleError


class Courier(Protocol):
    """What a sender needs of a blocking client."""

    def create(self, name: str, spec: Mapping[str, Any], /) -> object: ...
    def describe(self, name: str, /) -> Description: ...
    def merge(self, name: str, source: AnySketch, /, *, idempotency_key: str) -> object: ...
    def close(self) -> None: ...


class _SketchSender(Sender[Increment]):
    _collector: Collector
    _client: Courier

    def _send(self, increment: Increment) -> None:
        self._client.merge(self._name, increment.sketch, idempotency_key=increment.idempotency_key)

    def _deliver(self) -> None:
        try:
            self._merge()
        except NotFoundError:
            if not self.may_create:
                raise
            try:
                self._client.create(self._name, self._collector.spec)
            except IncompatibleError as error:
                return self._follow_new_spec(error)
            self._merge()
        except IncompatibleError as error:
            self._follow_new_spec(error)

    def _follow_new_spec(self, refusal: IncompatibleError) -> None:
        spec = factory.create(self._client.describe(self._name).spec).spec
        if spec == self._collector.spec:
            raise refusal
        with self._changed:
            self.may_create = False
            reason = f"the host's sketch has another {refusal.field}"
            self._give_up_current(reason)
            for increment in self._collector._change_spec(spec):
                self._give_up(increment, reason)


class _SketchBuffer(Collector, Buffer):
    def _new_sender(self, may_create: bool) -> _SketchSender:
        return _SketchSender(self, self._courier, self.name, self._interval, may_create)


class Buffered(_SketchBuffer, BlockingBuffer):
    """From `Client.buffered`. Safe to share between threads, and to use after a fork."""


class AsyncBuffered(_SketchBuffer, AwaitingBuffer):
    """From `AsyncClient.buffered`. Counting never waits, so it is not awaited."""

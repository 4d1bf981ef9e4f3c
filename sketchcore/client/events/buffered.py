"""The buffer of a stream, and how it keeps up with the host's definition."""

import math
import time
from collections.abc import Mapping
from typing import Any, Protocol

from sketchcore.client.errors import NotFoundError
from sketchcore.client.events.collector import EventCollector
from sketchcore.client.events.filling import CountedViews
from sketchcore.client.exchange import write_key
from sketchcore.client.lifecycle import AwaitingBuffer, BlockingBuffer, Buffer
from sketchcore.client.results import StreamDescription, StreamIncrement, ViewsMerged
from sketchcore.client.sender import Sender, log

_IDLE_LOOK_SECONDS = 5.0


class Courier(Protocol):
    """What a stream's sender needs of a blocking client."""

    def create_stream(self, name: str, definition: Mapping[str, Any], /) -> StreamDescription: ...
    def describe_stream(self, name: str, /, *, never_seen: bool) -> StreamDescription: ...
    def merge_views(self, name: str, views: Any, /, *, idempotency_key: str) -> ViewsMerged: ...
    def close(self) -> None: ...


class StreamSender(Sender[StreamIncrement]):
    entries = "events"
    always_creates = False  # or else only until the first delivery

    _collector: EventCollector
    _client: Courier
    _seen: StreamDescription | None = None
    _seen_at = -math.inf
    _chosen: CountedViews  # the sketches of the current increment that are sent

    def _look_at_host(self) -> None:
        is_due = time.monotonic() - self._seen_at >= _IDLE_LOOK_SECONDS
        if is_due or self._waiting or self.stats().pending:
            self._learn()

    def _learn(self) -> None:
        try:
            found = self._client.describe_stream(self._name, never_seen=False)
        except NotFoundError:
            if not (self.may_create or self.always_creates):
                raise
            found = self._client.create_stream(self._name, self._collector.definition)
        if found != self._seen and found.definition != self._collector.definition:
            log.info("the stream %r now has the views %s", self._name, ", ".join(found.views))
            self._collector._follow(found.definition)
        self._seen, self._seen_at = found, time.monotonic()

    def _deliver(self) -> None:
        if self._current and self._error:  # it has waited, so the stream may be another by now
            self._learn()
        self._merge()

    def _send(self, increment: StreamIncrement) -> None:
        sketches, current = increment.sketches, self._collector._plan.meanings
        assert isinstance(sketches, CountedViews)
        meanings = sketches.meanings
        # A repeat must have the body of a try that may have gone in. The host checks it again.
        if self._doubted_at is None:
            same = {v: each for v, each in sketches.items() if current.get(v) == meanings[v]}
            self._chosen = CountedViews(same, meanings)
        key = increment.idempotency_key
        merged: tuple[str, ...] = ()
        if self._chosen:
            merged = self._client.merge_views(self._name, self._chosen, idempotency_key=key).merged
        if rest := {v: each for v, each in sketches.items() if v not in merged}:
            self._report_left_out(increment, CountedViews(rest, meanings), bool(merged))

    def _report_left_out(self, sent: StreamIncrement, rest: CountedViews, is_in_part: bool) -> None:
        """A view that was only dropped takes its counts with it. Others' are handed back."""
        views, names = self._collector._plan.meanings, ", ".join(rest)
        if is_in_part and views.keys().isdisjoint(rest):
            log.warning("%r no longer has the view %s, so its counts are left", self._name, names)
            return
        with self._changed:
            if self._current is sent:
                self._current = None
                left = StreamIncrement(rest, sent.count, write_key())
                others = "; the other views have them" * is_in_part
                self._give_up(left, f"the view {names} has changed or gone{others}")


class _StreamBuffer(EventCollector, Buffer):
    def _new_sender(self, may_create: bool) -> StreamSender:
        return StreamSender(self, self._courier, self.name, self._interval, may_create)


class BufferedStream(_StreamBuffer, BlockingBuffer):
    """From `Client.buffered_stream`. Safe to share between threads, and to use after a fork."""


class AsyncBufferedStream(_StreamBuffer, AwaitingBuffer):
    """From `AsyncClient.buffered_stream`. Counting never waits, so it is not awaited."""

"""A stream's buffer, which counts events in a sketch for each view and sends those to the server.

The collector is the counting half, and never touches the network. It checks each event, and keeps
it in a list with its JSON, so that it can be read again if the stream turns out to have changed.
Whoever fills the list folds it into the sketches. The sender delivers those, and asks the server
for the stream's definition before each delivery.
"""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from sketchcore import factory
from sketchcore.client.buffered import FULL_BYTES
from sketchcore.client.errors import ClosedError, NotFoundError
from sketchcore.client.events.routes import CountedViews, each_event
from sketchcore.client.exchange import write_key
from sketchcore.client.holder import MOST_FULL, Holder, drain
from sketchcore.client.lifecycle import AwaitingBuffer, BlockingBuffer, Buffer
from sketchcore.client.results import StreamDescription, StreamIncrement, ViewsMerged
from sketchcore.client.sender import Sender, log
from sketchcore.core.keys import Batch
from sketchcore.errors import SketchError
from sketchcore.streams.definition import StreamSpec
from sketchcore.streams.events import (
    EventRules,
    PlacedRows,
    RowsOfViews,
    ViewRules,
    misplaced_events,
)
from sketchcore.streams.fields import Event, event_line, from_json
from sketchcore.streams.patched import meaning_with
from sketchcore.windows.spec import Window
from sketchcore.windows.steps import DAY, FixedSteps

_FOLD_AT = 2048
_FOLD_AT_BYTES = 2**20
_FULL_WINDOW_BYTES = 2**26  # as planned, for all the buckets of views without labels
_SAFE_WEIGHT = 2**56  # With less weight in all, no counter can overflow.
_IDLE_LOOK_SECONDS = 5.0
_ONE_EVENT = np.zeros(1, np.int64)

_TimeAndRows: TypeAlias = tuple[float, RowsOfViews]
# The views that read the event, its JSON, the time of the call, and what the views made of it.
# It is a bare tuple, since a named one would add much to the cost of each event.
_Entry: TypeAlias = tuple["_Views", bytes, float, _TimeAndRows]


class _BucketRows(NamedTuple):
    """The rows of one view that fall into one bucket."""

    view: str
    empty: Any  # a sketch of the view's spec
    bucket: int | None
    batch: Batch
    weight: int


def _longest_step(window: Window) -> int:
    """With room for the calendar, whose months and days differ in length."""
    steps = window.tiers[-1].steps
    return steps.seconds if isinstance(steps, FixedSteps) else steps.seconds + 4 * DAY


class _Views:
    """A stream's rules, with an empty sketch of each view that stands in for the server's."""

    def __init__(self, definition: Mapping[str, Any], max_key_bytes: int) -> None:
        stream = StreamSpec.checked(dict(definition))
        self._empty = {name: factory.create(view.spec) for name, view in stream.views.items()}
        resolved = {
            name: view.model_copy(update={"spec": self._empty[name].spec})
            for name, view in stream.views.items()
        }
        stream = stream.model_copy(update={"views": resolved})
        self._rules = EventRules(stream, max_key_bytes)
        self.definition = stream.as_dict()
        self.meanings = {name: stream.meaning_of(name) for name in stream.views}
        self._windows = {
            name: each.require_window("a time")
            for name, each in self._empty.items()
            if each.has_window
        }
        # A window keeps at least all but one of its buckets, wherever in its newest we are.
        kept = [each.seconds - _longest_step(each) for each in self._windows.values()]
        self._kept_by_all_seconds = min(kept, default=math.inf)

    def still_means(self, view: str, spec: dict[str, Any], meaning: str) -> bool:
        """Whether counts of that spec and meaning are the view's. The server reshapes them."""
        return view in self.meanings and meaning_with(self._rules.stream, view, spec) == meaning

    def read(self, event: Event, line: bytes, now: float) -> _TimeAndRows:
        """Raises if the event is bad. `line` is its JSON."""
        seconds, rows = self._rules.read(event, line)
        if seconds is None:
            return now, rows
        if self._windows and not 0 <= now - seconds <= self._kept_by_all_seconds:
            rows = self._within_windows(seconds, rows)
        return seconds, rows

    def _within_windows(self, seconds: float, rows: RowsOfViews) -> RowsOfViews:
        """Takes an event out of each view that does not keep its time."""
        times = np.array([seconds])
        placed = {
            name: PlacedRows(_ONE_EVENT, times, self._empty[name].place(times))
            for name in compress(self._empty, rows)
        }
        if misplaced := misplaced_events(placed, self._rules.stream.time):
            raise misplaced[0].error
        return [
            None if own and len(placed[name].placement.late) else own
            for name, own in zip(self._empty, rows, strict=True)
        ]

    def by_bucket(self, events: list[_TimeAndRows]) -> list[_BucketRows]:
        """For each view the earliest bucket is first, since a later one may push it out."""
        times, rows = zip(*events, strict=True)
        seconds, parts = np.array(times), []
        for view, own in zip(self._rules.views, zip(*rows, strict=True), strict=True):
            if (window := self._windows.get(view.name)) is None:
                parts += self._part(view, None, own)
                continue
            buckets = window.places_of(seconds, time.time())
            for bucket in np.unique(buckets).tolist():
                parts += self._part(view, bucket, compress(own, (buckets == bucket).tolist()))
        return parts

    def _part(self, view: ViewRules, bucket: int | None, own: Iterable[Any]) -> list[_BucketRows]:
        rows = list(filter(None, own))
        if list in map(type, rows):
            rows = [row for each in rows for row in (each if type(each) is list else [each])]
        if not rows:
            return []
        batch = view.batch(rows)
        return [_BucketRows(view.name, self._empty[view.name], bucket, batch, batch.gross_weight())]


def _spans_too_many_buckets(parts: list[_BucketRows]) -> bool:
    """Old events may each need a bucket of their own, and a server takes only so many at once."""
    plain = [each for each in parts if each.bucket is not None and not each.empty.labels]
    is_one_each = len({each.view for each in plain}) == len(plain)
    planned = sum(each.empty.shape.bucket_bytes() for each in plain)
    return not is_one_each and planned > _FULL_WINDOW_BYTES


@dataclass
class _Filling:
    """The sketches of all views that the collector is counting in."""

    sketches: dict[str, Any] = field(default_factory=dict)
    count: int = 0  # of events
    weight: int = 0

    def _grouped(self) -> list[Any]:
        return [each for each in self.sketches.values() if each.labels]

    def is_large(self) -> bool:
        windows = [each for each in self.sketches.values() if each.has_window and not each.labels]
        return bool(
            sum(each.size for each in self._grouped()) >= FULL_BYTES
            or sum(each.full_bytes for each in windows) >= _FULL_WINDOW_BYTES
        )

    def has_overflowed(self) -> bool:
        return any(each.has_overflowed for each in self.sketches.values())

    def has_counters_for(self, parts: list[_BucketRows]) -> bool:
        return self.weight + sum(each.weight for each in parts) < _SAFE_WEIGHT

    def has_groups_for(self, parts: list[_BucketRows]) -> bool:
        for part in parts:
            sketch = self.sketches.get(part.view, part.empty)
            if sketch.labels and sketch.group_count + len(part.batch) > sketch.grouping.max_groups:
                return False
        return True

    def copy(self) -> _Filling:
        sketches = {name: each.copy() for name, each in self.sketches.items()}
        return _Filling(sketches, self.count, self.weight)

    def add(self, parts: list[_BucketRows], count: int) -> None:
        for view, empty, bucket, batch, weight in parts:
            if view not in self.sketches:
                self.sketches[view] = factory.create_increment(empty.spec)
            self.sketches[view].insert_into(bucket, batch)
            self.weight += weight
        self.count += count


class EventCollector(Holder[StreamIncrement]):
    def _count_in(self, definition: Mapping[str, Any], max_key_bytes: int) -> None:
        self._max_key_bytes = max_key_bytes
        self._views = _Views(definition, max_key_bytes)

    def _start_empty(self) -> None:
        super()._start_empty()
        self._entries: list[_Entry] = []
        self._entry_bytes = 0  # This is rough, since threads add to it with no lock.
        self._filling = _Filling()
        self._fold_at = _FOLD_AT
        self._may_wait = False

    @property
    def definition(self) -> dict[str, Any]:
        """The definition by which the buffer is counting."""
        return copy.deepcopy(self._views.definition)

    def insert(self, events: Event | Iterable[Event] | Any) -> None:
        """Count an event, an iterable of them, or a dataframe's rows. If one is bad, none is."""
        if self._unforked is None or not self._unforked[0]:
            self._notice_fork()
        if type(events) is not dict or not self._may_wait:
            return self._insert_carefully(events)
        views, line, now, entries = self._views, event_line(events), time.time(), self._entries
        entries.append(entry := (views, line, now, views.read(events, line, now)))
        self._entry_bytes += len(line)
        if len(entries) >= self._fold_at or self._entry_bytes >= _FOLD_AT_BYTES:
            self._make_room(entries, entry)
        return None

    def _insert_carefully(self, events: Any) -> None:
        self._notice_fork()
        with self._lock:
            if self._is_closed:
                raise ClosedError("this buffer is closed")
            self._ensure_sending()  # even for a bad event, since the stream may have changed
        views, entries = self._views, []
        for position, event in enumerate(each_event(events)):
            try:
                line, now = event_line(event), time.time()
                entries.append((views, line, now, views.read(event, line, now)))
            except SketchError as refusal:
                if event is not events:
                    refusal.args = (f"events[{position}]: {refusal}",)
                raise
        with self._lock:
            if self._is_closed:
                raise ClosedError("this buffer is closed")
            self._entries += entries
            self._entry_bytes += sum(len(line) for _, line, _, _ in entries)
            if len(self._entries) >= self._fold_at or self._entry_bytes >= _FOLD_AT_BYTES:
                self._fold()
            self._may_wait = True
        self._counted()

    def _fold(self) -> None:
        entries, self._entry_bytes = drain(self._entries), 0
        self._folded += len(entries)
        events = []
        for views, line, now, read in entries:
            try:
                is_current = views is self._views
                events.append(read if is_current else self._views.read(from_json(line), line, now))
            except SketchError:
                self._unfoldable += 1
        for start in range(0, len(events), 8 * _FOLD_AT):
            self._place(events[start : start + 8 * _FOLD_AT])
        if self._full:
            self._send_soon()

    def _place(self, events: list[_TimeAndRows]) -> None:
        """Only the server decides which groups overflow, so a filling that would is sent first."""
        if len(self._full) < MOST_FULL and self._filling.is_large():
            self._seal()
        filling, has_room = self._filling, len(self._full) < MOST_FULL
        parts = self._views.by_bucket(events)
        if has_room and len(events) > 1 and _spans_too_many_buckets(parts):
            self._place(events[: len(events) // 2])
            return self._place(events[len(events) // 2 :])
        if filling.has_counters_for(parts) and (not has_room or filling.has_groups_for(parts)):
            return filling.add(parts, len(events))
        trial, is_alone = filling.copy(), filling.count + len(events) == 1
        try:
            trial.add(parts, len(events))
            fits = is_alone or not (has_room and trial.has_overflowed())
        except SketchError:  # a count is at the end of its range
            fits = False
        if fits:
            self._filling = trial
        elif has_room and filling.count:
            self._seal()
            self._place(events)
        elif len(events) == 1:
            self._unfoldable += 1
        else:
            self._place(events[: len(events) // 2])
            self._place(events[len(events) // 2 :])
        return None

    def _seal(self) -> None:
        if increment := self._take_filling():
            self._full.append(increment)

    def _take_filling(self) -> StreamIncrement | None:
        filling, self._filling = self._filling, _Filling()
        if not filling.count:
            return None
        sketches = CountedViews(filling.sketches, self._views.meanings)
        return StreamIncrement(sketches, filling.count, write_key())

    def _follow_definition(self, definition: Mapping[str, Any]) -> None:
        """Events that still wait will be read by this definition."""
        views = _Views(definition, self._max_key_bytes)
        with self._lock:
            self._seal()
            self._views = views

    def _let_none_wait(self) -> None:
        self._may_wait = False

    def _waiting_count(self) -> int:
        return len(self._entries)


class StreamClient(Protocol):
    """What a stream's sender needs of a blocking client."""

    def create_stream(self, name: str, definition: Mapping[str, Any], /) -> StreamDescription: ...
    def describe_stream(self, name: str, /, *, never_seen: bool) -> StreamDescription: ...
    def merge_views(self, name: str, views: Any, /, *, idempotency_key: str) -> ViewsMerged: ...
    def close(self) -> None: ...


class StreamSender(Sender[StreamIncrement]):
    entries = "events"
    always_creates = False  # If not, it creates a missing stream only until its first delivery.

    _collector: EventCollector
    _client: StreamClient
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
            self._collector._follow_definition(found.definition)
        self._seen, self._seen_at = found, time.monotonic()

    def _deliver(self) -> None:
        if self._current and self._error:  # The stream may have changed since the last try.
            self._learn()
        self._merge()

    def _send(self, increment: StreamIncrement) -> None:
        sketches, current = increment.sketches, self._collector._views
        assert isinstance(sketches, CountedViews)
        meanings = sketches.meanings
        # After a try that may have gone in, the body must stay the same. The server checks it too.
        if self._doubted_at is None:
            same = {
                v: each
                for v, each in sketches.items()
                if current.still_means(v, each.spec, meanings[v])
            }
            self._chosen = CountedViews(same, meanings)
        key = increment.idempotency_key
        merged: tuple[str, ...] = ()
        if self._chosen:
            merged = self._client.merge_views(self._name, self._chosen, idempotency_key=key).merged
        if rest := {v: each for v, each in sketches.items() if v not in merged}:
            self._report_left_out(increment, CountedViews(rest, meanings), bool(merged))

    def _report_left_out(self, sent: StreamIncrement, rest: CountedViews, is_in_part: bool) -> None:
        """Hands back the counts that the server left out, unless their views were just dropped."""
        views, names = self._collector._views.meanings, ", ".join(rest)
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
        return StreamSender(self, self._sending_client, self.name, self._interval, may_create)


class BufferedStream(_StreamBuffer, BlockingBuffer):
    """From `Client.buffered_stream`. Safe to share between threads, and to use after a fork."""


class AsyncBufferedStream(_StreamBuffer, AwaitingBuffer):
    """From `AsyncClient.buffered_stream`. Counting never waits, so it is not awaited."""

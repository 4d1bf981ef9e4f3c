"""The counting half of a stream's buffer, which never touches the network.

An event is checked and waits in a list with its JSON, so that it can be read again if the stream
turns out to have changed. Whoever fills the list folds it into the sketches of all views.
"""

import copy
import time
from collections.abc import Iterable, Mapping
from typing import Any

from sketchcore.client.errors import ClosedError
from sketchcore.client.events.bodies import each_event
from sketchcore.client.events.cells import as_written
from sketchcore.client.events.encoding import Event, event_line
from sketchcore.client.events.filling import CountedViews, Filling, parts_of
from sketchcore.client.events.plan import Picked, Plan
from sketchcore.client.exchange import write_key
from sketchcore.client.holder import MOST_FULL, Holder, drain
from sketchcore.client.results import StreamIncrement
from sketchcore.errors import SketchError

_FOLD_AT = 2048
_FOLD_AT_BYTES = 2**20

_Entry = tuple[Plan, bytes, float, Picked]


class EventCollector(Holder[StreamIncrement]):
    def _count_in(self, definition: Mapping[str, Any], max_key_bytes: int) -> None:
        self._max_key_bytes = max_key_bytes
        self._plan = Plan(definition, max_key_bytes)

    def _start_empty(self) -> None:
        super()._start_empty()
        self._entries: list[_Entry] = []
        self._entry_bytes = 0  # roughly, since threads add to it with no lock
        self._filling = Filling()
        self._fold_at = _FOLD_AT
        self._may_wait = False

    @property
    def definition(self) -> dict[str, Any]:
        """The definition by which it is counting."""
        return copy.deepcopy(self._plan.definition)

    def insert(self, events: Event | Iterable[Event] | Any) -> None:
        """Count an event, an iterable of them, or a dataframe's rows. If one is bad, none is."""
        if self._unforked is None or not self._unforked[0]:
            self._notice_fork()
        if type(events) is not dict or not self._may_wait:
            return self._insert_carefully(events)
        plan, line, now, entries = self._plan, event_line(events), time.time(), self._entries
        entries.append(entry := (plan, line, now, plan.pick(events, line, now)))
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
        plan, entries = self._plan, []
        for position, event in enumerate(each_event(events)):
            try:
                line, now = event_line(event), time.time()
                entries.append((plan, line, now, plan.pick(event, line, now)))
            except SketchError as refusal:
                if event is not events:
                    refusal.args = (f"events[{position}]: {refusal}",)
                raise
        with self._lock:
            if self._is_closed:
                raise ClosedError("this buffer is closed")
            self._entries += entries
            self._entry_bytes += sum(len(each[1]) for each in entries)
            if len(self._entries) >= self._fold_at or self._entry_bytes >= _FOLD_AT_BYTES:
                self._fold()
            self._may_wait = True
        self._counted()

    def _fold(self) -> None:
        entries, self._entry_bytes = drain(self._entries), 0
        self._folded += len(entries)
        events = []
        for plan, line, now, picked in entries:
            try:
                is_current = plan is self._plan
                events.append(
                    picked if is_current else self._plan.pick(as_written(line), line, now)
                )
            except SketchError:
                self._unfoldable += 1
        for start in range(0, len(events), 8 * _FOLD_AT):
            self._place(events[start : start + 8 * _FOLD_AT])
        if self._full:
            self._send_soon()

    def _place(self, events: list[Picked]) -> None:
        """Only the host may decide which groups overflow, so a filling that would is sent first."""
        if len(self._full) < MOST_FULL and self._filling.is_large():
            self._seal()
        filling, has_room = self._filling, len(self._full) < MOST_FULL
        parts = parts_of(self._plan, events)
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
        filling, self._filling = self._filling, Filling()
        if not filling.count:
            return None
        sketches = CountedViews(filling.sketches, self._plan.meanings)
        return StreamIncrement(sketches, filling.count, write_key())

    def _follow(self, definition: Mapping[str, Any]) -> None:
        """Events that still wait will be read by this definition."""
        plan = Plan(definition, self._max_key_bytes)
        with self._lock:
            self._seal()
            self._plan = plan

    def _let_none_wait(self) -> None:
        self._may_wait = False

    def _waiting_count(self) -> int:
        return len(self._entries)

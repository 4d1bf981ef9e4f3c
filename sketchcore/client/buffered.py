"""The buffer of one sketch, which counts locally and sends its increments in the background.

Counting never touches the network. A single key that is sure to be valid is appended to a list,
which is atomic and needs no lock. The call that fills the list folds it into the local sketch as
one batch. Any other input takes the checked path, `_apply`, under the lock.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

from sketchcore import factory
from sketchcore.client.errors import ClosedError, NotFoundError
from sketchcore.client.exchange import write_key
from sketchcore.client.holder import MOST_FULL, Holder, clock_problem, drain
from sketchcore.client.lifecycle import AwaitingBuffer, BlockingBuffer, Buffer
from sketchcore.client.results import Description, Increment
from sketchcore.client.sender import Sender
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Batch, encode_key
from sketchcore.core.weights import Weights
from sketchcore.errors import IncompatibleError, SketchError
from sketchcore.groups.labels import (
    MAX_VALUE_BYTES,
    Labelled,
    Labels,
    label,
    labels_of,
    require_values_within,
)
from sketchcore.kinds import KINDS
from sketchcore.kinds.quantiles.numbers import Numbers, Values
from sketchcore.revisions.stale import caught_up


class RowCheck(NamedTuple):
    """A quick test that the sketch is sure to take a labelled row, so that it may wait."""

    names: frozenset[str]
    longest: int  # bytes in a key or a label's value
    has_numbers: bool

    def fits(self, key: Any, labels: dict[str, Any]) -> bool:
        names, longest, has_numbers = self
        if labels.keys() != names:
            return False
        if not has_numbers:
            texts: Any = (key, *labels.values())
        elif math.isfinite(key) if type(key) is float else type(key) is int and abs(key) < 2**32:
            texts = labels.values()
        else:
            return False
        for text in texts:
            if type(text) is str:
                try:
                    size = len(text) if text.isascii() else len(text.encode())
                except UnicodeEncodeError:
                    return False
            elif type(text) is bytes:
                size = len(text)
            elif type(text) is int and abs(text) < 2**64:
                size = 21  # at most, with a sign
            else:
                return False
            if size > longest:
                return False
        return True


# --- Spreading labelled rows over several sketches, so that none is large or overflows ---
#
# Only the server knows which groups it has. A row that overflowed here would stay out of its group
# there, and would widen the bounds of the others.

FULL_BYTES = 8 * 2**20
_ROWS_BETWEEN_CHECKS = 2**16


class PartlyFilled(NamedTuple):
    sketch: Any
    rows: int


def spread(filling: PartlyFilled, batch: Labelled, room: int) -> list[PartlyFilled]:
    """Count all of a batch or none of it.

    Returns up to `room` sketches that are full, followed by the one to go on filling.
    """
    sketch = filling.sketch
    free = min(sketch.grouping.max_groups - sketch.group_count, _ROWS_BETWEEN_CHECKS)
    if not room or (len(batch) <= free and sketch.size < FULL_BYTES):
        sketch.insert(batch)
        return [PartlyFilled(sketch, filling.rows + len(batch))]
    parts = [filling]
    pieces = [
        batch.select(slice(at, at + _ROWS_BETWEEN_CHECKS))
        for at in range(0, len(batch), _ROWS_BETWEEN_CHECKS)
    ][::-1]
    while pieces:
        piece, last, has_room = pieces.pop(), parts[-1], len(parts) <= room
        may_start_anew = has_room and last.rows > 0
        if not (may_start_anew and last.sketch.size >= FULL_BYTES):
            trial = last.sketch.copy()
            trial.insert(piece)
            if not (trial.has_overflowed and has_room and last.rows + len(piece) > 1):
                parts[-1] = PartlyFilled(trial, last.rows + len(piece))
                continue
        if may_start_anew:
            parts.append(PartlyFilled(factory.create_increment(sketch.spec), 0))
            pieces.append(piece)
        else:
            middle = len(piece) // 2
            pieces += [piece.select(slice(middle, None)), piece.select(slice(middle))]
    return parts


# --- Counting ---

_FOLD_AT = 4096
_SMALL = 2**32  # a weight or integer key under this may wait in a list; others are checked now
_SMALL_DIGITS = 11


class SketchCollector(Holder[Increment]):
    def _count_in(self, spec: Mapping[str, Any], max_key_bytes: int) -> None:
        self._max_key_bytes = max_key_bytes
        self._spec = factory.create(spec).spec

    def _start_empty(self) -> None:
        super()._start_empty()
        self._keys: list[Any] = []
        self._weighted: list[tuple[Any, int]] = []
        self._rows: list[tuple[Any, int, dict[str, Any]]] = []  # key, weight and labels
        self._row_check: RowCheck | None = None  # None sends the next row by `_apply`
        self._sketch: AnySketch | None = None
        self._in_sketch = 0
        self._fold_at = _FOLD_AT
        self._lightest = 1  # the least weight that may wait
        self._longest = -1  # the longest key that may wait; -1 sends the next by `_apply`
        self._numbers_may_wait = False

    @property
    def spec(self) -> dict[str, Any]:
        """The spec in which it is counting."""
        return dict(self._spec)

    def insert(
        self, items: Values, weights: Weights | None = None, *, labels: Labels | None = None
    ) -> None:
        """Count one key, an iterable or array of keys, or a mapping of keys to weights.

        A sketch that answers `quantiles` takes numbers in place of keys.
        """
        if self._unforked is None or not self._unforked[0]:
            self._notice_fork()
        if labels is not None:
            return self._insert_labelled(items, weights, labels)
        if type(items) is str:
            may_wait = (len(items) if items.isascii() else len(encode_key(items))) <= self._longest
        elif type(items) is bytes:
            may_wait = len(items) <= self._longest
        elif type(items) is int and -_SMALL < items < _SMALL:
            may_wait = self._longest >= _SMALL_DIGITS or self._numbers_may_wait
        else:
            may_wait = type(items) is float and self._numbers_may_wait and math.isfinite(items)
        if may_wait:
            if weights is None:
                keys = self._keys
                keys.append(items)
                if len(keys) >= self._fold_at:
                    self._make_room(keys, items)
                return None
            if type(weights) is int and self._lightest <= weights < _SMALL:
                pairs = self._weighted
                pairs.append((items, weights))
                if len(pairs) >= self._fold_at:
                    self._make_room(pairs, (items, weights))
                return None
        return self._apply(self._pack(items, weights))

    def _insert_labelled(self, items: Any, weights: Any, labels: Labels) -> None:
        check, weight = self._row_check, 1 if weights is None else weights
        is_light = type(weight) is int and self._lightest <= weight < _SMALL
        if check and is_light and type(labels) is dict and check.fits(items, own := labels.copy()):
            rows = self._rows
            rows.append(row := (items, weight, own))
            if len(rows) >= self._fold_at:
                self._make_room(rows, row)
        else:
            self._apply(label(self._pack(items, weights), labels))

    def insert_lines(
        self, text: bytes | bytearray | memoryview | str, *, labels: Labels | None = None
    ) -> int:
        """Count one key a line. Returns the number of keys."""
        batch = Batch.of_lines(text)
        self._apply(batch if labels is None else label(batch, labels))
        return len(batch)

    def delete(
        self, items: Values, weights: Weights | None = None, *, labels: Labels | None = None
    ) -> None:
        """Undo the `insert` of the same arguments. Linear kinds only."""
        if self._lightest < 0 and weights is None and type(items) in (str, bytes, int, float):
            self.insert(items, -1, labels=labels)
        else:
            batch = self._pack(items, weights)
            self._apply(batch if labels is None else label(batch, labels), delete=True)

    def _pack(self, items: Any, weights: Weights | None) -> Batch:
        return KINDS[self._spec["kind"]].pack(items, weights)

    def _apply(self, batch: Batch, delete: bool = False) -> None:
        """The checked path: count a batch now, so that the caller gets any refusal."""
        rows, columns = (batch.rows, batch.labels) if isinstance(batch, Labelled) else (batch, {})
        limit = (self._max_key_bytes, "the buffer's max_key_bytes")
        rows.require_keys_within(*limit)
        for name, column in columns.items():
            require_values_within(name, column, *limit)
        self._notice_fork()
        with self._lock:
            if self._is_closed:
                raise ClosedError("this buffer is closed")
            self._ensure_sending()
            self._fold()
            sketch = self._filling()
            if isinstance(rows, Numbers):  # the spec may have changed since they were packed
                sketch.require("quantiles")
            if delete:
                sketch.require_linear("delete")
            if sketch.labels or rows is not batch:
                self._add_labelled(batch, delete)
            else:
                (sketch.delete if delete else sketch.insert)(batch)
                self._in_sketch += len(batch)
            self._folded += len(batch)
            self._let_wait(sketch)
        self._counted()

    def _let_wait(self, sketch: AnySketch) -> None:
        """Work out which single keys the sketch is sure to take, and so may wait in a list."""
        longest = min(self._max_key_bytes, self._spec.get("max_key_bytes", self._max_key_bytes))
        has_numbers = "quantiles" in sketch.shape.questions()
        # A window refuses a delete that has no time.
        self._lightest = -_SMALL if sketch.linear and not sketch.has_window else 1
        if names := self._spec.get("labels"):
            self._row_check = RowCheck(frozenset(names), min(longest, MAX_VALUE_BYTES), has_numbers)
        else:
            self._numbers_may_wait = has_numbers
            # Text may turn out not to be a number, so there it is checked at once.
            self._longest = -1 if has_numbers else longest

    def _add_labelled(self, batch: Batch, delete: bool = False) -> None:
        sketch: Any = self._filling()
        sketch.require_labels(labels_of(batch))
        rows: Any = sketch.labelled(batch, None, None)
        filling, room = PartlyFilled(sketch, self._in_sketch), MOST_FULL - len(self._full)
        *full, last = spread(filling, rows.negated() if delete else rows, room)
        self._sketch, self._in_sketch = last
        self._full.extend(Increment(*each, write_key()) for each in full)
        if self._full:
            self._send_soon()

    def _filling(self) -> AnySketch:
        if self._sketch is None:
            self._sketch = factory.create_increment(self._spec)
        return self._sketch

    def _fold(self) -> None:
        if keys := drain(self._keys):
            self._fold_in(keys, None)
        if pairs := drain(self._weighted):
            self._fold_in([key for key, _ in pairs], [weight for _, weight in pairs])
        if rows := drain(self._rows):
            self._folded += len(rows)
            self._fold_rows(rows)

    def _fold_rows(self, rows: list[tuple[Any, int, dict[str, Any]]]) -> None:
        keys, weights, labels = map(list, zip(*rows, strict=True))
        try:
            columns = {name: [each[name] for each in labels] for name in labels[0]}
            self._add_labelled(label(self._pack(keys, weights), columns))
        except (SketchError, KeyError):  # see `_fold_in`
            if len(rows) == 1:
                self._unfoldable += 1
            else:
                self._fold_rows(rows[: len(rows) // 2])
                self._fold_rows(rows[len(rows) // 2 :])

    def _fold_in(self, keys: list[Any], weights: list[int] | None) -> None:
        self._folded += len(keys)
        sketch = self._filling()
        try:
            sketch.insert(keys, weights)
            self._in_sketch += len(keys)
        except SketchError:
            # A count is at the end of its range, or the spec changed since a key was checked.
            for key, weight in zip(keys, weights or [1] * len(keys), strict=True):
                try:
                    sketch.insert(key, weight)
                    self._in_sketch += 1
                except SketchError:
                    self._unfoldable += 1

    def _take_filling(self) -> Increment | None:
        sketch, count = self._sketch, self._in_sketch
        self._sketch, self._in_sketch = None, 0
        return Increment(sketch, count, write_key()) if sketch is not None and count else None

    def _change_spec(self, spec: dict[str, Any]) -> list[Increment | None]:
        """Count in another spec from now on. Returns all that was counted in the old one."""
        with self._lock:
            taken = self._take_all()
            self._spec, self._lightest = spec, 1
            self._let_none_wait()
        return taken

    def _follow_patch(self, spec: dict[str, Any]) -> None:
        """Count later sketches in that spec, but with the labels that the caller goes on giving."""
        with self._lock:
            own = {"labels": self._spec.get("labels"), "max_groups": self._spec.get("max_groups")}
            if own["labels"] and spec.get("labels"):
                del own["max_groups"]
            self._spec = factory.resolve(spec | own).as_dict()

    def _let_none_wait(self) -> None:
        self._longest, self._numbers_may_wait, self._row_check = -1, False, None

    def _waiting_count(self) -> int:
        return len(self._keys) + len(self._weighted) + len(self._rows)


# --- Sending ---


class SketchClient(Protocol):
    """What a sender needs of a blocking client."""

    server_lead: float

    def create(self, name: str, spec: Mapping[str, Any], /) -> object: ...
    def describe(self, name: str, /) -> Description: ...
    def merge(self, name: str, source: AnySketch, /, *, idempotency_key: str) -> Description: ...
    def close(self) -> None: ...


class _SketchSender(Sender[Increment]):
    _collector: SketchCollector
    _client: SketchClient
    _created_at: float | None = None  # of the sketch that took the last delivery
    _patched: dict[str, Any] | None = None  # the server's spec, once a PATCH has changed it

    def _send(self, increment: Increment) -> None:
        key = increment.idempotency_key
        taken_by = self._client.merge(self._name, increment.sketch, idempotency_key=key)
        self._created_at = taken_by.created_at
        if problem := clock_problem(self._collector.spec, self._client.server_lead):
            with self._changed:
                if self._current is increment:  # or else closing has given up on it meanwhile
                    self._current = None
                    self._give_up(increment, problem)

    def _deliver(self) -> None:
        # After a try that may have gone in, the body must stay the same.
        if self._patched and self._doubted_at is None:
            self._catch_up(self._patched)
        try:
            self._merge()
        except NotFoundError:
            if not self.may_create:
                raise
            try:
                self._client.create(self._name, self._patched or self._collector.spec)
            except IncompatibleError as error:
                return self._follow_new_spec(error)
            self._merge()
        except IncompatibleError as error:
            self._follow_new_spec(error)

    def _follow_new_spec(self, refusal: IncompatibleError) -> None:
        found, refused = self._client.describe(self._name), self._current
        spec = factory.create(found.spec).spec
        if spec == (refused.sketch.spec if refused else self._collector.spec):
            raise refusal
        if self._created_at in (None, found.created_at) and self._catch_up(spec):
            self._patched = spec
            self._collector._follow_patch(spec)
            return self._deliver()
        with self._changed:
            self.may_create, self._created_at, self._patched = False, None, None
            reason = f"the server's sketch has another {refusal.field}"
            self._give_up_current(reason)
            for increment in self._collector._change_spec(spec):
                self._give_up(increment, reason)
        return None

    def _catch_up(self, spec: dict[str, Any]) -> bool:
        """Reshape the current increment to that spec. Returns whether it could."""
        if not (increment := self._current) or (new := caught_up(increment.sketch, spec)) is None:
            return False
        with self._changed:
            if self._current is increment:  # or else closing has given up on it meanwhile
                self._current = replace(increment, sketch=new)
        return True


class _SketchBuffer(SketchCollector, Buffer):
    def _new_sender(self, may_create: bool) -> _SketchSender:
        return _SketchSender(self, self._sending_client, self.name, self._interval, may_create)


class Buffered(_SketchBuffer, BlockingBuffer):
    """From `Client.buffered`. Safe to share between threads, and to use after a fork."""


class AsyncBuffered(_SketchBuffer, AwaitingBuffer):
    """From `AsyncClient.buffered`. Counting never waits, so it is not awaited."""

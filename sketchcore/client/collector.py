"""The counting half of a sketch's buffer, which never touches the network.

A single key is checked and appended to a list, which is atomic and needs no lock. Whoever fills
the list folds it into the local sketch as one batch.
"""

import math
from collections.abc import Mapping
from typing import Any

from sketchcore import factory
from sketchcore.client.errors import ClosedError
from sketchcore.client.exchange import write_key
from sketchcore.client.holder import MOST_FULL, Holder, drain
from sketchcore.client.results import Increment
from sketchcore.client.rows import RowForm
from sketchcore.client.spreading import Filled, spread
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Batch, encode_key
from sketchcore.core.weights import Weights
from sketchcore.errors import SketchError
from sketchcore.groups.labels import (
    MAX_VALUE_BYTES,
    Labelled,
    Labels,
    label,
    labels_of,
    require_values_within,
)
from sketchcore.kinds.quantiles.numbers import Numbers, Values

_FOLD_AT = 4096
_SMALL = 2**32  # a weight or integer key under this may wait in a list; others are checked now
_SMALL_DIGITS = 11


class Collector(Holder[Increment]):
    def _count_in(self, spec: Mapping[str, Any], max_key_bytes: int) -> None:
        self._max_key_bytes = max_key_bytes
        self._spec = factory.create(spec).spec

    def _start_empty(self) -> None:
        super()._start_empty()
        self._keys: list[Any] = []
        self._weighted: list[tuple[Any, int]] = []
        self._rows: list[tuple[Any, int, dict[str, Any]]] = []  # key, weight and labels
        self._row_form: RowForm | None = None  # with none, the next row takes the careful way
        self._sketch: AnySketch | None = None
        self._in_sketch = 0
        self._fold_at = _FOLD_AT
        self._lightest = 1
        self._longest = -1  # no key is so short, so the next call takes the careful way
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
        form, weight = self._row_form, 1 if weights is None else weights
        is_light = type(weight) is int and self._lightest <= weight < _SMALL
        if form and is_light and type(labels) is dict and form.fits(items, own := labels.copy()):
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
        return factory.KINDS[self._spec["kind"]].pack(items, weights)

    def _apply(self, batch: Batch, delete: bool = False) -> None:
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
        """Settle which single keys the sketch is sure to take."""
        longest = min(self._max_key_bytes, self._spec.get("max_key_bytes", self._max_key_bytes))
        has_numbers = "quantiles" in sketch.shape.questions()
        # A window refuses a delete that has no time.
        self._lightest = -_SMALL if sketch.linear and not sketch.has_window else 1
        if names := self._spec.get("labels"):
            self._row_form = RowForm(frozenset(names), min(longest, MAX_VALUE_BYTES), has_numbers)
        else:
            self._numbers_may_wait = has_numbers
            # Text may turn out not to be a number, so there it is checked at once.
            self._longest = -1 if has_numbers else longest

    def _add_labelled(self, batch: Batch, delete: bool = False) -> None:
        sketch: Any = self._filling()
        sketch.require_labels(labels_of(batch))
        rows: Any = sketch.labelled(batch, None, None)
        filling, room = Filled(sketch, self._in_sketch), MOST_FULL - len(self._full)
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
        except (SketchError, KeyError):  # for the same reasons as below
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
        """Gives all that was counted in the old one."""
        with self._lock:
            taken = self._take_all()
            self._spec, self._lightest = spec, 1
            self._let_none_wait()
        return taken

    def _let_none_wait(self) -> None:
        self._longest, self._numbers_may_wait, self._row_form = -1, False, None

    def _waiting_count(self) -> int:
        return len(self._keys) + len(self._weighted) + len(self._rows)

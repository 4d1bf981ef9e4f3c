"""The rows that one view takes from an event. It must agree with the server's reader of events."""

import math
import re
from decimal import Decimal
from operator import itemgetter
from typing import Any, TypeAlias

from sketchcore import factory
from sketchcore.client.events.cells import Cell
from sketchcore.core.keys import Batch
from sketchcore.errors import InputError, TooLargeError
from sketchcore.groups.labels import MAX_VALUE_BYTES, label
from sketchcore.streams.definition import MAX_WEIGHT, NO_NUMBER, StreamSpec

Row: TypeAlias = dict[str, Any]  # checked cells, which the views of one event share

_DIGITS = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,4})?"
_is_number = re.compile(rf"\s*{_DIGITS}\s*", re.ASCII).fullmatch
_is_quantity = re.compile(rf"(?!0[0-9]){_DIGITS}").fullmatch  # 007 is a code, whose zeros matter
_SPACES = " \t\r\n\f"
_MOST_ELEMENTS = 10_000
_MOST_REPEATED_BYTES = 2**20


class _Condition:
    def __init__(self, field: str, values: tuple[str, ...]) -> None:
        self.field, self._values = field, frozenset(values)
        self._quantities = {Decimal(each) for each in values if _is_quantity(each)}

    def holds(self, cell: Cell) -> bool:
        if isinstance(cell, list):
            return any(map(self.holds, cell))
        if (text := cell or "") in self._values:
            return True
        return bool(self._quantities and _is_quantity(text)) and Decimal(text) in self._quantities


class Picker:
    def __init__(self, name: str, stream: StreamSpec, max_key_bytes: int) -> None:
        view = stream.views[name]
        self.name, self.model = name, factory.create(view.spec)
        self.view = view.model_copy(update={"spec": self.model.spec})
        self.labels = view.labels
        self._why_no_deletes = stream.why_no_deletes(name)
        self._field, self._weight, self._takes_numbers = view.field, view.weight, view.takes_numbers
        self._counted = list(dict.fromkeys(view.counted_fields))
        self._conditions = [_Condition(*each) for each in view.conditions().items()]
        self._longest = min(max_key_bytes, self.model.spec.get("max_key_bytes") or max_key_bytes)
        self._longest_label = min(max_key_bytes, MAX_VALUE_BYTES)
        self.takes_any_short_key = not (self._conditions or self._weight or self._takes_numbers)
        # UTF-8 has at most four bytes for a character, so shorter text needs no measuring.
        self.surely_fits = min(self._longest, self._longest_label) // 4

    def row(self, cells: dict[str, Any], is_short: bool) -> Row | None:
        """Of cells that are no lists. `is_short` tells that each of them surely fits."""
        if (key := cells[self._field]) is None:
            return None
        for condition in self._conditions:
            if not condition.holds(cells[condition.field]):
                return None
        if self._takes_numbers and key.strip(_SPACES) in NO_NUMBER:
            return None
        if self._weight:
            if (text := cells[self._weight] or "").strip(_SPACES) in NO_NUMBER:
                return None
            self._weight_of(text)
        if not is_short:
            self._check_lengths(cells)
        if self._takes_numbers and not (_is_number(key) and math.isfinite(float(key))):
            raise InputError(f"field {self._field!r}: {key!r:.60} is not a finite number")
        return cells

    def batch(self, rows: list[Row]) -> Batch:
        keys = list(map(itemgetter(self._field), rows))
        weights = [self._weight_of(row[self._weight]) for row in rows] if self._weight else None
        pack: Any = factory.KINDS[self.model.kind].pack
        batch = pack(list(map(float, keys)) if self._takes_numbers else keys, weights)
        labels = {name: [row[name] or "" for row in rows] for name in self.labels}
        return label(batch, labels) if labels else batch

    def rows(self, cells: dict[str, Any]) -> list[Row]:
        """Lists are read side by side, and a lone value goes with each of their elements."""
        lists = {name: cells[name] for name in self._counted if type(cells[name]) is list}
        count = max([1, *map(len, lists.values())])
        lone = (cells[name] for name in self._counted if len(lists.get(name, ())) < count)
        texts = [text for cell in lone for text in (cell if type(cell) is list else [cell]) if text]
        repeated = sum(len(text.encode()) for text in texts) * (count - 1)
        if count > _MOST_ELEMENTS or repeated > _MOST_REPEATED_BYTES:
            raise TooLargeError(
                f"an array has over {_MOST_ELEMENTS:,} elements, or repeats over 1 MiB of text"
            )
        early = (each for each in self._conditions if each.field not in lists)
        if cells[self._field] == [] or not all(each.holds(cells[each.field]) for each in early):
            return []
        if any(1 < len(each) < count for each in lists.values()):
            raise InputError(f"the lists in {' and '.join(map(repr, lists))} differ in length")
        found = []
        for at in range(count):
            own = {name: each[at % len(each)] if each else None for name, each in lists.items()}
            if row := self.row(cells | own, False):
                found.append(row)
        return found

    def _weight_of(self, text: str) -> int:
        if len(text) < 16 and text.isascii() and text.isdigit():
            return int(text)
        number = Decimal(text) if _is_number(text) else None
        if number is not None and number.copy_abs() > MAX_WEIGHT:
            problem = "is past 2^53, the limit for an event"
        elif number is None or number != int(number):
            problem = "is not a whole number, such as 3 or 3.0"
        elif number < 0 and self._why_no_deletes:
            problem = f"is negative, and {self._why_no_deletes}"
        else:
            return int(number)
        raise InputError(f"field {self._weight!r}: the weight {text!r:.60} {problem}")

    def _check_lengths(self, cells: dict[str, Any]) -> None:
        limits = [(name, self._longest_label) for name in self.labels]
        for name, limit in (
            limits if self._takes_numbers else [(self._field, self._longest), *limits]
        ):
            if (size := len((cells[name] or "").encode())) > limit:
                raise TooLargeError(
                    f"field {name!r}: it has {size:,} bytes, "
                    f"and the limit for the view {self.name!r} is {limit:,}"
                )

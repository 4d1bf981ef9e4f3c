"""Reads a few plain events in Python, since setting up columns costs far more than one event.

It must agree with `events.read_events`, to which it leaves every event that is bad or unusual.
"""

import json
import math
import re
from functools import lru_cache
from typing import Any, NamedTuple, NoReturn

import numpy as np

from app.kernels.twin.json import JSON_DEEPEST
from app.ledger.streams import Stream
from app.readers.cells.conditions import is_among, quantities_in
from app.readers.cells.time_parser import TimeParser, UnclearTimeError
from app.readers.formats.paths import name_steps, whole
from app.readers.picking import Counted
from app.service.streams.bodies import Body
from app.settings import Settings
from sketchcore.core.keys import Batch
from sketchcore.groups.dictionary import Slices
from sketchcore.groups.labels import MAX_VALUE_BYTES, Labelled
from sketchcore.kinds.quantiles.numbers import Numbers
from sketchcore.streams.definition import NO_NUMBER, View, number_text

_MOST_BYTES = 2**14
_MOST_ROWS = 256  # events times views
_NUMBER = re.compile(r"-?[0-9]{1,20}(\.[0-9]{1,20})?([eE][+-]?[0-9]{1,2})?")
_WEIGHT = re.compile(r"[0-9]{1,15}")
_ABSENT = object()
_steps = lru_cache(maxsize=4096)(name_steps)


def _unusual(*_: object) -> NoReturn:
    raise ValueError


_DECODER = json.JSONDecoder(parse_int=number_text, parse_float=number_text, parse_constant=_unusual)


class Row(NamedTuple):
    key: Any  # bytes, or a float
    weight: int
    labels: list[bytes]
    seconds: float


class FewEvents(NamedTuple):
    events: int
    views: dict[str, list[Row]]
    fields: set[str]  # those that any event has a value of


class FewReader:
    def __init__(self, stream: Stream, settings: Settings) -> None:
        self.stream, spec = stream, stream.spec
        self.views = {
            name: _ViewReader(view, bool(spec.time), settings) for name, view in spec.views.items()
        }
        self._paths = {field: whole(field) for field in spec.fields}
        self._view_fields = frozenset(spec.view_fields)
        self._times = TimeParser(spec.time_format, spec.timezone, lambda note: None)
        self._most_events = min(_MOST_ROWS, settings.max_keys) // len(self.views)

    def read(self, body: Body) -> FewEvents | None:
        data = body.data
        if len(data) > _MOST_BYTES or body.format != "jsonl" or body.charset not in (None, "utf-8"):
            return None
        if len(lines := data.splitlines()) > self._most_events:
            return None
        views: dict[str, list[Row]] = {}
        fields: set[str] = set()
        try:
            for line in lines:
                fields.update(texts := self._texts_in(line))
                if self._view_fields.isdisjoint(texts):
                    return None
                when = texts.get(self.stream.spec.time or "")
                if (seconds := self._times.seconds(when) if when else math.nan) < 0:
                    return None
                for name, view in self.views.items():
                    if row := view.row_of(texts, seconds):
                        views.setdefault(name, []).append(row)
        except (ValueError, UnclearTimeError, RecursionError):
            return None
        return FewEvents(len(lines), views, fields)

    def _texts_in(self, line: bytes) -> dict[str, str]:
        """Of the fields that are there, and not null."""
        event, texts = _DECODER.decode(line.decode()), {}
        if type(event) is not dict or line.count(b"{") + line.count(b"[") > JSON_DEEPEST:
            _unusual()
        for field, path in self._paths.items():
            value = _follow(event, path)
            if type(value) is str:
                value.encode()  # which refuses half of a surrogate pair
                texts[field] = value
            elif type(value) is bool:
                texts[field] = "true" if value else "false"
            elif value is not None and value is not _ABSENT:
                _unusual()
        return texts


def _follow(fields: dict[str, Any], path: str) -> Any:
    for name, rest in _steps(path):
        if (value := fields.get(name, _ABSENT)) is _ABSENT:
            continue
        if not rest or value is None or type(value) is list:
            return value
        if type(value) is dict and (inner := _follow(value, rest)) is not _ABSENT:
            return inner
    return _ABSENT


class _ViewReader:
    def __init__(self, view: View, has_time: bool, settings: Settings) -> None:
        self._field, self._weight, self._labels = view.field, view.weight, view.labels
        self._takes_numbers, self._needs_time = (
            view.takes_numbers,
            has_time and "window" in view.spec,
        )
        self._where = [(name, v, quantities_in(v)) for name, v in view.conditions().items()]
        self._longest = min(
            settings.max_key_bytes, MAX_VALUE_BYTES, view.spec.get("max_key_bytes", MAX_VALUE_BYTES)
        )

    def row_of(self, texts: dict[str, str], seconds: float) -> Row | None:
        for name, values, quantities in self._where:
            if not is_among(texts.get(name, ""), values, quantities):
                return None
        text, weight = texts.get(self._field), texts.get(self._weight) if self._weight else "1"
        if text is None or weight is None or weight in NO_NUMBER:
            return None
        if self._takes_numbers and text in NO_NUMBER:
            return None
        if not _WEIGHT.fullmatch(weight) or (self._takes_numbers and not _NUMBER.fullmatch(text)):
            _unusual()
        key, labels = text.encode(), [texts.get(name, "").encode() for name in self._labels]
        if max(map(len, [key, *labels])) > self._longest or (
            self._needs_time and math.isnan(seconds)
        ):
            _unusual()
        return Row(float(text) if self._takes_numbers else key, int(weight), labels, seconds)

    def counted(self, rows: list[Row], first: int) -> Counted:
        """The rows are numbered from `first`."""
        keys, weights, labels, times = zip(*rows, strict=True)
        batch = Numbers(np.array(keys)) if self._takes_numbers else Batch.of(list(keys))
        if self._weight:
            batch = batch.with_weights(np.array(weights, np.int64))
        if self._labels:
            columns = [Batch.of(list(values)) for values in zip(*labels, strict=True)]
            slices = [Slices(column.data, column.spans) for column in columns]
            batch = Labelled(batch, dict(zip(self._labels, slices, strict=True)))
        seconds = np.array(times) if self._needs_time else None
        return Counted(batch, np.arange(first, first + len(rows)), seconds)

"""Follows paths through many JSON values at once. A value is a span of the text."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.readers.cells.arrays import Mask, offsets_of
from app.readers.formats.paths import MOST_ARRAYS, array_step, name_steps
from sketchcore import kernels
from sketchcore.kernels.arrays import Int64s, Spans

Kinds = NDArray[np.uint8]
BLANK, BROKEN, OBJECT, ARRAY, NULL = b"\0!{[n"


class Found(NamedTuple):
    """What one path leads to, from each of some values. An absent value has the span (0, 0)."""

    spans: Spans
    owners: Int64s | None  # which value each span is from, or None if each gave just one
    is_present: Mask  # for each value

    def owner_list(self) -> Int64s:
        return np.arange(len(self.spans)) if self.owners is None else self.owners


class Values:
    """Checks the values, and finds in one pass the fields with which the `rests` may begin."""

    def __init__(self, data: bytes, spans: Spans, rests: Sequence[str], arrays: int = 0) -> None:
        self.data, self.spans, self._arrays = data, spans.copy(), arrays
        self.kinds: Kinds = np.empty(len(spans), np.uint8)
        names = list({name: None for rest in rests for name, _ in name_steps(rest)})
        texts = [name.encode(errors="surrogateescape") for name in names]
        edges = np.array([0, *map(len, texts)], np.uint32).cumsum(dtype=np.uint32).repeat(2)
        fields = np.empty((len(names), len(spans), 2), np.uint32)
        kernels.active.json_fields(
            data, self.spans, b"".join(texts), edges[1:-1].reshape(-1, 2), fields, self.kinds
        )
        self.fields = dict(zip(names, fields, strict=True))

    def follow(self, rest: str) -> Found:
        if not rest:
            spans = np.where((self.kinds == BROKEN)[:, None], np.uint32(0), self.spans)
            return _at_the_end(self.data, spans, self._arrays)
        found = None
        for name, tail in name_steps(rest):
            if (spans := self.fields[name]).any():
                found = either(found, _follow(self.data, spans, tail, self._arrays))
        if ARRAY in self.kinds.tobytes() and self._arrays < MOST_ARRAYS:
            within = _in_arrays(self.data, self.spans, self.kinds == ARRAY, rest, self._arrays)
            found = either(found, within)
        return found or Found(np.zeros_like(self.spans), None, np.zeros(len(self.spans), bool))


def _follow(data: bytes, spans: Spans, rest: str, arrays: int) -> Found:
    if not rest:
        return _at_the_end(data, spans, arrays)
    values = Values(data, spans, [rest], arrays)
    found = values.follow(rest)
    # All that is under a null is null, as in Parquet.
    return found._replace(is_present=found.is_present | (values.kinds == NULL))


def _at_the_end(data: bytes, spans: Spans, arrays: int) -> Found:
    found = Found(spans, None, spans[:, 1] != 0)
    is_array = (np.frombuffer(data, np.uint8).take(spans[:, 0]) == ARRAY) & found.is_present
    if arrays < MOST_ARRAYS and is_array.any():
        return either(_in_arrays(data, spans, is_array, "", arrays), found)
    return found


def _in_arrays(data: bytes, spans: Spans, is_array: Mask, rest: str, arrays: int) -> Found:
    insides = np.zeros_like(spans)
    insides[is_array] = spans[is_array] + np.array([1, 0], np.uint32)
    counts = np.empty(len(spans), np.uint32)
    items = np.empty((int((insides[:, 1] - insides[:, 0]).sum()) // 2, 2), np.uint32)
    items = items[: kernels.active.json_items(data, insides, True, counts, items)]
    index, tail = array_step(rest)
    if index is not None:
        chosen, has_it = np.zeros_like(spans), counts > index
        chosen[has_it] = items[offsets_of(counts)[:-1][has_it] + index]
        found = _follow(data, chosen, tail, arrays + 1)
        return found._replace(is_present=found.is_present | is_array & ~has_it)
    found, owners = _follow(data, items, tail, arrays + 1), np.arange(len(spans)).repeat(counts)
    is_present = is_array & (counts == 0)
    is_present[owners[found.is_present]] = True
    return Found(found.spans, owners[found.owner_list()], is_present)


def either(first: Found | None, second: Found) -> Found:
    """From each value, what the first found, or else the second."""
    if first is None:
        return second
    is_present = first.is_present | second.is_present
    if first.owners is None and second.owners is None:
        spans = np.where(first.is_present[:, None], first.spans, second.spans)
        return Found(spans, None, is_present)
    ours, theirs = first.owner_list(), second.owner_list()
    kept = np.concatenate([first.is_present[ours], ~first.is_present[theirs]])
    owners = np.concatenate([ours, theirs])[kept]
    order = owners.argsort(kind="stable")
    return Found(
        np.concatenate([first.spans, second.spans])[kept][order], owners[order], is_present
    )

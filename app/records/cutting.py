"""Cuts what a reader gives into pieces to send, at places that the content alone decides.

A repeated run then sends the same requests, however its input happens to arrive.
"""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from app.records.picking import Counted
from sketchcore.groups.dictionary import Slices
from sketchcore.groups.labels import Labelled, for_each_row
from sketchcore.keys import Batch
from sketchcore.quantiles.numbers import Numbers

Part: TypeAlias = bytes | Counted  # whole lines, or the keys of rows

# These decide what each idempotency key stands for, so a change spoils the ids of stopped runs.
PIECE_KEYS = 50_000
PIECE_BYTES = 2**21
_TEXT_BYTES = 2**19


class Cutter:
    """Holds the parts of one file, all text or all keys, until they fill a piece."""

    def __init__(self, most_keys: int = PIECE_KEYS, most_bytes: int = PIECE_BYTES) -> None:
        self._most_keys, self._most_bytes = most_keys, most_bytes
        self._held: list[Any] = []
        self._bytes = self._position = 0
        self.size = 0

    def takes(self, part: Part) -> bool:
        return not self._held or isinstance(part, bytes) == isinstance(self._held[0], bytes)

    def add(self, part: Part) -> None:
        if size_of(part):
            if isinstance(part, Counted):
                part = joined([part])  # lets go of the rows that were filtered out
                self._bytes += len(part.batch.data)
            self._held.append(part)
            self.size += size_of(part)

    def full_pieces(self) -> Iterator[Part]:
        while self._held and (size := self._next_cut()):
            yield self.take(size)

    def take(self, size: int) -> Part:
        whole = self._whole()
        piece: Part
        if isinstance(whole, bytes):
            piece, self._held = whole[:size], [whole[size:]]
        else:
            piece, rest = select(whole, slice(size)), select(whole, slice(size, None))
            self._held, self._bytes = [rest], int(rest.batch.lengths().sum())
        self.size -= size
        self._position += size
        if not self.size:
            self._held = []
        return piece

    def _whole(self) -> Part:
        if len(self._held) > 1:
            is_text = isinstance(self._held[0], bytes)
            self._held = [b"".join(self._held) if is_text else joined(self._held)]
        whole: Part = self._held[0]
        return whole

    def _next_cut(self) -> int:
        if isinstance(self._held[0], bytes):
            for end in range(_TEXT_BYTES - self._position % _TEXT_BYTES, self.size, _TEXT_BYTES):
                text = self._whole()
                assert isinstance(text, bytes)
                feed = text.rfind(b"\n", 0, end)
                if cut := max(feed, text.rfind(b"\r", feed + 1, end - 1)) + 1:
                    return cut
            return 0
        if self._bytes < self._most_bytes:
            return self._most_keys if self.size >= self._most_keys else 0
        whole = self._whole()
        assert isinstance(whole, Counted)
        ends = np.cumsum(whole.batch.lengths()[: self._most_keys], dtype=np.int64)
        return min(int(ends.searchsorted(self._most_bytes)) + 1, self._most_keys)


def size_of(part: Part) -> int:
    """Bytes of text, or keys."""
    return len(part if isinstance(part, bytes) else part.batch)


def batch_of(part: Part) -> Batch:
    return Batch.of_lines(part) if isinstance(part, bytes) else part.batch


def select(counted: Counted, which: Any) -> Counted:
    seconds = None if counted.seconds is None else counted.seconds[which]
    return Counted(counted.batch.select(which), counted.numbers[which], seconds)


def joined(parts: Sequence[Counted]) -> Counted:
    times = [each.seconds for each in parts if each.seconds is not None]
    return Counted(
        _joined([each.batch for each in parts]),
        np.concatenate([each.numbers for each in parts]),
        np.concatenate(times) if times else None,
    )


def _joined(batches: Sequence[Any]) -> Batch:
    first = batches[0]
    if isinstance(first, Labelled):
        labels = {
            name: _packed([for_each_row(each.labels[name], len(each)) for each in batches])
            for name in first.labels
        }
        return Labelled(_joined([each.rows for each in batches]), labels)
    weights = None if first.weights is None else np.concatenate([b.weights for b in batches])
    if isinstance(first, Numbers):
        return Numbers(np.concatenate([each.values for each in batches]), weights)
    data, spans = _packed(batches)
    return Batch(bytes(data), spans, weights)


def _packed(columns: Sequence[Batch | Slices]) -> Slices:
    """Their texts end to end, in a buffer of their own."""
    texts = [Slices(each.data, np.ascontiguousarray(each.spans)).joined() for each in columns]
    return Slices.end_to_end(b"".join(texts), np.concatenate([each.lengths() for each in columns]))

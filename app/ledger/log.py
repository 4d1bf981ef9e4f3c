"""The log, which holds a sketch's mutations since its snapshot.

Applying a mutation is deterministic, so a replay of the log reaches the same bytes.

A log entry is a varint count, the mutations of one commit, and a CRC-32. In the terms of
docs/internals/format.md, each mutation is a varint tag and:

    1, 2  insert, delete lines: the text's length and the text
    3, 4  insert, delete keys: their number, a counter array of lengths, the joined keys, and
          a varint 0, or 1 and a counter array of weights
    5     merge: the number of sketches, and for each a count (its weight), length and bytes
    6     a place in a window, as `Window` numbers them, and then one of the mutations 1 to 4
    7     a size limit, and then any other mutation, which a grouped sketch takes within that size
    8     the number of labels; for each its name's length, its name, and its values as mutation 3
          has keys, without weights; and then one of the mutations 1 to 4. It may follow a 6
    9     insert numbers, wherever a 3 may stand: how many, each as a little-endian double, and
          weights as in 3
    10    insert keys as 3 has them, but as if one at a time, which decides those that a count_min
          with track lists. It may follow a 6
    11    as 7, for a window in which each bucket has that whole size
    12    as 8, but the labels have a value for each different combination of them. Before the
          mutation come the number of rows, and a counter array of each row's combination
"""

import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

import sketchcore
from app import kernels
from sketchcore import kernels as core_kernels
from sketchcore.core.base import AnySketch
from sketchcore.core.format import PayloadReader, encode_count, encode_varint, require
from sketchcore.core.keys import Batch
from sketchcore.groups.dictionary import Slices
from sketchcore.groups.labels import Columns, Combinations, Labelled
from sketchcore.kinds.quantiles.numbers import Numbers
from sketchcore.windows.windowed import Windowed

_INSERT_LINES, _DELETE_LINES, _INSERT_KEYS, _DELETE_KEYS, _MERGE = map(encode_varint, range(1, 6))
_IN_BUCKET, _WITHIN_SIZE, _LABELLED = map(encode_varint, range(6, 9))
_INSERT_NUMBERS, _INSERT_IN_ORDER, _WITHIN_BUCKET_SIZE = map(encode_varint, range(9, 12))
_IN_COMBINATIONS = encode_varint(12)


def exact_total(sketch: AnySketch) -> int | None:
    """The total, or None if the kind has none or only estimates it."""
    if "total" not in sketch.shape.questions():
        return None
    if isinstance(sketch, Windowed) and sketch.has_closed_buckets:
        is_exact = exact_total(sketch.rings[0].plain_blank()) is not None
        return sketch.kept_total() if is_exact else None
    total = sketch.total()
    return total.estimate if isinstance(total.estimate, int) else None


class Mutation(Protocol):
    """One logged change to a sketch."""

    def apply(self, sketch: AnySketch) -> AnySketch:
        """The changed sketch, usually `sketch` itself. If it raises, nothing has changed."""

    def total_change(self) -> int:
        """What it adds to the total, for kinds that keep an exact one."""

    def size(self) -> int:
        """About how many bytes `pieces` gives."""

    def pieces(self) -> list[bytes]:
        """Its bytes in an entry."""


class Values(Batch):
    """Numbers that are held as decimal text. Only a sketch of quantiles may take them."""


def rows_of(batch: Batch) -> Batch:
    """The batch without its labels."""
    return batch.rows if type(batch) is Labelled else batch


def bytes_of(batch: Batch) -> int:
    """The size of the keys or numbers in a batch, with their labels."""
    if type(batch) is Labelled:
        return bytes_of(batch.rows) + batch.label_bytes()
    return batch.values.nbytes if type(batch) is Numbers else len(batch.data)


class Count(NamedTuple):
    """An insert or a delete."""

    batch: Batch  # lines without weights, keys that lie end to end, or numbers to insert
    delete: bool = False
    bucket: int | None = None  # of a window, chosen once so that a replay needs no clock

    def apply(self, sketch: AnySketch) -> AnySketch:
        if self.delete:
            sketch.delete_from(self.bucket, self.batch)
        else:
            sketch.insert_into(self.bucket, self.batch)
        return sketch

    def total_change(self) -> int:
        return -self.batch.net_weight() if self.delete else self.batch.net_weight()

    def size(self) -> int:
        batch, lengths = self.batch, 0 if self.batch.is_text else 2 * len(self.batch.spans)
        if type(batch) is Labelled and (combinations := batch.combinations):
            texts = sum(int(each.lengths().sum()) for each in combinations.labels.values())
            lengths += len(batch.labels) * combinations.size + 2 * len(batch)
            return bytes_of(batch.rows) + texts + lengths
        return bytes_of(batch) + lengths

    def pieces(self) -> list[bytes]:
        batch, delete, bucket = self
        out = [] if bucket is None else [_IN_BUCKET, encode_varint(bucket)]
        if type(batch) is Labelled:
            out += _labels_of(batch)
            batch = batch.rows
        if batch.is_text:
            out += _DELETE_LINES if delete else _INSERT_LINES, encode_varint(len(batch.data))
            return [*out, batch.data]
        if type(batch) is Numbers:
            assert not delete
            out += _INSERT_NUMBERS, encode_varint(len(batch)), batch.values.astype("<f8").tobytes()
        else:
            lengths = kernels.active.encode_lengths(batch.spans)
            out += self._tag_of_keys(), lengths, batch.data
        weights = batch.weights
        out.append(
            b"\0" if weights is None else b"\1" + core_kernels.active.encode_counters(weights)
        )
        return out

    def _tag_of_keys(self) -> bytes:
        return _DELETE_KEYS if self.delete else _INSERT_KEYS


class CountInOrder(Count):
    """An insert of keys as if one at a time. They lie end to end, and have no labels."""

    __slots__ = ()

    def apply(self, sketch: AnySketch) -> AnySketch:
        sketch.insert_in_order_into(self.bucket, self.batch)
        return sketch

    def _tag_of_keys(self) -> bytes:
        return _INSERT_IN_ORDER


class Merge(NamedTuple):
    """A merge of sketches, each with its weight."""

    parts: Sequence[tuple[AnySketch, int]]

    def apply(self, sketch: AnySketch) -> AnySketch:
        result = sketch if len(self.parts) == 1 else sketch.copy()
        for part, weight in self.parts:
            result.merge_admitted(part, weight)
        return result

    def total_change(self) -> int:
        return sum(weight * (exact_total(part) or 0) for part, weight in self.parts)

    def size(self) -> int:
        return sum(part.nbytes for part, _ in self.parts) // 4

    def pieces(self) -> list[bytes]:
        out = [_MERGE, encode_varint(len(self.parts))]
        for part, weight in self.parts:
            data = part.to_bytes()
            out += encode_count(weight), encode_varint(len(data)), data
        return out


class WithinSize(NamedTuple):
    """A mutation of a grouped sketch, with the size limit that was in force.

    The limit decides which groups overflow, and the server that replays the log may have another.
    """

    operation: Mutation
    limit: int
    each_bucket: bool = False

    def apply(self, sketch: AnySketch) -> AnySketch:
        return self.operation.apply(sketch.limited_to(self.limit, self.each_bucket))

    def total_change(self) -> int:
        return self.operation.total_change()

    def size(self) -> int:
        return self.operation.size()

    def pieces(self) -> list[bytes]:
        tag = _WITHIN_BUCKET_SIZE if self.each_bucket else _WITHIN_SIZE
        return [tag, encode_varint(self.limit), *self.operation.pieces()]


def _labels_of(batch: Labelled) -> list[bytes]:
    if (combinations := batch.combinations) is None:
        return [_LABELLED, *_columns_of(batch.labels)]
    of_rows = core_kernels.active.encode_counters(combinations.of_rows.astype(np.int64))
    return [_IN_COMBINATIONS, *_columns_of(combinations.labels), encode_varint(len(batch)), of_rows]


def _columns_of(labels: Columns) -> list[bytes]:
    out = [encode_varint(len(labels))]
    for name, column in labels.items():
        out += encode_varint(len(name.encode())), name.encode()
        out += kernels.active.encode_lengths(column.spans), column.joined()
    return out


def encode_entry(mutations: Sequence[Mutation]) -> bytes:
    pieces = [encode_varint(len(mutations))]
    for mutation in mutations:
        pieces += mutation.pieces()
    return with_checksum(b"".join(pieces))


def decode_entry(entry: bytes) -> Iterator[Mutation]:
    source = PayloadReader(without_checksum(entry, "a log entry"))
    for _ in range(source.varint()):
        yield _read_mutation(source)
    source.finish()


def _read_tag(source: PayloadReader) -> bytes:
    return encode_varint(source.varint())


def _read_mutation(source: PayloadReader) -> Mutation:
    tag = _read_tag(source)
    if tag in (_WITHIN_SIZE, _WITHIN_BUCKET_SIZE):
        limit = source.varint()
        return WithinSize(_read_mutation(source), limit, tag == _WITHIN_BUCKET_SIZE)
    if tag == _MERGE:
        return Merge([_read_part(source) for _ in range(source.varint())])
    bucket, labels, combinations = None, {}, None
    if tag == _IN_BUCKET:
        bucket, tag = source.varint(), _read_tag(source)
    if tag == _INSERT_IN_ORDER:
        return CountInOrder(_read_keys(source), bucket=bucket)
    if tag == _LABELLED:
        labels, tag = _read_columns(source), _read_tag(source)
    elif tag == _IN_COMBINATIONS:
        combinations, tag = _read_combinations(source), _read_tag(source)
        labels = combinations.for_each_row()
    if tag in (_INSERT_LINES, _DELETE_LINES):
        batch = Batch.of_lines(source.raw(source.varint()))
    elif tag == _INSERT_NUMBERS:
        values = np.frombuffer(source.raw(8 * source.varint()), "<f8").astype(np.float64)
        batch = Numbers(values, source.counters(len(values)) if source.varint() else None)
    else:
        if tag not in (_INSERT_KEYS, _DELETE_KEYS):
            require(False, f"a log entry has the unknown mutation {PayloadReader(tag).varint()}")
        batch = _read_keys(source)
    delete = tag in (_DELETE_LINES, _DELETE_KEYS)
    return Count(Labelled(batch, labels, combinations) if labels else batch, delete, bucket)


def _read_columns(source: PayloadReader) -> Columns:
    labels = {}
    for _ in range(source.varint()):
        name = str(source.raw(source.varint()), "utf-8")
        labels[name] = _read_texts(source)
    return labels


def _read_combinations(source: PayloadReader) -> Combinations:
    labels, of_rows = _read_columns(source), source.counters(source.varint())
    return Combinations(labels, of_rows.astype(np.uint32))


def _read_keys(source: PayloadReader) -> Batch:
    data, spans = _read_texts(source)
    return Batch(bytes(data), spans, source.counters(len(spans)) if source.varint() else None)


def _read_texts(source: PayloadReader) -> Slices:
    lengths = source.counters(source.varint())
    return Slices.end_to_end(bytes(source.raw(int(lengths.sum()))), lengths)


def _read_part(source: PayloadReader) -> tuple[AnySketch, int]:
    weight = source.count()
    return sketchcore.from_bytes(source.raw(source.varint())), weight


def with_checksum(body: bytes) -> bytes:
    return body + _checksum(body)


def without_checksum(data: bytes, what: str) -> memoryview:
    body = memoryview(data)[:-4]
    require(_checksum(body) == data[-4:], f"{what} is damaged")
    return body


def _checksum(body: bytes | memoryview) -> bytes:
    return zlib.crc32(body).to_bytes(4, "little")

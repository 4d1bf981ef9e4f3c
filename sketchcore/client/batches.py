"""Cuts any input into batches that fit a request, and picks an encoding for each."""

import base64
import re
from collections.abc import Iterable, Iterator, Mapping, Set, Sized
from itertools import islice
from typing import IO, Any, TypeAlias

import numpy as np
import orjson
from numpy.typing import NDArray

from sketchcore import kernels
from sketchcore.client.exchange import Body
from sketchcore.core.format import MAGIC
from sketchcore.core.keys import Batch, Keys, encode_key, is_one_key
from sketchcore.core.weights import Weights, check_weight, is_one_weight, to_weights
from sketchcore.datasketches.theta import is_theta
from sketchcore.errors import InputError, TooLargeError
from sketchcore.groups.labels import Labelled
from sketchcore.kinds.quantiles.numbers import Numbers, Values, to_numbers

Lines: TypeAlias = str | bytes | bytearray | memoryview | IO[bytes] | IO[str]

MAX_BATCH_KEYS = 500_000
# JSON can take six bytes for one. With the weights, that is still under the server's 64 MiB.
MAX_BATCH_BYTES = 4 * 2**20
_PULL_KEYS = 2048  # how far a generator is read before the size is looked at again
_LOOKS_LIKE_JSON = re.compile(rb"""\s*'?[{\[]""")
_SIGNATURES = (MAGIC, b"\x1f\x8b", b"\x28\xb5\x2f\xfd")  # a sketch, gzip and zstd
_NO_KEYS = Batch(b"", np.empty((0, 2), np.uint32))


def key_batches(items: Keys, weights: Weights | None, size: int) -> Iterator[Batch]:
    """At least one batch. A collection is checked whole first; an iterator, as it is read."""
    if isinstance(items, Iterable) and not isinstance(items, Sized) and not is_one_key(items):
        return _cut(_gather(_pull(iter(items), weights, size), size), size)
    return _cut([Batch.of(items, weights)], size)


def line_batches(text: Lines, size: int) -> Iterator[Batch]:
    wholes = _read_lines(text) if hasattr(text, "read") else [Batch.of_lines(text)]
    return _cut(wholes, size)


def _cut(wholes: Iterable[Batch], size: int) -> Iterator[Batch]:
    is_empty = True
    for whole in wholes:
        whole.require_keys_within(MAX_BATCH_BYTES, "the most that a request takes")
        for start in range(0, len(whole), size):
            is_empty = False
            yield from cut_by_bytes(part_of(whole, start, start + size))
    if is_empty:
        yield _NO_KEYS  # so that a wrong name is still noticed


def cut_by_bytes(batch: Batch) -> Iterator[Batch]:
    ends = _row_bytes(batch).cumsum(dtype=np.int64)
    if not len(batch) or ends.item(-1) <= MAX_BATCH_BYTES:
        yield batch
        return
    start = 0
    while start < len(batch):
        before = ends[start - 1] if start else 0
        stop = max(int(ends.searchsorted(before + MAX_BATCH_BYTES, "right")), start + 1)
        yield part_of(batch, start, stop)
        start = stop


def _row_bytes(batch: Batch) -> NDArray[Any]:
    if not isinstance(batch, Labelled):
        return batch.lengths()
    sizes = np.zeros(len(batch), np.int64)
    for column in batch.labels.values():
        sizes += column.lengths() + 1
    return sizes if isinstance(batch.rows, Numbers) else sizes + batch.rows.lengths()


def part_of(batch: Batch, start: int, stop: int) -> Batch:
    if start == 0 and stop >= len(batch):
        return batch
    if isinstance(batch, Numbers | Labelled):
        return batch.select(slice(start, stop))
    weights = None if batch.weights is None else batch.weights[start:stop]
    return Batch(batch.data, batch.spans[start:stop], weights, batch.is_text)


def _pull(keys: Iterator[Any], weights: Any, size: int) -> Iterator[Batch]:
    """Small checked pieces, none of which straddles a multiple of `size`."""
    if isinstance(weights, Mapping | Set):
        to_weights(weights, 0)  # refuses them in the library's words
    each = None if weights is None or is_one_weight(weights) else iter(weights)
    position = 0
    while some := list(islice(keys, min(_PULL_KEYS, size - position % size))):
        their_weights = weights if each is None else list(islice(each, len(some)))
        if each is not None and len(their_weights) < len(some):
            raise InputError("there are more keys than weights; give one for each")
        try:
            piece = Batch.of(some, their_weights)
        except InputError:
            # Say where it is in the whole input.
            for offset, key in enumerate(some):
                encode_key(key, position + offset)
                if each is not None:
                    where = f"the weight at position {position + offset}"
                    check_weight(their_weights[offset], where)
            raise
        yield piece
        position += len(some)
    if each is not None and list(islice(each, 1)):
        raise InputError("there are more weights than keys; give one for each")


def _gather(pieces: Iterable[Batch], size: int) -> Iterator[Batch]:
    held: list[Batch] = []
    count = length = 0
    for piece in pieces:
        held.append(piece)
        count, length = count + len(piece), length + len(piece.data)
        if count % size == 0 or length >= MAX_BATCH_BYTES:
            yield _joined(held)
            held, length = [], 0
    if held:
        yield _joined(held)


def _joined(pieces: list[Batch]) -> Batch:
    spans, offset = [], 0
    for piece in pieces:
        spans.append(piece.spans + np.uint32(offset))
        offset += len(piece.data)
    weights = [piece.weights for piece in pieces if piece.weights is not None]
    data = b"".join(piece.data for piece in pieces)
    return Batch(data, np.concatenate(spans), np.concatenate(weights) if weights else None)


def _read_lines(file: Any) -> Iterator[Batch]:
    rest = b""
    while block := file.read(MAX_BATCH_BYTES):
        text = rest + encode_key(block)
        # The line end stays with the rest, so that a later line's U+FEFF is not taken for a BOM.
        cut = max(text.rfind(b"\n"), text.rfind(b"\r"), 0)
        yield Batch.of_lines(text[:cut])
        rest = text[cut:]
        if len(rest) > MAX_BATCH_BYTES + 1:
            raise TooLargeError(f"a line is over {MAX_BATCH_BYTES:,} bytes long")
    yield Batch.of_lines(rest)


def encode(batch: Batch) -> Body:
    """Lines where the server would read back these very keys; or else JSON, as text if it can."""
    if isinstance(batch, Labelled):
        rows = batch.rows
        fields = _number_fields(rows) if isinstance(rows, Numbers) else key_fields(rows)
        return _json(fields | label_fields(batch))
    if isinstance(batch, Numbers):
        return _json(_number_fields(batch))
    if batch.weights is None and len(batch):
        lines = _as_lines(batch)
        is_mistakable = (
            lines.startswith(_SIGNATURES) or is_theta(lines) or _LOOKS_LIKE_JSON.match(lines)
        )
        if not is_mistakable and _are_equal(Batch.of_lines(lines).lengths(), batch.lengths()):
            return Body(lines, "text/plain; charset=binary")
    return Body(orjson.dumps(key_fields(batch)), "application/json")


def key_fields(batch: Batch) -> dict[str, Any]:
    keys = batch.key_list()
    document: dict[str, Any]
    try:
        document = {"items": [key.decode() for key in keys]}
    except UnicodeDecodeError:
        document = {"items_base64": [base64.b64encode(key).decode() for key in keys]}
    if batch.weights is not None:
        document["weights"] = batch.weights.tolist()
    return document


def label_fields(batch: Labelled) -> dict[str, Any]:
    document: dict[str, Any] = {}
    for name, (data, spans) in batch.labels.items():
        [(field, values)] = key_fields(Batch(bytes(data), spans)).items()
        labels = document.setdefault(field.replace("items", "labels"), {})
        labels[name] = values[0] if len(values) == 1 else values
    return document


def _as_lines(batch: Batch) -> bytes:
    spans = batch.spans
    first, last = spans.item(0), spans.item(-1)
    if batch.is_text and last - first <= 2 * MAX_BATCH_BYTES:
        return batch.data[first:last]
    if not _are_equal(spans[1:, 0], spans[:-1, 1]):
        return b"\n".join(batch.key_list())
    # The keys lie end to end. Put a line end after the last, and gather it after each key.
    pieces = np.empty((len(spans), 2, 2), np.uint32)
    pieces[:, 0], pieces[:, 1] = spans - first, (last - first, last - first + 1)
    return kernels.active.gather_spans(batch.data[first:last] + b"\n", pieces.reshape(-1, 2), 1)


def _are_equal(first: NDArray[np.uint32], second: NDArray[np.uint32]) -> bool:
    """As `np.array_equal`, which takes several times as long for the few keys of most calls."""
    return first.tobytes() == second.tobytes()


def value_batches(values: Values, weights: Weights | None, size: int) -> Iterator[Batch]:
    """At least one batch, checked whole before the first."""
    numbers = to_numbers(values, weights)
    for start in range(0, max(len(numbers), 1), size):
        yield part_of(numbers, start, start + size)


def _number_fields(numbers: Numbers) -> dict[str, Any]:
    document: dict[str, Any] = {"values": numbers.values}
    return document | ({} if numbers.weights is None else {"weights": numbers.weights})


def _json(document: dict[str, Any]) -> Body:
    return Body(orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY), "application/json")

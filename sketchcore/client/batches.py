"""Turns a caller's keys, numbers and labels into the bodies of requests.

An input is checked, cut into batches that fit a request, given its labels and encoded. A body that
a proxy or the server refuses as too large is sent again in a smaller form.
"""

import base64
import gzip
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Set, Sized
from dataclasses import replace
from itertools import islice
from typing import IO, Any, TypeAlias, TypeVar

import numpy as np
import orjson
from numpy.typing import NDArray

from sketchcore import kernels
from sketchcore.client.errors import marked
from sketchcore.client.exchange import ApiCall, Body, Steps
from sketchcore.core.format import MAGIC, MEDIA_TYPE
from sketchcore.core.keys import Batch, Keys, encode_key, is_one_key
from sketchcore.core.weights import Weights, check_weight, is_one_weight, to_weights
from sketchcore.datasketches.theta import is_theta
from sketchcore.errors import InputError, SketchError, SpecError, TooLargeError
from sketchcore.groups.labels import Labelled, Labels, label, select_rows
from sketchcore.kinds.quantiles.numbers import Numbers, Values, to_numbers
from sketchcore.windows.times import to_seconds

Lines: TypeAlias = str | bytes | bytearray | memoryview | IO[bytes] | IO[str]

MAX_BATCH_KEYS = 500_000
MAX_QUERY_KEYS = 100_000  # the server's default limit on the keys that get an answer each
# JSON can take six bytes for one. With the weights, that is still under the server's 64 MiB.
MAX_BATCH_BYTES = 4 * 2**20
_PULL_KEYS = 2048  # how far a generator is read before the size is looked at again
_LOOKS_LIKE_JSON = re.compile(rb"""\s*'?[{\[]""")
_SIGNATURES = (MAGIC, b"\x1f\x8b", b"\x28\xb5\x2f\xfd")  # a sketch, gzip and zstd
_NO_KEYS = Batch(b"", np.empty((0, 2), np.uint32))


def key_batches(items: Keys, weights: Weights | None, size: int) -> Iterator[Batch]:
    """Cut keys into at least one batch of at most `size`.

    A collection is checked whole before the first batch. An iterator is checked as it is read.
    """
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
        yield _NO_KEYS  # an empty request is still sent, so that a wrong name is noticed


def cut_by_bytes(batch: Batch) -> Iterator[Batch]:
    """Cut a batch into parts whose keys and labels take at most MAX_BATCH_BYTES each."""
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
    """Read keys and weights in small checked pieces. No piece straddles a multiple of `size`."""
    if isinstance(weights, Mapping | Set):
        to_weights(weights, 0)  # this raises the library's own error for such weights
    each = None if weights is None or is_one_weight(weights) else iter(weights)
    position = 0
    while some := list(islice(keys, min(_PULL_KEYS, size - position % size))):
        their_weights = weights if each is None else list(islice(each, len(some)))
        if each is not None and len(their_weights) < len(some):
            raise InputError("there are more keys than weights; give one for each")
        try:
            piece = Batch.of(some, their_weights)
        except InputError:
            # Find the bad key or weight again, to name its position in the whole input.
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
    """Join small pieces until they fill a batch, in keys or in bytes."""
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
    """The body for a batch.

    Lines are the cheapest form, and are used if the server would read exactly these keys back from
    them. Anything else goes as JSON.
    """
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
    """The JSON fields for a batch of keys: text if all are UTF-8, and otherwise base64."""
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
    """This is `np.array_equal`, at a fraction of its cost for the few keys of most calls."""
    return first.tobytes() == second.tobytes()


def value_batches(values: Values, weights: Weights | None, size: int) -> Iterator[Batch]:
    """Cut numbers into at least one batch. All are checked before the first."""
    numbers = to_numbers(values, weights)
    for start in range(0, max(len(numbers), 1), size):
        yield part_of(numbers, start, start + size)


def _number_fields(numbers: Numbers) -> dict[str, Any]:
    document: dict[str, Any] = {"values": numbers.values}
    return document | ({} if numbers.weights is None else {"weights": numbers.weights})


def _json(document: dict[str, Any]) -> Body:
    return Body(orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY), "application/json")


# --- Labels for each batch ---


def with_labels(batches: Iterator[Batch], labels: Labels | None) -> Iterator[Batch]:
    """Give each batch the labels of its own rows.

    If a label is a column, all the rows are read first, so that a wrong length sends nothing.
    """
    if labels is None:
        yield from batches
    elif isinstance(labels, Mapping) and all(map(is_one_key, labels.values())):
        yield from (label(batch, labels) for batch in batches)
    else:
        parts = list(batches)
        count, start = sum(map(len, parts)), 0
        columns = label(blank_rows(count), labels).labels
        for part in parts:
            own = select_rows(columns.values(), slice(start, start + len(part)), count)
            batch = Labelled(part, dict(zip(columns, own, strict=True)))
            yield from cut_by_bytes(batch)
            start += len(part)


def blank_rows(count: int) -> Batch:
    """A batch of empty keys, for checking labels, which needs only the number of rows."""
    return Batch(b"", np.zeros((count, 2), np.uint32))


# --- Writes to many names in one request ---

_WRITE_EXAMPLE = 'a mapping such as {"name": "hits", "items": ["a", "b"]}'
_KEYS_THAT_JSON_HAS = frozenset({str, int})


def batch_body(writes: Iterable[Mapping[str, Any]], create: Mapping[str, Any] | None) -> Body:
    """The body of `POST /v1/batch`."""
    if isinstance(writes, Mapping | str | bytes) or not isinstance(writes, Iterable):
        raise InputError(f"writes is a list, not {type(writes).__name__}; each is {_WRITE_EXAMPLE}")
    default = {} if create is None else {"create": _checked_spec(create)}
    entries = []
    for position, write in enumerate(writes):
        if type(write) is not dict and not isinstance(write, Mapping):
            raise InputError(f"writes[{position}] is {type(write).__name__}, not {_WRITE_EXAMPLE}")
        try:
            entries.append(_write_fields(write))
        except SketchError as refusal:
            refusal.args = (f"writes[{position}], to {write.get('name')!r:.140}: {refusal}",)
            raise
    return Body.of_json({"writes": entries, **default})


def _write_fields(write: Mapping[str, Any]) -> dict[str, Any]:
    """Put one write's inputs in the route's forms. The server checks its other fields."""
    entry = dict(write)
    items, values, weights = entry.get("items"), entry.get("values"), entry.get("weights")
    if items is not None:
        if values is not None or entry.get("items_base64") is not None:
            raise InputError("give one of items, items_base64 and values")
        del entry["items"]
        entry |= _item_fields(items, weights)
    elif values is not None:
        numbers = to_numbers(values, weights)
        entry["values"] = numbers.values.tolist()
        if numbers.weights is not None:
            entry["weights"] = numbers.weights.tolist()
    if (labels := entry.pop("labels", None)) is not None:
        rows = entry.get("items") or entry.get("values") or entry.get("items_base64") or ()
        for field, columns in label_fields(label(blank_rows(len(rows)), labels)).items():
            entry[field] = {**(entry.get(field) or {}), **columns}
    if (at := entry.get("at")) is not None:
        entry["at"] = to_seconds(at)
    if (spec := entry.get("create")) is not None:
        entry["create"] = _checked_spec(spec)
    return entry


def _item_fields(items: Any, weights: Any) -> dict[str, Any]:
    keys = [items] if type(items) in _KEYS_THAT_JSON_HAS else items
    if type(keys) not in (list, tuple) or not _KEYS_THAT_JSON_HAS.issuperset(map(type, keys)):
        return key_fields(Batch.of(items, weights))
    if weights is None:
        return {"items": keys}
    return {"items": keys, "weights": to_weights(weights, len(keys)).tolist()}


def _checked_spec(spec: object) -> dict[str, Any]:
    if not isinstance(spec, Mapping):
        raise SpecError('create is a spec: a mapping such as {"kind": "hyperloglog"}')
    return dict(spec)


# --- Sending again what was refused as too large ---

T = TypeVar("T")

# Halving would not help with the server's other limits, and would leave a batch half applied.
_LIMITS_ON_A_REQUEST = re.compile(r"\bmax_(body_bytes|keys|query_keys|json_values|work)\b")
# Ends each part of a halved batch, and means nothing in lines or in JSON. Without it, the server
# could take a part for a repeat of another call that sent only those keys.
MARK_OF_A_PART = b"\n\n"


def _is_from_a_proxy(error: SketchError) -> bool:
    """The server's own refusals have a code, and a proxy's have none."""
    return error.status == 413 and "code" not in vars(error)


def _is_too_large(error: SketchError) -> bool:
    is_ours = error.status == 413 and bool(_LIMITS_ON_A_REQUEST.search(str(error)))
    return is_ours or _is_from_a_proxy(error)


def in_halves(
    batch: Batch, send: Callable[[Body, int], Steps[None]], may_be_repeat: bool = False
) -> Steps[None]:
    """Send a batch of keys or numbers by `in_parts`."""

    def body_of(start: int, stop: int) -> Body:
        if stop - start == len(batch):
            return encode(batch)
        body = encode(part_of(batch, start, stop))
        return replace(body, content=body.content + MARK_OF_A_PART)

    return in_parts(len(batch), body_of, send, may_be_repeat)


def in_parts(
    size: int,
    body_of: Callable[[int, int], Body],
    send: Callable[[Body, int], Steps[None]],
    may_be_repeat: bool,
) -> Steps[None]:
    """Send `size` rows in order, and halve any part that is refused as too large.

    `send` is told where each part starts, and a write's idempotency key must depend on that alone.
    A part and its first half then share a key, so the server takes only one of them, even if its
    limit has changed between two calls. If the call `may_be_repeat` and finds its key taken by
    another body, it halves too, to find the parts that the first call sent.
    """
    parts = [(0, size)]
    was_too_large = in_doubt = False  # what became of longer parts with this start
    while parts:
        start, stop = parts.pop()
        body = body_of(start, stop)
        try:
            yield from send(body, start)
        except SketchError as error:
            is_taken = vars(error).get("code") == "idempotency_key_reused"
            was_too_large |= _is_too_large(error)
            in_doubt |= getattr(error, "outcome_unknown", False)
            if stop - start > 1 and (_is_too_large(error) or (is_taken and may_be_repeat)):
                middle = (start + stop) // 2
                parts += [(middle, stop), (start, middle)]
                continue
            if is_taken and was_too_large:
                in_doubt = True
                error.add_note("An earlier try may have sent it whole, which is now too large.")
            if in_doubt:
                marked(error, outcome_unknown=True)
            raise
        was_too_large = in_doubt = False


def compressed_if_refused(
    call: ApiCall, send: Callable[[ApiCall], Steps[T]], media_type: str = MEDIA_TYPE
) -> Steps[T]:
    """Send a sketch, and send it again with gzip if a proxy refuses it as too large.

    A sketch cannot be halved, but a table of small counts compresses well. The server recognises a
    repeat by its decoded body, so the idempotency key stays the same.
    """
    try:
        return (yield from send(call))
    except TooLargeError as refusal:
        if not (_is_from_a_proxy(refusal) and call.body and call.body.media_type == media_type):
            raise
        in_doubt = getattr(refusal, "outcome_unknown", False)
        body = Body(gzip.compress(call.body.content, 6), media_type, "gzip")
    try:
        return (yield from send(replace(call, body=body)))
    except BaseException as error:
        if in_doubt:
            marked(error, outcome_unknown=True)
        raise

"""Turns writes to many names into the body of one request."""

from collections.abc import Iterable, Mapping
from typing import Any

from sketchcore.client.batches import key_fields, label_fields
from sketchcore.client.exchange import Body
from sketchcore.client.labelling import blank_rows
from sketchcore.core.keys import Batch
from sketchcore.core.weights import to_weights
from sketchcore.errors import InputError, SketchError, SpecError
from sketchcore.groups.labels import label
from sketchcore.kinds.quantiles.numbers import to_numbers
from sketchcore.windows.times import to_seconds

_SHAPE = 'a mapping such as {"name": "hits", "items": ["a", "b"]}'
_KEYS_THAT_JSON_HAS = frozenset({str, int})


def batch_body(writes: Iterable[Mapping[str, Any]], create: Mapping[str, Any] | None) -> Body:
    if isinstance(writes, Mapping | str | bytes) or not isinstance(writes, Iterable):
        raise InputError(f"writes is a list, not {type(writes).__name__}; each is {_SHAPE}")
    default = {} if create is None else {"create": _spec(create)}
    entries = []
    for position, write in enumerate(writes):
        if type(write) is not dict and not isinstance(write, Mapping):
            raise InputError(f"writes[{position}] is {type(write).__name__}, not {_SHAPE}")
        try:
            entries.append(_entry(write))
        except SketchError as refusal:
            refusal.args = (f"writes[{position}], to {write.get('name')!r:.140}: {refusal}",)
            raise
    return Body.of_json({"writes": entries, **default})


def _entry(write: Mapping[str, Any]) -> dict[str, Any]:
    """Puts what the library takes in the route's forms. The server checks the other fields."""
    entry = dict(write)
    items, values, weights = entry.get("items"), entry.get("values"), entry.get("weights")
    if items is not None:
        if values is not None or entry.get("items_base64") is not None:
            raise InputError("give one of items, items_base64 and values")
        del entry["items"]
        entry |= _keys(items, weights)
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
        entry["create"] = _spec(spec)
    return entry


def _keys(items: Any, weights: Any) -> dict[str, Any]:
    keys = [items] if type(items) in _KEYS_THAT_JSON_HAS else items
    if type(keys) not in (list, tuple) or not _KEYS_THAT_JSON_HAS.issuperset(map(type, keys)):
        return key_fields(Batch.of(items, weights))
    if weights is None:
        return {"items": keys}
    return {"items": keys, "weights": to_weights(weights, len(keys)).tolist()}


def _spec(spec: object) -> dict[str, Any]:
    if not isinstance(spec, Mapping):
        raise SpecError('create is a spec: a mapping such as {"kind": "hyperloglog"}')
    return dict(spec)

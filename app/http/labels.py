"""Labels as requests carry them: `name:value` in a URL, or an object in a JSON write."""

import base64
from collections.abc import Iterable
from typing import Any

from sketchcore import InputError
from sketchcore.core.keys import Batch
from sketchcore.groups.labels import Labelled, label

FIELDS = ("labels", "labels_base64")


def pairs_of(parameter: str, given: Iterable[bytes]) -> tuple[tuple[str, bytes], ...]:
    pairs = []
    for text in given:
        name, colon, value = text.partition(b":")
        if not colon:
            shown = text[:60].decode(errors="replace")
            raise InputError(f"{parameter} is a name and a value, as in page:/a, not {shown!r}")
        pairs.append((name.decode(errors="replace"), value))
    return tuple(pairs)


def take_labels(document: dict[str, Any]) -> list[tuple[str, Any]]:
    """Remove the labels from a JSON write."""
    pairs: list[tuple[str, Any]] = []
    for field in FIELDS:
        if (given := document.pop(field, None)) is None:
            continue
        if not isinstance(given, dict):
            raise InputError(f'{field} is an object such as {{"page": ["/a", "/b"], "app": "web"}}')
        for name, values in given.items():
            pairs.append((name, values if field == "labels" else _from_base64(name, values)))
    return pairs


def _from_base64(name: str, values: Any) -> bytes | list[bytes]:
    try:
        if isinstance(values, list):
            return [base64.b64decode(each, validate=True) for each in values]
        return base64.b64decode(values, validate=True)
    except (ValueError, TypeError):
        raise InputError(f"the label {name!r:.80} has a value that is not valid base64") from None


def with_labels(batch: Batch, pairs: Iterable[tuple[str, Any]]) -> Labelled:
    """The batch with more labels."""
    rows, columns = (batch.rows, batch.labels) if isinstance(batch, Labelled) else (batch, {})
    given: dict[str, Any] = {}
    for name, values in pairs:
        if name in given or name in columns:
            raise InputError(f"the label {name!r:.80} is given twice")
        given[name] = values
    return Labelled(rows, columns | label(rows, given).labels)

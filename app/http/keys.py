"""Reads keys from a body: the body of an insert, a delete or a question, or that of a batch.

Keys come as lines or as JSON. Clients often send the wrong Content-Type (curl calls every body a
form, and browsers call it text/plain), so the body's own start decides between the two. A body
that is neither, such as a form or a sketch, is refused rather than counted as lines.
"""

import base64
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import orjson

from app.errors import EncodingError, MalformedBodyError
from app.http.bodies import convert_json, is_sketch, text_of
from app.ledger.log import Values, bytes_of
from app.service.encoding import encode_json
from app.service.sketches.counting import KeyWrite, naming_write
from app.service.sketches.limits import require_few_keys, require_few_writes
from app.service.sketches.specs import Recipe, recipe_of
from app.settings import NAME_PATTERN, Settings
from app.tenants import charge
from sketchcore import InputError, SketchError, kernels
from sketchcore.core.keys import Batch
from sketchcore.core.memory import Holding
from sketchcore.datasketches.theta import is_theta
from sketchcore.groups.labels import Labelled, label, labels_of

_STARTS_AS_JSON = re.compile(rb"\s*[{\[]")
_STARTS_AS_REQUEST = re.compile(rb"\s*\{\W*(items|items_base64|values|weights)\b")
# How DataSketches' HLL begins, as a list, a set and registers. Its bytes can be valid text.
_HLL_STARTS = (b"\x02\x01\x07", b"\x03\x01\x07", b"\x0a\x01\x07")
# Formats whose lines are not keys.
_OTHER_FORMAT = re.compile(
    r"csv|tab-separated|xml|html|yaml|toml|json|protobuf|msgpack|cbor|avro|arrow|parquet|excel"
)
_LARGEST_TRIAL_PARSE = 2**20
_BYTES_A_KEY = 16  # for its span and its fingerprint
_BYTES_A_LABEL = 8  # for a row's span, or its group, in one label
_SHORT_TEXT_BYTES = 2**16  # its lines are read before they are counted

_FORM_TYPE = "application/x-www-form-urlencoded"
_FORM_OPENING_BYTES = 2**14
_INDEX = rb"(?:(?:\[|%5B)\d*(?:\]|%5D)|\.\d+)?"  # as in items[]=a and items[0]=a
_FORM_WITH_OUR_FIELDS = re.compile(rb"(?:items|items_base64|values|weights)%b=" % _INDEX, re.I)
_ONE_LINE_FORM = re.compile(
    rb"(?![{[])[^=?]+=(?!=\Z)"  # a field, but not in JSON, a URL's query or base64's padding
    rb"|(?:%7B|%5B)(?:\+|%20)*%2[27]",  # JSON, escaped as if it were a field's name
    re.I,
)

_LABEL_FIELDS = ("labels", "labels_base64")
_FIELDS = {"items", "items_base64", "values", "weights", *_LABEL_FIELDS}
_SHAPE = 'send {"items": ["a", "b"]}, or one key a line with Content-Type: text/plain'
_NAME = re.compile(NAME_PATTERN)
_BATCH_SHAPE = 'send {"writes": [{"name": "hits", "items": ["a", "b"]}]}'


def decode_write(
    body: bytes,
    content_type: str,
    settings: Settings,
    name: str = "",
    delete: bool = False,
    at: str | None = None,
) -> KeyWrite:
    """The keys of a body, as a write to `name`. A question takes only the write's batch."""
    content_type = content_type.lower()
    if content_type == "application/json" and body.startswith(b'{"'):  # the usual JSON body
        return _json_write(text_of(body, content_type), settings, name, delete, at)
    if is_sketch(body, content_type) or is_theta(body) or body.startswith(_HLL_STARTS):
        raise InputError("the body is a sketch, not keys; POST it to the merge route")
    if content_type.startswith("multipart/"):
        raise EncodingError(
            "a form upload is not taken; send JSON, or the file itself, as --data-binary"
        )
    text = text_of(body, content_type)
    media_type = content_type.partition(";")[0].strip()
    if _is_form(text, media_type):
        raise EncodingError(f"the body is a form, not JSON (in Python, use json=); {_SHAPE}")
    if not _is_json(text, media_type):
        if _OTHER_FORMAT.search(media_type):
            raise EncodingError(f"keys are not read from {media_type!r:.60}; {_SHAPE}")
        return KeyWrite(name, _lines_of(text, settings), delete, at)
    return _json_write(text, settings, name, delete, at)


def _lines_of(text: bytes, settings: Settings) -> Batch:
    if len(text) <= _SHORT_TEXT_BYTES:
        return Batch.of_lines(text)
    count = kernels.active.count_lines(text)
    require_few_keys(count, settings.max_keys, "max_keys")
    with Holding(charge) as spans:
        spans.add(_BYTES_A_KEY * count)
        return Batch.of_lines(text)


def memory_of(batch: Batch, body: bytes) -> int:
    """What decoded keys take beside their body, also while they are counted."""
    if batch.data is body:
        return _BYTES_A_KEY * len(batch.spans)
    columns = len(labels_of(batch)) + (batch.weights is not None)
    return bytes_of(batch) + (_BYTES_A_KEY + _BYTES_A_LABEL * columns) * len(batch)


def _json_write(
    text: bytes, settings: Settings, name: str, delete: bool, at: str | None
) -> KeyWrite:
    try:
        return convert_json(text, settings, _write_of, name, delete, at)
    except MalformedBodyError as error:
        hint = "; if these are lines of keys, send Content-Type: text/plain" * (b"\n" in text)
        raise MalformedBodyError(f"{error}{hint}") from None


def _is_json(text: bytes, media_type: str) -> bool:
    if media_type.endswith(("/json", "+json")):
        return True
    if not _STARTS_AS_JSON.match(text):
        return False
    if media_type != "text/plain" or _STARTS_AS_REQUEST.match(text):
        return True
    # Browsers send text/plain by default, so a lone JSON document is still a request.
    if len(text) > _LARGEST_TRIAL_PARSE:
        return b"\n" not in text.strip()
    try:
        return isinstance(orjson.loads(text), dict | list) and b'"' in text
    except orjson.JSONDecodeError:
        return False


def _is_form(text: bytes, media_type: str) -> bool:
    """Whether this is really an HTML form. The media type alone cannot tell."""
    if media_type not in (_FORM_TYPE, ""):
        return False
    if _FORM_WITH_OUR_FIELDS.match(text):
        return True
    # A form's line ends are escaped, so a file of keys such as a=1&b=2 is not taken for one.
    is_one_line = media_type == _FORM_TYPE and b"\n" not in text and b"\r" not in text
    return is_one_line and bool(_ONE_LINE_FORM.match(text[:_FORM_OPENING_BYTES]))


def _write_of(
    document: Any,
    name: str,
    delete: bool,
    at: str | None,
    create: Recipe | None = None,
    shape: str = _SHAPE,
) -> KeyWrite:
    """The keys in a JSON object: the body of an insert, or one write of a batch."""
    if not isinstance(document, dict):
        raise InputError(f"the JSON body is not an object; {shape}")
    if not _FIELDS.issuperset(document):
        raise InputError(f"{min(document.keys() - _FIELDS)!r:.60} is an unknown field; {shape}")
    pairs = _take_labels(document) if len(document) > 1 else None
    weights = document.pop("weights", None)
    if weights is not None and not isinstance(weights, list):
        raise InputError("weights is an array with one integer for each key")
    if len(document) > 1:
        document = {field: value for field, value in document.items() if value is not None}
    field, items = document.popitem() if len(document) == 1 else ("", None)
    if items is None or field in _LABEL_FIELDS:
        raise InputError(f"give one of items, items_base64 and values; {shape}")
    if not isinstance(items, list):
        raise InputError(f"{field} is not an array; {shape}")
    if field == "items_base64":
        items = [_from_base64(item, position) for position, item in enumerate(items)]
    batch = Batch.of(_as_text(items) if field == "values" else items, weights)
    if field == "values":
        batch = Values(batch.data, batch.spans, batch.weights)
    return KeyWrite(name, with_labels(batch, pairs) if pairs else batch, delete, at, create)


def _as_text(values: list[Any]) -> list[str]:
    """Numbers as the text that a batch holds. orjson writes it fastest, but has null for NaN."""
    if not set(map(type, values)) <= {int, float}:
        position = next(i for i, value in enumerate(values) if type(value) not in (int, float))
        raise InputError(f"the value at position {position} is not a number")
    text = encode_json(values).decode()
    return text[1:-1].split(",") if values and "null" not in text else list(map(repr, values))


def _from_base64(item: Any, position: int) -> bytes:
    try:
        return base64.b64decode(item, validate=True)
    except (ValueError, TypeError):
        raise InputError(f"the key at position {position} is not valid base64") from None


def _take_labels(document: dict[str, Any]) -> list[tuple[str, Any]]:
    """Remove the labels from a JSON write."""
    pairs: list[tuple[str, Any]] = []
    for field in _LABEL_FIELDS:
        if (given := document.pop(field, None)) is None:
            continue
        if not isinstance(given, dict):
            raise InputError(f'{field} is an object such as {{"page": ["/a", "/b"], "app": "web"}}')
        for name, values in given.items():
            pairs.append((name, values if field == "labels" else _label_from_base64(name, values)))
    return pairs


def _label_from_base64(name: str, values: Any) -> bytes | list[bytes]:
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


class BatchOfWrites(NamedTuple):
    writes: list[KeyWrite]
    creates: bool  # whether any spec is given


def decode_batch(body: bytes, content_type: str, settings: Settings) -> BatchOfWrites:
    return convert_json(text_of(body, content_type.lower()), settings, _writes_of, settings)


def _writes_of(document: Any, settings: Settings) -> BatchOfWrites:
    if not isinstance(document, dict):
        raise InputError(f"the JSON body is not an object; {_BATCH_SHAPE}")
    if unknown := document.keys() - {"writes", "create"}:
        raise InputError(f"{min(unknown)!r:.60} is an unknown field; {_BATCH_SHAPE}")
    if not isinstance(entries := document.get("writes"), list):
        raise InputError(f"writes is not an array; {_BATCH_SHAPE}")
    require_few_writes(len(entries), settings)
    default = _recipe(document.get("create"), settings)
    writes = []
    for position, entry in enumerate(entries):
        if not isinstance(entry, dict):
            raise InputError(f"writes[{position}] is not an object; {_BATCH_SHAPE}")
        name = entry.pop("name", None)
        if not (isinstance(name, str) and _NAME.fullmatch(name)):
            found = "has no name" if name is None else f"has the name {name!r:.60}"
            raise InputError(
                f"writes[{position}] {found}; a name is text of 1 to 128 letters, digits and ._:- "
                "that starts with a letter or digit"
            )
        try:
            writes.append(_write_in_batch(name, entry, default, settings))
        except SketchError as refusal:
            raise naming_write(refusal, position, name) from None
    return BatchOfWrites(writes, default is not None or any(write.create for write in writes))


def _write_in_batch(
    name: str, entry: dict[str, Any], default: Recipe | None, settings: Settings
) -> KeyWrite:
    delete, at, spec = entry.pop("delete", None), entry.pop("at", None), entry.pop("create", None)
    if delete is not None and not isinstance(delete, bool):
        raise InputError("delete is true or false")
    if at is not None:
        if type(at) not in (str, int, float):
            raise InputError("at is Unix seconds, or a time in RFC 3339")
        at = str(at)
    create = default if spec is None else _recipe(spec, settings)
    return _write_of(entry, name, bool(delete), at, create, _BATCH_SHAPE)


def _recipe(spec: Any, settings: Settings) -> Recipe | None:
    if spec is None:
        return None
    if not isinstance(spec, dict):
        raise InputError('create is a spec, such as {"kind": "hyperloglog"}')
    try:
        return recipe_of(spec, settings)
    except SketchError as refusal:
        refusal.args = (f"create: {refusal}",)
        raise

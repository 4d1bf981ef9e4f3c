"""Works out what a body is, whatever its Content-Type, and turns it into keys or an object."""

import base64
import json
import re
from collections.abc import Callable
from typing import Any, TypeVar

import orjson

from app.errors import EncodingError, MalformedBodyError
from app.http import labels
from app.http.forms import is_form
from app.http.json_limits import check_json
from app.http.responses import encode_json
from app.ledger.log import Values
from app.readers.text import TextError, to_utf8
from app.service.sketches.counting import KeyWrite
from app.service.sketches.limits import require_few_keys
from app.service.sketches.specs import Recipe
from app.settings import Settings
from sketchcore import InputError, kernels
from sketchcore.core.format import MAGIC, MEDIA_TYPE
from sketchcore.core.keys import Batch
from sketchcore.datasketches.theta import is_theta

T = TypeVar("T")

_STARTS_AS_JSON = re.compile(rb"\s*[{\[]")
_STARTS_AS_REQUEST = re.compile(rb"\s*\{\W*(items|items_base64|values|weights)\b")
_CHARSET = re.compile(r""";\s*charset\s*=\s*"?([^";\s]+)""")
# DataSketches' HLL as a list, a set and registers. Its bytes can be valid text.
_HLL_STARTS = (b"\x02\x01\x07", b"\x03\x01\x07", b"\x0a\x01\x07")
# Formats whose lines are not keys.
_OTHER_FORMAT = re.compile(
    r"csv|tab-separated|xml|html|yaml|toml|json|protobuf|msgpack|cbor|avro|arrow|parquet|excel"
)
_LARGEST_TRIAL_PARSE = 2**20
_FIELDS = {"items", "items_base64", "values", "weights", *labels.FIELDS}
_SHAPE = 'send {"items": ["a", "b"]}, or one key a line with Content-Type: text/plain'


def is_sketch(body: bytes, content_type: str) -> bool:
    return body.startswith(MAGIC) or content_type.lower().startswith(MEDIA_TYPE)


def charset_of(content_type: str) -> str | None:
    found = _CHARSET.search(content_type)
    return found[1] if found else None


def _text(body: bytes, content_type: str) -> bytes:
    charset = charset_of(content_type) if ";" in content_type else None
    if charset is None and body.isascii() and 0 not in body:  # the usual body, at the least cost
        return body
    try:
        return to_utf8(body, charset)
    except TextError as error:
        raise not_text(error) from None


def not_text(error: TextError) -> MalformedBodyError:
    problem = str(error).replace("--encoding ", "charset=")
    return MalformedBodyError(f"{problem} (a charset goes in Content-Type, after a semicolon)")


def _parse_json(text: bytes) -> Any:
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:
        return _parse_json_exactly(text)


def _parse_json_exactly(text: bytes) -> Any:
    """Slower than orjson, but it keeps huge integers, and lone surrogates for a clear refusal."""
    try:
        return json.loads(text.decode())
    except (ValueError, RecursionError) as error:
        raise MalformedBodyError(f"the body is not valid JSON: {error}") from None


def decode_object(body: bytes, content_type: str, settings: Settings) -> dict[str, Any]:
    text = _text(body, content_type.lower())
    check_json(text, settings)
    document = _parse_json_exactly(text)
    if not isinstance(document, dict):
        raise InputError("the body must be a JSON object")
    return document


def decode_json(
    body: bytes, content_type: str, settings: Settings, convert: Callable[[Any], T]
) -> T:
    return _converted(_text(body, content_type.lower()), settings, convert)


def _converted(text: bytes, settings: Settings, convert: Callable[..., T], *more: Any) -> T:
    check_json(text, settings)
    try:
        return convert(_parse_json(text), *more)
    except InputError:
        # orjson reads an integer past 64 bits as a float.
        return convert(_parse_json_exactly(text), *more)


def decode_keys(body: bytes, content_type: str, settings: Settings) -> Batch:
    return decode_write(body, content_type, settings).batch


def decode_write(
    body: bytes,
    content_type: str,
    settings: Settings,
    name: str = "",
    delete: bool = False,
    at: str | None = None,
) -> KeyWrite:
    content_type = content_type.lower()
    if content_type == "application/json" and body.startswith(b'{"'):  # so nothing is in doubt
        return _json_write(_text(body, content_type), settings, name, delete, at)
    if is_sketch(body, content_type) or is_theta(body) or body.startswith(_HLL_STARTS):
        raise InputError("the body is a sketch, not keys; POST it to the merge route")
    if content_type.startswith("multipart/"):
        raise EncodingError(
            "a form upload is not taken; send JSON, or the file itself, as --data-binary"
        )
    text = _text(body, content_type)
    media_type = content_type.partition(";")[0].strip()
    if is_form(text, media_type):
        raise EncodingError(f"the body is a form, not JSON (in Python, use json=); {_SHAPE}")
    if not _is_json(text, media_type):
        if _OTHER_FORMAT.search(media_type):
            raise EncodingError(f"keys are not read from {media_type!r:.60}; {_SHAPE}")
        if len(text) > 2 * settings.max_keys:  # counted before any memory is spent on them
            require_few_keys(kernels.active.count_lines(text), settings.max_keys, "max_keys")
        return KeyWrite(name, Batch.of_lines(text), delete, at)
    return _json_write(text, settings, name, delete, at)


def _json_write(
    text: bytes, settings: Settings, name: str, delete: bool, at: str | None
) -> KeyWrite:
    try:
        return _converted(text, settings, write_of, name, delete, at)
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


def write_of(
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
    pairs = labels.take_labels(document) if len(document) > 1 else None
    weights = document.pop("weights", None)
    if weights is not None and not isinstance(weights, list):
        raise InputError("weights is an array with one integer for each item")
    if len(document) > 1:
        document = {field: value for field, value in document.items() if value is not None}
    field, items = document.popitem() if len(document) == 1 else ("", None)
    if items is None or field in labels.FIELDS:
        raise InputError(f"give one of items, items_base64 and values; {shape}")
    if not isinstance(items, list):
        raise InputError(f"{field} is not an array; {shape}")
    if field == "items_base64":
        items = [_from_base64(item, position) for position, item in enumerate(items)]
    batch = Batch.of(_as_text(items) if field == "values" else items, weights)
    if field == "values":
        batch = Values(batch.data, batch.spans, batch.weights)
    return KeyWrite(name, labels.with_labels(batch, pairs) if pairs else batch, delete, at, create)


def _as_text(values: list[Any]) -> list[str]:
    if not set(map(type, values)) <= {int, float}:
        position = next(i for i, value in enumerate(values) if type(value) not in (int, float))
        raise InputError(f"the value at position {position} is not a number")
    text = encode_json(values).decode()
    return text[1:-1].split(",") if values and "null" not in text else list(map(repr, values))


def _from_base64(item: Any, position: int) -> bytes:
    try:
        return base64.b64decode(item, validate=True)
    except (ValueError, TypeError):
        raise InputError(f"the item at position {position} is not valid base64") from None

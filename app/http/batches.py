"""Turns the body of a batch into its writes."""

import re
from functools import partial
from typing import Any, NamedTuple

from app.http.decoding import decode_json, write_of
from app.service.sketches.counting import KeyWrite, naming_write
from app.service.sketches.limits import require_few_writes
from app.service.sketches.specs import Recipe, recipe_of
from app.settings import NAME_PATTERN, Settings
from sketchcore import InputError, SketchError

_NAME = re.compile(NAME_PATTERN)
_SHAPE = 'send {"writes": [{"name": "hits", "items": ["a", "b"]}]}'


class Writes(NamedTuple):
    writes: list[KeyWrite]
    creates: bool  # whether any spec is given


def decode_writes(body: bytes, content_type: str, settings: Settings) -> Writes:
    return decode_json(body, content_type, settings, partial(_writes_of, settings))


def _writes_of(settings: Settings, document: Any) -> Writes:
    if not isinstance(document, dict):
        raise InputError(f"the JSON body is not an object; {_SHAPE}")
    if unknown := document.keys() - {"writes", "create"}:
        raise InputError(f"{min(unknown)!r:.60} is an unknown field; {_SHAPE}")
    if not isinstance(entries := document.get("writes"), list):
        raise InputError(f"writes is not an array; {_SHAPE}")
    require_few_writes(len(entries), settings)
    default = _recipe(document.get("create"), settings)
    writes = []
    for position, entry in enumerate(entries):
        if not isinstance(entry, dict):
            raise InputError(f"writes[{position}] is not an object; {_SHAPE}")
        name = entry.pop("name", None)
        if not (isinstance(name, str) and _NAME.fullmatch(name)):
            found = "has no name" if name is None else f"has the name {name!r:.60}"
            raise InputError(
                f"writes[{position}] {found}; a name is text of 1 to 128 letters, digits and ._:- "
                "that starts with a letter or digit"
            )
        try:
            writes.append(_write(name, entry, default, settings))
        except SketchError as refusal:
            raise naming_write(refusal, position, name) from None
    return Writes(writes, default is not None or any(write.create for write in writes))


def _write(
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
    return write_of(entry, name, bool(delete), at, create, _SHAPE)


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

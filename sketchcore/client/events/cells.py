"""An event's fields as the server reads them from its JSON: each is text, a list, or absent."""

import json
import re
from functools import lru_cache
from typing import Any, TypeAlias

import orjson

from sketchcore.client.events.encoding import to_json
from sketchcore.errors import InputError
from sketchcore.streams.definition import number_text

Cell: TypeAlias = str | list[str | None] | None

_MOST_ARRAYS = 8  # that one path passes through
_INDEX = re.compile(r"(?:\.?\[(?:([0-9]{1,9})|\*?)\]|\.([0-9]{1,9}))(?=[.\[]|\Z)")
_ABSENT: Any = object()
_SCALARS = frozenset({str, int, float, bool, type(None)})
_JSON_TYPES = _SCALARS | {dict, list}
_DECODER = json.JSONDecoder(parse_int=number_text, parse_float=number_text)


def as_written(text: bytes) -> Any:
    """Numbers become text, since a float would lose some of their digits."""
    return _DECODER.decode(text.decode())


def cell_of(event: Any, field: str) -> Cell:
    value = event.get(field, _ABSENT)
    if type(value) in _SCALARS:
        return _text(value)
    found: Cell = _find(event, field)
    return None if found is _ABSENT else found


def has_field(event: Any, field: str) -> bool:
    """Even if it is null."""
    return _find(event, field) is not _ABSENT


def _find(event: Any, field: str) -> Any:
    try:
        return _follow(event if type(event) is dict else dict(event), f".{field}", 0)
    except InputError as error:
        raise InputError(f"field {field!r}: {error}") from None


def _text(value: object) -> str | None:
    if type(value) is str or value is None:
        return value
    if type(value) is int:
        return number_text(str(value))
    if type(value) not in _SCALARS:
        raise InputError("it is an object, neither text nor a number; name a field inside it")
    text = orjson.dumps(value).decode()
    return None if text == "null" else number_text(text) if type(value) is float else text


@lru_cache(maxsize=4096)
def _steps(rest: str) -> list[tuple[str, str]]:
    """A name may hold dots. So these may come next, the longest first, each with what follows."""
    cuts = [at for at in range(len(rest), 1, -1) if rest[at : at + 1] in ".["]
    return [(rest[1:cut], rest[cut:]) for cut in cuts if rest.startswith(".")]


def _follow(value: Any, rest: str, arrays: int) -> Any:
    if type(value) not in _JSON_TYPES:
        value = as_written(to_json(value))
    if type(value) is list and arrays < _MOST_ARRAYS:
        return _in_array(value, rest, arrays + 1)
    if not rest or value is None:
        return _text(value)
    if type(value) is dict:
        for name, tail in _steps(rest):
            if name in value and (found := _follow(value[name], tail, arrays)) is not _ABSENT:
                return found
    return _ABSENT


def _in_array(values: list[Any], rest: str, arrays: int) -> Any:
    step = _INDEX.match(rest)
    tail = rest[step.end() :] if step else rest
    if step and (index := step[1] or step[2]):
        return _follow(values[int(index)], tail, arrays - 1) if int(index) < len(values) else None
    found = [_follow(each, tail, arrays) for each in values]
    if found and all(each is _ABSENT for each in found):
        return _ABSENT
    cells: list[str | None] = []
    for each in found:
        cells += each if type(each) is list else [None if each is _ABSENT else each]
    return cells

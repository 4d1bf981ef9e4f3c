"""How a field is found in an event, and how its value becomes a cell.

An event means what its JSON says. So a Python value that JSON lacks, such as a UUID, is first
written as JSON, whether the event is then sent to a server or counted in a buffer.

A field's name is a path, such as `user.id`, `items[0].id` or `items.id`. A name may itself hold
dots or brackets, so only the data can tell where it ends. A path is followed from its `rest`, which
is what is left of it. A rest begins with a dot or a bracket, and is empty at the path's end.
"""

import json
import re
from collections.abc import Mapping, Set
from datetime import datetime, timedelta
from decimal import Decimal
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address
from pathlib import PurePath
from typing import Any, TypeAlias

import numpy as np
import orjson

from sketchcore.errors import InputError
from sketchcore.streams.definition import number_text

Event: TypeAlias = Mapping[str, Any]
# A field's value as text, or an array's elements as texts. None is a null or an absent field.
Cell: TypeAlias = str | list[str | None] | None

MOST_ARRAYS = 8  # that one path passes through
AN_OBJECT = "is an object, neither text nor a number; name a field inside it"
# This is written for a value that is not text. It spoils an event only in a field that is read.
NOT_TEXT = rb'"\ud800"'

_INDEX = re.compile(r"(?:\.?\[(?:([0-9]{1,9})|\*?)\]|\.([0-9]{1,9}))(?=[.\[]|\Z)")
_ABSENT: Any = object()
_SCALARS = frozenset({str, int, float, bool, type(None)})
_JSON_TYPES = _SCALARS | {dict, list}
_DECODER = json.JSONDecoder(parse_int=number_text, parse_float=number_text)


@lru_cache(maxsize=4096)
def name_steps(rest: str) -> list[tuple[str, str]]:
    """Each name that may come next in a path, the longest first, with the rest after it."""
    if not rest.startswith("."):
        return []
    cuts = [at for at in range(len(rest), 1, -1) if rest[at : at + 1] in ".["]
    steps = [(rest[1:cut], rest[cut:]) for cut in cuts]
    # A path may start with a dot of its own, as `.id` does.
    return steps + name_steps(rest[1:]) if rest.startswith("..") else steps


def array_step(rest: str) -> tuple[int | None, str]:
    """The element that a path takes from an array, or None for all, and the rest after it."""
    if not (step := _INDEX.match(rest)):
        return None, rest
    index = step[1] or step[2]
    return int(index) if index else None, rest[step.end() :]


def cell_of(event: Event, field: str) -> Cell:
    """Raises ValueError if the field holds an object."""
    if type(value := event.get(field, _ABSENT)) in _SCALARS:
        return _text(value)
    found: Cell = _find(event, field)
    return None if found is _ABSENT else found


def has_field(event: Event, field: str) -> bool:
    """Whether the event has the field, even as a null."""
    return _find(event, field) is not _ABSENT


def _find(event: Event, field: str) -> Any:
    return _follow(event if type(event) is dict else dict(event), f".{field}", 0)


def _follow(value: Any, rest: str, arrays: int) -> Any:
    if type(value) not in _JSON_TYPES:
        value = from_json(_to_json(value))
    if type(value) is list and arrays < MOST_ARRAYS:
        return _in_array(value, rest, arrays + 1)
    if not rest or value is None:  # all that is under a null is null
        return _text(value)
    if type(value) is dict:
        for name, tail in name_steps(rest):
            if name in value and (found := _follow(value[name], tail, arrays)) is not _ABSENT:
                return found
    return _ABSENT


def _in_array(values: list[Any], rest: str, arrays: int) -> Any:
    index, tail = array_step(rest)
    if index is not None:
        return _follow(values[index], tail, arrays) if index < len(values) else None
    found = [_follow(each, tail, arrays) for each in values]
    if found and all(each is _ABSENT for each in found):
        return _ABSENT
    cells: list[str | None] = []
    for each in found:
        cells += each if type(each) is list else [None if each is _ABSENT else each]
    return cells


def _text(value: object) -> str | None:
    if type(value) is str or value is None:
        return value
    if type(value) is int:
        return number_text(str(value))
    if type(value) is list:
        raise ValueError(f"it has arrays within arrays, over {MOST_ARRAYS} deep")
    if type(value) is dict:
        raise ValueError(f"it {AN_OBJECT}")
    text = orjson.dumps(value).decode()
    return None if text == "null" else number_text(text) if type(value) is float else text


def from_json(text: bytes) -> Any:
    """Numbers become text, since a float would lose some of their digits."""
    return _DECODER.decode(text.decode())


def event_line(event: object) -> bytes:
    """The event as a line of JSON."""
    if type(event) is not dict and not isinstance(event, Mapping):
        raise InputError(f'an event is a mapping such as {{"path": "/"}}, not {event!r:.60}')
    return _to_json(event) + b"\n"  # The copy also frees the room that orjson leaves spare.


def _to_json(value: object) -> bytes:
    try:
        return orjson.dumps(value, _stand_in)
    except TypeError:
        pass
    try:  # orjson stops at 64 bits and at surrogates, and hides why `_stand_in` refused.
        return orjson.dumps(_writable(value), _stand_in)
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(
            f"the event cannot be written as JSON: {error.__cause__ or error}"
        ) from None


def _writable(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _writable(each) for name, each in value.items() if is_text(name)}
    if isinstance(value, list | tuple | Set):
        return list(map(_writable, value))
    if not is_text(value):
        return orjson.Fragment(NOT_TEXT)
    return orjson.Fragment(str(value)) if type(value) is int else value


def is_text(value: object) -> bool:
    """False only for bytes that are not UTF-8, and for a string with a lone surrogate."""
    try:
        if isinstance(value, str):
            value.encode()
        elif isinstance(value, bytes):
            value.decode()
    except UnicodeError:
        return False
    return True


def _stand_in(value: Any) -> Any:
    """What stands for a value that JSON lacks."""
    if type(value).__name__ in ("NAType", "NaTType"):  # pandas's nulls
        return None
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, np.datetime64):
        return None if np.isnat(value) else str(value)
    if isinstance(value, float | np.floating):
        return float(str(value))  # so that a float32's 0.1 stays 0.1
    if isinstance(value, np.ndarray | np.integer | np.bool_) and value.dtype.kind not in "mM":
        return value.tolist()
    if isinstance(value, Decimal):
        return orjson.Fragment(str(value)) if value.is_finite() else None
    if isinstance(value, bytes):
        return value.decode()
    if isinstance(value, IPv4Address | IPv6Address | PurePath):
        return str(value)
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, tuple | Set):
        return list(value)
    is_duration = isinstance(value, timedelta | np.timedelta64)
    advice = "a number, in a unit of your choice" if is_duration else "text or a number"
    raise TypeError(f"it holds a {type(value).__name__}; give {advice}")

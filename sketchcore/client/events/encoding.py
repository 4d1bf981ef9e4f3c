"""One event as JSON. Sent or counted here, an event means what this text says."""

from collections.abc import Mapping, Set
from datetime import datetime, timedelta
from decimal import Decimal
from ipaddress import IPv4Address, IPv6Address
from pathlib import PurePath
from typing import Any, TypeAlias

import numpy as np
import orjson

from sketchcore.errors import InputError

Event: TypeAlias = Mapping[str, Any]

# Half of a surrogate pair stands for what is not text. It spoils an event only if it is read.
NOT_TEXT = rb'"\ud800"'


def event_line(event: object) -> bytes:
    if type(event) is not dict and not isinstance(event, Mapping):
        raise InputError(f'an event is a mapping such as {{"path": "/"}}, not {event!r:.60}')
    return to_json(event) + b"\n"  # a copy, which lets go of the room that orjson leaves spare


def to_json(value: object) -> bytes:
    try:
        return orjson.dumps(value, _plain)
    except TypeError:
        pass
    try:  # orjson stops at 64 bits and at surrogates, and hides why `_plain` refused
        return orjson.dumps(_writable(value), _plain)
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


def _plain(value: Any) -> Any:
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

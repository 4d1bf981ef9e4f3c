"""Replies as Python values, and their bytes in RESP2 and RESP3."""

import logging
import re
from typing import TypeAlias

from app.errors import (
    DiskFullError,
    ForbiddenError,
    IntakeFullError,
    OverloadedError,
    ServiceError,
    StorageError,
)
from sketchcore import SketchError

log = logging.getLogger("sketchd")


class ReplyError(ServiceError):
    """An error reply, word for word. Clients match on the text, so we use Redis's if it has one."""

    status = 400


class LastItemError(ReplyError):
    """An item's error after which the reply leaves out the command's other items, as Redis does."""


# A `str` is sent as a simple string, which cannot hold a line break. So it must be our own words,
# and a user's text must be `bytes`.
Value: TypeAlias = (
    "bool | int | float | bytes | str | Exception | list[Value] | dict[str | bytes, Value] | None"
)

OK = "OK"
WRONG_TYPE = "WRONGTYPE Operation against a key holding the wrong kind of value"
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_FIRST_WORDS: dict[type, str] = {
    ForbiddenError: "NOPERM",
    DiskFullError: "MISCONF",
    OverloadedError: "TRYAGAIN",
    IntakeFullError: "TRYAGAIN",
}
# False and true, in each version of the protocol.
FLAGS = {2: (b":0\r\n", b":1\r\n"), 3: (b"#f\r\n", b"#t\r\n")}


def encode(value: object, protocol: int) -> bytes:
    match value:
        case bool():
            return FLAGS[protocol][value]
        case int():
            return b":%d\r\n" % value
        case str():
            return b"+%b\r\n" % value.encode()
        case bytes():
            return b"$%d\r\n%b\r\n" % (len(value), value)
        case None:
            return b"_\r\n" if protocol == 3 else b"$-1\r\n"
        case float():
            text = repr(float(value)).removesuffix(".0").encode()
            return b",%b\r\n" % text if protocol == 3 else encode(text, protocol)
        case list():
            return b"".join([b"*%d\r\n" % len(value), *[encode(v, protocol) for v in value]])
        case dict():
            head = b"%%%d\r\n" % len(value) if protocol == 3 else b"*%d\r\n" % (2 * len(value))
            return b"".join([head, *[encode(v, protocol) for pair in value.items() for v in pair]])
        case Exception():
            return encode_error(value)
    raise TypeError(f"{type(value).__name__} is not a reply")


def until_last_error(values: list[Value]) -> list[Value]:
    ends = (at + 1 for at, value in enumerate(values) if type(value) is LastItemError)
    return values[: next(ends, None)]


def encode_error(error: Exception) -> bytes:
    return b"-%b\r\n" % _CONTROLS.sub(" ", _text_of(error)).encode(errors="replace")


def _text_of(error: Exception) -> str:
    if isinstance(error, ReplyError):
        return str(error)
    if not isinstance(error, SketchError | ServiceError):
        log.error("a command failed", exc_info=error)
        return "ERR the server failed; its log has the cause"
    if isinstance(error, StorageError):
        log.error("%s", error)
    return f"{_FIRST_WORDS.get(type(error), 'ERR')} {error}"


def shown(word: bytes) -> str:
    """A caller's word as an error message may quote it."""
    return word[:128].decode(errors="replace")

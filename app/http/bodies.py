"""From a body's bytes to its text or JSON, within the server's limits.

The steps are: check the size, undo any compression, convert the text to UTF-8, and measure JSON
before parsing it.
"""

import io
import json
import re
from collections.abc import Callable
from itertools import count
from typing import Any, TypeVar

import numpy as np
import orjson

from app.errors import EncodingError, MalformedBodyError
from app.readers.archives import DAMAGE, packing_of, unpacked
from app.readers.text import TextError, to_utf8
from app.settings import Settings
from app.tenants import charge
from sketchcore import InputError, TooLargeError
from sketchcore.core.format import MAGIC, MEDIA_TYPE
from sketchcore.core.memory import Holding, hold

T = TypeVar("T")

# bzip2 and xz are left out, since a few bytes of them can ask for a great deal of time or memory.
_CODINGS = ("gzip", "deflate", "zstd")
_MOST_CODINGS = 2  # a compressed file, which a client or a proxy compressed again
_MOST_MEMBERS = 2**14  # enough for the largest body in bgzip's members of 64 KiB
# Our client sends keys as lines of this type. A key may begin as an archive does, so such a body is
# taken for compressed only if it begins as gzip or zstd does, which the client avoids.
_RAW_LINES = "text/plain; charset=binary"
_NEVER_RAW = (b"\x1f\x8b\x08", b"\x28\xb5\x2f\xfd")
_CHARSET = re.compile(r""";\s*charset\s*=\s*"?([^";\s]+)""")
_MEASURED_AT_ONCE = 2**20
_BYTES_A_VALUE = 64  # about, for a parsed JSON value and its place in a list, beside its text
# Parsing and validating an object hold the GIL, so more values would keep every tenant waiting.
_MOST_OBJECT_VALUES = 100_000
_SHORT_JSON_BYTES = 2**12  # what a shorter text becomes is not worth reckoning


class BodyLimit:
    """The limit on a body. It is raised for sketch bytes, so that the largest sketch fits."""

    def __init__(self, settings: Settings, takes_sketch: bool) -> None:
        self._body = self.most = settings.max_body_bytes
        if takes_sketch:
            # A counter of 8 bytes can take 10 in the format.
            self.most = max(self._body, settings.max_sketch_bytes * 5 // 4 + 4096)

    def check(self, size: int, start: bytes = MAGIC) -> None:
        """`start` is how the body begins. Until that is known, the body may be a sketch."""
        if size > self._body and (size > self.most or start[:4] != MAGIC[: len(start)]):
            raise TooLargeError(
                f"the body is over the server's max_body_bytes, {self._body:,}; "
                "send it in smaller requests"
            )


def is_packed(body: bytes, declared: str, content_type: str) -> bool:
    """Whether the body is compressed, by its Content-Encoding (`declared`) or its first bytes."""
    return declared not in ("", "identity") or _shown_packing(body, content_type) is not None


def _shown_packing(body: bytes, content_type: str) -> str | None:
    if content_type == _RAW_LINES and not body.startswith(_NEVER_RAW):
        return None
    return packing_of(body)


def decompress(body: bytes, declared: str, content_type: str, limit: BodyLimit) -> bytes:
    """Undo the declared codings, the last first, and then any that the bytes themselves show."""
    codings = declared.lower().replace("x-gzip", "gzip").replace(",", " ").split()
    codings = [each for each in codings if each != "identity"]
    if unknown := [each for each in codings if each not in _CODINGS]:
        raise EncodingError(
            f"Content-Encoding {unknown[-1]!r:.40} is unknown; use gzip, deflate or zstd"
        )
    for layer in range(_MOST_CODINGS + 1):
        coding = codings.pop() if codings else _shown_packing(body, content_type)
        if coding is None:
            return body
        if coding not in _CODINGS:
            raise EncodingError(
                f"the body is packed with {coding}; send what it holds, plain or as gzip or zstd"
            )
        packed_bytes, body = len(body), _unpack(body, coding, limit)
        if layer:
            charge(-packed_bytes)
    raise EncodingError(f"the body is compressed more than {_MOST_CODINGS} times over")


def _unpack(body: bytes, coding: str, limit: BodyLimit) -> bytes:
    """The plain bytes, which are checked and charged as they come."""
    plain, start, members = io.BytesIO(), b"", count(1)

    def count_member() -> None:
        if next(members) > _MOST_MEMBERS:
            raise TooLargeError(
                f"the body has over {_MOST_MEMBERS:,} {coding} members or frames; "
                "compress it as a whole"
            )

    try:
        for piece in filter(None, unpacked(body, coding, count_member)):
            start = (start + piece[:4])[:4]
            limit.check(plain.tell() + len(piece), start)
            charge(len(piece))
            plain.write(piece)
    except DAMAGE as error:
        raise MalformedBodyError(f"the body is not whole, valid {coding}: {error}") from None
    return plain.getvalue()


def is_sketch(body: bytes, content_type: str) -> bool:
    return body.startswith(MAGIC) or content_type.lower().startswith(MEDIA_TYPE)


def charset_of(content_type: str) -> str | None:
    found = _CHARSET.search(content_type)
    return found[1] if found else None


def text_of(body: bytes, content_type: str) -> bytes:
    charset = charset_of(content_type) if ";" in content_type else None
    if charset is None and body.isascii() and 0 not in body:  # the usual body needs no change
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
    """This is slower than orjson. It keeps huge integers, and also lone surrogates, so that a key
    that has one can be refused in clear words."""
    try:
        return json.loads(text.decode())
    except (ValueError, RecursionError) as error:
        raise MalformedBodyError(f"the body is not valid JSON: {error}") from None


def decode_object(body: bytes, content_type: str, settings: Settings) -> dict[str, Any]:
    """A body that holds no keys or events, such as a spec or a question."""
    text = text_of(body, content_type.lower())
    _check_json(text, settings)
    if len(text) > 2 * _MOST_OBJECT_VALUES and _measure(text)[1] > _MOST_OBJECT_VALUES:
        raise TooLargeError(f"this route takes JSON of at most {_MOST_OBJECT_VALUES:,} values")
    charge(_parsed_bytes(text, settings))
    document = _parse_json_exactly(text)
    if not isinstance(document, dict):
        raise InputError("the body must be a JSON object")
    return document


def parsed_json(text: bytes, settings: Settings) -> Any:
    """The text's value, whose memory goes to the present keeper."""
    _check_json(text, settings)
    hold(_parsed_bytes(text, settings))
    return _parse_json(text)


def convert_json(text: bytes, settings: Settings, convert: Callable[..., T], *more: Any) -> T:
    """Parse the text, and give `convert(document, *more)`."""
    _check_json(text, settings)
    if len(text) < _SHORT_JSON_BYTES:
        return _converted(text, convert, more)
    with Holding(charge) as document:
        document.add(_parsed_bytes(text, settings))
        return _converted(text, convert, more)


def _converted(text: bytes, convert: Callable[..., T], more: tuple[Any, ...]) -> T:
    try:
        return convert(_parse_json(text), *more)
    except InputError:
        # The fault may be orjson's, which reads an integer past 64 bits as a float.
        return convert(_parse_json_exactly(text), *more)


def _parsed_bytes(text: bytes, settings: Settings) -> int:
    """About the memory that the text's objects will take."""
    values = sum(text.count(mark) for mark in b",[{")
    return len(text) + _BYTES_A_VALUE * min(values, settings.max_json_values)


def _check_json(text: bytes, settings: Settings) -> None:
    """Measure JSON first, since parsing takes many times its size in memory and holds the GIL."""
    # A value and its comma take two bytes, so small and flat texts need no scan.
    if len(text) < 2 * settings.max_json_values and not _opens_over(text, settings.max_json_depth):
        return
    depth, values = _measure(text)
    if depth > settings.max_json_depth:
        raise TooLargeError(
            f"the JSON nests deeper than the server's max_json_depth, {settings.max_json_depth}"
        )
    if values > settings.max_json_values:
        raise TooLargeError(
            f"the JSON has more values than the server's max_json_values, "
            f"{settings.max_json_values:,}; send smaller batches, or one key a line"
        )


def _opens_over(text: bytes, limit: int) -> bool:
    """Whether the text has more than `limit` opening brackets."""
    if len(text) < 1024:  # In a short text, counting them all costs less than stopping early.
        return text.count(b"[") + text.count(b"{") > limit
    for bracket in b"[{":
        at = -1
        while limit >= 0 and (at := text.find(bracket, at + 1)) >= 0:
            limit -= 1
    return limit < 0


def _measure(text: bytes) -> tuple[int, int]:
    """The deepest nesting, and the number of values inside arrays and objects."""
    if b"\\" in text:
        text = text.replace(b"\\\\", b"").replace(b'\\"', b"")
    in_string = depth = deepest = values = 0
    for start in range(0, len(text), _MEASURED_AT_ONCE):
        codes = np.frombuffer(text, np.uint8, min(_MEASURED_AT_ONCE, len(text) - start), start)
        quoted = np.logical_xor.accumulate(codes == ord('"')) ^ bool(in_string)
        in_string = int(quoted[-1])
        bare = codes[~quoted]
        opens = (bare == ord("[")) | (bare == ord("{"))
        closes = (bare == ord("]")) | (bare == ord("}"))
        depths = depth + np.cumsum(opens[opens | closes] * 2 - 1)
        if len(depths):
            depth, deepest = int(depths[-1]), max(deepest, int(depths.max()))
        values += int(np.count_nonzero(opens | (bare == ord(","))))
    return deepest, values

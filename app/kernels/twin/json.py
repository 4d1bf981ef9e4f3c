"""Finds values in JSON without decoding them, so that numbers stay as they are written.

The grammar is RFC 8259's, with the NaN and Infinity that Python writes. Bytes past ASCII are taken
as they come. The span (0, 0) stands for a value that is absent.
"""

import json
import re
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from app.kernels.layout import JSON_DEEPEST as JSON_DEEPEST
from sketchcore.kernels.arrays import Spans, UInt32s

_DECODER = json.JSONDecoder(parse_float=str, parse_int=str)
_BLANKS = " \t\r\n"
_SPACES = re.compile(r"[ \t\r\n]*")
_GAP = re.compile(r"[ \t\r\n,:]*")
_BARE = re.compile(r'[^ \t\r\n,:"{}\[\]]+')
_MARKS = re.compile(r'"(?>(?:[^"\\]|\\.)*)"|["{}\[\]]', re.DOTALL)
_STEPS = {"{": 1, "[": 1, "}": -1, "]": -1}


def _past(pattern: re.Pattern[str], text: str, at: int) -> int:
    return found.end() if (found := pattern.match(text, at)) else at


def _is_valid(text: str, deepest: int) -> bool:
    try:
        _DECODER.decode(text)
    except (ValueError, RecursionError):
        return False
    if text.count("{") + text.count("[") <= deepest:
        return True
    return max(accumulate(_STEPS.get(mark, 0) for mark in _MARKS.findall(text))) <= deepest


def _unescaped(string: bytes) -> tuple[bytes, str]:
    """What a quoted string stands for, and its kind."""
    if b"\\" not in string:
        return string[1:-1], '"'
    try:
        text = json.loads(string.decode(errors="surrogateescape")).encode(errors="surrogateescape")
    except ValueError:
        return b"", "!"
    escapes = json.loads(string.decode("latin-1"))
    return text, "b" if re.search("[\udc80-\udcff]", escapes) else '"'


def json_fields(
    data: bytes,
    spans: Spans,
    names: bytes,
    name_spans: Spans,
    found: UInt32s,
    kinds: NDArray[np.uint8],
    deepest: int = JSON_DEEPEST,
    /,
) -> None:
    """Check that each span is one value, trim it, and find its fields if it is an object.

    `found[name, row]` is the span of the last field of that name. A kind is the value's first
    byte, or 0 if the span is blank, or "!" if it is not valid or nests deeper than `deepest`.
    """
    wanted = [names[start:end] for start, end in name_spans.tolist()]
    found[:] = 0
    for row, (start, end) in enumerate(spans.tolist()):
        text = data[start:end].decode("latin-1").removeprefix("\xef\xbb\xbf").lstrip(_BLANKS)
        start, text = end - len(text), text.rstrip(_BLANKS)
        if not _is_valid(text, deepest):
            kinds[row] = ord("!") if text else 0
            continue
        kinds[row], spans[row] = ord(text[0]), (start, start + len(text))
        at = 1
        while text[0] == "{" and text[at := _past(_GAP, text, at)] == '"':
            name_end = _DECODER.raw_decode(text, at)[1]
            name, kind = _unescaped(data[start + at : start + name_end])
            value = _past(_GAP, text, name_end)
            at = _DECODER.raw_decode(text, value)[1]
            for place, each in enumerate(wanted):
                if each == name and kind != "!":
                    found[place, row] = start + value, start + at


def _past_item(text: str, at: int) -> int | None:
    if not text.startswith(('"', "{", "["), at):
        return past if at < (past := _past(_BARE, text, at)) < len(text) else None
    depth = 0
    for mark in _MARKS.finditer(text, at):
        if mark[0] == '"':
            break
        if not (depth := depth + _STEPS.get(mark[0], 0)):
            return mark.end()
    return None


def json_items(
    data: bytes, spans: Spans, has_commas: bool, counts: UInt32s, items: Spans, /
) -> int:
    """Split each span into values, by quotes and brackets alone. Returns how many in all.

    It stops at what starts no value, at a value that the span may have cut short, where a comma
    is missing, and when `items` is full.
    """
    total = 0
    for row, (start, end) in enumerate(spans.tolist()):
        text, at, before = data[start:end].decode("latin-1"), 0, total
        while total < len(items) and (past := _past_item(text, at := _past(_SPACES, text, at))):
            items[total] = start + at, start + past
            total, at = total + 1, _past(_SPACES, text, past)
            if has_commas and not text.startswith(",", at):
                break
            at += has_commas
        counts[row] = total - before
    return total


def _text(value: bytes) -> tuple[bytes, str]:
    if value[:1] in b"n{[":
        return b"", value[:1].decode() or "\0"
    if value in (b"NaN", b"Infinity", b"-Infinity"):
        return b"", "N"
    return _unescaped(value) if value.startswith(b'"') else (value, '"')


def json_texts(
    data: bytes, spans: Spans, offsets: NDArray[np.int32], kinds: NDArray[np.uint8], /
) -> bytes:
    """Valid values end to end: strings unescaped, and numbers and booleans as written.

    These have the kind '"', or "b" if an escape from dc80 to dcff stood for a byte, as in Python.
    The rest give no text: 0 is absent, "n" null, "{" an object, "[" an array, "N" not finite, and
    "!" a string with another lone surrogate.
    """
    texts = [_text(data[start:end]) for start, end in spans.tolist()]
    offsets[:] = [0, *accumulate(len(text) for text, _ in texts)]
    kinds[:] = [ord(kind) for _, kind in texts]
    return b"".join(text for text, _ in texts)

"""Splitting spans of a text, such as a log's lines, into fields."""

import re
from collections.abc import Iterator
from itertools import islice

from sketchcore.kernels.arrays import Int64s, Spans

_BLANKS = -1
_QUOTES = rb'(?>(?:"(?>(?:[^"\\]|\\.)*)")+)'


def _pattern(separator: int, quoted: bool) -> re.Pattern[bytes]:
    """Matches a field, as group 1, and what ends it."""
    before, marks = (
        (rb"[ \t]*+(?=.)", rb" \t") if separator == _BLANKS else (b"", b"\\x%02x" % separator)
    )
    field = rb"[^%b]*+" % marks
    if quoted:
        field = rb'(?:%b|(?!"))(?>(?:(?<==)%b|(?!(?<==)")[^%b])*)' % (_QUOTES, _QUOTES, marks)
        field = field.replace(_QUOTES, _QUOTES + rb'(?!")')
    return re.compile(rb"%b(%b)(?:[%b]|\Z)" % (before, field, marks), re.DOTALL)


def _fields(
    pattern: re.Pattern[bytes], text: bytes, at: int, end: int
) -> Iterator[tuple[int, int]]:
    while at <= end and (field := pattern.match(text, at, end)):
        yield field.span(1)
        at = field.end(1) + 1


def split_fields(
    text: bytes,
    spans: Spans,
    separator: int,
    quoted: bool,
    most: int,
    out: Spans,
    firsts: Int64s,
    /,
) -> None:
    """Span n's first `most` fields go to `out[firsts[n]:firsts[n + 1]]`, with one to spare.

    The separator is a byte, or -1 for runs of spaces and tabs. If `quoted`, it is ordinary within
    double quotes, where a backslash escapes. A quote opens at a field's start, after `=` or after
    a closing quote. A field whose quote never closes is left out.
    """
    pattern = _pattern(separator, quoted)
    found: list[tuple[int, int]] = []
    for place, (start, end) in enumerate(spans.tolist()):
        firsts[place] = len(found)
        found += islice(_fields(pattern, text, start, end), most)
    firsts[-1] = len(found)
    if found:
        out[: len(found)] = found


def match_fields(text: bytes, spans: Spans, shape: bytes, out: Spans, /) -> None:
    """`out[field, n]` is that field of span n, or (0, 0) if the span does not start with the shape.

    A zero byte in `shape` is a field. It starts with no blank or control character, holds no quote
    or backslash, and runs to the shape's next byte. A space or the span's end follows the shape.
    """
    pieces = (
        re.escape(bytes([code])) if code else rb'(?![\x00- ])([^"\\\x%02x]++)' % following
        for code, following in zip(shape, shape[1:] + b" ", strict=False)
    )
    pattern = re.compile(b"".join(pieces) + rb"(?: |\Z)")
    for place, (start, end) in enumerate(spans.tolist()):
        match = pattern.match(text, start, end)
        out[:, place] = [match.span(field + 1) for field in range(len(out))] if match else 0

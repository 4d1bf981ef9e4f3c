"""JSON documents: an array of records, records under a wrapper, or objects one after another."""

import re
from collections.abc import Iterator
from itertools import chain

import numpy as np

from app.readers.formats.json.cursor import LONGEST_VALUE, Cursor
from app.readers.formats.json.lines import json_lines_rows, resembles_json_lines
from app.readers.formats.json.names import parsed
from app.readers.formats.json.records import Records
from app.readers.formats.json.wrapper import (
    Route,
    UnclearRecordsError,
    pass_other_value,
    route_to_records,
)
from app.readers.options import FileError
from app.readers.table import Reading, Rows
from sketchcore.kernels.arrays import Spans

_OUTLINE_BYTES = 2**20  # the records of a wrapper begin within these
_OPENING = re.compile(r'\s*(\[\s*)*\{\s*"([^"\\\n]|\\.)*"\s*:')
_BELOW_A_REMARK = re.compile(r"\s*(?:(?://|/\*|#|```).*\n\s*+)+[\[{]\s*\n")
_SCALAR = r'\s*("([^"\\\n]|\\.)*"|-?[0-9][0-9.eE+-]*|true|false|null)\s*'
_SCALARS = re.compile(rf"\s*(\[\s*)+({_SCALAR}(\]\s*)?,\s*\[?){{8}}")


def resembles_json(sample: list[str]) -> bool:
    """It opens an object, or is one array. A log's `[1] started` does neither."""
    text = "\n".join(sample).removeprefix("\ufeff")
    if _OPENING.match(text) or _BELOW_A_REMARK.match(text):
        return True
    if not text.lstrip().startswith("["):
        return False
    if isinstance(parsed(text), list):
        return True
    return bool(_SCALARS.match(text)) and not isinstance(parsed(sample[0]), list)


def json_rows(blocks: Iterator[bytes], reading: Reading) -> Iterator[Rows]:
    start = _first_line(blocks)
    if _BELOW_A_REMARK.match(start[: 2**12].decode(errors="replace")):
        raise FileError("it starts with a comment or a fence, which JSON cannot have; remove that")
    route: Route = ()
    if start.lstrip().startswith(b"{") and not reading.options.no_wrapper:
        if not _is_whole(start):
            start += _gathered(blocks, _OUTLINE_BYTES - len(start))
        try:
            route = route_to_records(start[:_OUTLINE_BYTES], reading)
        except UnclearRecordsError:
            # In JSON Lines each line is a record, and a pipe may not have given the second yet.
            while b"\n" not in start.strip() and (more := _first_line(blocks)):
                start += more
                if len(start) > _OUTLINE_BYTES:
                    break
            if not _is_by_lines(start):
                raise
    if not route and not reading.options.no_wrapper and _is_by_lines(start):
        yield from json_lines_rows(_whole_lines(chain([start], blocks)), reading)
        return
    reading.bad_rows.unit = "record"
    # The last line end shows that a number before it is whole.
    cursor = Cursor(chain([start], blocks, [b"\n"]), reading.options.first_line)
    records, count = Records(reading), 0
    for spans in _wrapped(cursor, route, reading) if route else _unwrapped(cursor):
        yield records.rows(cursor.data, spans, np.arange(count + 1, count + 1 + len(spans)))
        count += len(spans)
    records.finish()


def _first_line(blocks: Iterator[bytes]) -> bytes:
    start = b""
    for block in blocks:
        start += block
        if b"\n" in start.lstrip() or len(start) >= _OUTLINE_BYTES:
            break
    return start


def _gathered(blocks: Iterator[bytes], least: int) -> bytes:
    pieces = []
    while least > 0 and (block := next(blocks, None)) is not None:
        pieces.append(block)
        least -= len(block)
    return b"".join(pieces)


def _is_whole(start: bytes) -> bool:
    try:
        return bool(Cursor(iter([start])).value())
    except FileError:
        return False


def _is_by_lines(start: bytes) -> bool:
    """Many a `.json` is JSON Lines, where a broken line costs only itself."""
    lines = start[: 2**16].decode(errors="replace").strip().split("\n", 100)[:100]
    if not lines[0].startswith(("{", "[")):
        return True
    return len(lines) > 1 and resembles_json_lines(lines)


def _whole_lines(blocks: Iterator[bytes]) -> Iterator[bytes]:
    rest = b""
    for block in blocks:
        text = rest + block
        cut = max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1
        rest = text[cut:]
        if len(rest) > LONGEST_VALUE:
            raise FileError(f"a line is over {LONGEST_VALUE:,} bytes long")
        yield text[:cut]
    yield rest


def _unwrapped(cursor: Cursor) -> Iterator[Spans]:
    """Arrays of records, or else records with nothing around them."""
    are_arrays = cursor.peek() == b"["
    while mark := cursor.peek():
        if are_arrays and mark == b"[":
            yield from cursor.elements()
        else:
            yield cursor.values(has_commas=False)


def _wrapped(cursor: Cursor, route: Route, reading: Reading) -> Iterator[Spans]:
    while cursor.peek():
        yield from _under(cursor, route, 0, reading)


def _under(cursor: Cursor, route: Route, depth: int, reading: Reading) -> Iterator[Spans]:
    if depth == len(route):
        yield from cursor.elements()
        return
    is_found = False
    for name in cursor.names():
        if name != route[depth]:
            pass_other_value(cursor, (*route[:depth], name), route, reading)
        elif is_found:
            cursor.fail(f"the object has {name!r} twice")
        else:
            is_found = True
            yield from _under(cursor, route, depth + 1, reading)
    if not is_found:
        cursor.fail(f"the object that ends here has no {route[depth]!r}, as the first had")

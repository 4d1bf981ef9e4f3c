"""Finds the records in an object that only wraps them, such as `{"Records": [...]}`."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

from app.records.formats.json_cursor import Cursor
from app.records.formats.json_names import SAMPLE, parsed, spelling
from app.records.formats.paths import whole
from app.records.names import is_number, listed
from app.records.options import FileError
from app.records.table import OWN_TIME, Reading

Route = tuple[str, ...]
_DEEPEST = 4
_MOST_NAMES = 200  # of one object; a wrapper has few


def _outline(cursor: Cursor, into: dict[str, Any], depth: int = 1) -> None:
    """Fill in an object, with only the start of each array, as far as the text goes."""
    for count, name in enumerate(cursor.names()):
        if count == _MOST_NAMES:
            cursor.fail("it is no wrapper")
        if cursor.peek() == b"{" and depth < _DEEPEST:
            into[name] = {}
            _outline(cursor, into[name], depth + 1)
        elif cursor.peek() == b"[":
            into[name] = []
            for spans in cursor.elements():
                first = spans[: SAMPLE - len(into[name])].tolist()
                into[name] += [parsed(cursor.data[start:end]) for start, end in first]
        else:
            into[name] = parsed(cursor.value())


def _arrays(value: Any, route: Route = ()) -> Iterator[tuple[Route, list[Any]]]:
    if isinstance(value, list) and value:
        yield route, value
    elif isinstance(value, dict) and len(route) < _DEEPEST:
        for name, inner in value.items():
            yield from _arrays(inner, (*route, name))


def _has(records: list[Any], column: str) -> bool:
    if is_number(column) and isinstance(records[0], list):
        return True
    return spelling(whole(column), records) is not None


def route_to_records(start: bytes, reading: Reading) -> Route:
    """The names that lead to the records, or none if the object at `start` is itself one."""
    root: dict[str, Any] = {}
    with suppress(FileError):
        _outline(Cursor(iter([start])), root)
    arrays = dict(islice(_arrays(root), _MOST_NAMES))
    columns = [name for name in reading.wanted if name not in ("", OWN_TIME)]
    if not columns:
        if len(arrays) == len(root) == 1:
            return next(iter(arrays))
        if arrays and not reading.needs_keys:
            inner = listed(".".join(route) for route in arrays)
            reading.note(f"counting outer objects; for the rows in {inner}, name one's field")
        return ()
    found = [name for name in columns if any(_has(each, name) for each in arrays.values())]
    own = [name for name in columns if _has([root], name)]
    # Of columns that are all optional, those decide that the document has.
    needed = [name for name in columns if name not in reading.optional]
    columns = needed or (found if len(found) > len(own) else own) or columns
    fitting = [route for route in arrays if all(_has(arrays[route], name) for name in columns)]
    paths = listed(".".join((*route, columns[0])) for route in fitting)
    if all(_has([root], name) for name in columns):
        if fitting:
            reading.note(f"reading the outer {columns[0]!r}; for the inner one, name {paths}")
        return ()
    if not fitting and not any(_has([root], name) for name in columns):
        # A rare field, such as CloudTrail's errorCode, may be in none of the first records.
        fitting = [route for route in arrays if any(_has(arrays[route], name) for name in columns)]
        if len(arrays) == len(root) == 1 and not columns[0].startswith(next(iter(root))):
            fitting = list(arrays)
        paths = listed(".".join((*route, columns[0])) for route in fitting)
    if len(fitting) > 1:
        raise FileError(f"several arrays have {columns[0]!r}; name one of {paths}")
    return fitting[0] if fitting else ()

"""Finds the records in an object that only wraps them, such as `{"Records": [...]}`."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

from app.readers.formats.json.cursor import Cursor
from app.readers.formats.json.names import SAMPLE, parsed, spelling
from app.readers.formats.paths import whole
from app.readers.names import is_number, listed
from app.readers.options import FileError
from app.readers.table import OWN_TIME, Reading

Route = tuple[str, ...]
_DEEPEST = 4
_MOST_NAMES = 200  # of one object; a wrapper has few


class UnclearRecordsError(FileError):
    """More than one part of a document could be its records."""


def _sample_array(cursor: Cursor, into: list[Any]) -> None:
    for spans in cursor.elements():
        first = spans[: SAMPLE - len(into)].tolist()
        into += [parsed(cursor.data[start:end]) for start, end in first]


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
            _sample_array(cursor, into[name])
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


def _columns(reading: Reading) -> list[str]:
    return [name for name in reading.wanted if name not in ("", OWN_TIME)]


def _choice(column: str, routes: list[Route], is_outer_too: bool) -> UnclearRecordsError:
    inner = listed(".".join((*route, column)) for route in routes)
    if not is_outer_too:
        return UnclearRecordsError(f"several arrays have {column!r}; name one of {inner}")
    return UnclearRecordsError(
        f"both the outer object and its records have {column!r}; "
        f"name {inner} for the records', or {'.' + column!r} for the outer one"
    )


def route_to_records(start: bytes, reading: Reading) -> Route:
    """The names that lead to the records, or none if the object at `start` is itself one."""
    root: dict[str, Any] = {}
    with suppress(FileError):
        _outline(Cursor(iter([start])), root)
    arrays = dict(islice(_arrays(root), _MOST_NAMES))
    is_bare = len(arrays) == len(root) == 1  # it holds one array, and nothing else
    if not (columns := _columns(reading)):
        if is_bare:
            return next(iter(arrays))
        inner = [".".join(route) for route, each in arrays.items() if isinstance(each[0], dict)]
        if inner and not reading.needs_keys:
            raise UnclearRecordsError(
                f"its rows could be the records in {listed(inner)}, or the outer object; give "
                f"--column a field of either, as in '{inner[0]:.60}.NAME' or '.NAME'"
            )
        return ()
    if any(name.startswith(".") and _has([root], name) for name in columns):
        return ()
    found = [name for name in columns if any(_has(each, name) for each in arrays.values())]
    own = [name for name in columns if _has([root], name)]
    # Of columns that are all optional, those decide that the document has.
    needed = [name for name in columns if name not in reading.optional]
    columns = needed or (found if len(found) > len(own) else own) or columns
    fitting = [route for route in arrays if all(_has(arrays[route], name) for name in columns)]
    if is_outer := set(columns) <= set(own):
        if not fitting:
            return ()
    elif not fitting and set(columns).isdisjoint(own):
        # A rare field, such as CloudTrail's errorCode, may be in none of the first records.
        fitting = [route for route in arrays if any(_has(arrays[route], name) for name in columns)]
        if is_bare and not columns[0].startswith(next(iter(root))):
            fitting = list(arrays)
    if len(fitting) + is_outer > 1:
        raise _choice(columns[0], fitting, is_outer)
    return fitting[0] if fitting else ()


def may_wrap_records(line: str, reading: Reading) -> bool:
    try:
        return "[" in line and bool(route_to_records(line.encode(errors="replace"), reading))
    except UnclearRecordsError:
        return True


def pass_other_value(cursor: Cursor, route: Route, chosen: Route, reading: Reading) -> None:
    """Pass the value at `route`. It may lie beyond what `route_to_records` saw, and fit as well."""
    if cursor.peek() == b"[":
        value: Any = []
        _sample_array(cursor, value)
    elif isinstance(value := parsed(cursor.value()), ValueError):
        cursor.fail(f"the value of {route[-1]!r:.60} is not valid")
    if not (columns := _columns(reading)):
        return
    if len(route) == 1 and all(_has([{route[0]: value}], name) for name in columns):
        raise _choice(columns[0], [chosen], is_outer_too=True)
    for other, records in _arrays(value, route):
        if all(_has(records, name) for name in columns):
            raise _choice(columns[0], [chosen, other], is_outer_too=False)

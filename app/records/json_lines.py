"""JSON Lines: one object a line."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import orjson

from app.records.options import ReadOptions
from app.records.rows import Reject, Row, ask_for_a_column, listed, places_of

# As a key, a number is the text that the file has: 1.50 is not 1.5.
_AS_WRITTEN = json.JSONDecoder(parse_float=str, parse_int=str)


def _field(record: Any, column: str) -> Any:
    if not isinstance(record, dict):
        raise ValueError(f"it is not a JSON object with a field {column!r}")
    if column in record:
        return record[column]
    names = list(record)
    if len(places := places_of(column, names)) == 1:
        return record[names[places[0]]]
    outer, dot, inner = column.partition(".")
    if dot and outer in record:
        return _field(record[outer], inner)
    raise ValueError(f"it has no field {column!r}, only {listed(names)}")


def _cells(line: str, columns: list[str]) -> list[Any]:
    try:
        record = orjson.loads(line)
    except orjson.JSONDecodeError:
        record = _AS_WRITTEN.decode(line)
    cells = [_field(record, column) for column in columns]
    if type(cells[0]) is float:
        cells[0] = _field(_AS_WRITTEN.decode(line), columns[0])
    elif type(cells[0]) is bool:
        cells[0] = json.dumps(cells[0])
    return cells


def json_rows(lines: Iterable[str], options: ReadOptions, reject: Reject) -> Iterator[Row]:
    columns = options.columns
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            if columns:
                yield number, _cells(line.removeprefix("\ufeff"), columns)
                continue
            record = json.loads(line)
        except json.JSONDecodeError as error:
            reject(number, f"it is not one whole JSON object ({error.msg})")
        except (ValueError, RecursionError) as error:
            reject(number, str(error))
        else:
            ask_for_a_column(record if isinstance(record, dict) else [])

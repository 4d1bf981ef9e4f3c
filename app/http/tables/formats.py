"""Which format a caller wants, and a table in that format."""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import Any

import mimeparse
from pydantic import BaseModel

from app.http.responses import JSON_TYPE, VARY, LongReply
from app.http.tables.rows import Column, Table
from app.service.spreadsheet import BYTE_ORDER_MARK, text_cell
from sketchcore.core.memory import hold

CSV_TYPE = "text/csv"
ARROW_TYPE = "application/vnd.apache.arrow.stream"
_LONGEST_ACCEPT = 1000  # The parser's time grows with the square of a header's length.
_END_OF_ARROW = b"\xff\xff\xff\xff\0\0\0\0"


def table_type(accept: str) -> str | None:
    """The table's media type if the header prefers one to JSON.

    A header that fits nothing, or cannot be read, is disregarded, as RFC 9110 allows.
    """
    return _preferred(accept) if len(accept) <= _LONGEST_ACCEPT else None


@lru_cache(maxsize=256)
def _preferred(accept: str) -> str | None:
    try:  # Of those that tie, the last is chosen.
        best: str = mimeparse.best_match([ARROW_TYPE, CSV_TYPE, JSON_TYPE], accept.lower())
    except ValueError:
        return None
    return best if best in (CSV_TYPE, ARROW_TYPE) else None


def table_reply(answer: dict[str, Any], reply: type[BaseModel], media_type: str) -> LongReply:
    table = Table(answer, reply)
    if media_type == ARROW_TYPE:
        return LongReply.of(_held(_arrow(table)), media_type, VARY)
    pieces = _held(_csv(table))
    if not all(piece.isascii() for piece in pieces):
        pieces.insert(0, BYTE_ORDER_MARK.encode())
    return LongReply.of(pieces, f"{media_type}; charset=utf-8", VARY)


def _held(pieces: Iterable[bytes]) -> list[bytes]:
    kept = []
    for piece in pieces:
        hold(len(piece))
        kept.append(piece)
    return kept


def _csv(table: Table) -> Iterator[bytes]:
    yield _lines([[text_cell(column.name) for column in table.columns]])
    for cells in table.cells():
        yield _lines(zip(*map(_csv_cells, table.columns, cells), strict=True))


def _lines(rows: Iterable[Iterable[str]]) -> bytes:
    return "".join([",".join(row) + "\n" for row in rows]).encode(errors="backslashreplace")


def _csv_cells(column: Column, cells: list[Any]) -> list[str]:
    if column.types <= {int, float}:
        return ["" if cell is None else repr(cell) for cell in cells]
    write: Callable[[Any], str] = text_cell if str in column.types else lambda b: str(b).lower()
    texts = {cell: "" if cell is None else write(cell) for cell in set(cells)}
    return [texts[cell] for cell in cells]


def _arrow(table: Table) -> Iterator[bytes]:
    """The messages of an IPC stream: its schema, its batches, and the mark of its end."""
    import pyarrow  # It is large, so a server that is never asked for Arrow does not load it.

    def type_of(column: Column) -> Any:
        if str in column.types:
            return pyarrow.string()
        if bool in column.types:
            return pyarrow.bool_()
        if float in column.types or column.widest >= 10**38:
            return pyarrow.float64()
        return pyarrow.int64() if column.widest < 2**63 else pyarrow.decimal128(38)

    def array_of(cells: list[Any], form: Any) -> Any:
        if form == pyarrow.float64():  # pyarrow refuses an integer that it would have to round.
            cells = [None if cell is None else float(cell) for cell in cells]
        return pyarrow.array(cells, form)

    schema = pyarrow.schema([(column.name, type_of(column)) for column in table.columns])
    yield schema.serialize().to_pybytes()
    for cells in table.cells():
        batch = pyarrow.record_batch(list(map(array_of, cells, schema.types)), schema=schema)
        yield batch.serialize().to_pybytes()
    yield _END_OF_ARROW

"""Reads an Excel workbook: chooses the sheet, finds its header, and gives its cells as text.

openpyxl gives a row at a time, so a cell that is far away costs no memory.
"""

import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import datetime, time, timedelta
from itertools import chain, islice
from typing import IO, Any

import numpy as np

from app.readers.archives import seekable
from app.readers.cells.arrays import of_texts, pa
from app.readers.guesses.first_row import has_header, in_doubt, is_header
from app.readers.guesses.totals import TotalRows
from app.readers.names import is_number, listed, own_time_in, place_of, places_of
from app.readers.options import FileError
from app.readers.table import OWN_TIME, Reading, Rows

Row = tuple[int, dict[int, Any]]  # its number, and the cells that are not empty, by place

_LARGEST_SHEET = 2**31
_LARGEST_REST = 2**28  # the shared texts and styles, which are held in memory
_MOST_ROWS = 2**20  # as in Excel
_HEAD_ROWS = 100
_BATCH_ROWS = 2000
# The built-in formats of dates and times in East Asia and Thailand, which openpyxl does not know.
_LOCAL_DATE_FORMATS = {*range(27, 37), *range(50, 59), *range(71, 82)}
_ESCAPE = re.compile("_x([0-9A-Fa-f]{4})_")  # of a character that XML cannot hold, such as CR
# openpyxl has no error of its own: these come from zipfile, the XML parser and its descriptors.
_DAMAGE = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, SyntaxError)
_BAD_ZIP = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)


@contextmanager
def _parsing() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and charts that it drops
            yield
    except FileError:
        raise
    except _DAMAGE + _BAD_ZIP as error:
        raise FileError(f"it cannot be read as an xlsx workbook: {error!s:.200}") from None


def xlsx_rows(stream: IO[bytes], reading: Reading) -> Iterator[Rows]:
    reading.bad_rows.unit = "row"
    with seekable(stream) as file:
        with _parsing():
            _check(file)
            book = _opened(file)
        with closing(book):
            sheet = _sheet(book.worksheets, reading)
            with _parsing():
                head = list(islice(_filled(sheet), _HEAD_ROWS))
            if not head:
                return
            last_skipped, names = _header(head, reading)
            places = {column: _place(column, names, reading) for column in reading.wanted or [""]}
            rows = _filled(sheet, last_skipped, len(names))
            header, totals = names if last_skipped else [], TotalRows(reading)
            while True:
                with _parsing():
                    batch = list(islice(rows, _BATCH_ROWS))
                    seen = [batch[at] for at in totals.places_wanted(len(batch))]
                    sums = {*totals.among((n, _texts(cells, len(names))) for n, cells in seen)}
                if not batch:
                    return totals.finish()
                yield _columns([r for r in batch if r[0] not in sums], places, header, reading)


def _opened(file: IO[bytes]) -> Any:
    from openpyxl.cell.text import Text
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.xml.constants import SHARED_STRINGS, SHEET_MAIN_NS
    from openpyxl.xml.functions import iterparse

    def read_strings() -> None:
        """Replaces openpyxl's method, which undoes some escapes and so makes others ambiguous."""
        if part := reader.package.find(SHARED_STRINGS):
            with reader.archive.open(part.PartName[1:]) as source:
                for _, node in iterparse(source):
                    if node.tag == f"{{{SHEET_MAIN_NS}}}si":
                        reader.shared_strings.append(Text.from_tree(node).content)
                        node.clear()

    reader: Any = ExcelReader(file, read_only=True, data_only=True, keep_links=False)
    reader.read_strings = read_strings
    reader.read()
    styles = enumerate(reader.wb._cell_styles)
    dates = {place for place, style in styles if style.numFmtId in _LOCAL_DATE_FORMATS}
    reader.wb._date_formats = {*reader.wb._date_formats, *dates}
    return reader.wb


def _check(file: IO[bytes]) -> None:
    """Refuses a workbook that is too large. zipfile unpacks no more than each stated size."""
    with zipfile.ZipFile(file) as archive:
        total = sum(entry.file_size for entry in archive.infolist())
        rest = sum(e.file_size for e in archive.infolist() if "/worksheets/" not in e.filename)
        with archive.open("xl/workbook.xml") as workbook:
            if b"purl.oclc.org/ooxml/spreadsheetml" in workbook.read(2**12):
                raise FileError("it is Strict Open XML; save it as an ordinary workbook or as CSV")
    if total > _LARGEST_SHEET or rest > _LARGEST_REST:
        raise FileError(
            f"it unpacks to over {_LARGEST_SHEET:,} bytes, or {_LARGEST_REST:,} apart from its "
            "sheets; save the sheet as CSV"
        )


def _sheet(sheets: list[Any], reading: Reading) -> Any:
    titles, chosen = [sheet.title for sheet in sheets], reading.options.sheet
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs state them wrongly, which would cut the sheet
    if chosen is not None:
        if len(places := places_of(chosen, titles)) == 1:
            return sheets[places[0]]
        if is_number(chosen) and int(chosen) <= len(sheets):
            return sheets[int(chosen) - 1]
        raise FileError(f"there is no sheet {chosen!r}; the sheets are {listed(titles)}")
    if not sheets:
        raise FileError("it has no sheet of cells")
    with _parsing():
        shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        filled = [sheet for sheet in shown if next(_filled(sheet), None)]
        fitting = [sheet for sheet in filled if filled[1:] and _has_columns(sheet, reading)]
    if len(fitting) > 1:
        raise FileError(
            f"the sheets {listed(sheet.title for sheet in fitting)} all fit; choose with --sheet"
        )
    first = next(chain(fitting, filled), sheets[0])
    if len(sheets) > 1:
        reading.note(f"reading the sheet {first.title!r}; --sheet chooses among {listed(titles)}")
    return first


def _has_columns(sheet: Any, reading: Reading) -> bool:
    head = islice(_filled(sheet), _HEAD_ROWS)
    return not _named(reading) or any(_names_columns(cells, reading) for _, cells in head)


def _names_columns(cells: dict[int, Any], reading: Reading) -> bool:
    texts, named = [_text(cell) or "" for cell in cells.values()], _named(reading)
    needed = [name for name in named if name not in reading.optional]
    return (all if needed else any)(places_of(name, texts) for name in needed or named)


def _named(reading: Reading) -> list[str]:
    return [name for name in reading.wanted if name not in ("", OWN_TIME) and not is_number(name)]


def _filled(sheet: Any, after: int = 0, width: int | None = None) -> Iterator[Row]:
    for number, cells in enumerate(sheet.iter_rows(min_row=after + 1, max_col=width), after + 1):
        if number > _MOST_ROWS:
            raise FileError(f"it has a row past {_MOST_ROWS:,}, the last of a sheet")
        if filled := {at: cell for at, cell in enumerate(cells) if cell.value not in (None, "")}:
            yield number, filled


def _texts(cells: dict[int, Any], width: int) -> list[str]:
    return [(_text(cells.get(place)) or "") for place in range(width)]


def _header(head: list[Row], reading: Reading) -> tuple[int, list[str]]:
    """Gives the header's row and names: the first row that names the columns, or else is full."""
    width = max(max(cells) for _, cells in head) + 1
    numbered = [str(place + 1) for place in range(width)]
    if reading.options.no_header:
        return 0, numbered
    usual = Counter(len(cells) for _, cells in head).most_common(1)[0][0]
    wide = [row for row in head if len(row[1]) >= min(usual, 2)]
    naming = next((row for row in chain(wide, head) if _names_columns(row[1], reading)), None)
    number, cells = naming or wide[0]
    rows = [_texts(each, min(width, 100)) for at, each in head if at >= number]
    is_by_number = {*_named(reading)} <= reading.optional and (reading.wanted or width == 1)
    if naming:
        # A name that the real header lacks may be the value of a cell further down.
        is_below_a_row = len(dict(head).get(number - 1, ())) >= max(len(cells), 2)
        if is_below_a_row and not (reading.options.header or is_header(rows)):
            raise in_doubt(number, rows[0], reading)
    elif is_by_number and not has_header(number, rows, reading):
        return 0, numbered
    if number != head[0][0]:
        reading.note(f"the header is in row {number}; what is above it is not counted")
    return number, _texts(cells, width)


def _place(column: str, names: list[str], reading: Reading) -> int | None:
    if column in reading.optional and not places_of(column, names) and not is_number(column):
        return None
    if column == OWN_TIME:
        column = own_time_in(names, reading.note)
    if column:
        return place_of(column, names)
    if len(places := [place for place, name in enumerate(names) if name]) != 1:
        raise FileError(f"choose the keys with --column, from {listed(filter(None, names))}")
    return places[0]


def _text(cell: Any) -> str | None:
    value = cell and cell.value
    if isinstance(value, str) and "_x" in value:
        value = _ESCAPE.sub(lambda found: chr(int(found[1], 16)), value)
        return value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    if isinstance(value, datetime):
        is_day = value.time() == time() and "h" not in cell.number_format.lower()
        return str(value.date() if is_day else value)
    if isinstance(value, timedelta):
        return f"{value.total_seconds():.3f}".rstrip("0").rstrip(".")
    return None if value is None else str(value)


def _fault(cell: Any) -> str | None:
    if cell is not None and cell.data_type == "e":
        return f"holds the error {cell.value!s:.20}"
    if cell is not None and isinstance(cell.value, float) and abs(cell.value) >= 2**53:
        return f"holds {cell.value!r}, which may have lost digits; save the column as text"
    return None


def _columns(
    batch: list[Row], places: dict[str, int | None], names: list[str], reading: Reading
) -> Rows:
    numbers: list[int] = []
    columns: dict[str, list[str | None]] = {column: [] for column in places}
    for number, cells in batch:
        chosen = {name: None if at is None else cells.get(at) for name, at in places.items()}
        faults = [f"{name!r} {fault}" for name, cell in chosen.items() if (fault := _fault(cell))]
        if len(cells) > 1 and [cell.value for cell in cells.values()] == [*filter(None, names)]:
            faults.append("it repeats the header")
        if faults:
            reading.bad_rows.add([number], "malformed", faults[0])
            continue
        numbers.append(number)
        with _parsing():
            for name, cell in chosen.items():
                columns[name].append(_text(cell))
    cells_by_name = {name: of_texts(texts, pa.string()) for name, texts in columns.items()}
    return Rows(np.array(numbers, np.int64), cells_by_name)

"""Prints tables on a terminal, tab-separated rows in a pipe, CSV or JSON.

Keys come from users' data. They are escaped so that no two look alike, and so that none can act on
a terminal or a spreadsheet.
"""

import json
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from decimal import Decimal
from typing import TYPE_CHECKING, Any, TypeAlias

from app.cli.options import window_text
from app.readers.text import printable
from app.service.spreadsheet import BYTE_ORDER_MARK, text_cell

if TYPE_CHECKING:
    from rich.table import Table

Answer: TypeAlias = dict[str, Any]

_NUMBERS = (int, float, Decimal)
_MOST_LAID_OUT = 2000  # Rich takes about a millisecond a row, so longer tables go without it


def note(text: str) -> None:
    print(printable(f"sketchd: {text}"), file=sys.stderr)


def say(text: str) -> None:
    encoding = sys.stdout.encoding if sys.stdout.isatty() else "utf-8"
    sys.stdout.flush()
    sys.stdout.buffer.write(f"{text}\n".encode(encoding, "backslashreplace"))
    sys.stdout.buffer.flush()


def show(answer: Answer, as_json: bool, render: Callable[[Answer], None] | str) -> None:
    if as_json:
        say(json.dumps(answer, separators=(",", ":")))
    elif isinstance(render, str):
        say(printable(render))
    else:
        render(answer)


def cell_text(cell: object, grouping: str = "") -> str:
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    if isinstance(cell, float):
        return format(round(cell), grouping) if 1000 <= abs(cell) < 1e21 else f"{cell:.6g}"
    if isinstance(cell, Decimal):  # answers.py has already rounded it
        is_plain = not cell or -5 < cell.adjusted() < 21
        return format(cell.normalize(), f"{grouping}f" if is_plain else "e")
    if isinstance(cell, int):
        return format(cell, grouping)
    return "-" if cell is None else printable(str(cell))


def table(
    headings: Sequence[str],
    rows: Sequence[Sequence[object]],
    if_empty: str = "",
    form: str | None = None,
) -> None:
    form = form or ("table" if sys.stdout.isatty() else "tsv")
    if not rows:
        note(if_empty)
    elif form == "csv":
        text = "\n".join(",".join(map(_csv_cell, row)) for row in (headings, *rows))
        say(text if text.isascii() or sys.stdout.isatty() else BYTE_ORDER_MARK + text)
    elif form == "tsv":
        say("\n".join("\t".join(map(cell_text, row)) for row in rows))
    elif len(rows) > _MOST_LAID_OUT:
        say(_aligned([headings, *rows]))
    else:
        from rich.console import Console

        Console().print(grid(headings, rows))


def _csv_cell(cell: object) -> str:
    return text_cell(printable(cell)) if isinstance(cell, str) else cell_text(cell)


def _aligned(rows: Sequence[Sequence[object]]) -> str:
    texts = [[cell_text(cell, ",") for cell in row] for row in rows]
    widths = [min(max(map(len, column)), 40) for column in zip(*texts, strict=True)]
    sides = [">" if type(cell) in _NUMBERS else "<" for cell in rows[-1]]
    layout = "  ".join(f"{{:{side}{width}}}" for side, width in zip(sides, widths, strict=True))
    return "\n".join(layout.format(*row) for row in texts)


def grid(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> "Table":
    from rich.table import Table
    from rich.text import Text

    made = Table(box=None, pad_edge=False, show_header=any(headings))
    for heading, cell in zip(headings, rows[0], strict=True):
        is_number = type(cell) in _NUMBERS
        justify: Any = "right" if is_number else "left"
        made.add_column(Text(heading), justify=justify, no_wrap=is_number, overflow="fold")
    for row in rows:
        made.add_row(*(Text(cell_text(cell, ",")) for cell in row))
    return made


def facts(fields: Mapping[str, object]) -> None:
    table(("", ""), list(fields.items()))


def described(description: Any) -> Answer:
    """The client's `Description` from a write, as the server gave it."""
    return {field: value for field, value in asdict(description).items() if field != "usage"}


def spec_text(spec: Mapping[str, Any]) -> str:
    """The spec in the form that `sketchd create` takes."""
    shown = {k: window_text(v) if k == "window" else v for k, v in spec.items() if k != "kind"}
    if names := spec.get("labels"):
        is_plain = not any("," in name or " " in name or "[" in name for name in names)
        shown["labels"] = ",".join(names) if is_plain else json.dumps(names, separators=(",", ":"))
    return " ".join([spec["kind"], *(f"{k}={v}" for k, v in shown.items())])


def span_text(start: int, end: int) -> str:
    from sketchcore.windows.times import to_text

    return f"{to_text(start)} to {to_text(end)}"


# Escaping keys.


_READS_AS_AN_ESCAPE = r"[tnr]|x[0-9a-f]{2}|u[0-9a-f]{4}|U[0-9a-f]{8}"
_CHARACTER = re.compile(rf"(\\*)({_READS_AS_AN_ESCAPE}|.|$)", re.DOTALL)


def escaped(key: str | bytes) -> str:
    r"""Invisible characters are spelt out, and so are bytes that are not UTF-8.

    Backslashes are doubled only before what would read as an escape, so `CORP\ann` stays as it is.
    """
    text = key if isinstance(key, str) else key.decode(errors="surrogateescape")
    return text if text.isprintable() and "\\" not in text else _CHARACTER.sub(_spelt, text)


def _spelt(found: re.Match[str]) -> str:
    slashes, text = found.groups()
    if text.isprintable():
        return slashes * (2 if re.fullmatch(_READS_AS_AN_ESCAPE, text) else 1) + text
    code = ord(text)
    if 0xDC80 <= code <= 0xDCFF:
        return f"{slashes * 2}\\x{code - 0xDC00:02x}"
    if 0x80 <= code <= 0xFF:  # \x would stand for the lone byte
        return f"{slashes * 2}\\u{code:04x}"
    return slashes * 2 + text.encode("unicode_escape").decode()

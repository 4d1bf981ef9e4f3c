"""Tables on a terminal, tab-separated rows in a pipe, or JSON. No key can act on a terminal."""

import base64
import json
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from app.cli.durations import window_text
from app.records.text import printable

Answer: TypeAlias = dict[str, Any]

_BOUNDS = ("estimate", "lower", "upper")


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


def _text(cell: object, grouping: str = "") -> str:
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    if isinstance(cell, float):
        return format(round(cell), grouping) if 1000 <= abs(cell) < 1e21 else f"{cell:.6g}"
    if isinstance(cell, int):
        return format(cell, grouping)
    return "-" if cell is None else printable(str(cell))


def table(headings: Sequence[str], rows: Sequence[Sequence[object]], if_empty: str = "") -> None:
    if not rows:
        note(if_empty)
    elif not sys.stdout.isatty():
        say("\n".join("\t".join(map(_text, row)) for row in rows))
    else:
        from rich.console import Console
        from rich.table import Table
        from rich.text import Text

        grid = Table(box=None, pad_edge=False, show_header=any(headings))
        for heading, cell in zip(headings, rows[0], strict=True):
            is_number = type(cell) in (int, float)
            justify: Any = "right" if is_number else "left"
            grid.add_column(heading, justify=justify, no_wrap=is_number, overflow="fold")
        for row in rows:
            grid.add_row(*(Text(_text(cell, ",")) for cell in row))
        Console().print(grid)


def facts(fields: Mapping[str, object]) -> None:
    table(("", ""), list(fields.items()))


def spec_text(spec: Mapping[str, Any]) -> str:
    """As `create` takes it."""
    shown = {k: window_text(v) if k == "window" else v for k, v in spec.items() if k != "kind"}
    return " ".join([spec["kind"], *(f"{k}={v}" for k, v in shown.items())])


def span_text(start: int, end: int) -> str:
    from sketchcore.windows.times import to_text

    return f"{to_text(start)} to {to_text(end)}"


def _key(row: Answer) -> str:
    if "item" in row:
        return str(row["item"])
    return base64.b64decode(row["item_base64"]).decode(errors="backslashreplace")


def _footer(answer: Answer) -> None:
    if answer.get("warning"):
        note(answer["warning"])
    parts = [f"Total {_text(answer['total'], ',')}."] if "total" in answer else []
    if (chance := answer.get("confidence")) == 1:
        parts.append("The bounds always hold.")
    elif chance:
        parts.append(f"The bounds hold with a chance of {int(chance * 10_000) / 100:g}%.")
    if "complete" in answer:
        parts.append("No key is missing." if answer["complete"] else "A key may be missing.")
    if "stalest_site_seconds" in answer:
        parts.append(f"The stalest site was heard {answer['stalest_site_seconds']:,.0f} s ago.")
    if "false_positive_rate" in answer:
        rate = f"{100 * answer['false_positive_rate']:.3g}%"
        parts.append(f"No is certain. A key never inserted gets yes with a chance of {rate}.")
    if "from" in answer:
        span = span_text(answer["from"], answer["to"])
        parts.append(f"Covers {span}.")
        if not sys.stdout.isatty():
            note(f"covers {span}")
    if parts and sys.stdout.isatty():
        say("\n" + " ".join(parts))


def estimate(answer: Answer) -> None:
    table(_BOUNDS, [[answer[heading] for heading in _BOUNDS]])
    _footer(answer)


def series(answer: Answer) -> None:
    from sketchcore.windows.times import to_text

    rows = answer["results"]
    table(("from", *_BOUNDS), [[to_text(row["from"]), *(row[f] for f in _BOUNDS)] for row in rows])
    weakest = min(rows, key=lambda row: (not row.get("warning"), row["confidence"] or 0))
    _footer({field: weakest.get(field) for field in ("confidence", "warning")} | answer)


def quantiles(answer: Answer) -> None:
    headings = ("q", *_BOUNDS)
    table(headings, [[row[heading] for heading in headings] for row in answer["results"]])
    _footer(answer)


def results(answer: Answer) -> None:
    rows = answer["results"]
    fields = [f for f in (*_BOUNDS, "count", "present") if rows and f in rows[0]]
    if rows and "guaranteed" in rows[0] and sys.stdout.isatty():
        fields.append("guaranteed")
    cells = [[*(row[field] for field in fields), _key(row)] for row in rows]
    table([*fields, "key"], cells, "no keys to list")
    _footer(answer)

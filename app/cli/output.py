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
    if names := spec.get("labels"):
        is_plain = not any("," in name or " " in name or "[" in name for name in names)
        shown["labels"] = ",".join(names) if is_plain else json.dumps(names, separators=(",", ":"))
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


def is_complete(answer: Answer) -> bool:
    return all(each["complete"] for each in answer.get("groups", [answer]))


def _weakest(answers: Sequence[Answer]) -> Answer:
    """What can be said of them all."""
    weakest = min(answers, key=lambda each: (not each.get("warning"), each.get("confidence") or 0))
    return {field: weakest[field] for field in ("confidence", "warning") if field in weakest}


def _labels(group: Answer) -> dict[str, str]:
    others = group.get("labels_base64", {})
    return {**group["labels"], **{n: _key({"item_base64": text}) for n, text in others.items()}}


def _rows(answer: Answer, rows_of: Callable[[Answer], list[Answer]], if_empty: str = "") -> None:
    """A table of the answer's rows; or of each group's, after its labels."""
    groups = answer.get("groups")
    if groups is None:
        rows = rows_of(answer)
        table(list(rows[0]) if rows else (), [list(row.values()) for row in rows], if_empty)
        _footer(answer)
        return
    names = list(_labels(max(groups, key=lambda each: len(each["labels"])))) if groups else []
    pairs = [(_labels(group), row) for group in groups for row in rows_of(group)]
    cells = [[*(labels[name] for name in names), *row.values()] for labels, row in pairs]
    table([*names, *(pairs[0][1] if pairs else ())], cells, if_empty if groups else "no groups")
    _footer(answer | _of_all(groups) if groups else {"warning": answer.get("warning")})
    if len(groups) < (count := answer["group_count"]):
        note(f"listed {len(groups):,} of {count:,} groups; --limit and --offset give others")


def _of_all(groups: list[Answer]) -> Answer:
    found = _weakest(groups)
    if "complete" in groups[0]:
        found["complete"] = is_complete({"groups": groups})
    if "false_positive_rate" in groups[0]:
        found["false_positive_rate"] = max(each["false_positive_rate"] for each in groups)
    return found


def _fields(row: Answer, *fields: str) -> Answer:
    return {field: row[field] for field in fields if field in row}


def estimate(answer: Answer) -> None:
    _rows(answer, lambda each: [_fields(each, *_BOUNDS)])


def series(answer: Answer) -> None:
    from sketchcore.windows.times import to_text

    def assured(each: Answer) -> Answer:
        return _weakest(each["results"]) | each

    def rows_of(each: Answer) -> list[Answer]:
        return [{"from": to_text(row["from"])} | _fields(row, *_BOUNDS) for row in each["results"]]

    groups = {"groups": list(map(assured, answer["groups"]))} if "groups" in answer else {}
    _rows(assured(answer) | groups, rows_of)


def quantiles(answer: Answer) -> None:
    _rows(answer, lambda each: [_fields(row, "q", *_BOUNDS) for row in each["results"]])


def results(answer: Answer) -> None:
    fields = (*_BOUNDS, "count", "present", *(["guaranteed"] if sys.stdout.isatty() else []))

    def rows_of(each: Answer) -> list[Answer]:
        return [_fields(row, *fields) | {"key": _key(row)} for row in each["results"]]

    _rows(answer, rows_of, "no keys to list")

"""Lays out the answer to a question as rows, and says what its bounds mean beneath them."""

import base64
import math
from collections.abc import Callable, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal
from functools import partial
from typing import NamedTuple, TypeAlias

from app.cli import output
from app.cli.options import Style
from app.cli.output import Answer, escaped, note

# Makes the rows of one answer, or of one group's answer.
Layout: TypeAlias = Callable[[Answer], list[Answer]]

_BOUNDS = ("estimate", "lower", "upper")
_NOTHING = "no keys to list"


class Sheet(NamedTuple):
    headings: list[str]
    rows: list[list[object]]


def estimate(answer: Answer) -> list[Answer]:
    return [_fields(answer, *_BOUNDS)]


def stages(answer: Answer) -> list[Answer]:
    return [{"stage": n} | _fields(row, *_BOUNDS) for n, row in enumerate(answer["stages"], 1)]


def series(answer: Answer) -> list[Answer]:
    from sketchcore.windows.times import to_text

    points = answer["results"]
    is_rolling = len(points) > 1 and points[0]["to"] > points[1]["from"]
    ends = ("from", "to") if is_rolling else ("from",)
    return [
        {end: to_text(bucket[end]) for end in ends} | _fields(row, "q", "value", *_BOUNDS)
        for bucket in points
        for row in bucket.get("results", [bucket])
    ]


def quantiles(answer: Answer) -> list[Answer]:
    return [_fields(row, "q", "value", *_BOUNDS) for row in answer["results"]]


def results(answer: Answer) -> list[Answer]:
    fields = (*_BOUNDS, "count", "present", "new", "guaranteed")
    return [_fields(row, *fields) | {"key": _key(row)} for row in answer["results"]]


def show(answer: Answer, style: Style, layout: Layout) -> None:
    form, groups = style.form, answer.get("groups")
    if form == "json":
        return output.show(answer, True, "")
    output.table(*sheet(answer, layout, form), "no groups" if groups == [] else _NOTHING, form)
    parts = groups or [answer]
    if layout is series:
        parts = [_weakest(each["results"]) | each for each in parts]
    if groups is None:
        _footer(parts[0], form)
        return
    _footer(answer | _of_all(parts) if groups else {"warning": answer.get("warning")}, form)
    if len(groups) < (count := answer["group_count"]):
        note(f"listed {len(groups):,} of {count:,} groups; --limit and --offset give others")


def sheet(answer: Answer, layout: Layout, form: str) -> Sheet:
    """The answer's rows. With groups, each row starts with its group's labels."""
    groups: list[Answer] = answer.get("groups", [answer | {"labels": {}}])
    names = list(_labels(max(groups, key=lambda each: len(each["labels"])))) if groups else []
    if groups and groups[0].get("overflow"):
        layout = partial(_marked, layout)
    pairs = [(_labels(group), row) for group in groups for row in _rounded(layout(group))]
    fields = [f for f in (pairs[0][1] if pairs else ()) if f != "guaranteed" or form == "table"]
    rows = [[*map(labels.get, names), *map(row.get, fields)] for labels, row in pairs]
    return Sheet([*names, *fields], rows)


def _marked(layout: Layout, group: Answer) -> list[Answer]:
    """Any text may be a label's value, so only a column of its own can mark the overflow group."""
    return [row | {"overflow": "overflow" in group} for row in layout(group)]


def is_complete(answer: Answer) -> bool:
    return all(each["complete"] for each in answer.get("groups", [answer]))


def _fields(row: Answer, *fields: str) -> Answer:
    return {field: row[field] for field in fields if field in row}


def _key(row: Answer) -> str:
    return escaped(str(row["item"]) if "item" in row else base64.b64decode(row["item_base64"]))


def _labels(group: Answer) -> dict[str, str]:
    if group.get("overflow"):
        return dict.fromkeys(group["labels"], "(overflow)")
    others = {name: base64.b64decode(text) for name, text in group.get("labels_base64", {}).items()}
    return {name: escaped(value) for name, value in (group["labels"] | others).items()}


def _weakest(answers: Sequence[Answer]) -> Answer:
    """The confidence and the warning that hold for all of these answers."""
    weakest = min(answers, key=lambda each: (not each.get("warning"), each.get("confidence") or 0))
    return _fields(weakest, "confidence", "warning")


def _of_all(groups: list[Answer]) -> Answer:
    from sketchcore.groups.widening import FULL, WHOLE

    found = _weakest(groups)
    # If one group lost no row to the overflow, others still may have, so prefer their warning.
    warnings = [each["warning"] for each in groups if each.get("warning")]
    if found.get("warning", "").endswith(WHOLE):
        found["warning"] = next((each for each in warnings if not each.endswith(WHOLE)), FULL)
    if "complete" in groups[0]:
        found["complete"] = is_complete({"groups": groups})
    if "false_positive_rate" in groups[0]:
        found["false_positive_rate"] = max(each["false_positive_rate"] for each in groups)
    return found


def _footer(answer: Answer, form: str) -> None:
    if answer.get("warning"):
        note(answer["warning"])
    total = "Change in total" if "against" in answer else "Total"
    parts = [f"{total} {output.cell_text(answer['total'], ',')}."] if "total" in answer else []
    if (chance := answer.get("confidence")) == 1:
        parts.append("The bounds always hold.")
    elif chance:
        parts.append(f"The bounds hold with a chance of {int(chance * 10_000) / 100:g}%.")
    if answer.get("unlisted") is not None:
        parts.append(f"No other key changed by more than {answer['unlisted']:,}.")
    elif "complete" in answer:
        parts.append("No key is missing." if answer["complete"] else "A key may be missing.")
    if "stalest_site_seconds" in answer:
        parts.append(f"The stalest site was heard {answer['stalest_site_seconds']:,.0f} s ago.")
    if "false_positive_rate" in answer:
        rate = f"{100 * answer['false_positive_rate']:.3g}%"
        sure, wrong = ("Yes", "no") if "applied" in answer else ("No", "yes")  # of `insert-new`
        parts.append(
            f"{sure} is certain. A key never inserted gets {wrong} with a chance of {rate}."
        )
    if "from" in answer:
        span = output.span_text(answer["from"], answer["to"])
        parts.append(f"Covers {span}.")
        if form != "table":
            note(f"covers {span}")
    if earlier := answer.get("against"):
        parts.append(f"Against {output.span_text(earlier['from'], earlier['to'])}.")
    if parts and form == "table":
        output.say("\n" + " ".join(parts))


# How many digits are printed. Bounds are rounded outwards, so that they still hold.


_FEWEST_DIGITS, _MOST_DIGITS = 4, 17
_DIRECTIONS = {"lower": ROUND_FLOOR, "estimate": ROUND_HALF_EVEN, "upper": ROUND_CEILING}


def _rounded(rows: list[Answer]) -> list[Answer]:
    """Round the rows of one answer, with enough digits that different quantiles look different."""
    estimates = {row["estimate"] for row in rows if "q" in row and _is_float(row.get("estimate"))}
    digits = _FEWEST_DIGITS
    while digits < _MOST_DIGITS and len({_round(x, digits) for x in estimates}) < len(estimates):
        digits += 1
    return [_rounded_row(row, digits) for row in rows]


def _is_float(cell: object) -> bool:
    return isinstance(cell, float) and math.isfinite(cell)


def _rounded_row(row: Answer, digits: int) -> Answer:
    if not (floats := {name: cell for name, cell in row.items() if _is_float(cell)}):
        return row
    if "lower" in floats and "upper" in floats:
        # Close bounds get the digits that show their distance, and an exact value gets all.
        width, size = row["upper"] - row["lower"], max(abs(row["lower"]), abs(row["upper"]))
        needed = math.ceil(math.log10(size / min(width, size))) + 2 if width > 0 else _MOST_DIGITS
        digits = max(digits, min(needed, _MOST_DIGITS))
    return row | {
        name: _round(cell, digits, _DIRECTIONS[name]) if name in _DIRECTIONS else Decimal(str(cell))
        for name, cell in floats.items()
    }


def _round(number: float, digits: int, direction: str = ROUND_HALF_EVEN) -> Decimal:
    """No digit before the point is dropped, unless the number is printed with an exponent."""
    exact = Decimal(str(number))
    if not 1000 <= abs(number) < 1e21:  # only numbers in that range are printed as whole ones
        digits = max(digits, 6)
    place = exact.adjusted() + 1 - digits
    return exact.quantize(
        Decimal(1).scaleb(min(place, 0) if abs(number) < 1e21 else place), direction
    )

"""The answers to questions, laid out as rows, with what must be said beside them."""

import base64
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

from app.cli import output
from app.cli.escapes import escaped
from app.cli.options import Style
from app.cli.output import Answer, note
from app.cli.rounding import rounded

# The rows of one answer, or of one group's.
Layout: TypeAlias = Callable[[Answer], list[Answer]]

_BOUNDS = ("estimate", "lower", "upper")
_NOTHING = "no keys to list"


class Sheet(NamedTuple):
    headings: list[str]
    rows: list[list[object]]


def estimate(answer: Answer) -> list[Answer]:
    return [_fields(answer, *_BOUNDS)]


def series(answer: Answer) -> list[Answer]:
    from sketchcore.windows.times import to_text

    return [
        {"from": to_text(bucket["from"])} | _fields(row, "q", *_BOUNDS)
        for bucket in answer["results"]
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
    """The answer's rows; or each group's, after its labels."""
    groups: list[Answer] = answer.get("groups", [answer | {"labels": {}}])
    names = list(_labels(max(groups, key=lambda each: len(each["labels"])))) if groups else []
    if groups and groups[0].get("overflow"):
        layout = partial(_marked, layout)
    pairs = [(_labels(group), row) for group in groups for row in rounded(layout(group))]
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
    """What can be said of them all."""
    weakest = min(answers, key=lambda each: (not each.get("warning"), each.get("confidence") or 0))
    return _fields(weakest, "confidence", "warning")


def _of_all(groups: list[Answer]) -> Answer:
    from sketchcore.groups.widening import FULL, WHOLE

    found = _weakest(groups)
    # That one group lost no row to the overflow says nothing of the others.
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
    parts = [f"Total {output.cell_text(answer['total'], ',')}."] if "total" in answer else []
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
        sure, wrong = ("Yes", "no") if "applied" in answer else ("No", "yes")  # of `insert-new`
        parts.append(
            f"{sure} is certain. A key never inserted gets {wrong} with a chance of {rate}."
        )
    if "from" in answer:
        span = output.span_text(answer["from"], answer["to"])
        parts.append(f"Covers {span}.")
        if form != "table":
            note(f"covers {span}")
    if parts and form == "table":
        output.say("\n" + " ".join(parts))

"""`sketchd kinds` and `sketchd plan`, and specs as they are typed."""

import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict
from typing import Annotated, Any

import typer

from app.cli import output
from app.cli.durations import parse_duration, parse_window
from app.cli.failure import BAD_USAGE, CommandError
from app.cli.options import Json

Fields = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[KIND] [FIELD=VALUE]...",
        help="As in `count_min epsilon=0.001`, or --epsilon 0.001. See `sketchd kinds`. "
        "Any kind takes --window 24x1h (24 buckets of an hour) or 30x1d-2h (days that start "
        "2 hours before midnight UTC), --ttl 30d, "
        "--labels page,country and --max-groups 1000.",
    ),
]


def _value(field: str, text: str) -> Any:
    if field == "kind":
        return text.replace("-", "_")
    if field == "ttl_seconds":
        return parse_duration(text, "--ttl")
    if field == "window" and not text.startswith("{"):
        return parse_window(text)
    if field == "labels" and not text.startswith("["):
        return [name.strip() for name in text.split(",")]
    for read in (int, float, json.loads):
        with suppress(ValueError):
            return read(text)
    return text


def parse_spec(words: Iterable[str] | None, default_kind: str = "count_min") -> dict[str, Any]:
    """Only splits the words. Which fields there are is for the kind to say."""
    spec: dict[str, Any] = {}
    rest = iter(words or ())
    for word in rest:
        field, equals, text = word.removeprefix("--").partition("=")
        if not equals:
            field, text = (field, next(rest, "")) if word.startswith("--") else ("kind", word)
        field = "ttl_seconds" if field == "ttl" else field.replace("-", "_")
        if field in ("label", "labels") and text:
            names, earlier = _value("labels", text), spec.get("labels")
            is_more = isinstance(earlier, list) and isinstance(names, list)
            spec["labels"] = spec["labels"] + names if is_more else names
            continue
        if not text or field in spec:
            problem = "is given twice" if text else "needs a value"
            raise CommandError(f"{field} {problem}; write KIND FIELD=VALUE ...", BAD_USAGE)
        spec[field] = _value(field, text)
    if "offset_seconds" in spec:
        if not isinstance(window := spec.get("window"), dict) or "offset_seconds" in window:
            raise CommandError("offset_seconds needs a --window that has no offset", BAD_USAGE)
        window["offset_seconds"] = spec.pop("offset_seconds")
    return {"kind": default_kind} | spec


def plan(fields: Fields = None, as_json: Json = False) -> None:
    """Show what a spec would cost and promise, creating nothing."""
    import sketchcore

    output.show(asdict(sketchcore.plan(parse_spec(fields))), as_json, _show_plan)


def _show_plan(plan: output.Answer) -> None:
    shown = {"spec": output.spec_text(plan["spec"]), "supports": ", ".join(plan["supports"])}
    output.facts(shown | {field: plan[field] for field in ("bytes", "promise", "confidence")})


def kinds(
    kind: Annotated[str | None, typer.Argument(help="Show this kind's fields.")] = None,
    as_json: Json = False,
) -> None:
    """List the kinds of sketch, or one kind's fields."""
    import sketchcore
    from app.service.sketches.catalogue import describe_kind

    if kind is None:
        output.show({"kinds": list(map(describe_kind, sketchcore.KINDS))}, as_json, _show_kinds)
    else:
        name = sketchcore.plan(parse_spec([kind])).spec["kind"]
        output.show(describe_kind(name), as_json, _show_kind)


def _show_kinds(answer: output.Answer) -> None:
    rows = [(each["kind"], each["default"]["bytes"], each["summary"]) for each in answer["kinds"]]
    output.table(("kind", "bytes", "summary"), rows)


def _show_kind(kind: output.Answer) -> None:
    output.say(kind["summary"] + "\n")
    defaults = kind["default"]["spec"]
    rows = []
    for field, form in kind["fields"].items():
        meanings = (each.get("description") for each in (form, *form.get("anyOf", ())))
        rows.append((field, str(defaults.get(field, "-")), next(filter(None, meanings), "")))
    output.table(("field", "default", "meaning"), rows)

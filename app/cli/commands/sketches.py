"""Commands that choose, create, describe and remove sketches."""

import sys
import time
from dataclasses import asdict
from typing import Annotated

import typer

from app.cli import output, sources
from app.cli.options import (
    ChangeWords,
    Json,
    Name,
    ResetOptions,
    ServerOptions,
    Source,
    SpecWords,
    Yes,
    parse_fields,
    parse_spec,
)


def create(
    name: Name, fields: SpecWords = None, as_json: Json = False, *, connection: ServerOptions
) -> None:
    """Create a sketch on the server: a count_min, unless a kind is given."""
    from app.cli.remote import connect

    with connect(connection) as server:
        made = server.create(name, parse_spec(fields))
    done = f"{name} is ready: {output.spec_text(made.spec)}, in {made.bytes:,} bytes."
    output.show(output.described(made), as_json, done)


def list_(
    prefix: Annotated[str, typer.Argument(help="Only names that start so.")] = "",
    as_json: Json = False,
    *,
    connection: ServerOptions,
) -> None:
    """List the server's sketches."""
    from app.cli.remote import connect

    with connect(connection) as server:
        found = server.list(prefix)
    rows = [(each.name, each.bytes, output.spec_text(each.spec)) for each in found]
    empty = "no sketches; `sketchd create NAME` makes one"
    answer = {"sketches": list(map(asdict, found)), "next": None}
    output.show(answer, as_json, lambda _: output.table(("name", "bytes", "spec"), rows, empty))


def info(sketch: Source, as_json: Json = False, *, connection: ServerOptions) -> None:
    """Show a sketch's spec, size and promise, and what it answers."""
    if (name := sources.server_name(sketch)) is None:
        answer = describe_file(sketch, sources.load(sketch).spec)
    else:
        answer = sources.about(connection, name)
    output.show(answer, as_json, _show_info)


def describe_file(path: str, spec: output.Answer) -> output.Answer:
    from app.service.sketches.answers import description

    return description(path, spec, 0) | {"created_at": None}


def _show_info(answer: output.Answer) -> None:
    import sketchcore

    fields = {"name": answer["name"], "spec": output.spec_text(answer["spec"])}
    fields |= {"bytes": answer["bytes"], "supports": ", ".join(answer["supports"])}
    if answer["spec"]["kind"] in sketchcore.KINDS:  # a newer server may have more
        fields["promise"] = sketchcore.plan(answer["spec"]).promise
    if answer["created_at"]:
        fields["created"] = _moment(answer["created_at"])
    if usage := answer.get("usage"):
        fields |= {"memory": usage["memory_bytes"], "disk": usage["disk_bytes"]}
        if "labels" in answer["spec"]:
            fields |= {"groups": usage["groups"], "fullest": f"{usage['fullest']:.0%}"}
        if usage["overflowed_since"]:
            fields["overflowed"] = _moment(usage["overflowed_since"])
    output.facts(fields)


def _moment(seconds: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S %Z", time.localtime(seconds))


def sites(
    name: Annotated[str | None, typer.Argument(help="Only the sites of this sketch.")] = None,
    as_json: Json = False,
    *,
    connection: ServerOptions,
) -> None:
    """List the server's sites, or those that have a share in one sketch."""
    if name is None:
        return _all_sites(as_json, connection)
    answer = sources.about(connection, name := name.removeprefix("@"), "sites")
    rows = [
        (each["site"], each["total"], _moment(each["pushed_at"]), _moment(each["contact_at"]))
        for each in answer["sites"]
    ]
    headings, empty = ("site", "total", "last push", "last heard"), f"no site has pushed to {name}"
    output.show(answer, as_json, lambda _: output.table(headings, rows, empty))


def _all_sites(as_json: bool, connection: ServerOptions) -> None:
    from app.cli.remote import connect

    with connect(connection) as server:
        found = server.all_sites()
    rows = [(each.site, each.sketches, _moment(each.contact_at)) for each in found]
    answer = {"sites": list(map(asdict, found)), "next": None}
    headings = ("site", "sketches", "last heard")
    output.show(answer, as_json, lambda _: output.table(headings, rows, "no sites"))


def retire(
    site: Annotated[str, typer.Argument(help="A site's id, as `sketchd sites` lists it.")],
    yes: Yes = False,
    as_json: Json = False,
    *,
    connection: ServerOptions,
) -> None:
    """Forget what a site has pushed, in every sketch."""
    from app.cli.remote import connect

    confirm(f"Forget all that {site} has pushed, in every sketch?", yes)
    with connect(connection, is_patient=True) as server:
        count = server.retire_everywhere(site)
    done = f"Retired {site} from {count:,} {'sketch' if count == 1 else 'sketches'}."
    output.show({"sketches": count}, as_json, done)


def confirm(question: str, yes: bool) -> None:
    if not yes and sys.stdin.isatty():
        typer.confirm(question, abort=True, err=True)


def patch(
    name: Name, fields: ChangeWords = None, as_json: Json = False, *, connection: ServerOptions
) -> None:
    """Change a sketch's window, labels, max_groups or time to live, and keep its counts."""
    from app.cli.remote import connect

    with connect(connection, is_patient=True) as server:
        made = server.patch(name, parse_fields(fields))
    output.show(output.described(made), as_json, f"{name} is now {output.spec_text(made.spec)}.")


def reset(
    name: Name,
    yes: Yes = False,
    as_json: Json = False,
    *,
    part: ResetOptions,
    connection: ServerOptions,
) -> None:
    """Empty a sketch, keeping its spec, or erase some of its groups or buckets."""
    from app.cli.remote import connect

    with connect(connection, is_patient=True) as server:
        arguments = part.arguments()
        confirm_reset(name, part, yes)
        left = server.reset(name, **arguments)
    done = f"Erased {part} in {name}." if str(part) else f"Reset {name}."
    output.show(output.described(left), as_json, done)


def confirm_reset(name: str, part: ResetOptions, yes: bool) -> None:
    confirm(
        f"Erase {part} in {name}?" if str(part) else f"Forget all that {name} has counted?", yes
    )


def drop(name: Name, yes: Yes = False, as_json: Json = False, *, connection: ServerOptions) -> None:
    """Remove a sketch from the server."""
    from app.cli.remote import connect

    confirm(f"Remove {name} and its counts?", yes)
    with connect(connection) as server:
        server.drop(name)
    output.show({}, as_json, f"Dropped {name}.")


def plan(fields: SpecWords = None, as_json: Json = False) -> None:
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
    from app.service.sketches.answers import describe_kind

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

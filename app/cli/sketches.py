"""Creating, describing and removing sketches."""

import sys
import time
from dataclasses import asdict
from typing import Annotated

import typer

from app.cli import output, sources
from app.cli.options import Connection, Json, Name, Source, Yes
from app.cli.specs import Fields, parse_spec


def create(
    name: Name, fields: Fields = None, as_json: Json = False, *, connection: Connection
) -> None:
    """Create a sketch on the server: a count_min, unless a kind is given."""
    from app.cli.remote import connect

    with connect(connection) as server:
        made = server.create(name, parse_spec(fields))
    done = f"{name} is ready: {output.spec_text(made.spec)}, in {made.bytes:,} bytes."
    output.show(asdict(made), as_json, done)


def list_(
    prefix: Annotated[str, typer.Argument(help="Only names that start so.")] = "",
    as_json: Json = False,
    *,
    connection: Connection,
) -> None:
    """List the server's sketches."""
    from app.cli.remote import connect

    with connect(connection) as server:
        found = server.list(prefix)
    rows = [(each.name, each.bytes, output.spec_text(each.spec)) for each in found]
    empty = "no sketches; `sketchd create NAME` makes one"
    answer = {"sketches": list(map(asdict, found)), "next": None}
    output.show(answer, as_json, lambda _: output.table(("name", "bytes", "spec"), rows, empty))


def info(sketch: Source, as_json: Json = False, *, connection: Connection) -> None:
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
    output.facts(fields)


def _moment(seconds: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S %Z", time.localtime(seconds))


def sites(name: Name, as_json: Json = False, *, connection: Connection) -> None:
    """List the sites that have a share in a sketch."""
    answer = sources.about(connection, name, "sites")
    rows = [
        (each["site"], each["total"], _moment(each["pushed_at"]), _moment(each["contact_at"]))
        for each in answer["sites"]
    ]
    headings, empty = ("site", "total", "last push", "last heard"), f"no site has pushed to {name}"
    output.show(answer, as_json, lambda _: output.table(headings, rows, empty))


def confirm(question: str, yes: bool) -> None:
    if not yes and sys.stdin.isatty():
        typer.confirm(question, abort=True, err=True)


def reset(name: Name, yes: Yes = False, as_json: Json = False, *, connection: Connection) -> None:
    """Empty a sketch, keeping its spec."""
    from app.cli.remote import connect

    confirm(f"Forget all that {name} has counted?", yes)
    with connect(connection) as server:
        output.show(asdict(server.reset(name)), as_json, f"Reset {name}.")


def drop(name: Name, yes: Yes = False, as_json: Json = False, *, connection: Connection) -> None:
    """Remove a sketch from the server."""
    from app.cli.remote import connect

    confirm(f"Remove {name} and its counts?", yes)
    with connect(connection) as server:
        server.drop(name)
    output.show({}, as_json, f"Dropped {name}.")

"""Creating, describing and removing streams."""

import json
from typing import TYPE_CHECKING, Annotated

import typer

from app.cli import output
from app.cli.commands.sketches import confirm
from app.cli.options import Json, ServerOptions, Yes
from app.cli.reading import read_json_text

if TYPE_CHECKING:
    from sketchcore.client.results import StreamDescription

Stream = Annotated[str, typer.Argument(help="A stream on the server.")]


def create_stream(
    name: Stream,
    file: Annotated[
        str,
        typer.Argument(
            help='JSON: {"views": {"pages": {"field": "path", "spec": {"kind": "kmv"}}}}.',
            show_default="standard input",
        ),
    ] = "-",
    encoding: Annotated[str | None, typer.Option(help="Such as windows-1252.")] = None,
    as_json: Json = False,
    *,
    connection: ServerOptions,
) -> None:
    """Create a stream from its definition, or add views to one."""
    from app.cli.remote import connect

    text = read_json_text(file, encoding, "a definition")
    with connect(connection) as server:
        made = server.stream_as_written(name, text)
    sketches = ", ".join(f"{name}:{view}" for view in made["views"])
    output.show(made, as_json, f"{name} is ready, and counts in {sketches}.")


def list_streams(
    prefix: Annotated[str, typer.Argument(help="Only names that start so.")] = "",
    as_json: Json = False,
    *,
    connection: ServerOptions,
) -> None:
    """List the server's streams."""
    from app.cli.remote import connect

    with connect(connection) as server:
        found = list(map(_as_answer, server.list_streams(prefix)))
    rows = [(each["name"], each.get("time"), ", ".join(each["views"])) for each in found]
    headings, empty = ("name", "time", "views"), "no streams; `sketchd create-stream` makes one"
    answer = {"streams": found, "next": None}
    output.show(answer, as_json, lambda _: output.table(headings, rows, empty))


def show_stream(name: Stream, as_json: Json = False, *, connection: ServerOptions) -> None:
    """Show a stream's views. With --json, this is a definition that create-stream takes."""
    from app.cli.remote import connect

    with connect(connection) as server:
        output.show(_as_answer(server.describe_stream(name)), as_json, _show_views)


def _as_answer(stream: "StreamDescription") -> output.Answer:
    found = {"name": stream.name, **stream.definition, "created_at": stream.created_at}
    return found | ({"never_seen": list(stream.never_seen)} if stream.never_seen else {})


def _show_views(stream: output.Answer) -> None:
    rows = [
        (
            f"{stream['name']}:{name}",
            view["field"],
            view.get("weight"),
            json.dumps(view["where"], ensure_ascii=False) if view.get("where") else None,
            output.spec_text(view["spec"]),
        )
        for name, view in stream["views"].items()
    ]
    output.table(("sketch", "field", "weight", "where", "spec"), rows)
    if fields := stream.get("never_seen"):
        output.note(f"never seen in an event: {', '.join(map(repr, fields))}")
    if stream.get("time"):
        how = "".join(f", {k} {stream[k]}" for k in ("time_format", "timezone") if stream.get(k))
        output.note(f"each event's time is in {stream['time']!r}{how}")


def drop_stream(
    name: Stream, yes: Yes = False, as_json: Json = False, *, connection: ServerOptions
) -> None:
    """Remove a stream, and the sketches of all its views."""
    from app.cli.remote import connect

    confirm(f"Remove {name} and the counts of all its views?", yes)
    with connect(connection) as server:
        server.drop_stream(name)
    output.show({}, as_json, f"Dropped {name}.")


def drop_view(
    name: Stream,
    view: Annotated[str, typer.Argument(help="One of its views.")],
    yes: Yes = False,
    as_json: Json = False,
    *,
    connection: ServerOptions,
) -> None:
    """Remove one view of a stream, and its sketch."""
    from app.cli.remote import connect

    view = view.removeprefix(f"{name}:")  # as show-stream prints it
    confirm(f"Remove {name}:{view} and its counts?", yes)
    with connect(connection) as server:
        server.drop_view(name, view)
    output.show({}, as_json, f"Dropped {name}:{view}.")

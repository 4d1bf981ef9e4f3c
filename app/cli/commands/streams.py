"""Creating, describing and removing streams."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from app.cli import output
from app.cli.commands.sketches import confirm, confirm_reset
from app.cli.failure import BAD_USAGE, CommandError
from app.cli.options import ChangeWords, Json, ResetOptions, ServerOptions, Yes, parse_fields
from app.cli.reading import read_json_text

if TYPE_CHECKING:
    from sketchcore.client.results import StreamDescription

_MOST_SAMPLE_BYTES = 2**26

Stream = Annotated[str, typer.Argument(help="A stream on the server.")]
View = Annotated[str, typer.Argument(help="One of its views.")]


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
    told = {"never_seen": stream.never_seen, "never_matched": stream.never_matched}
    return found | {name: list(each) for name, each in told.items() if each}


def _show_views(stream: output.Answer) -> None:
    rows = [
        (
            f"{stream['name']}:{name}",
            view.get("field"),
            view.get("weight"),
            json.dumps(view["where"], ensure_ascii=False) if view.get("where") else None,
            output.spec_text(view["spec"]),
        )
        for name, view in stream["views"].items()
    ]
    output.table(("sketch", "field", "weight", "where", "spec"), rows)
    for name, how in stream.get("derive", {}).items():
        output.note(f"{name!r} is derived: {json.dumps(how, ensure_ascii=False)}")
    if where := stream.get("where"):
        output.note(f"events count only where {json.dumps(where, ensure_ascii=False)}")
    if values := stream.get("never_matched"):
        output.note(f"never matched by an event: {', '.join(map(repr, values))}")
    if fields := stream.get("never_seen"):
        output.note(f"never seen in an event: {', '.join(map(repr, fields))}")
    if stream.get("time"):
        how = "".join(f", {k} {stream[k]}" for k in ("time_format", "timezone") if stream.get(k))
        output.note(f"each event's time is in {stream['time']!r}{how}")


def dry_run(
    name: Stream,
    file: Annotated[
        typer.FileBinaryRead,
        typer.Argument(help="Events, as JSON, CSV or Arrow. - is standard input."),
    ],
    definition: Annotated[
        str | None, typer.Option(help="A file with a definition to try. The stream need not exist.")
    ] = None,
    as_json: Json = False,
    *,
    connection: ServerOptions,
) -> None:
    """Show what a stream's views would take of a sample of events, and count nothing."""
    from app.cli.remote import connect

    try:
        tried = json.loads(read_json_text(definition, None, "a definition")) if definition else None
    except (ValueError, RecursionError) as error:
        raise CommandError(f"{definition} is not JSON: {error}", BAD_USAGE) from None
    if len(sample := file.read(_MOST_SAMPLE_BYTES + 1)) > _MOST_SAMPLE_BYTES:
        raise CommandError("a sample has at most 64 MiB; give the file's first lines", BAD_USAGE)
    with connect(connection) as server:
        output.show(asdict(server.dry_run(name, sample, tried)), as_json, _show_dry_run)


def _show_dry_run(outcome: output.Answer) -> None:
    rows = []
    for event in outcome["events"]:
        found = [("derived", event["derived"])] if event["derived"] else []
        found += [(f"view {view}", row) for view, own in event["rows"].items() for row in own]
        texts = [(part, json.dumps(each, ensure_ascii=False)) for part, each in found]
        rows += [(event["number"], event["outcome"], *each) for each in texts or [("", "")]]
    output.table(("event", "outcome", "part", "holds"), rows, "no events")
    for reason in outcome["reasons"]:
        output.note(
            f"{reason['count']:,} bad for {reason['cause']}; the first is {reason['first']}"
        )
    totals = ", ".join(f"{outcome[each]:,} {each}" for each in ("applied", "filtered", "skipped"))
    output.note(f"nothing was counted; there would be {totals}")


def patch_view(
    name: Stream,
    view: View,
    fields: ChangeWords = None,
    as_json: Json = False,
    *,
    connection: ServerOptions,
) -> None:
    """Change a view's window, labels, max_groups or time to live, and keep its counts."""
    from app.cli.remote import connect

    view = view.removeprefix(f"{name}:")  # as show-stream prints it
    with connect(connection, is_patient=True) as server:
        made = server.patch_view(name, view, parse_fields(fields))
    done = f"{name}:{view} is now {output.spec_text(made.views[view]['spec'])}."
    output.show(_as_answer(made), as_json, done)


def reset_stream(
    name: Stream,
    view: Annotated[list[str] | None, typer.Option(help="Only this view. Repeat it.")] = None,
    yes: Yes = False,
    as_json: Json = False,
    *,
    part: ResetOptions,
    connection: ServerOptions,
) -> None:
    """Empty a stream's views, or erase some groups or buckets from them."""
    from app.cli.remote import connect

    views = [each.removeprefix(f"{name}:") for each in view] if view else None
    with connect(connection, is_patient=True) as server:
        arguments = part.arguments()
        confirm_reset(", ".join(f"{name}:{each}" for each in views or ()) or name, part, yes)
        outcome = server.reset_stream(name, views=views, **arguments)
    sketches = ", ".join(f"{name}:{each}" for each in outcome.reset)
    done = f"Erased {part} in {sketches}." if str(part) else f"Reset {sketches}."
    output.show(asdict(outcome), as_json, done)


def positions(
    name: Stream,
    move: Annotated[
        tuple[str, str] | None, typer.Option(metavar="SOURCE PLACE", help="Set one position.")
    ] = None,
    forget: Annotated[str | None, typer.Option(metavar="SOURCE", help="Remove one.")] = None,
    yes: Yes = False,
    as_json: Json = False,
    *,
    connection: ServerOptions,
) -> None:
    """Show how far a stream has counted each source, such as a partition in Kafka."""
    from app.cli.remote import connect

    if move and forget is not None:
        raise typer.BadParameter("give either --move or --forget")
    with connect(connection) as server:
        if move:
            confirm(f"Move {move[0]}, so that its events are skipped or counted again?", yes)
            server.move_position(name, *move)
        elif forget is not None:
            confirm(f"Forget {forget}, so that its events may be counted again?", yes)
            server.forget_position(name, forget)
        found = server.positions(name)
    rows, empty = list(found.positions.items()), f"{name} has no positions"
    output.show(asdict(found), as_json, lambda _: output.table(("source", "place"), rows, empty))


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
    view: View,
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

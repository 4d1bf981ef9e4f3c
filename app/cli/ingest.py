"""`sketchd ingest`."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from app.cli import output
from app.cli.failure import BAD_USAGE, CommandError, explain
from app.cli.ingest_pipes import is_pipe
from app.cli.ingest_target import Target, label_sources
from app.cli.options import Connection, Files, Follow, Input, Json, Timing, Where
from app.cli.reading import checked_paths, pick_of, read_options, require_a_use_for_time_options
from app.cli.resume import Reached, Run, run_of

if TYPE_CHECKING:
    from app.cli.remote import Server
    from app.records.options import ReadOptions
    from app.records.picking import Pick

_NO_WINDOWS = "--scheduler cannot fill a window; leave it out"


def _label(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Labels")


def _stream(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Streams")


@dataclass(frozen=True)
class Labelling:
    """A label that none of these names is read from the column of its own name."""

    label: Annotated[list[str] | None, _label("One value for all the rows.", "NAME=VALUE")] = None
    label_column: Annotated[
        list[str] | None, _label("Read a label from a column of another name.", "NAME=COLUMN")
    ] = None
    by: Annotated[list[str] | None, _label("The column of the label that is left.", "COLUMN")] = (
        None
    )


def ingest(
    name: Annotated[
        str | None, typer.Argument(help="A sketch on the server; left out with --stream.")
    ] = None,
    files: Files = None,
    stream: Annotated[
        str | None, _stream("Send the rows to this stream, as events.", "NAME")
    ] = None,
    field: Annotated[
        list[str] | None, _stream("Read a field from a column of another name.", "NAME=COLUMN")
    ] = None,
    delete: Annotated[bool, typer.Option("--delete", help="Take the keys out again.")] = False,
    resume: Annotated[
        str | None, typer.Option(help="The id of a run that stopped; sends only what is missing.")
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Read the files on this Dask cluster's workers."),
    ] = None,
    follow: Follow = False,
    state: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Where --follow keeps its place.",
            show_default="in ~/.local/state/sketchd",
        ),
    ] = None,
    where: Where = None,
    as_json: Json = False,
    *,
    input_: Input,
    labelling: Labelling,
    timing: Timing,
    connection: Connection,
) -> None:
    """Count the keys of files in a sketch on the server, or their rows in a stream."""
    from app.cli.remote import connect

    if stream is not None:
        files = None if name is None else [name, *(files or ())]
        name = stream
        _check_for_stream(
            {"--column": input_.column, "--weight-column": input_.weight_column}
            | {"--by": labelling.by, "--delete": delete, "--scheduler": scheduler}
        )
    elif name is None:
        raise CommandError("name a sketch, or a stream with --stream NAME", BAD_USAGE)
    elif field:
        raise CommandError("--field goes with --stream; for a sketch, give --column", BAD_USAGE)
    name = name.removeprefix("@")
    is_timed = bool(timing.time_column)
    if is_timed and timing.at is not None:
        raise CommandError("give --at or --time-column, not both", BAD_USAGE)
    if follow:
        _check_for_following(files, resume, scheduler)
    elif state is not None:
        raise CommandError("--state goes with --follow", BAD_USAGE)
    if scheduler is not None:
        if is_timed or timing.at is not None:
            raise CommandError(_NO_WINDOWS, BAD_USAGE)
        _check_for_cluster(scheduler, files)
    run = run_of(resume)
    paths = files if follow and files else checked_paths(files)
    options = read_options(input_, timing, refuse_doubt=True)
    pick = pick_of(input_, timing, where=where, own_time=True)

    if stream is not None:
        from app.cli.ingest_stream import StreamIngest

        columns = [*(field or ()), *(labelling.label_column or ())]
        with connect(connection) as server:
            job = StreamIngest(
                server, name, options, columns, labelling.label or (), pick.where, timing
            )
            applied, skipped = job.follow(paths[0], state) if follow else job.send_files(paths, run)
        done = f"Counted {applied:,} event{'s' * (applied != 1)} in {name}."
        _show(applied, skipped, as_json, done, follow)
        return

    with connect(connection) as server:

        def aim() -> tuple[Target, "Pick"]:
            return _aim(server, name, pick, labelling, delete, timing)

        if follow:
            from app.cli.ingest_follow import follow_log
            from app.cli.ingest_follow_sketch import SketchDestination

            server.retries = 0  # the follower tries again itself
            role = f"{'deletions from ' * delete}sketch {name}"
            destination = SketchDestination(role, aim, paths[0], options)
            applied = follow_log(paths[0], destination, server.url, state)
            skipped = destination.skipped
        else:
            from app.cli.ingest_batches import send_all
            from app.cli.ingest_keys import KeyFeed

            target, pick = aim()
            # When the sketch was made tells it from any other server's, under any address.
            run.aim(
                "sketch or server, or other options for labels, times, --delete or --scheduler",
                *(name, target.sketch.created_at, target.labels, timing, delete, bool(scheduler)),
            )
            server.retries = 5
            if scheduler:
                applied, skipped = _send_merge(target, paths, options, pick, run, scheduler)
            else:
                applied, skipped = send_all(KeyFeed(target, options, pick), paths, options, run)
    keys = f"{applied:,} key{'s' * (applied != 1)}"
    done = f"Deleted {keys} from {name}." if delete else f"Counted {keys} in {name}."
    _show(applied, skipped, as_json, done, follow)


def _show(applied: int, skipped: int, as_json: bool, done: str, has_followed: bool) -> None:
    if has_followed and skipped:
        output.note(f"left out {skipped:,} row{'s' * (skipped > 1)} in all")
    output.show({"applied": applied} | ({"skipped": skipped} if skipped else {}), as_json, done)


def _check_for_stream(for_sketches: dict[str, object]) -> None:
    if option := next((name for name, value in for_sketches.items() if value), None):
        raise CommandError(
            f"{option} does not go with --stream, whose definition says what is counted; "
            "--field NAME=COLUMN reads a field from a column of another name",
            BAD_USAGE,
        )


def _aim(
    server: "Server", name: str, pick: "Pick", labelling: Labelling, delete: bool, timing: Timing
) -> tuple[Target, "Pick"]:
    """Fits the options to the sketch, and finds a wrong token, kind or time before any reading."""
    sketch = server.describe(name)
    values, columns = label_sources(
        sketch.spec,
        labelling.label or [],
        labelling.label_column or [],
        labelling.by or [],
        has_columns=bool(pick.keys),
    )
    has_window = "window" in sketch.spec
    lacks_time = has_window and not timing.time_column and timing.at is None
    if not (lacks_time or timing.time_column):
        require_a_use_for_time_options(timing, bool(pick.where))
    if timing.time_column and not has_window:
        raise CommandError(
            f"--time-column fills a window, and {name} has none; create one with --window 24x1h",
            BAD_USAGE,
        )
    numbers = "quantiles" in sketch.supports
    if numbers and len(pick.keys) > 1:
        raise CommandError(f"{name} takes one column of numbers; give one --column", BAD_USAGE)
    at = timing.fixed_time
    # A window refuses a delete with no time, even an empty one.
    send = server.delete if delete and (at or not has_window) else server.insert
    send(name, [], labels=dict.fromkeys(columns, b"") | values or None, at=at)
    pick = replace(pick, labels=columns, numbers=numbers, time=(*(timing.time_column or ()),))
    return Target(server, sketch, values, delete, at, lacks_time), pick


def _check_for_following(
    files: list[str] | None, resume: str | None, scheduler: str | None
) -> None:
    if resume is not None or scheduler is not None:
        raise CommandError(
            "--follow keeps its own place, and takes no --resume or --scheduler", BAD_USAGE
        )
    if not files or files[0] == "-" or is_pipe(files[0]):
        raise CommandError("--follow takes a file; a pipe is sent as it comes anyway", BAD_USAGE)
    if len(files) > 1:
        raise CommandError("--follow takes one file; run a command for each", BAD_USAGE)


def _check_for_cluster(scheduler: str, files: list[str] | None) -> None:
    if not scheduler.strip():
        raise CommandError("--scheduler is an address, such as tcp://HOST:8786", BAD_USAGE)
    for path in files or ["-"]:
        if path == "-" or is_pipe(path):
            raise CommandError(
                "Dask workers cannot read standard input or a pipe; name files", BAD_USAGE
            )
    try:
        import distributed  # noqa: F401

        import sketchcore.dask  # noqa: F401
    except ImportError:
        raise CommandError(
            "--scheduler needs Dask: pip install 'dask[dataframe,distributed]'", BAD_USAGE
        ) from None


def _send_merge(
    target: Target, paths: list[str], options: "ReadOptions", pick: "Pick", run: Run, scheduler: str
) -> tuple[int, int]:
    from app.cli.ingest_batches import DIFFERS
    from app.cli.ingest_dask import count_on_cluster
    from sketchcore import create

    name, spec = target.sketch.name, target.sketch.spec
    if "window" in spec:
        raise CommandError(_NO_WINDOWS, BAD_USAGE)
    is_sending = False
    try:
        counted = count_on_cluster(scheduler, spec, paths, options, pick, run.name, target.labels)
        for text in counted.notes:
            output.note(text)
        change = counted.sketch
        if target.delete:
            change = create(spec)
            change.merge(counted.sketch, -1)
        # Not a CRC, which is the same for all sketches, since their bytes end with their own.
        merged = Reached(checksum=int.from_bytes(hashlib.sha256(change.to_bytes()).digest()[:4]))
        if run.is_resumed and merged != run.start:
            raise CommandError(DIFFERS, BAD_USAGE)
        run.before_request()
        is_sending = True
        target.server.merge(name, change, idempotency_key=run.name)
    except (Exception, KeyboardInterrupt) as error:
        if (failure := explain(error)) is None:
            raise
        account = "This run changed nothing."
        if is_sending and getattr(error, "outcome_unknown", True):
            account = f"Either all the keys {target.verb}, or none. {run.how_to_finish(merged)}"
        raise CommandError(f"{failure}. {account}", failure.exit_code) from None
    return counted.keys, counted.skipped

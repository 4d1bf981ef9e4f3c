"""`sketchd ingest`."""

import os
import secrets
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from app.cli import output
from app.cli.failure import BAD_USAGE, CommandError, explain
from app.cli.labels import given_labels
from app.cli.options import Connection, Files, Input, Json, Name, Timing
from app.cli.reading import checked_paths, reading

if TYPE_CHECKING:
    from app.cli.remote import Server
    from app.records.options import ReadOptions
    from app.records.reader import Reader
    from sketchcore.client.results import Description

# The ways send different requests, so one would count again what another had sent.
_CLUSTER_RUN = "dask-"
_TIMED_RUN = "time-"
_NO_WINDOWS = "--scheduler cannot fill a window; leave it out"


def ingest(
    name: Name,
    files: Files = None,
    delete: Annotated[bool, typer.Option("--delete", help="Take the keys out again.")] = False,
    resume: Annotated[
        str | None, typer.Option(help="The id of a run that stopped; sends only what is missing.")
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Read the files on this Dask cluster's workers."),
    ] = None,
    label: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="For all the rows. Give one for each label."),
    ] = None,
    as_json: Json = False,
    *,
    input_: Input,
    timing: Timing,
    connection: Connection,
) -> None:
    """Count the keys of files in a sketch on the server."""
    from app.cli.remote import connect
    from app.records.options import ReadOptions

    is_timed = timing.time_column is not None
    if is_timed and timing.at is not None:
        raise CommandError("give --at or --time-column, not both", BAD_USAGE)
    if scheduler is not None:
        if is_timed or timing.at is not None:
            raise CommandError(_NO_WINDOWS, BAD_USAGE)
        _check_for_cluster(scheduler, files)
    ways = ((_CLUSTER_RUN, "--scheduler", bool(scheduler)), (_TIMED_RUN, "--time-column", is_timed))
    for prefix, option, is_given in ways:
        if resume and resume.startswith(prefix) != is_given:
            raise CommandError(
                f"--resume {resume} is the id of a run {'without' if is_given else 'with'} "
                f"{option}; repeat the command as it was",
                BAD_USAGE,
            )
    paths = checked_paths(files)
    options = ReadOptions(
        **asdict(input_),
        time_column=timing.time_column,
        time_format=timing.time_format,
        timezone=timing.timezone,
        refuse_doubt=True,
    )
    run = resume or "".join(prefix for prefix, _, is_given in ways if is_given) + secrets.token_hex(
        8
    )
    with connect(connection) as server:
        send = server.delete if delete else server.insert
        sketch = server.describe(name)
        labels = given_labels(label, sketch.spec)
        send(name, [], labels=labels, at=timing.at)  # finds a wrong token, kind or time early
        server.retries = 5
        options = replace(options, numbers="quantiles" in sketch.supports)
        if scheduler:
            applied, skipped = _send_merge(
                server, sketch, paths, options, run, delete, scheduler, labels
            )
        else:
            applied, skipped = _send_batches(
                server, sketch, paths, options, run, delete, timing.at, labels
            )
    keys = f"{applied:,} key{'s' * (applied != 1)}"
    done = f"Deleted {keys} from {name}." if delete else f"Counted {keys} in {name}."
    output.show({"applied": applied} | ({"skipped": skipped} if skipped else {}), as_json, done)


def _send_batches(
    server: "Server",
    sketch: "Description",
    paths: list[str],
    options: "ReadOptions",
    run: str,
    delete: bool,
    at: str | None,
    labels: dict[str, bytes] | None,
) -> tuple[int, int]:
    from app.cli.ingest_timed import send_by_time

    send = partial(server.delete if delete else server.insert, labels=labels)
    name, is_timed = sketch.name, options.time_column is not None
    if is_timed and "window" not in sketch.spec:
        raise CommandError(
            f"--time-column fills a window, and {name} has none; create one with --window 24x1h",
            BAD_USAGE,
        )

    def writes(reader: "Reader", label: str) -> Iterator[int]:
        if is_timed:
            return send_by_time(server, send, sketch, reader, label)
        return (
            send(name, batch, at=at, idempotency_key=f"{label}.{number}")
            for number, batch in enumerate(reader.batches())
        )

    applied = skipped = 0
    try:
        for index, path in enumerate(paths):
            with reading(path, options) as reader:
                for keys in writes(reader, f"{run}.{index}"):
                    applied += keys
            skipped += reader.skipped
    except (Exception, KeyboardInterrupt) as error:
        if (failure := explain(error)) is None:
            raise
        account = _account(error, applied, run, "were deleted" if delete else "went in")
        raise CommandError(f"{failure}. {account}", failure.exit_code) from None
    return applied, skipped


def _check_for_cluster(scheduler: str, files: list[str] | None) -> None:
    if not scheduler.strip():
        raise CommandError("--scheduler is an address, such as tcp://HOST:8786", BAD_USAGE)
    for path in files or ["-"]:
        is_stream = os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))
        if path == "-" or is_stream:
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
    server: "Server",
    sketch: "Description",
    paths: list[str],
    options: "ReadOptions",
    run: str,
    delete: bool,
    scheduler: str,
    labels: dict[str, bytes] | None,
) -> tuple[int, int]:
    from app.cli.ingest_dask import count_on_cluster
    from sketchcore import create

    name, spec = sketch.name, sketch.spec
    if "window" in spec:
        raise CommandError(_NO_WINDOWS, BAD_USAGE)
    is_sending = False
    try:
        counted = count_on_cluster(scheduler, spec, paths, options, run, labels)
        for text in counted.notes:
            output.note(text)
        change = counted.sketch
        if delete:
            change = create(spec)
            change.merge(counted.sketch, -1)
        is_sending = True
        server.merge(name, change, idempotency_key=run)
    except (Exception, KeyboardInterrupt) as error:
        if (failure := explain(error)) is None:
            raise
        verb = "were deleted" if delete else "went in"
        account = "This run changed nothing."
        if is_sending and getattr(error, "outcome_unknown", True):
            account = (
                f"Either all the keys {verb}, or none. "
                f"To finish, repeat the command within 24 hours with --resume {run}"
            )
        raise CommandError(f"{failure}. {account}", failure.exit_code) from None
    return counted.keys, counted.skipped


def _account(error: BaseException, applied: int, run: str, verb: str) -> str:
    applied += getattr(error, "applied", 0)
    is_unknown = getattr(error, "outcome_unknown", False)
    if not applied and not is_unknown:
        return f"No keys {verb}."
    rest = "perhaps the next batch" if is_unknown else "no others"
    first = "" if run.startswith(_TIMED_RUN) else "The first "  # buckets go out of the file's order
    return (
        f"{first}{applied:,} keys {verb}, and {rest}. "
        f"To finish, repeat the command within 24 hours with --resume {run}"
    )

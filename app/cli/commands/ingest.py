"""`sketchd ingest`: its options, and the source and sink in ingest/ that they choose."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from app.cli import output
from app.cli.failure import BAD_USAGE, CommandError
from app.cli.options import Files, Follow, Input, Json, ServerOptions, Timing, Where
from app.cli.reading import checked_paths, pick_of, read_options
from app.cli.resume import IngestRun, run_of

if TYPE_CHECKING:
    from app.cli.ingest.kafka.settings import KafkaSettings
    from app.cli.ingest.sink import Sink
    from app.cli.ingest.stream import StreamSink

_NO_WINDOWS = "--scheduler cannot fill a window; leave it out"
_ONLY_FOR_FILES = ("unwrap", "sheet", "header", "totals", "decimal", "percent", "accounting")


def _label(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Labels")


def _stream(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Streams")


def _kafka(text: str, metavar: str | None, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel="Kafka")


@dataclass(frozen=True)
class Labelling:
    """Where labels come from. Any other label is read from the column of its own name."""

    label: Annotated[list[str] | None, _label("One value for all the rows.", "NAME=VALUE")] = None
    label_column: Annotated[
        list[str] | None, _label("Read a label from a column of another name.", "NAME=COLUMN")
    ] = None
    by: Annotated[list[str] | None, _label("The column of the label that is left.", "COLUMN")] = (
        None
    )


@dataclass(frozen=True)
class KafkaOptions:
    group: Annotated[str | None, _kafka("The consumer group of a kafka:// topic.", "NAME")] = None
    kafka_option: Annotated[list[str] | None, _kafka("A setting of librdkafka.", "NAME=VALUE")] = (
        None
    )
    kafka_config: Annotated[
        Path | None, _kafka("Settings, one a line, as for secrets.", "FILE")
    ] = None
    skip_lost_records: Annotated[
        bool, _kafka("Go on if Kafka no longer has a position.", None, "--skip-lost-records")
    ] = False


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
    kafka: KafkaOptions,
    connection: ServerOptions,
) -> None:
    """Count the keys of files in a sketch on the server, or their rows in a stream.

    In place of files, a stream also takes a topic: kafka://HOST:PORT/TOPIC.
    """
    from app.cli.ingest.sink import Arguments
    from app.cli.remote import connect

    has_topic = any(each.startswith("kafka://") for each in (name or "", *(files or ())))
    if has_topic and stream is None:
        raise CommandError("a topic's records are events, so give --stream NAME", BAD_USAGE)
    if not has_topic and kafka != KafkaOptions():
        raise CommandError("--group and Kafka's options go with kafka://HOST:PORT/TOPIC", BAD_USAGE)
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
    topic = None
    if has_topic:
        for_files = {"follow": follow, "state": state, "resume": resume, "year": timing.year}
        topic = _topic_of(files or [], kafka, for_files, input_)
    elif follow:
        _check_for_following(files, resume, scheduler)
        if timing.year is not None:
            raise CommandError("--follow takes no --year; it goes by the log's date", BAD_USAGE)
    elif state is not None:
        raise CommandError("--state goes with --follow", BAD_USAGE)
    if scheduler is not None:
        if is_timed or timing.at is not None:
            raise CommandError(_NO_WINDOWS, BAD_USAGE)
        _check_for_cluster(scheduler, files)
    run = run_of(resume)
    paths = files if (follow or topic) and files else checked_paths(files)
    arguments = Arguments(
        name,
        read_options(input_, timing),
        pick_of(input_, timing, where=where, own_time=True),
        timing,
        labels=labelling.label or (),
        label_columns=[*(field or ()), *(labelling.label_column or ())],
        by=labelling.by or (),
        delete=delete,
        follow=follow,
    )
    with connect(connection) as server:
        sink = _sink_class(stream is not None)(server, arguments)
        if topic:
            from app.cli.ingest.kafka.consumer import consume

            server.retries = 0  # the consumer asks what is stored before it tries again
            consume(topic, cast("StreamSink", sink), kafka.skip_lost_records)
        elif follow:
            from app.cli.ingest.follower import follow_log

            server.retries = 0  # the follower tries again itself
            follow_log(paths, sink, state)
        else:
            _send(paths, sink, run, scheduler)
    applied, skipped = sink.applied, sink.skipped
    rows = f"{applied:,} {sink.noun}{'s' * (applied != 1)}"
    done = f"Deleted {rows} from {name}." if delete else f"Counted {rows} in {name}."
    if sink.filtered:
        done = f"Sent {rows} to {name}, whose `where` left out {sink.filtered:,}."
    others = {"filtered": sink.filtered, "skipped": skipped}
    output.show({"applied": applied} | {k: n for k, n in others.items() if n}, as_json, done)


def _sink_class(is_stream: bool) -> "type[Sink]":
    if is_stream:
        from app.cli.ingest.stream import StreamSink

        return StreamSink
    from app.cli.ingest.sketch import SketchSink

    return SketchSink


def _send(paths: list[str], sink: "Sink", run: IngestRun, scheduler: str | None) -> None:
    from app.cli.ingest.checkpoint import Checkpoint
    from app.cli.ingest.files import send_files

    sink.connect()
    differences = "or server or window, or other options for labels, times, --delete or --scheduler"
    run.bind_to(f"{sink.kind} {differences}", *sink.identity, bool(scheduler))
    sink.server.retries = 5
    if not scheduler:
        send_files(paths, sink, Checkpoint(run, sink))
    elif sink.windows:
        raise CommandError(_NO_WINDOWS, BAD_USAGE)
    else:
        from app.cli.ingest.cluster import send_merge

        send_merge(scheduler, paths, sink, Checkpoint(run, sink))


def _check_for_stream(for_sketches: dict[str, object]) -> None:
    if option := next((name for name, value in for_sketches.items() if value), None):
        raise CommandError(
            f"{option} does not go with --stream, whose definition says what is counted; "
            "--field NAME=COLUMN reads a field from a column of another name",
            BAD_USAGE,
        )


def _topic_of(
    files: list[str], kafka: KafkaOptions, for_files: Mapping[str, object], input_: Input
) -> "KafkaSettings":
    from app.cli.ingest.kafka.settings import KafkaSettings

    for_files = {**for_files, **{name: getattr(input_, name) for name in _ONLY_FOR_FILES}}
    if option := next((name for name, value in for_files.items() if value), None):
        raise CommandError(f"--{option} is for files, and does not go with a topic", BAD_USAGE)
    if len(files) > 1:
        raise CommandError("name one topic and no files; each topic takes a command", BAD_USAGE)
    if input_.delimiter and input_.format not in ("csv", "tsv"):
        raise CommandError("for a topic, --delimiter goes with --format csv", BAD_USAGE)
    topic = KafkaSettings.checked(
        files[0], kafka.group, kafka.kafka_option or (), kafka.kafka_config
    )
    try:
        import confluent_kafka  # noqa: F401
    except ImportError:
        raise CommandError(
            "a topic needs the extra `kafka`: pip install confluent-kafka", BAD_USAGE
        ) from None
    return topic


def _check_for_following(
    files: list[str] | None, resume: str | None, scheduler: str | None
) -> None:
    from app.cli.ingest.files import is_pipe

    if resume is not None or scheduler is not None:
        raise CommandError(
            "--follow keeps its own place, and takes no --resume or --scheduler", BAD_USAGE
        )
    if not files or "-" in files or any(map(is_pipe, files)):
        raise CommandError("--follow takes a file; a pipe is sent as it comes anyway", BAD_USAGE)


def _check_for_cluster(scheduler: str, files: list[str] | None) -> None:
    from app.cli.ingest.files import is_pipe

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

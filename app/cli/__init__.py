"""The `sketchd` command. Commands import what they need as they run, so `--help` is quick."""

import sys
from collections.abc import Callable, Sequence
from typing import Annotated

import typer

from app.cli import (
    backup,
    batch,
    counting,
    demo,
    ingest,
    questions,
    serve,
    sketches,
    specs,
    transfer,
)
from app.cli.failure import explain
from app.cli.options import with_groups
from app.cli.output import note

cli = typer.Typer(
    help="How often, which most and how many distinct, in fixed memory and with error bounds.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        import sketchcore

        print(f"sketchd {sketchcore.__version__} ({sketchcore.kernel_name()} kernel)")
        raise typer.Exit


@cli.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def _add(panel: str, *commands: Callable[..., None]) -> None:
    for command in commands:
        # Any field of a spec may be given as a flag.
        settings = {"ignore_unknown_options": specs.Fields in command.__annotations__.values()}
        name = command.__name__.rstrip("_")
        cli.command(name, rich_help_panel=panel, context_settings=settings)(with_groups(command))


_add("Count files, or ask a sketch", counting.top, counting.distinct)
_add("Count files, or ask a sketch", counting.quantiles, counting.total)
_add("Ask a sketch", questions.query, questions.f2, questions.recover)
_add("Ask a sketch", questions.contains, questions.series)
_add("Ask a sketch", questions.compare, sketches.info)
_add("Keep sketches", sketches.create, ingest.ingest, batch.batch)
_add("Keep sketches", sketches.list_, sketches.sites)
_add("Keep sketches", transfer.merge, transfer.export, transfer.import_, sketches.reset)
_add("Keep sketches", sketches.drop)
_add("Choose a sketch", specs.kinds, specs.plan)
_add("Run a server", serve.serve, demo.demo, backup.backup, backup.restore)


def main(arguments: Sequence[str] | None = None) -> None:
    try:
        cli(arguments, prog_name="sketchd")
    except Exception as error:
        if (failure := explain(error)) is None:
            raise
        note(str(failure))
        sys.exit(failure.exit_code)

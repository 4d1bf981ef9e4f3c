"""The `sketchd` command. Commands import what they need as they run, so `--help` is quick."""

import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from app.cli.failure import explain
from app.cli.options import with_groups
from app.cli.output import note
from app.cli.specs import Fields

# Under each heading of the help, the commands as module.function.
_COMMANDS = {
    "Count files, or ask a sketch": "counting.top counting.distinct counting.quantiles "
    "counting.total numbers.sum_ numbers.mean numbers.rank",
    "Ask a sketch": "questions.query questions.f2 questions.recover questions.contains "
    "questions.series questions.compare sketches.info",
    "Keep sketches": "sketches.create ingest.command.ingest novelty.insert_new "
    "batch.batch sketches.list_ sketches.sites "
    "transfer.merge transfer.export transfer.import_ sketches.reset sketches.drop",
    "Keep streams": "streams.create_stream streams.list_streams streams.show_stream "
    "streams.drop_stream streams.drop_view",
    "Choose a sketch": "specs.kinds specs.plan",
    "Run a server": "serve.serve demo.demo backup.backup backup.restore",
}


def _show_version(is_asked: bool) -> None:
    if is_asked:
        import sketchcore

        print(f"sketchd {sketchcore.__version__} ({sketchcore.kernel_name()} kernel)")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def _name_of(function: str) -> str:
    return function.rstrip("_").replace("_", "-")


def _program(arguments: Sequence[str]) -> typer.Typer:
    """With only the command that is named, if one is, since each takes time to set up."""
    program = typer.Typer(
        help="How often, which most and how many distinct, in fixed memory and with error bounds.",
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    listed = [
        (panel, *place.rsplit(".", 1))
        for panel, places in _COMMANDS.items()
        for place in places.split()
    ]
    named = [each for each in listed if _name_of(each[2]) in arguments[:1]]
    for panel, module, function in named or listed:
        command = getattr(import_module(f"app.cli.{module}"), function)
        # Any field of a spec may be given as a flag.
        settings = {"ignore_unknown_options": Fields in command.__annotations__.values()}
        add = program.command(_name_of(function), rich_help_panel=panel, context_settings=settings)
        add(with_groups(command))
    return program


def main(arguments: Sequence[str] | None = None) -> None:
    try:
        _program(sys.argv[1:] if arguments is None else arguments)(arguments, prog_name="sketchd")
    except Exception as error:
        if (failure := explain(error)) is None:
            raise
        note(str(failure))
        sys.exit(failure.exit_code)

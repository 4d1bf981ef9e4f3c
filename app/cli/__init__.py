"""The `sketchd` command.

commands/ holds a function for each command. The larger jobs behind them are local/, which counts
files in this process, ingest/, which sends files to a server, and demo/. The other modules are
shared. Anything heavy is imported only when a command runs, so that `--help` is quick.
"""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from app.cli.failure import explain
from app.cli.options import ChangeWords, SpecWords, flattened
from app.cli.output import note

# The commands under each heading of the help, as module.function within app.cli.commands.
_COMMANDS = {
    "Count files, or ask a sketch": "counting.top counting.distinct counting.quantiles "
    "counting.total counting.sum_ counting.mean counting.rank",
    "Ask a sketch": "questions.query questions.f2 questions.recover questions.contains "
    "questions.series questions.compare questions.sets sketches.info",
    "Keep sketches": "sketches.create ingest.ingest questions.insert_new transfer.batch "
    "sketches.list_ sketches.sites transfer.merge transfer.export transfer.import_ "
    "sketches.patch sketches.reset sketches.drop sketches.retire",
    "Keep streams": "streams.create_stream streams.list_streams streams.show_stream "
    "streams.dry_run "
    "streams.positions streams.patch_view "
    "streams.reset_stream streams.drop_stream streams.drop_view",
    "Choose a sketch": "sketches.kinds sketches.plan",
    "Run a server": "serve.serve serve.demo backup.backup backup.restore",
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


def _name_of(place: str) -> str:
    return place.partition(".")[2].rstrip("_").replace("_", "-")


def _program(arguments: Sequence[str]) -> typer.Typer:
    """If the arguments name a command, only that one is set up, since each takes time."""
    program = typer.Typer(
        help="How often, which most and how many distinct, in fixed memory and with error bounds.",
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    places = [(panel, place) for panel, text in _COMMANDS.items() for place in text.split()]
    named = [(panel, place) for panel, place in places if _name_of(place) in arguments[:1]]
    for panel, place in named or places:
        module, function = place.split(".")
        command = getattr(import_module(f"app.cli.commands.{module}"), function)
        # Any field of a spec may be given as a flag.
        takes_fields = any(
            each in (SpecWords, ChangeWords) for each in command.__annotations__.values()
        )
        settings = {"ignore_unknown_options": takes_fields}
        add = program.command(_name_of(place), rich_help_panel=panel, context_settings=settings)
        add(flattened(command))
    return program


def main(arguments: Sequence[str] | None = None) -> None:
    try:
        program = _program(sys.argv[1:] if arguments is None else arguments)
        with warnings.catch_warnings():
            # The client passes the server's warnings on in this way, and Python shows each once.
            warnings.showwarning = lambda message, *_, **__: note(str(message))
            program(arguments, prog_name="sketchd")
    except Exception as error:
        if (failure := explain(error)) is None:
            raise
        note(str(failure))
        sys.exit(failure.exit_code)

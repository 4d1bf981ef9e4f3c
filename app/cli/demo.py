"""`sketchd demo`."""

from pathlib import Path
from typing import Annotated

import typer


def demo(
    files: Annotated[
        list[Path] | None,
        typer.Argument(help="Text to count.", show_default="Python's standard library"),
    ] = None,
    stay: Annotated[
        bool,
        typer.Option("--stay", help="Keep counting until Ctrl-C, with a live dashboard to watch."),
    ] = False,
) -> None:
    """Count real text at three sites, add their tables at a host, and check the result."""
    from app.cli.demo_run import run_demo

    run_demo(files or [], stay)

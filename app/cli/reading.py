"""The files of a command, with a progress bar on a terminal."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from app.cli.failure import BAD_USAGE, CommandError
from app.cli.output import note
from app.records.text import printable

if TYPE_CHECKING:
    from app.records.options import ReadOptions
    from app.records.reader import Reader


def checked_paths(files: list[str] | None, hint: str = "") -> list[str]:
    """Checked at once, so that a slip in the last name does not stop a run halfway."""
    if not files and sys.stdin.isatty():
        raise CommandError(f"name a file, or pipe keys in{hint}", BAD_USAGE)
    for path in files or ():
        if os.path.isdir(path):
            raise CommandError(f"{path} is a directory; name the files in it", BAD_USAGE)
        if path != "-" and not os.path.exists(path):
            raise CommandError(f"there is no file {path}{hint}", BAD_USAGE)
    return files or ["-"]


@contextmanager
def reading(path: str, options: ReadOptions, is_repeat: bool = False) -> Iterator[Reader]:
    from app.records.reader import Reader

    with _progress(path, "Recounting" if is_repeat else "Reading") as on_progress:
        yield Reader(path, options, None if is_repeat else note, on_progress)


@contextmanager
def _progress(path: str, verb: str) -> Iterator[Callable[[int], None] | None]:
    if not sys.stderr.isatty() or (path == "-" and sys.stdin.isatty()):
        yield None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        size = os.path.getsize(path) if os.path.isfile(path) else None
        task = bar.add_task(escape(printable(f"{verb} {os.path.basename(path)}")), total=size)
        yield lambda position: bar.update(task, completed=position)

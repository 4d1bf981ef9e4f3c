"""The files of a command: its flags as the reader takes them, and a progress bar on a terminal."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import IO, TYPE_CHECKING, Any

from app.cli.failure import BAD_USAGE, CommandError
from app.cli.options import Input, Times
from app.cli.output import note
from app.readers.text import printable

if TYPE_CHECKING:
    from app.readers.options import ReadOptions
    from app.readers.picking import Pick
    from app.readers.reader import Reader


def read_options(input_: Input, times: Times | None = None, **more: Any) -> ReadOptions:
    """`more` has the fields that no flag gave, such as `max_key_bytes`."""
    from app.readers.options import ReadOptions

    flags = {k: v for k, v in vars(input_).items() if v is not None and not k.endswith("column")}
    if times:
        flags |= {"time_format": times.time_format, "timezone": times.timezone, "year": times.year}
    return ReadOptions(**more | flags)


def pick_of(
    input_: Input,
    times: Times | None = None,
    *,
    where: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    own_time: bool = False,
    numbers: bool = False,
) -> Pick:
    """With `own_time`, rows have the format's own time unless --time-column names another."""
    from app.readers.picking import Pick, parse_condition
    from app.readers.table import OWN_TIME

    time: tuple[str, ...] = (OWN_TIME,) if own_time else ()
    if times and times.time_column:
        time = tuple(times.time_column)
    if len(time) > 2:
        raise CommandError("--time-column is one column, or two: a date and a time", BAD_USAGE)
    if times and not time:
        require_a_use_for_time_options(times, bool(where))
    if numbers and len(input_.column or ()) > 1:
        raise CommandError(
            "quantiles are of one column of numbers, as are sum, mean and rank; give one --column",
            BAD_USAGE,
        )
    return Pick(
        keys=tuple(input_.column or ()),
        weight=input_.weight_column,
        labels=dict(labels or {}),
        where=tuple(map(parse_condition, where or ())),
        time=time,
        numbers=numbers,
    )


def require_a_use_for_time_options(times: Times, has_where: bool) -> None:
    """For rows whose time is not read."""
    if not has_where and (times.time_format, times.timezone, times.year) != (None, None, None):
        raise CommandError(
            "--year, --time-format and --timezone go with --time-column, or a --where on a time",
            BAD_USAGE,
        )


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
def reading(
    path: str,
    options: ReadOptions,
    is_repeat: bool = False,
    stream: IO[bytes] | None = None,
    has_bar: bool = True,
) -> Iterator[Reader]:
    from app.readers.reader import Reader

    if stream is not None or not has_bar:
        yield Reader(path, options, note, stream=stream)
        return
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

"""Opens a command's files and pipes, with its flags as the reader's options and a progress bar."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import IO, TYPE_CHECKING, Any

from app.cli.failure import BAD_USAGE, CommandError
from app.cli.options import Input, TimeOptions
from app.cli.output import note
from app.readers.pipes import arrived, prompt
from app.readers.text import printable

if TYPE_CHECKING:
    from app.readers.options import ReadOptions
    from app.readers.picking import Pick
    from app.readers.reader import Reader
    from sketchcore.conditions import Condition

_MOST_BYTES = 900 * 2**20  # the highest max_body_bytes that a server can have


def read_options(input_: Input, times: TimeOptions | None = None, **more: Any) -> ReadOptions:
    """`more` has the fields that no flag gave, such as `max_key_bytes`."""
    from app.readers.options import ReadOptions

    flags = {k: v for k, v in vars(input_).items() if v is not None and not k.endswith("column")}
    if times:
        flags |= {"time_format": times.time_format, "timezone": times.timezone, "year": times.year}
    return ReadOptions(**more | flags)


def pick_of(
    input_: Input,
    times: TimeOptions | None = None,
    *,
    where: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    own_time: bool = False,
    numbers: bool = False,
) -> Pick:
    """With `own_time`, rows have the format's own time unless --time-column names another."""
    from app.readers.picking import Pick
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
        where=tuple(map(_condition_of, where or ())),
        time=time,
        numbers=numbers,
    )


def _condition_of(text: str) -> Condition:
    from sketchcore.conditions import parse_condition
    from sketchcore.errors import SketchError

    try:
        return parse_condition(text)
    except SketchError as error:
        raise CommandError(f"--where {error}", BAD_USAGE) from None


def require_a_use_for_time_options(times: TimeOptions, has_where: bool) -> None:
    """Refuse options that say how to read times, when no time will be read."""
    if not has_where and (times.time_format, times.timezone, times.year) != (None, None, None):
        raise CommandError(
            "--year, --time-format and --timezone go with --time-column, or a --where on a time",
            BAD_USAGE,
        )


def checked_paths(files: list[str] | None, hint: str = "") -> list[str]:
    """Check all the names first, so that a slip in the last one does not stop a run halfway."""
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


def read_json_text(path: str, encoding: str | None, what: str) -> bytes:
    """The file as UTF-8. The server parses it, so that it means what it would over HTTP."""
    from app.readers.archives import DAMAGE, members
    from app.readers.options import FileError
    from app.readers.text import TextError, to_utf8

    if path == "-" and sys.stdin.isatty():
        raise CommandError(f"name a file, or pipe {what} in", BAD_USAGE)
    name = "standard input" if path == "-" else path
    try:
        with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
            found = members(name, file)
            first = next(found, None)
            data = first.stream.read(_MOST_BYTES + 1) if first else b""
            if len(data) > _MOST_BYTES:
                raise FileError(f"it is over {_MOST_BYTES:,} bytes, which no server takes")
            if next(found, None):
                raise FileError(f"it holds several files, and {what} is one; unpack it first")
        if not (text := to_utf8(data, encoding)).strip():
            raise FileError("it is empty")
        return text
    except (FileError, TextError) as error:
        problem = str(error)
    except DAMAGE as error:
        problem = f"it is cut short or damaged ({error})"
    except OSError as error:
        problem = str(error.strerror or error)
    raise CommandError(f"{name}: {problem}", BAD_USAGE)


class Peekable:
    """Looks at the start of a file or a pipe, and leaves all of it to be read.

    Afterwards, read from `stream`. If that is None, `path` can simply be opened again.
    """

    def __init__(self, path: str, stream: IO[bytes] | None = None) -> None:
        self.path, self.stream = path, stream
        self._opened: IO[bytes] | None = None

    @contextmanager
    def peeking(self) -> Iterator[IO[bytes]]:
        if self.stream is None and self.path != "-" and os.path.isfile(self.path):
            with open(self.path, "rb") as file:
                yield file
            return
        if self.stream is None:
            self._opened = None if self.path == "-" else open(self.path, "rb")  # noqa: SIM115
            self.stream = prompt(self._opened or sys.stdin.buffer)
        if self.stream.seekable():
            position = self.stream.tell()
            yield self.stream
            self.stream.seek(position)
            return
        seen = bytearray()
        yield io.BufferedReader(_Recorded(self.stream, seen))
        self.stream = io.BufferedReader(_Replayed(self.stream, seen))

    def close(self) -> None:
        if self._opened:
            self._opened.close()


class _Recorded(io.RawIOBase):
    """A pipe that adds whatever is read from it to `seen`."""

    def __init__(self, pipe: IO[bytes], seen: bytearray) -> None:
        self._pipe, self._seen = pipe, seen

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        data = self._take(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def _take(self, most: int) -> bytes:
        data = arrived(self._pipe, most)
        self._seen += data
        return data


class _Replayed(_Recorded):
    """A pipe, with what was `seen` of it put back."""

    def _take(self, most: int) -> bytes:
        data = bytes(self._seen[:most]) or arrived(self._pipe, most)
        del self._seen[:most]
        return data

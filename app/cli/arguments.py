"""What the argument of `quantiles` or `total` is: a sketch, as for other questions, or data."""

import io
import os
import sys
from typing import IO, NamedTuple

from app.cli import sources
from app.cli.failure import BAD_USAGE, NOT_FOUND, CommandError, explain
from app.cli.options import Connection
from app.cli.output import note
from app.records.pipes import arrived, prompt

_START_BYTES = 8  # enough to know a sketch by


class Argument(NamedTuple):
    is_data: bool
    stream: IO[bytes] | None = None  # a pipe that was looked into, and must be read from here


def settle(source: str, connection: Connection, is_for_files: bool, names_a_part: bool) -> Argument:
    """`is_for_files` if an option suits only data; `names_a_part` if one suits only sketches."""
    if source.startswith("@") and is_for_files:
        raise CommandError(f"{source} is on the server, so it takes no file options", BAD_USAGE)
    if is_for_files or source.endswith(".sketch"):
        return Argument(is_for_files)
    if (name := sources.server_name(source)) is not None:
        could_be_data = name == source and os.path.isfile(name) and not names_a_part
        return Argument(could_be_data and not _is_on_server(name, connection))
    if source != "-" and (os.path.isfile(source) or not os.path.exists(source)):
        with open(source, "rb") as file:
            return Argument(not _starts_a_sketch(file.read(_START_BYTES)))
    pipe = sys.stdin.buffer if source == "-" else open(source, "rb")  # noqa: SIM115
    replayed = _Replayed(pipe)
    if not replayed.start:
        # Most likely an export that failed, and 0 would hide that.
        name = "standard input" if source == "-" else source
        raise CommandError(f"{name} is empty: it has no sketch, and no rows", BAD_USAGE)
    return Argument(not _starts_a_sketch(replayed.start), io.BufferedReader(replayed))


def _starts_a_sketch(start: bytes) -> bool:
    from sketchcore.format import MAGIC

    return start.startswith(MAGIC) or sources.is_theta(start)


def _is_on_server(name: str, connection: Connection) -> bool:
    """Of a name that is also a file's. Whichever is taken, a doubt is told."""
    from app.cli.remote import connect
    from sketchcore import SketchError
    from sketchcore.client.names import checked_name

    try:
        checked_name(name)
    except SketchError:
        return False
    choice = f"write ./{name} for the file, or @{name} for the server's sketch"
    try:
        with connect(connection, retries=0) as server:
            server.describe(name)
    except SketchError as error:
        failure = explain(error)
        assert failure
        if failure.exit_code == NOT_FOUND:
            return False
        if "." not in name and connection != Connection():
            raise CommandError(f"{error}; {choice}", failure.exit_code) from None
        note(f"reading the file {name}, as no server offers that name; ./{name} skips the asking")
        return False
    note(f"asking the server's {name}, though there is a file of that name; {choice}")
    return True


class _Replayed(io.RawIOBase):
    """A pipe, with the start that was read from it put back."""

    def __init__(self, pipe: IO[bytes]) -> None:
        self._opened = pipe  # `prompt` keeps only its descriptor
        self._pipe = prompt(pipe)
        self.start = self._pipe.read(_START_BYTES)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        data = self.start or arrived(self._pipe, len(buffer))
        data, self.start = data[: len(buffer)], data[len(buffer) :]
        buffer[: len(data)] = data
        return len(data)

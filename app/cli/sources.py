"""Finds, loads, asks and saves the sketch that an argument names.

An argument is a saved file, a name on the server, or for some commands a file of data. Its spelling
and the local disk decide which, so no server is asked.
"""

from __future__ import annotations

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from app.cli.failure import BAD_USAGE, CommandError
from app.cli.options import ServerOptions, SubsetOptions, parameters_of, subset_of
from app.cli.output import Answer, note

if TYPE_CHECKING:
    from app.cli.reading import Peekable
    from app.service.sketches.asking import Question
    from sketchcore.core.base import AnySketch

_LARGEST_HLL = 2**24


def is_several(name: str) -> bool:
    """Whether it stands for the merge of several sketches on the server: `a,b` or `page:*`."""
    return "," in name or "*" in name


def server_name(source: str) -> str | None:
    """The name on the server that `source` stands for, or None if it is a file."""
    if source.startswith("@"):
        return source[1:]
    is_there = os.path.exists(source) and not os.path.isdir(source)
    return None if is_there or _is_spelt_as_a_file(source) else source


def _is_spelt_as_a_file(source: str) -> bool:
    return source == "-" or source.endswith(".sketch") or "/" in source or os.sep in source


def name_hint(path: str) -> str:
    """A hint for an error about a file, in case the server's sketch of that name was meant."""
    return "" if path == "-" or "/" in path else f"; for the server's sketch, write @{path}"


def require_plainly_a_file(path: str) -> None:
    """A file that merely has a sketch's name must not be changed in place of that sketch."""
    if not _is_spelt_as_a_file(path):
        raise CommandError(
            f"{path} is a file here, and could be a name on the server; "
            f"write ./{path} for the file, or @{path} for the name",
            BAD_USAGE,
        )


def is_saved_sketch(path: str) -> bool:
    from sketchcore.core.format import MAGIC

    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def is_theta(data: bytes) -> bool:
    from sketchcore.datasketches import theta

    return theta.is_theta(data)


def is_theta_file(path: str) -> bool:
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return is_theta(file.read(8))


def starts_as_hll(data: bytes) -> bool:
    from sketchcore.datasketches import hll

    return hll.starts_as_hll(data)


def is_hll_file(path: str) -> bool:
    """Keys can start as an HLL sketch does, so the whole file must be one."""
    from sketchcore import FormatError, HyperLogLog

    if not os.path.isfile(path) or os.path.getsize(path) > _LARGEST_HLL:
        return False
    try:
        HyperLogLog.from_hll(Path(path).read_bytes())
    except FormatError:
        return False
    return True


def read(path: str) -> bytes:
    return sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()


def decode(data: bytes, path: str) -> AnySketch:
    import sketchcore

    if is_theta(data):
        raise CommandError(
            f"{path} is a Theta sketch, which only the server reads; "
            "`import` it, or `merge` it by itself into a kmv there",
            BAD_USAGE,
        )
    if starts_as_hll(data):
        raise CommandError(
            f"{path} is an HLL sketch of DataSketches, which only the server reads; "
            "`import` it, or `merge` it by itself into a hyperloglog there",
            BAD_USAGE,
        )
    try:
        return sketchcore.from_bytes(data)
    except sketchcore.SketchError as error:
        raise CommandError(f"{path}: {error}{name_hint(path)}", BAD_USAGE) from None


def load(path: str, site: str | None = None) -> AnySketch:
    if site is not None:
        problem = f"--site is for a server's sketch, and {path} is a file"
        raise CommandError(problem + name_hint(path), BAD_USAGE)
    if path != "-" and not os.path.exists(path):
        raise CommandError(f"there is no file {path}{name_hint(path)}", BAD_USAGE)
    return decode(read(path), path)


def ask_sketch(sketch: AnySketch, subset: SubsetOptions, question: Question) -> Answer:
    """Answer just as the server would."""
    from app.service.sketches import asking

    return asking.answer(sketch, subset_of(subset), question)


def answer(
    source: str,
    route: str,
    subset: SubsetOptions,
    connection: ServerOptions,
    question: Question,
    **parameters: Any,
) -> Answer:
    """Put `question` to a saved sketch, or ask the server the same on `route`."""
    if (name := server_name(source)) is None:
        return ask_sketch(load(source, subset.site), subset, question)
    return ask_server(connection, name, route, subset, **parameters)


def fetch(source: str, connection: ServerOptions, site: str | None = None) -> AnySketch:
    if (name := server_name(source)) is None:
        return load(source, site)
    from app.cli.remote import connect

    with connect(connection) as server:
        return decode(server.exported(name, site=site), source)


def require_writable(path: str) -> None:
    """A sketch replaces only a sketch, so that a slip cannot destroy the data itself."""
    is_sketch = is_saved_sketch(path) or is_theta_file(path) or is_hll_file(path)
    if os.path.isfile(path) and os.path.getsize(path) and not is_sketch:
        raise CommandError(f"{path} is there and is not a sketch; choose another file", BAD_USAGE)
    if os.path.isdir(path) or not Path(path).parent.is_dir():
        raise CommandError(f"{path} is a directory, or is in one that is missing", BAD_USAGE)


def save(data: bytes, path: str) -> None:
    if path == "-":
        if sys.stdout.isatty():
            raise CommandError("a sketch is binary; name a file, or redirect it", BAD_USAGE)
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()
        return
    require_writable(path)
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a device
        Path(path).write_bytes(data)
        return
    target = Path(path).resolve()
    partial = Path(f"{target}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
    note(f"saved {len(data):,} bytes to {path}")


def ask_server(
    connection: ServerOptions,
    sketches: str,
    question: str,
    subset: SubsetOptions,
    **parameters: Any,
) -> Answer:
    from app.cli.remote import connect

    with connect(connection) as server:
        return server.answer(sketches, question, **parameters_of(subset), **parameters)


def about(connection: ServerOptions, name: str, *rest: str) -> Answer:
    """Get what the server knows of one sketch. `name` cannot be a merge of several."""
    from app.cli.remote import connect
    from sketchcore.client.exchange import path_of

    with connect(connection) as server:
        return server.ask(path_of(name, *rest))


_START_BYTES = 8  # enough to know a sketch by


def is_data(source: Peekable, is_for_files: bool) -> bool:
    """Whether the argument is data and not a sketch. An option for files settles that at once."""
    from sketchcore.core.format import MAGIC

    path = source.path
    if path.startswith("@") and is_for_files:
        raise CommandError(f"{path} is on the server, so it takes no file options", BAD_USAGE)
    if is_for_files or path.endswith(".sketch") or server_name(path) is not None:
        return is_for_files
    with source.peeking() as file:
        start = file.read(_START_BYTES)
    if source.stream and not start:
        # It is most likely the output of an export that failed, which an answer of 0 would hide.
        name = "standard input" if path == "-" else path
        raise CommandError(f"{name} is empty: it has no sketch, and no rows", BAD_USAGE)
    return not (start.startswith(MAGIC) or is_theta(start))

"""`sketchd batch`: writes to many sketches, all or none."""

import sys
import zlib
from contextlib import nullcontext
from typing import Annotated

import typer

from app.cli import output
from app.cli.failure import BAD_USAGE, CommandError, explain
from app.cli.options import Connection, Json
from app.cli.resume import run_of

_MOST_BYTES = 900 * 2**20  # the highest max_body_bytes that a server can have


def batch(
    file: Annotated[
        str,
        typer.Argument(
            help='JSON, as in {"writes": [{"name": "hits", "items": ["a", "b"]}]}.',
            show_default="standard input",
        ),
    ] = "-",
    encoding: Annotated[str | None, typer.Option(help="Such as windows-1252.")] = None,
    resume: Annotated[
        str | None, typer.Option(help="The id of a run that stopped; the batch counts once.")
    ] = None,
    as_json: Json = False,
    *,
    connection: Connection,
) -> None:
    """Write to many sketches at once: all of the writes, or none."""
    from app.cli.remote import connect

    run, text = run_of(resume), read_json_text(file, encoding, "a batch")
    with connect(connection) as server:
        # The server keeps a batch's key under the token's prefix, so another token may not find it.
        run.aim("input, --url or --token", zlib.crc32(text), server.url, connection.token or None)
        run.before_request()
        try:
            applied = server.batch_as_written(text, run.name)
        except (Exception, KeyboardInterrupt) as error:
            if (failure := explain(error)) is None:
                raise
            account = "Nothing was counted" + (" this time" if resume else "")
            if getattr(error, "outcome_unknown", False):
                account = f"Either all the writes went in, or none. {run.how_to_finish()}"
            raise CommandError(f"{failure}. {account}", failure.exit_code) from None
    done = f"Applied {_counted(len(applied), 'write')} of {_counted(sum(applied), 'key')}."
    output.show({"applied": applied}, as_json, done)


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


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

"""`top`, `distinct`, `quantiles` and `total`: of files of data, saved sketches, or the server's."""

from __future__ import annotations

import os
from contextlib import closing
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

import typer

from app.cli import answers, output, sources
from app.cli.failure import BAD_USAGE, INCOMPLETE, CommandError, explain
from app.cli.options import Breakdown, Connection, Files, Follow, Input, Style, Times
from app.cli.reading import checked_paths

if TYPE_CHECKING:
    from app.cli.file_count import Asking, Request

_HINT = "; for a sketch on the server, give --sketch NAME"
SKETCH_OR_FILES = (
    "Files of data, a saved sketch, or on the server a name or the merge of a,b,c or 'prefix*'"
)

OnServer = Annotated[
    str | None,
    typer.Option(help="Ask this sketch on the server, or the merge of a,b,c or 'prefix*'."),
]


@dataclass(frozen=True)
class Counting:
    spec: Annotated[
        str | None, typer.Option(help="The sketch to count in, as '[KIND] FIELD=VALUE ...'.")
    ] = None
    save: Annotated[str | None, typer.Option(help="Write the sketch to this file.")] = None
    follow: Follow = False


def top(
    files: Files = None,
    k: Annotated[
        int | None, typer.Option("-k", "-n", min=1, help="How many keys.", show_default="10")
    ] = None,
    phi: Annotated[float | None, typer.Option(help="Keys above this share of the total.")] = None,
    exact: Annotated[bool, typer.Option("--exact", help="Read twice, for exact counts.")] = False,
    sketch: OnServer = None,
    *,
    counting: Counting,
    style: Style,
    input_: Input,
    part: Breakdown,
    times: Times,
    connection: Connection,
) -> None:
    """List the most frequent keys, in fixed memory."""
    from app.cli.file_count import Asking, Request, answer_files
    from app.service.sketches import asking
    from sketchcore.core.answers import check_top_arguments

    check_top_arguments(k, phi)
    request = Request(input_, part, times, style, **vars(counting), exact=exact)
    if name := _name_to_ask(sketch, files, request):
        answer = sources.ask_server(connection, name, "top", part, k=k, phi=phi)
        answers.show(answer, style, answers.results)
    else:
        asked = Asking("top", asking.top(k, phi), answers.results, _top_spec(k, phi))
        answer = answer_files(_paths(files, _HINT, request), asked, request)
    if exact and not answer["complete"]:
        raise CommandError(
            "the counts are exact, but the list cannot be proved complete; "
            "ask for fewer keys, or for more counters, as in --spec capacity=1000000",
            INCOMPLETE,
        )
    if not answers.is_complete(answer) and not answer.get("warning") and style.form != "json":
        output.note("the bounds do not prove that no larger key is missing")


def distinct(
    files: Files = None,
    sketch: OnServer = None,
    *,
    counting: Counting,
    style: Style,
    input_: Input,
    part: Breakdown,
    times: Times,
    connection: Connection,
) -> None:
    """Count the different keys, in fixed memory."""
    from app.cli.file_count import Asking, Request, answer_files
    from app.service.sketches import asking

    request = Request(input_, part, times, style, **vars(counting))
    if name := _name_to_ask(sketch, files, request):
        answer = sources.ask_server(connection, name, "distinct", part)
        answers.show(answer, style, answers.estimate)
    else:
        spec = {"kind": "kmv", "epsilon": 0.01}
        asked = Asking("distinct", asking.DISTINCT, answers.estimate, spec)
        answer_files(_paths(files, _HINT, request), asked, request)


def quantiles(
    words: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[SKETCH | FILE...] [Q]...",
            help=f"{SKETCH_OR_FILES}. Then shares from 0 to 1.",
            show_default="standard input; 0.5 0.9 0.99",
        ),
    ] = None,
    *,
    counting: Counting,
    style: Style,
    input_: Input,
    part: Breakdown,
    times: Times,
    connection: Connection,
) -> None:
    """Estimate the median and other quantiles of numbers."""
    from app.cli.file_count import Asking, Request
    from app.service.sketches import asking
    from sketchcore import SketchError
    from sketchcore.core.answers import to_shares

    request = Request(input_, part, times, style, **vars(counting))
    named = list(words or ())
    shares: list[float] = []
    while len(named) > 1 and (share := _number(named[-1])) is not None:
        shares.insert(0, share)
        named.pop()
    # A first word such as 0.5 is a sketch's name, unless an option says that a file is read.
    first = _number(named[0]) if named and not os.path.exists(named[0]) else None
    if first is not None and request.is_for_files:
        named, shares = named[1:], [first, *shares]
    q = to_shares(shares or [0.5, 0.9, 0.99])
    asked = Asking("quantiles", asking.quantiles(q), answers.quantiles, {"kind": "ddsketch"})
    try:
        answer_either(named, asked, request, connection, q=q)
    except SketchError as error:
        if first is None or not named or (failure := explain(error)) is None:
            raise
        hint = f"{named[0]} was taken as a sketch; for standard input, write - before it"
        raise CommandError(f"{failure}. {hint}", failure.exit_code) from None


def total(
    named: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[SKETCH | FILE...]",
            help=f"{SKETCH_OR_FILES}.",
            show_default="standard input",
        ),
    ] = None,
    *,
    counting: Counting,
    style: Style,
    input_: Input,
    part: Breakdown,
    times: Times,
    connection: Connection,
) -> None:
    """Count rows, or add up their weights."""
    from app.cli.file_count import Asking, Request
    from app.service.sketches import asking

    # One counter holds a total. A saved sketch should answer other questions too.
    spec = {"kind": "count_min"} | ({} if counting.save else {"width": 1, "depth": 1})
    asked = Asking("total", asking.TOTAL, answers.estimate, spec)
    request = Request(input_, part, times, style, **vars(counting))
    answer_either(named or [], asked, request, connection)


def _number(word: str) -> float | None:
    try:
        return float(word)
    except ValueError:
        return None


def _top_spec(k: int | None, phi: float | None) -> dict[str, Any]:
    """4,096 counters stay in the cache. A long list needs more."""
    needed = max(4096, 32 * (k or 0), 4 / phi if phi else 0)
    return {"kind": "space_saving", "capacity": int(min(needed, 2**19))}


def _paths(files: list[str] | None, hint: str, request: Request) -> list[str]:
    """A pattern that is followed need not match anything yet."""
    if request.follow and files and any(mark in "".join(files) for mark in "*?["):
        return files
    return checked_paths(files, hint)


def _name_to_ask(sketch: str | None, files: list[str] | None, request: Request) -> str | None:
    """The server's sketch, from --sketch or a lone @NAME. None if files are to be counted."""
    if not sketch and files and len(files) == 1 and files[0].startswith("@"):
        sketch, files = files[0], None
    if not sketch:
        return None
    if request.part.every:
        raise CommandError("--every is for files; `sketchd series` lists a window", BAD_USAGE)
    if files or request.is_for_files:
        raise CommandError(
            f"{sketch} is on the server, so it takes no files, nor options for counting them",
            BAD_USAGE,
        )
    return sketch.removeprefix("@")


def answer_either(
    named: list[str], asked: Asking, request: Request, connection: Connection, **parameters: Any
) -> None:
    from app.cli.arguments import is_data
    from app.cli.file_count import answer_files
    from app.cli.peeking import Peekable

    part = request.part
    with closing(Peekable(named[0] if named else "-")) as source:
        if len(named) == 1 and not is_data(source, request.is_for_files):
            if source.stream and part.site is None:
                saved = sources.decode(source.stream.read(), source.path)
                answer = sources.ask_sketch(saved, part, asked.question)
            else:
                answer = sources.answer(
                    source.path, asked.name, part, connection, asked.question, **parameters
                )
            return answers.show(answer, request.style, asked.layout)
        hint = "; - is standard input, and a sketch on the server comes alone, with no file options"
        paths = _paths(named, hint if named else ", or name a sketch", request)
        answer_files(paths, asked, replace(request, stream=source.stream))

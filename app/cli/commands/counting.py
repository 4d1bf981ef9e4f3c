"""The questions that can count files of data, as well as ask a saved sketch or the server's."""

from __future__ import annotations

import os
from contextlib import closing
from typing import TYPE_CHECKING, Annotated, Any

import typer

from app.cli import answers, output, sources
from app.cli.failure import BAD_USAGE, INCOMPLETE, CommandError, explain
from app.cli.options import CountOptions, Files
from app.cli.reading import Peekable, checked_paths

if TYPE_CHECKING:
    from app.cli.local.count import FileQuestion

_HINT = "; for a sketch on the server, give --sketch NAME"
_SKETCH_OR_FILES = (
    "Files of data, a saved sketch, or on the server a name or the merge of a,b,c or 'prefix*'"
)
_FOR_NUMBERS = {"kind": "ddsketch"}

OnServer = Annotated[
    str | None,
    typer.Option(help="Ask this sketch on the server, or the merge of a,b,c or 'prefix*'."),
]
Against = Annotated[
    str | None,
    typer.Option(
        help="Of a window: the change from the same span so much earlier, such as 7d.",
        metavar="LENGTH",
    ),
]
SketchOrFiles = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[SKETCH | FILE...]", help=f"{_SKETCH_OR_FILES}.", show_default="standard input"
    ),
]


def top(
    files: Files = None,
    k: Annotated[
        int | None, typer.Option("-k", "-n", min=1, help="How many keys.", show_default="10")
    ] = None,
    phi: Annotated[
        float | None, typer.Option(help="Keys above this fraction of the total.")
    ] = None,
    exact: Annotated[bool, typer.Option("--exact", help="Read twice, for exact counts.")] = False,
    sketch: OnServer = None,
    against: Against = None,
    *,
    options: CountOptions,
) -> None:
    """List the most frequent keys, in fixed memory."""
    from app.cli.local.count import FileQuestion, answer_files
    from app.service.sketches import asking
    from sketchcore.core.answers import check_top_arguments

    check_top_arguments(k, phi)
    style = options.style
    if against is not None:
        asked = FileQuestion("top", asking.top(k, phi), answers.results, {}, exact)
        return _answer_against(against, sketch, files, asked, options, k=k, phi=phi)
    if name := _name_to_ask(sketch, files, options, exact):
        answer = sources.ask_server(options.connection, name, "top", options.subset, k=k, phi=phi)
        answers.show(answer, style, answers.results)
    else:
        asked = FileQuestion("top", asking.top(k, phi), answers.results, _top_spec(k, phi), exact)
        answer = answer_files(_paths(files, _HINT, options), asked, options)
    if exact and not answer["complete"]:
        raise CommandError(
            "the counts are exact, but the list cannot be proved complete; "
            "ask for fewer keys, or for more counters, as in --spec capacity=1000000",
            INCOMPLETE,
        )
    if not answers.is_complete(answer) and not answer.get("warning") and style.form != "json":
        output.note("the bounds do not prove that no larger key is missing")


def distinct(
    files: Files = None, sketch: OnServer = None, against: Against = None, *, options: CountOptions
) -> None:
    """Count the different keys, in fixed memory."""
    from app.cli.local.count import FileQuestion, answer_files
    from app.service.sketches import asking

    if against is not None:
        asked = FileQuestion("distinct", asking.DISTINCT, answers.estimate, {})
        _answer_against(against, sketch, files, asked, options)
    elif name := _name_to_ask(sketch, files, options):
        answer = sources.ask_server(options.connection, name, "distinct", options.subset)
        answers.show(answer, options.style, answers.estimate)
    else:
        spec = {"kind": "kmv", "epsilon": 0.01}
        asked = FileQuestion("distinct", asking.DISTINCT, answers.estimate, spec)
        answer_files(_paths(files, _HINT, options), asked, options)


def quantiles(
    words: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[SKETCH | FILE...] [Q]...",
            help=f"{_SKETCH_OR_FILES}. Then quantiles from 0 to 1.",
            show_default="standard input; 0.5 0.9 0.99",
        ),
    ] = None,
    *,
    options: CountOptions,
) -> None:
    """Estimate the median and other quantiles of numbers."""
    from app.cli.local.count import FileQuestion
    from app.service.sketches import asking
    from sketchcore import SketchError
    from sketchcore.core.answers import to_shares

    named = list(words or ())
    shares: list[float] = []
    while len(named) > 1 and (share := _number(named[-1])) is not None:
        shares.insert(0, share)
        named.pop()
    # A first word such as 0.5 is a sketch's name, unless an option says that a file is read.
    first = _number(named[0]) if named and not os.path.exists(named[0]) else None
    if first is not None and options.is_for_files:
        named, shares = named[1:], [first, *shares]
    q = to_shares(shares or [0.5, 0.9, 0.99])
    asked = FileQuestion("quantiles", asking.quantiles(q), answers.quantiles, _FOR_NUMBERS)
    try:
        _answer_sketch_or_files(named, asked, options, q=q)
    except SketchError as error:
        if first is None or not named or (failure := explain(error)) is None:
            raise
        hint = f"{named[0]} was taken as a sketch; for standard input, write - before it"
        raise CommandError(f"{failure}. {hint}", failure.exit_code) from None


def total(named: SketchOrFiles = None, against: Against = None, *, options: CountOptions) -> None:
    """Count rows, or add up their weights."""
    from app.cli.local.count import FileQuestion
    from app.service.sketches import asking

    # One counter is enough for a total, but a saved sketch should answer other questions too.
    spec = {"kind": "count_min"} | ({} if options.save else {"width": 1, "depth": 1})
    asked = FileQuestion("total", asking.TOTAL, answers.estimate, spec)
    if against is not None:
        return _answer_against(against, None, named, asked, options)
    _answer_sketch_or_files(named or [], asked, options)


def sum_(named: SketchOrFiles = None, *, options: CountOptions) -> None:
    """Estimate the sum of numbers."""
    from app.cli.local.count import FileQuestion
    from app.service.sketches import asking

    asked = FileQuestion("sum", asking.SUM, answers.estimate, _FOR_NUMBERS)
    _answer_sketch_or_files(named or [], asked, options)


def mean(named: SketchOrFiles = None, *, options: CountOptions) -> None:
    """Estimate the average of numbers."""
    from app.cli.local.count import FileQuestion
    from app.service.sketches import asking

    asked = FileQuestion("mean", asking.MEAN, answers.estimate, _FOR_NUMBERS)
    _answer_sketch_or_files(named or [], asked, options)


def rank(
    named: SketchOrFiles = None,
    *,
    value: Annotated[list[float], typer.Option(help="Give the rank of this value. Repeat it.")],
    options: CountOptions,
) -> None:
    """Estimate the fraction of numbers that are at or under a value."""
    from app.cli.local.count import FileQuestion
    from app.service.sketches import asking
    from sketchcore.core.answers import to_thresholds

    values = to_thresholds(value)
    asked = FileQuestion("rank", asking.rank(values), answers.quantiles, _FOR_NUMBERS)
    _answer_sketch_or_files(named or [], asked, options, value=values)


def _answer_against(
    against: str,
    sketch: str | None,
    files: list[str] | None,
    asked: FileQuestion,
    options: CountOptions,
    **parameters: Any,
) -> None:
    from app.service.sketches import asking

    named = [*([f"@{sketch.removeprefix('@')}"] if sketch else []), *(files or ())]
    is_data = any(os.path.isfile(each) and not sources.is_saved_sketch(each) for each in named)
    if len(named) != 1 or is_data or options.is_for_files or asked.exact:
        raise CommandError(
            "--against is for one sketch with a window, saved or on the server, "
            "so it takes no files of data, nor options for counting them",
            BAD_USAGE,
        )
    question, parameters["against"] = asking.against(asked.question, against), against
    subset, connection = options.subset, options.connection
    answer = sources.answer(named[0], asked.name, subset, connection, question, **parameters)
    answers.show(answer, options.style, asked.layout)


def _answer_sketch_or_files(
    named: list[str], asked: FileQuestion, options: CountOptions, **parameters: Any
) -> None:
    """Ask the sketch if the only argument is one. Otherwise count the arguments as files."""
    from app.cli.local.count import answer_files

    subset = options.subset
    with closing(Peekable(named[0] if named else "-")) as source:
        if len(named) == 1 and not sources.is_data(source, options.is_for_files):
            if source.stream and subset.site is None:
                saved = sources.decode(source.stream.read(), source.path)
                answer = sources.ask_sketch(saved, subset, asked.question)
            else:
                connection, question = options.connection, asked.question
                answer = sources.answer(
                    source.path, asked.name, subset, connection, question, **parameters
                )
            return answers.show(answer, options.style, asked.layout)
        hint = "; - is standard input, and a sketch on the server comes alone, with no file options"
        paths = _paths(named, hint if named else ", or name a sketch", options)
        answer_files(paths, asked, options, source.stream)


def _name_to_ask(
    sketch: str | None, files: list[str] | None, options: CountOptions, exact: bool = False
) -> str | None:
    """The server's sketch, from --sketch or a lone @NAME. None if files are to be counted."""
    if not sketch and files and len(files) == 1 and files[0].startswith("@"):
        sketch, files = files[0], None
    if not sketch:
        return None
    if options.subset.every:
        raise CommandError("--every is for files; `sketchd series` lists a window", BAD_USAGE)
    if files or exact or options.is_for_files:
        raise CommandError(
            f"{sketch} is on the server, so it takes no files, nor options for counting them",
            BAD_USAGE,
        )
    return sketch.removeprefix("@")


def _paths(files: list[str] | None, hint: str, options: CountOptions) -> list[str]:
    """The files, checked. A pattern that is followed need not match anything yet."""
    if options.follow and files and any(mark in "".join(files) for mark in "*?["):
        return files
    return checked_paths(files, hint)


def _top_spec(k: int | None, phi: float | None) -> dict[str, Any]:
    """The default 4,096 counters fit the processor's cache. A long list needs more."""
    needed = max(4096, 32 * (k or 0), 4 / phi if phi else 0)
    return {"kind": "space_saving", "capacity": int(min(needed, 2**19))}


def _number(word: str) -> float | None:
    try:
        return float(word)
    except ValueError:
        return None

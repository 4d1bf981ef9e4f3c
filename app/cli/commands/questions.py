"""The questions for a sketch that exists already, on the server or in a file."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from app.cli import answers, output, sources
from app.cli.failure import BAD_USAGE, INCOMPLETE, CommandError
from app.cli.options import (
    Asked,
    Input,
    Name,
    ServerOptions,
    Sources,
    Style,
    SubsetOptions,
    fixed_time,
    parameters_of,
    refuse_by,
    split_pair,
    subset_of,
)
from app.cli.output import Answer
from app.cli.reading import checked_paths, pick_of, read_options, reading

if TYPE_CHECKING:
    from app.service.sketches.asking import Question
    from app.service.sketches.operands import OfOperands
    from sketchcore.core.keys import Batch


def _keys_given(keys: list[str] | None, input_: Input) -> list[bytes]:
    from app.readers.options import LONGEST_LINE
    from sketchcore.core.keys import Batch

    if keys and (input_.trim or input_.lower or input_.mask is not None):
        raise CommandError("--trim, --lower and --mask are for keys on standard input", BAD_USAGE)
    if keys:
        return [os.fsencode(key) for key in keys]
    (path,) = checked_paths(None, "; or give keys after the sketch")
    asked = []
    with reading(path, read_options(input_, max_key_bytes=LONGEST_LINE)) as reader:
        for rows in reader.parts(pick_of(input_)):
            asked += (Batch.of_lines(rows) if isinstance(rows, bytes) else rows.batch).key_list()
    if not asked:
        raise CommandError("give keys after the sketch, or on standard input", BAD_USAGE)
    return asked


def _about_keys(
    sketch: str,
    question: str,
    keys: list[bytes],
    subset: SubsetOptions,
    connection: ServerOptions,
    ask: Callable[[Batch], Question],
    **parameters: str | None,
) -> output.Answer:
    from sketchcore.core.keys import Batch

    if (name := sources.server_name(sketch)) is None:
        saved = sources.load(sketch, subset.site)
        return sources.ask_sketch(saved, subset, ask(Batch.of(keys)))
    from app.cli.remote import connect
    from sketchcore.client.questions import joined

    with connect(connection) as server:
        replies: list[output.Answer] = server.answers(
            name, question, keys, **parameters_of(subset), **parameters
        )
    return joined(replies)


def query(
    sketch: Sources,
    keys: Asked = None,
    estimator: Annotated[str | None, typer.Option(help="Another of the kind's estimators.")] = None,
    *,
    style: Style,
    subset: SubsetOptions,
    input_: Input,
    connection: ServerOptions,
) -> None:
    """Estimate how often each key was seen."""
    from app.service.sketches import asking

    def ask(batch: Batch) -> Question:
        return asking.query(batch, estimator)

    asked = _keys_given(keys, input_)
    answer = _about_keys(sketch, "query", asked, subset, connection, ask, estimator=estimator)
    answers.show(answer, style, answers.results)


def contains(
    sketch: Sources,
    keys: Asked = None,
    *,
    style: Style,
    subset: SubsetOptions,
    input_: Input,
    connection: ServerOptions,
) -> None:
    """Say whether each key may have been seen. No is certain."""
    from app.service.sketches import asking

    asked = _keys_given(keys, input_)
    answer = _about_keys(sketch, "contains", asked, subset, connection, asking.contains)
    answers.show(answer, style, answers.results)


def series(
    sketch: Sources,
    key: Annotated[str | None, typer.Argument(help="Give this key's count.")] = None,
    measure: Annotated[
        Literal["total", "distinct", "sum", "mean", "rank"] | None,
        typer.Option(help="By default the total, or else the distinct count."),
    ] = None,
    q: Annotated[
        list[float] | None,
        typer.Option("--q", min=0, max=1, help="Give this quantile, such as 0.99. Repeat it."),
    ] = None,
    value: Annotated[
        list[float] | None,
        typer.Option(help="With --measure rank: give the fraction at or under this. Repeat it."),
    ] = None,
    step: Annotated[
        str | None, typer.Option(help="The time between points, such as 5m, 1d or 1mo.")
    ] = None,
    rolling: Annotated[
        str | None, typer.Option(help="Each point covers this long up to its end, such as 7d.")
    ] = None,
    *,
    style: Style,
    subset: SubsetOptions,
    connection: ServerOptions,
) -> None:
    """Show a key's count, a measure such as the total, or quantiles for each step in time."""
    from app.service.sketches import asking

    item = None if key is None else os.fsencode(key)
    if (name := sources.server_name(sketch)) is None:
        saved = sources.load(sketch, subset.site)
        question = asking.series(subset_of(subset), item, measure, q, value, step, rolling)
        answer = sources.ask_sketch(saved, subset, question)
    else:
        asked = {"item": item, "measure": measure, "q": q or None, "value": value or None}
        steps = {"step": step, "rolling": rolling}
        answer = sources.ask_server(connection, name, "series", subset, **asked, **steps)
    answers.show(answer, style, answers.series)


def f2(sketch: Sources, *, style: Style, subset: SubsetOptions, connection: ServerOptions) -> None:
    """Estimate the sum of the squares of the keys' counts."""
    from app.service.sketches import asking

    answer = sources.answer(sketch, "f2", subset, connection, asking.F2)
    answers.show(answer, style, answers.estimate)


def recover(
    sketch: Sources, *, style: Style, subset: SubsetOptions, connection: ServerOptions
) -> None:
    """List exactly the keys whose net count is not zero."""
    from app.service.sketches import asking

    answer = sources.answer(sketch, "recover", subset, connection, asking.RECOVER)
    answers.show(answer, style, answers.results)
    if not answers.is_complete(answer):
        raise CommandError("the sketch holds more keys than it can give back", INCOMPLETE)


def _json_in(text: str | bytes, what: str) -> object:
    import orjson

    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError as error:
        raise CommandError(f"{what} is not JSON: {error}", BAD_USAGE) from None


def _about_operands(
    question: OfOperands,
    path: str,
    body: Callable[[list[Answer]], Answer],
    subset: SubsetOptions,
    connection: ServerOptions,
) -> Answer:
    """Ask the server if it has every operand as one sketch. Otherwise answer here, as it would."""
    from app.cli.remote import connect
    from sketchcore.client.exchange import Body

    names = [sources.server_name(each.name) for each in question.operands]
    if any(name is None or sources.is_several(name) for name in names):
        fetched = {name: sources.fetch(name, connection, subset.site) for name in question.names}
        return question.answer(fetched.items(), subset_of(subset))
    written = [
        each.model_dump(mode="json", by_alias=True, exclude_defaults=True) | {"name": name}
        for each, name in zip(question.operands, names, strict=True)
    ]
    with connect(connection) as server:
        return server.ask(path, Body.of_json(body(written)), **parameters_of(subset))


def compare(
    left: Sources,
    right: Sources,
    measure: Annotated[
        str, typer.Argument(help="inner_product, union, intersection, difference or jaccard.")
    ],
    *,
    style: Style,
    subset: SubsetOptions,
    connection: ServerOptions,
) -> None:
    """Estimate the overlap or the join size of two sketches.

    Either may have its own span and groups, as in '{"name": "users", "last": 3600}'.
    """
    from app.service.sketches.operands import NamedOperand, comparison

    refuse_by(subset, "compare")
    measure = measure.replace("-", "_")
    first, second = (
        NamedOperand.read(_json_in(os.fsencode(text), "an operand") if text[:1] == "{" else text)
        for text in (left, right)
    )

    def body(written: list[Answer]) -> Answer:
        return {"left": written[0], "right": written[1], "measure": measure}

    question = comparison(first, second, measure)
    answer = _about_operands(question, "/v1/compare", body, subset, connection)
    answers.show(answer, style, answers.estimate)


def sets(
    expression: Annotated[
        str,
        typer.Argument(
            help='JSON, as in \'{"difference": ["a", {"name": "b", "last": 3600}]}\', '
            "or a file of it, or - for standard input."
        ),
    ],
    *,
    style: Style,
    subset: SubsetOptions,
    connection: ServerOptions,
) -> None:
    """Count the keys in a union, intersection or difference, after each of its parts."""
    from app.service.sketches.operands import NamedOperand, set_count
    from sketchcore.windows.operands import parse_expression

    refuse_by(subset, "sets")
    is_inline = expression.lstrip().startswith("{")
    text = os.fsencode(expression) if is_inline else sources.read(expression)
    parsed, operands = parse_expression(_json_in(text, "the expression"), NamedOperand.read)
    question = set_count(parsed, operands)
    answer = _about_operands(question, "/v1/sets", parsed.written, subset, connection)
    answers.show(answer, style, answers.stages)


def insert_new(
    name: Name,
    keys: Asked = None,
    only_new: Annotated[
        bool, typer.Option("--only-new", help="List the new keys, and no others.")
    ] = False,
    label: Annotated[
        list[str] | None, typer.Option(help="The keys' group.", metavar="NAME=VALUE")
    ] = None,
    at: Annotated[
        str | None,
        typer.Option(help="For a window: now, Unix seconds or RFC 3339.", metavar="TIME"),
    ] = None,
    idempotency_key: Annotated[
        str | None, typer.Option(help="A run that repeats this gets the first one's answers.")
    ] = None,
    *,
    style: Style,
    input_: Input,
    connection: ServerOptions,
) -> None:
    """Insert keys in a Bloom filter, and say which were new. Yes is certain."""
    from app.cli.remote import connect
    from app.service.sketches.answers import of_novelty
    from sketchcore.core.keys import Batch

    batch = Batch.of(_keys_given(keys, input_))
    with connect(connection) as server:

        def known() -> list[str]:
            return list(server.describe(name).spec.get("labels", ()))

        labels = dict(split_pair(text, "--label", known) for text in label or ())
        found = server.insert_new(
            name, batch, labels=labels or None, at=fixed_time(at), idempotency_key=idempotency_key
        )
    answer: Answer = {"applied": len(batch), **of_novelty(batch, found)}
    if only_new:
        answer["results"] = [row for row in answer["results"] if row["new"]]
    answers.show(answer, style, answers.results)

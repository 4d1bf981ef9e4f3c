"""Questions for a sketch that exists, on the server or in a file."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from app.cli import output, sources
from app.cli.failure import BAD_USAGE, INCOMPLETE, CommandError
from app.cli.options import Asked, Connection, Input, Json, Part, Sources
from app.cli.reading import checked_paths, reading

if TYPE_CHECKING:
    from sketchcore.base import AnySketch
    from sketchcore.keys import Batch


def _keys(keys: list[str] | None, input_: Input) -> list[bytes]:
    from app.records.options import ReadOptions

    if keys:
        return [os.fsencode(key) for key in keys]
    (path,) = checked_paths(None, "; or give keys after the sketch")
    with reading(path, ReadOptions(**vars(input_))) as reader:
        asked = [key for batch in reader.batches() for key in batch.key_list()]
    if not asked:
        raise CommandError("give keys after the sketch, or on standard input", BAD_USAGE)
    return asked


def _about_keys(
    sketch: str,
    question: str,
    keys: list[bytes],
    part: Part,
    connection: Connection,
    ask: Callable[[AnySketch, Batch], output.Answer],
    **parameters: str | None,
) -> output.Answer:
    from sketchcore.keys import Batch

    if (name := sources.server_name(sketch)) is None:
        saved = sources.load(sketch, part.site)
        return sources.ask_sketch(saved, part, lambda each: ask(each, Batch.of(keys)))
    from app.cli.remote import connect

    with connect(connection) as server:
        replies: list[output.Answer] = server.answers(
            name, question, keys, **part.parameters, **parameters
        )
    weakest = min(reversed(replies), key=lambda reply: reply.get("confidence") or 0)
    return weakest | {"results": [row for reply in replies for row in reply["results"]]}


def query(
    sketch: Sources,
    keys: Asked = None,
    estimator: Annotated[str | None, typer.Option(help="Another of the kind's estimators.")] = None,
    as_json: Json = False,
    *,
    part: Part,
    input_: Input,
    connection: Connection,
) -> None:
    """Estimate how often each key was seen."""
    from app.sketches.answers import of_query

    def ask(saved: AnySketch, batch: Batch) -> output.Answer:
        return of_query(saved, batch, estimator)

    asked = _keys(keys, input_)
    answer = _about_keys(sketch, "query", asked, part, connection, ask, estimator=estimator)
    output.show(answer, as_json, output.results)


def contains(
    sketch: Sources,
    keys: Asked = None,
    as_json: Json = False,
    *,
    part: Part,
    input_: Input,
    connection: Connection,
) -> None:
    """Say whether each key may have been seen. No is certain."""
    from app.sketches.answers import of_contains

    answer = _about_keys(sketch, "contains", _keys(keys, input_), part, connection, of_contains)
    output.show(answer, as_json, output.results)


def quantiles(
    sketch: Sources,
    shares: Annotated[
        list[float] | None, typer.Argument(help="From 0 to 1.", show_default="0.5 0.9 0.99")
    ] = None,
    as_json: Json = False,
    *,
    part: Part,
    connection: Connection,
) -> None:
    """Estimate the median and other quantiles of the numbers counted."""
    from app.sketches.answers import of_quantiles
    from sketchcore.readings import to_shares

    q = to_shares(shares or [0.5, 0.9, 0.99])
    answer = sources.answer(
        sketch, "quantiles", part, connection, lambda saved: of_quantiles(saved.quantiles(q)), q=q
    )
    output.show(answer, as_json, output.quantiles)


def series(
    sketch: Sources,
    key: Annotated[str | None, typer.Argument(help="Give this key's count.")] = None,
    measure: Annotated[
        Literal["total", "distinct"] | None, typer.Option(help="By default, whichever it has.")
    ] = None,
    as_json: Json = False,
    *,
    part: Part,
    connection: Connection,
) -> None:
    """Show a key's count, the total or the distinct count for each bucket of a window."""
    from app.sketches.answers import of_series
    from app.sketches.scope import as_window

    item = None if key is None else os.fsencode(key)
    if (name := sources.server_name(sketch)) is None:
        window = as_window(sources.load(sketch, part.site), "series")
        answer = of_series(
            window.series(
                item, measure=measure, last=part.last_seconds, start=part.start, end=part.end
            )
        )
    else:
        asked = part.parameters | {"item": item, "measure": measure}
        answer = sources.ask_server(connection, name, "series", **asked)
    output.show(answer, as_json, output.series)


def _estimate(question: str, sketch: str, part: Part, connection: Connection) -> output.Answer:
    from app.sketches.answers import of_estimate

    return sources.answer(
        sketch, question, part, connection, lambda saved: of_estimate(getattr(saved, question)())
    )


def total(sketch: Sources, as_json: Json = False, *, part: Part, connection: Connection) -> None:
    """Show the sum of all weights."""
    output.show(_estimate("total", sketch, part, connection), as_json, output.estimate)


def f2(sketch: Sources, as_json: Json = False, *, part: Part, connection: Connection) -> None:
    """Estimate the sum of the squares of the keys' counts."""
    output.show(_estimate("f2", sketch, part, connection), as_json, output.estimate)


def recover(sketch: Sources, as_json: Json = False, *, part: Part, connection: Connection) -> None:
    """List exactly the keys whose net count is not zero."""
    from app.sketches.answers import of_recovery

    answer = sources.answer(
        sketch, "recover", part, connection, lambda saved: of_recovery(saved.recover())
    )
    output.show(answer, as_json, output.results)
    if not answer["complete"]:
        raise CommandError("the sketch holds more keys than it can give back", INCOMPLETE)


def _compare_here(first: AnySketch, second: AnySketch, measure: str, part: Part) -> output.Answer:
    from app.sketches.answers import of_estimate
    from app.sketches.scope import as_window
    from sketchcore.base import require_same_spec

    require_same_spec(first.spec, second.spec)
    if "window" not in first.spec and not part.names_a_span:
        return of_estimate(first.compare(second, measure))
    left, right = (as_window(each, "last, from or to") for each in (first, second))
    span = left.span(part.last_seconds, part.start, part.end)
    with left.viewing(span) as ours, right.viewing(span) as theirs:
        return of_estimate(ours.compare(theirs, measure)) | {"from": span.start, "to": span.end}


def compare(
    left: Sources,
    right: Sources,
    measure: Annotated[
        str, typer.Argument(help="inner_product, union, intersection, difference or jaccard.")
    ],
    as_json: Json = False,
    *,
    part: Part,
    connection: Connection,
) -> None:
    """Estimate the overlap or the join size of two sketches."""
    measure = measure.replace("-", "_")
    names = {"left": sources.server_name(left), "right": sources.server_name(right)}
    if any(name is None or sources.is_several(name) for name in names.values()):
        first, second = (sources.fetch(source, connection, part.site) for source in (left, right))
        answer = _compare_here(first, second, measure, part)
    else:
        from app.cli.remote import connect
        from sketchcore.client.exchange import Body

        with connect(connection) as server:
            answer = server.ask(
                "/v1/compare", Body.of_json(names | {"measure": measure}), **part.parameters
            )
    output.show(answer, as_json, output.estimate)

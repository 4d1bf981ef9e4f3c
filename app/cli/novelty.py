"""`sketchd insert-new`: inserts keys in a Bloom filter, and says which were new."""

from typing import Annotated

import typer

from app.cli import answers
from app.cli.labels import split_pair
from app.cli.options import Asked, Connection, Input, Name, Style, fixed_time
from app.cli.output import Answer
from app.cli.questions import keys_given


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
    connection: Connection,
) -> None:
    """Insert keys in a Bloom filter, and say which were new. Yes is certain."""
    from app.cli.remote import connect
    from app.service.sketches.answers import of_novelty
    from sketchcore.core.keys import Batch

    batch = Batch.of(keys_given(keys, input_))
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

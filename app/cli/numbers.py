"""`sum`, `mean` and `rank`: of files of data, saved sketches, or the server's."""

from __future__ import annotations

from typing import Annotated

import typer

from app.cli import answers
from app.cli.counting import SKETCH_OR_FILES, Counting, answer_either
from app.cli.options import Breakdown, Connection, Input, Style, Times

Named = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[SKETCH | FILE...]", help=f"{SKETCH_OR_FILES}.", show_default="standard input"
    ),
]


def sum_(
    named: Named = None,
    *,
    counting: Counting,
    style: Style,
    input_: Input,
    part: Breakdown,
    times: Times,
    connection: Connection,
) -> None:
    """Estimate the sum of numbers."""
    from app.cli.file_count import Asking, Request
    from app.service.sketches import asking

    asked = Asking("sum", asking.SUM, answers.estimate, {"kind": "ddsketch"})
    request = Request(input_, part, times, style, **vars(counting))
    answer_either(named or [], asked, request, connection)


def mean(
    named: Named = None,
    *,
    counting: Counting,
    style: Style,
    input_: Input,
    part: Breakdown,
    times: Times,
    connection: Connection,
) -> None:
    """Estimate the average of numbers."""
    from app.cli.file_count import Asking, Request
    from app.service.sketches import asking

    asked = Asking("mean", asking.MEAN, answers.estimate, {"kind": "ddsketch"})
    request = Request(input_, part, times, style, **vars(counting))
    answer_either(named or [], asked, request, connection)


def rank(
    named: Named = None,
    *,
    value: Annotated[list[float], typer.Option(help="Give the share at or under it. Repeat it.")],
    counting: Counting,
    style: Style,
    input_: Input,
    part: Breakdown,
    times: Times,
    connection: Connection,
) -> None:
    """Estimate the share of numbers that are at or under a value."""
    from app.cli.file_count import Asking, Request
    from app.service.sketches import asking
    from sketchcore.core.answers import to_thresholds

    values = to_thresholds(value)
    asked = Asking("rank", asking.rank(values), answers.quantiles, {"kind": "ddsketch"})
    request = Request(input_, part, times, style, **vars(counting))
    answer_either(named or [], asked, request, connection, value=values)

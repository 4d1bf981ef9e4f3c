"""The sketch that an ingest writes to, and where its labels come from."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from app.cli.failure import BAD_USAGE, CommandError
from app.cli.labels import split_pair

if TYPE_CHECKING:
    from app.cli.remote import Server
    from sketchcore.client.results import Description
    from sketchcore.keys import Batch


@dataclass(frozen=True)
class Target:
    server: Server
    sketch: Description
    labels: dict[str, bytes]  # those that are the same for all rows
    delete: bool
    at: str | None
    lacks_time: bool  # whether it is a window, and no option says when the rows happened

    @property
    def verb(self) -> str:
        return "were deleted" if self.delete else "went in"

    def send(self, batch: Batch, key: str, at: int | None = None) -> int:
        from sketchcore.quantiles.numbers import Numbers

        batch, server = labelled(batch, self.labels), self.server
        send: Callable[..., int] = server.delete if self.delete else server.insert
        if isinstance(batch, Numbers):
            send = server.delete_values if self.delete else server.insert_values
        return send(self.sketch.name, batch, at=self.time_of(batch, at), idempotency_key=key)

    def time_of(self, batch: Batch, at: int | None) -> int | str | None:
        """What to send as `at`, given the bucket of rows that have times."""
        when = self.at if at is None else at
        if when is not None or "window" not in self.sketch.spec:
            return when
        if self.delete or (batch.weights is not None and (batch.weights < 0).any()):
            what = "--delete" if self.delete else "a negative weight"
            raise CommandError(
                f"in a window, {what} needs the time at which the keys were counted; "
                "give --at TIME or --time-column",
                BAD_USAGE,
            )
        return None


def labelled(batch: Batch, values: dict[str, bytes]) -> Batch:
    """With these labels too, beside any that came from columns."""
    from sketchcore.groups.labels import Labelled, label

    if not values:
        return batch
    if isinstance(batch, Labelled):
        return Labelled(batch.rows, batch.labels | label(batch.rows, values).labels)
    return label(batch, values)


def label_sources(
    spec: dict[str, Any], values: list[str], columns: list[str], by: list[str], has_columns: bool
) -> tuple[dict[str, bytes], dict[str, str]]:
    """Each label's value or column, from --label, --label-column and --by, or else its name."""
    names: list[str] = spec.get("labels", [])
    for option, texts in (("--label", values), ("--label-column", columns), ("--by", by)):
        if texts and not names:
            raise CommandError(
                f"{option} is for a sketch with labels, and this has none", BAD_USAGE
            )
    fixed = [split_pair(text, "--label", lambda: names) for text in values]
    pairs = [split_pair(text, "--label-column", lambda: names) for text in columns]
    read = [(name, os.fsdecode(column)) for name, column in pairs]
    read += [(column, column) for column in by if column in names]
    given = [name for name, _ in (*fixed, *read)]
    for name in given:
        if name not in names:
            problem = f"there is no label {name!r:.80}; this sketch has {', '.join(names)}"
            raise CommandError(problem, BAD_USAGE)
        if given.count(name) > 1:
            raise CommandError(f"the label {name!r} is given twice; give each once", BAD_USAGE)
    others = [name for name in names if name not in given]
    if unnamed := [column for column in by if column not in names]:
        if len(unnamed) != 1 or len(others) != 1:
            raise CommandError(
                f"say which label --by {unnamed[0]} is for, as in --label-column "
                f"{(others or names)[0]}={unnamed[0]}; this sketch has {', '.join(names)}",
                BAD_USAGE,
            )
        read.append((others.pop(), unnamed[0]))
    if others and not has_columns:
        wanted = " ".join(f"--label {name}=VALUE" for name in others)
        raise CommandError(
            f"this sketch has labels. Give them for all the rows, with {wanted}; "
            "or choose the keys with --column, and they are read from the columns of their names",
            BAD_USAGE,
        )
    return dict(fixed), dict(read) | {name: name for name in others}

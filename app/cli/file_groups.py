"""`--by` and `--every` on files of data, as the labels of a grouped sketch."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from app.cli.durations import parse_duration
from app.cli.failure import BAD_USAGE, CommandError
from app.cli.options import Breakdown, Times
from app.cli.output import Answer
from app.readers.text import printable
from app.service.sketches import asking
from app.service.sketches.subset import WHOLE, Listed, Subset
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Batch
from sketchcore.groups.labels import Labelled
from sketchcore.groups.spec import MAX_LABELS, MAX_NAME_BYTES

if TYPE_CHECKING:
    from app.readers.picking import Counted

_ON_A_SCREEN = 100  # groups


class FileGroups:
    """With neither option there are no labels, and the sketch is a plain one."""

    def __init__(self, part: Breakdown, times: Times) -> None:
        self._part = part
        self._names: list[str] = []
        self._stretches = None
        if part.every is not None:
            from app.cli.stretches import Stretches
            from app.readers.cells.time_parser import zone_named

            zone = None if times.timezone is None else zone_named(times.timezone)
            self._stretches = Stretches(parse_duration(part.every, "--every"), zone)
            self._add_label("time")
        self.columns = {self._add_label(each): each for each in dict.fromkeys(part.by or ())}
        if len(self._names) > MAX_LABELS:
            raise CommandError(f"--by and --every make at most {MAX_LABELS} labels", BAD_USAGE)

    def _add_label(self, column: str) -> str:
        """Named after the column, as nearly as a label can be."""
        text = printable(column).replace(":", "_") or "_"
        name = text.encode()[: MAX_NAME_BYTES - MAX_LABELS].decode(errors="ignore")
        while name in self._names:
            name += "_"
        self._names.append(name)
        return name

    def spec(self, given: dict[str, Any]) -> dict[str, Any]:
        if (labels := given.get("labels", self._names)) != self._names:
            raise CommandError(
                f"the sketch has the labels {', '.join(map(str, labels))}, and rows of a file get "
                f"theirs from --every and --by, which give {', '.join(self._names) or 'none'}",
                BAD_USAGE,
            )
        if self._stretches and "window" in given:
            raise CommandError("--every makes its own stretches, so it takes no window", BAD_USAGE)
        return given | ({"labels": self._names} if self._names else {})

    def labelled(self, counted: Counted) -> Batch:
        batch = counted.batch
        if self._stretches is None:
            return batch
        assert counted.seconds is not None
        time = {self._names[0]: self._stretches.labels(counted.seconds)}
        if isinstance(batch, Labelled):
            return Labelled(batch.rows, time | batch.labels)
        return Labelled(batch, time)

    def answer(self, sketch: AnySketch, question: asking.Question, is_screen: bool) -> Answer:
        """It lists every group that a reply can hold, since a file is costly to page through."""
        if not self._names:
            return asking.answer(sketch, WHOLE, question)
        limit = _ON_A_SCREEN if is_screen and not self._stretches else asking.MOST_ROWS
        page: dict[str, Any] = {
            "limit": max(min(limit, asking.MOST_ROWS // question.rows), 1),
            "order": "labels" if self._stretches else "largest",
        }
        listed = Listed(tuple(self._names), **page | self._part.page)
        found = asking.answer(sketch, Subset(by=listed), question)
        if self._stretches:
            time = self._names[0]
            for group in found["groups"]:
                if not group.get("overflow"):
                    group["labels"][time] = self._stretches.shown(group["labels"][time])
        return found

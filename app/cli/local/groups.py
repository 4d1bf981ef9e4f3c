"""`--by` and `--every` on files of data, as the labels of a grouped sketch."""

from __future__ import annotations

import math
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from app.cli.failure import BAD_USAGE, CommandError
from app.cli.options import BreakdownOptions, TimeOptions, parse_duration
from app.cli.output import Answer
from app.readers.text import printable
from app.service.sketches import asking
from app.service.sketches.subset import WHOLE, Listed, Subset
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Batch
from sketchcore.groups.dictionary import Slices
from sketchcore.groups.labels import Labelled
from sketchcore.groups.spec import MAX_LABELS, MAX_NAME_BYTES

if TYPE_CHECKING:
    from app.readers.picking import Counted

_ON_A_SCREEN = 100  # groups


class FileGroups:
    """Labels a file's rows. With neither option there are no labels, and the sketch is plain."""

    def __init__(self, subset: BreakdownOptions, times: TimeOptions) -> None:
        self._subset = subset
        self._names: list[str] = []
        self._stretches = None
        if subset.every is not None:
            from app.readers.cells.time_parser import zone_named

            zone = None if times.timezone is None else zone_named(times.timezone)
            self._stretches = Stretches(parse_duration(subset.every, "--every"), zone)
            self._add_label("time")
        self.columns = {self._add_label(each): each for each in dict.fromkeys(subset.by or ())}
        if len(self._names) > MAX_LABELS:
            raise CommandError(f"--by and --every make at most {MAX_LABELS} labels", BAD_USAGE)

    def _add_label(self, column: str) -> str:
        """Name a label after the column, as closely as the rules for labels allow."""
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
            raise CommandError("--every makes its own steps, so it takes no window", BAD_USAGE)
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
        """List all the groups that a reply can hold, since another page means another reading."""
        if not self._names:
            return asking.answer(sketch, WHOLE, question)
        limit = _ON_A_SCREEN if is_screen and not self._stretches else asking.MOST_ROWS
        page: dict[str, Any] = {
            "limit": max(min(limit, asking.MOST_ROWS // question.rows), 1),
            "order": "labels" if self._stretches else "largest",
        }
        listed = Listed(tuple(self._names), **page | self._subset.page)
        found = asking.answer(sketch, Subset(by=listed), question)
        if self._stretches:
            time = self._names[0]
            for group in found["groups"]:
                if not group.get("overflow"):
                    group["labels"][time] = self._stretches.shown(group["labels"][time])
        return found


_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_HOUR, _DAY, _WEEK = 3600, 86_400, 604_800
_FIRST_MONDAY = 4 * _DAY
_CLOCK_STEP = 900  # clocks are set, and changed, by whole quarters of an hour


class Stretches:
    """The stretches of time that `--every` cuts a file into, as the values of a label.

    They start on the clock of `zone`. A value is the start in UTC, so that values sort by time.
    """

    def __init__(self, seconds: int, zone: tzinfo | None) -> None:
        self._length, self._zone = seconds, zone or UTC
        self._origin = _FIRST_MONDAY if seconds % _WEEK == 0 else 0
        # No stretch starts within a step, so all the times in one step need only one look-up.
        self._step = math.gcd(seconds, _CLOCK_STEP if zone else _DAY)
        self._start_at = lru_cache(2**16)(self._start)

    def labels(self, seconds: NDArray[np.float64]) -> Slices:
        steps, which = np.unique(seconds // self._step, return_inverse=True)
        times = steps.astype(np.int64) * self._step
        if self._zone is UTC:
            starts = times - (times - self._origin) % self._length
        else:
            starts = np.array([self._start_at(each) for each in times.tolist()], np.int64)
        texts = np.datetime_as_string(starts.astype("datetime64[s]"), timezone="UTC").astype("S")
        firsts = np.arange(len(texts)) * texts.itemsize
        spans = np.stack([firsts, firsts + np.char.str_len(texts)], axis=1).astype(np.uint32)
        return Slices(texts.tobytes(), spans[which])

    def shown(self, label: str) -> str:
        """The start on the zone's clock."""
        if self._zone is not UTC:
            with suppress(ValueError, OverflowError):
                return datetime.fromisoformat(label).astimezone(self._zone).isoformat()
        return label

    def _start(self, time: int) -> int:
        try:
            local = (_EPOCH + timedelta(seconds=time)).astimezone(self._zone)
            offset = int((local.utcoffset() or timedelta()).total_seconds())
            past = (time + offset - self._origin) % self._length
            if self._length <= _HOUR:  # an hour that comes twice is two stretches
                return time - past
            # Longer ones go by the wall clock, so that a day may have 23 hours or 25.
            return int((local - timedelta(seconds=past)).replace(fold=0).timestamp())
        except (OverflowError, ValueError):  # at the calendar's ends
            return time - (time - self._origin) % self._length

"""`--every`: the stretch of time that each row falls in, as a label."""

import math
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from sketchcore.groups.dictionary import Slices

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_HOUR, _DAY, _WEEK = 3600, 86_400, 604_800
_FIRST_MONDAY = 4 * _DAY
_CLOCK_STEP = 900  # clocks are set, and changed, by whole quarters of an hour


class Stretches:
    """They start on the clock of `zone`. A label is the start in UTC, so labels sort by time."""

    def __init__(self, seconds: int, zone: tzinfo | None) -> None:
        self._length, self._zone = seconds, zone or UTC
        self._origin = _FIRST_MONDAY if seconds % _WEEK == 0 else 0
        # No stretch starts within a step, so one time stands for all those in it.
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
            # By the wall clock, so that a day may have 23 hours or 25.
            return int((local - timedelta(seconds=past)).replace(fold=0).timestamp())
        except (OverflowError, ValueError):  # at the calendar's ends
            return time - (time - self._origin) % self._length

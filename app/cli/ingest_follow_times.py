"""When a follower's lines happened, for a window: at their own time, or else just now."""

import io
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from app.cli.ingest_own_time import UnclearOwnTimeError, has_own_time
from app.cli.output import note
from app.records.following.files import Range
from app.records.options import ReadOptions

_LIVE_SECONDS = 300  # time enough for a restart of the follower or the server
_FEWEST_LIVE_SECONDS = 5
_NOTE_SECONDS = 60


class OwnTime:
    """Whether a log has a time of its own. The first rows that a run sees settle that."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._is_found: bool | None = None

    def is_in(
        self,
        lines: Range,
        options: ReadOptions,
        wanted: Sequence[str],
        optional: Sequence[str] = (),
    ) -> bool:
        if self._is_found is None:
            start = io.BytesIO(lines.opening + lines.text)
            try:
                self._is_found = has_own_time(self._path, start, options, wanted, optional)
            except UnclearOwnTimeError as error:  # new lines need no time
                self._is_found = False
                note(f"only new lines can be counted, since {error}")
        return bool(self._is_found)


def live_seconds(specs: Iterable[Mapping[str, Any]]) -> float:
    """How old a line with no time may be, and still count as of now in all of these sketches."""
    windows = [spec["window"] for spec in specs if "window" in spec]
    limits = [
        min(max(each["bucket_seconds"], _LIVE_SECONDS), each["bucket_seconds"] * each["buckets"])
        for each in windows
    ]
    return max(min(limits, default=math.inf), _FEWEST_LIVE_SECONDS)


def seldom_note() -> Callable[[str], None]:
    """As `note`, but at most once a minute, since an old log has the same to say of each range."""
    said_at = -math.inf

    def say(text: str) -> None:
        nonlocal said_at
        if time.monotonic() - said_at > _NOTE_SECONDS:
            said_at = time.monotonic()
            note(text)

    return say

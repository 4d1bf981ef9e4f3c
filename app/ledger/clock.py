"""The time that things expire by.

Expiry cannot be undone, and a system's clock can be wrong. So this clock follows the system's only
while that keeps step with the time that really passes. After a jump it goes on by itself, until
the system's clock has come back or has held to its new time for an hour.
"""

import logging
import time
from typing import NamedTuple

log = logging.getLogger("sketchd")

SETTING = "clock"  # the name of the stored setting that holds the time of the latest sweep
DOUBT_SECONDS = 3600
_SLACK_SECONDS = 5
# Nothing measures the time between two runs of the server. A pause that seems longer than this is
# more likely to be a wrong clock.
_LONGEST_PAUSE_SECONDS = 7 * 86_400
# Linux has a second steady clock, which unlike its first also counts while the machine sleeps.
_STEADY = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


class _Tick(NamedTuple):
    time: float
    steady: float


class Clock:
    """Any thread may call `now`. The server calls `tick` every second."""

    def __init__(self, noted: str | None) -> None:
        """`noted` is the value of `SETTING` that the previous run left."""
        wall = time.time()
        self.last_ran_at = float(noted or 0)
        is_far = noted and wall - self.last_ran_at > _LONGEST_PAUSE_SECONDS
        self._last = _Tick(self.last_ran_at if is_far else wall, time.clock_gettime(_STEADY))
        self._doubted_since: float | None = None

    def now(self) -> float:
        """The system's time or the expected one, whichever is earlier, so nothing expires early."""
        wall, expected = time.time(), self._expected().time
        return wall if wall <= expected + _SLACK_SECONDS else expected

    def _expected(self) -> _Tick:
        """The time of the last tick, plus the time that has really passed since."""
        last, steady = self._last, time.clock_gettime(_STEADY)
        passed = steady - last.steady
        return _Tick(last.time + (passed if 0 < passed <= _LONGEST_PAUSE_SECONDS else 0), steady)

    def tick(self) -> None:
        wall, expected = time.time(), self._expected()
        if abs(wall - expected.time) > _SLACK_SECONDS:
            if self._doubted_since is None:
                self._doubted_since = expected.time
                log.warning(
                    "the clock has jumped by %+.0f seconds; nothing expires by the jump unless it "
                    "lasts for an hour",
                    wall - expected.time,
                )
            if expected.time - self._doubted_since < DOUBT_SECONDS:
                self._last = expected
                return
        self._last, self._doubted_since = expected._replace(time=wall), None

"""The log of who destroyed, changed or copied what, and of the tokens that were refused.

Callers decide how often these things happen, so each sort of line has a limit for a minute. Each
token and action has its own, so that a flood of one sort hides no other.
"""

import asyncio
import logging
from collections import Counter

log = logging.getLogger("sketchd.audit")

_PERIOD_SECONDS = 60
_MOST_ACTIONS, _MOST_REFUSALS = 1000, 10


class Audit:
    """Only the event loop may call it."""

    def __init__(self) -> None:
        self._logged, self._left_out = Counter[str](), Counter[str]()
        self._timer: asyncio.TimerHandle | None = None

    def action(self, token_name: str, action: str, details: str) -> None:
        """`details` may hold names, but never a key or a label's value."""
        by = f"by the token {token_name!r}" if token_name else "without a token"
        self._note(logging.INFO, f"{action} {by}", details, _MOST_ACTIONS)

    def refusal(self, port: str, peer: str) -> None:
        self._note(
            logging.WARNING, f"refused a token on the {port} port", f"from {peer}", _MOST_REFUSALS
        )

    def _note(self, level: int, sort: str, details: str, most: int) -> None:
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(_PERIOD_SECONDS, self.end_period)
        if self._logged[sort] < most:
            self._logged[sort] += 1
            log.log(level, "%s", f"{sort}: {details}" if details else sort)
        else:
            self._left_out[sort] += 1

    def end_period(self) -> None:
        for sort, count in self._left_out.items():
            log.warning("%s: %d more in the last minute, which are not listed", sort, count)
        self._logged.clear()
        self._left_out.clear()
        if self._timer:
            self._timer.cancel()
            self._timer = None

"""A body of events. It is apart from their reader, which is imported only when one arrives."""

import re
from typing import NamedTuple

_OPTION = re.compile(r"--(time-format|timezone|encoding)\b")
_IN_A_STREAM = {"time-format": "time_format", "timezone": "timezone", "encoding": "charset"}


class Body(NamedTuple):
    data: bytes
    format: str  # one of the reader's
    charset: str | None = None
    skips: bool = False  # whether a bad event is left out, or refuses them all


def in_a_streams_words(problem: str) -> str:
    """The reader names the command line's options."""
    return _OPTION.sub(lambda found: _IN_A_STREAM[found[1]], problem)

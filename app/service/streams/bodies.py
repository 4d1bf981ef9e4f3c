"""A body of events, and the words in which its faults are told."""

import re
from typing import NamedTuple

_IN_A_STREAM = {
    "--time-format": "time_format",
    "--timezone": "timezone",
    "--encoding ": "charset=",
}
_OPTION = re.compile("|".join(_IN_A_STREAM))
_OTHER_ADVICE = re.compile(r";[^;]*--(no-quotes|no-header|delimiter|column|format|field)\b[^;]*$")


class Body(NamedTuple):
    data: bytes
    format: str  # one of the reader's
    charset: str | None = None
    skips: bool = False  # whether a bad event is left out, or refuses them all
    may_be_lines: bool = False  # if it proves to be no JSON document
    skips_late: bool = False  # whether an event that is too old is left out, even without `skips`
    time_field: str | None = None  # in place of the definition's `time`; "" is none


def in_a_streams_words(problem: str) -> str:
    """The reader names the command line's options."""
    return _OPTION.sub(lambda found: _IN_A_STREAM[found[0]], _OTHER_ADVICE.sub("", problem))

"""The ways in which a date and a time of day are written."""

from __future__ import annotations

import re
from functools import cache

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}\.?,? )?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAME = r"(?P<month>[a-z]{3,9})\.?"
_CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
)
_OFFSET = r"[+-]\d\d?(?::?\d\d)?"
_REGION = r"[a-z]+(?:/[a-z_-]+){1,2}"
# An offset may be followed by its zone's name, which then adds nothing.
_ZONE = (
    rf"(?: ?(?:(?:utc|gmt)?(?P<offset>{_OFFSET})(?: [a-z]{{1,5}}| {_OFFSET}| ?\(.*\)|\[.*\])?"
    rf"|(?P<zone>[a-z]{{1,5}}|{_REGION})(?:\[.*\])?|\[(?P<region>{_REGION})\]))?"
)
_THEN_CLOCK = rf"(?:(?:[t_:-]|,? | at | - ){_CLOCK}{_ZONE})?"
_FORMS = (
    rf"(?P<year>\d{{4}})(?P<mark>[/.-])(?P<month>\d\d?|[a-z]{{3,9}})(?P=mark){_DAY}{_THEN_CLOCK}",
    rf"{_DAY}\.?[ /-]?{_NAME},?[ /-]?(?P<year>\d{{4}}|\d\d(?!:)){_THEN_CLOCK}",
    rf"{_NAME}[ /-]{_DAY},?[ /-](?P<year>\d{{4}}){_THEN_CLOCK}",
    rf"{_NAME} {_DAY} {_CLOCK}{_ZONE} (?P<year>\d{{4}})(?: (?P<late_offset>{_OFFSET}))?",
    rf"{_NAME} {_DAY},? {_CLOCK}{_ZONE}",
    rf"{_DAY}[ /-]{_NAME} {_CLOCK}{_ZONE}",
    rf"(?P<first>\d\d?)(?P<mark>[/.-])(?P<next>\d\d?)(?P=mark)(?P<year>\d{{4}}|\d\d){_THEN_CLOCK}",
    rf"(?P<year>\d{{4}})年(?P<month>\d\d?)月(?P<day>\d\d?)日(?: ?{_CLOCK}{_ZONE})?",
)


@cache
def _compiled() -> list[re.Pattern[str]]:
    return [re.compile(_WEEKDAY + form, re.IGNORECASE | re.ASCII) for form in _FORMS]


def fields_of(text: str) -> dict[str, str] | None:
    """The parts that a time has, by the names in the patterns above."""
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
    for form in _compiled():
        if found := form.fullmatch(text):
            return {name: part for name, part in found.groupdict().items() if part}
    return None


def month_of(text: str) -> int:
    if text.isdigit():
        return int(text)
    for number, name in enumerate(_MONTHS.split(), 1):
        if name.startswith(text.lower()):
            return number
    raise ValueError(text)


def clock_of(fields: dict[str, str]) -> tuple[int, int, int, int]:
    """The hour, minute, second and microsecond."""
    hour = int(fields.get("hour", 0))
    if half := fields.get("half"):
        if hour > 12:
            raise ValueError(hour)
        hour = hour % 12 + 12 * (half in "pP")
    microsecond = int(fields.get("fraction", "")[:6].ljust(6, "0"))
    return hour, int(fields.get("minute", 0)), int(fields.get("second", 0)), microsecond


def patterns_for(fields: dict[str, str]) -> str:
    """The values of --time-format that would read a date of three numbers."""
    clock = " %H:%M" * ("hour" in fields) + ":%S" * ("second" in fields)
    clock += ".%f" * ("fraction" in fields)
    if "half" in fields:
        clock = clock.replace("%H", "%I") + " %p"
    clock += " %z" if "offset" in fields else " %Z" * ("zone" in fields)
    year = "%Y" if len(fields["year"]) == 4 else "%y"
    orders = [("%d", "%m", year), ("%m", "%d", year), *[(year, "%m", "%d")] * (year == "%y")]
    return " or ".join(f"'{fields['mark'].join(order)}{clock}'" for order in orders)

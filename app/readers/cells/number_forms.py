"""One number, as people and spreadsheets write it."""

from __future__ import annotations

import re
import unicodedata
from typing import NamedTuple

# The mark between thousands, by the decimal mark.
GROUPING = {".": ",", ",": "."}
LONGEST = 400
# How databases, R, pandas and spreadsheets write a number that is missing.
MISSING = re.compile(r"(?i)\s*(-|#?n/?a|<na>|nan|null|none|\\N)?\s*")

_SAME = str.maketrans(dict(zip("\u2212\u2013\u2019\u066c\u066b", "--''.", strict=True)))
_SIGN = r"(?:[A-Z]{0,2}\$|[^\w\s.,()+'-]|kr\.?|zł|Kč|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD)"
_WRITTEN = (
    rf"(?P<first>[+-])? ?(?P<before>{_SIGN})? ?(?P<second>[+-])?"
    r"(?P<digits>[0-9.,](?:[0-9.,' ]*[0-9.,])??)(?P<exponent>[eE][+-]?[0-9]{1,4})?"
    rf"(?P<last>-)? ?(?P<after>{_SIGN})?"
)


class Written(NamedTuple):
    plain: dict[str, str]  # the number as a program writes it, by each decimal mark that fits
    unit: str = ""  # a currency's sign, or %


def read_written(text: str) -> Written:
    # Folding would make 10² into 102, and ½ into 1 and 2.
    if len(text) > LONGEST or any(unicodedata.category(each) == "No" for each in text):
        return Written({})
    text = " ".join(unicodedata.normalize("NFKC", text).translate(_SAME).split())
    bracketed = re.fullmatch(rf"({_SIGN}? ?)\((.*)\)( ?{_SIGN}?)", text)
    found = re.fullmatch(_WRITTEN, "".join(bracketed.groups()).strip() if bracketed else text)
    if not found or (found["before"] and found["after"]):
        return Written({})
    signs = [sign for sign in found.group("first", "second", "last") if sign]
    signs += ["-"] * bool(bracketed)
    unit = found["before"] or found["after"] or ""
    is_unit = len(unit) != 1 or unit == found["after"] == "%" or unicodedata.category(unit) == "Sc"
    if len(signs) > 1 or not is_unit:
        return Written({})
    plain = {
        mark: f"{'-' * (signs == ['-'])}{digits}{found['exponent'] or ''}"
        for mark in GROUPING
        if (digits := _plain_digits(found["digits"], mark))
    }
    return Written(plain, unit)


def _plain_digits(digits: str, mark: str) -> str | None:
    whole, _, fraction = digits.partition(mark)
    between = f"[{GROUPING[mark]}' ]"
    # In India, groups before the last have two digits.
    grouped = rf"[1-9][0-9]{{0,2}}({between})(?:(?:[0-9]{{3}}\1)*|(?:[0-9]{{2}}\1)*)[0-9]{{3}}"
    if not re.fullmatch(f"[0-9]*|{grouped}", whole) or not re.fullmatch("[0-9]*", fraction):
        return None
    whole = re.sub(between, "", whole)
    return f"{whole}.{fraction}" if fraction else whole

"""Users' text as cells of CSV, for the server and the command line alike.

A spreadsheet runs a cell that looks like a formula, and rewrites one that looks like a number or a
date, even in quotes. An apostrophe before such text keeps it text. Text that starts with an
apostrophe gets one too, so a program has the exact text once it takes a first apostrophe off.
"""

import re

# Excel reads a file without this mark in the system's old code page, which only ASCII survives.
BYTE_ORDER_MARK = "\ufeff"

_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠']")  # noqa: RUF001
_MONTH = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    "|oct(ober)?|(nov|dec)(ember)?"
)
_REWRITTEN = re.compile(
    rf"""
      [$€£(]? (\d[\d,]*+ (\.\d*+)? | \.\d++) (e[+-]?\d++)? [ ]?[%)€]?  # 007, 1E5, 1,000, 5%
    | \d++ ([-/:]\d++){{1,2}} ([ ]\d++ (:\d++){{1,2}})? (\.\d++)? ([ ]?[ap]m)?  # 3-4, 1/2, 12:30
    | (\d++[-/ ]?)? ({_MONTH}) [-/ ]?\d++ (,?[-/ ]\d++)? | \d++[-/ ]? ({_MONTH})  # MARCH1, 2-Sep
    | true | false
    """,
    re.VERBOSE | re.IGNORECASE,
)
# A spreadsheet shows such a number just as it was written, if it is short enough.
_PLAIN_NUMBER = re.compile(r"(0|[1-9][0-9]*)(\.[0-9]*[1-9])?")
_LONGEST_PLAIN_NUMBER = 11
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|\A\s|\s\Z|\A\Z')


def text_cell(text: str) -> str:
    """Empty text is in quotes, which tells it from a cell with no value."""
    is_plain = len(text) <= _LONGEST_PLAIN_NUMBER and _PLAIN_NUMBER.fullmatch(text)
    if not is_plain and (_FORMULA.match(text) or _REWRITTEN.fullmatch(text.strip())):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text

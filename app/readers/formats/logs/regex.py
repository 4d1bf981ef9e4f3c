"""Reads lines by the named groups of a pattern. RE2 matches it, so no line can take long."""

import re
from collections.abc import Iterator

import numpy as np

from app.readers.cells.arrays import nulls_in, pa, pc
from app.readers.formats.logs.lines import Substrings, numbered_lines, refuse_lines, time_among
from app.readers.names import ask_for_a_column, place_of, places_of
from app.readers.options import FileError
from app.readers.table import OWN_TIME, Column, Reading, Rows
from app.readers.text import BINARY

LONGEST_PATTERN = 4096

_PIECE = re.compile(
    r"\\Q.*?(?:\\E|$)|\\.|\[\^?\]?(?>(?:\[:\^?\w+:\]|\\.|[^\]\\])*)\]"
    r"|\(\?P?<(?![=!])|\((?!\?)|\{,\d+\}",
    re.DOTALL,
)
# Arrow refuses a group with no name, and RE2 spells the others one way only.
_SPELLINGS = {"(": "(?:", "(?<": "(?P<", r"\Z": r"\z"}
_LETTERS = r"\pL\pM\pN_"


def _for_re2(pattern: str, any_letters: bool) -> str:
    r"""Respells a Python pattern for RE2, whose own \w would end a word at its first accent."""

    def respelt(match: re.Match[str]) -> str:
        piece = match[0]
        if piece.startswith("{"):
            return "{0" + piece[1:]
        if any_letters and piece.startswith("["):
            return re.sub(r"\\.", lambda each: _LETTERS if each[0] == r"\w" else each[0], piece)
        if any_letters and piece in (r"\w", r"\W"):
            return f"[{'^' * piece.isupper()}{_LETTERS}]"
        return _SPELLINGS.get(piece, piece)

    return _PIECE.sub(respelt, pattern)


def _groups(lines: Column, pattern: str) -> Column:
    try:
        return pc.extract_regex(lines, pattern)
    except (pa.ArrowInvalid, UnicodeError) as error:
        cause = str(error).removeprefix("Invalid regular expression: ")
        raise FileError(
            f"--regex is not a pattern that RE2 takes ({cause:.200}); "
            "it has no lookahead, lookbehind or backreference"
        ) from None


def _places(names: list[str], reading: Reading) -> dict[str, int]:
    if not names:
        raise FileError(r"--regex needs a named group for each column, as in 'user=(?P<user>\S+)'")
    if len(set(names)) < len(names):
        raise FileError("--regex gives two groups the same name")
    if not reading.wanted and len(names) > 1:
        ask_for_a_column(names)
    places = {}
    for name in reading.wanted or [""]:
        if name == OWN_TIME:
            if time := time_among(names, reading):
                places[name] = names.index(time)
        elif name == "":
            places[name] = 0 if len(names) == 1 else ask_for_a_column(names)
        elif name not in reading.optional or places_of(name, names):
            places[name] = place_of(name, names)
    return places


def regex_rows(blocks: Iterator[bytes], reading: Reading) -> Iterator[Rows]:
    pattern, is_text = reading.options.regex or "", reading.options.encoding != BINARY
    if len(pattern) > LONGEST_PATTERN:
        raise FileError(f"--regex is over {LONGEST_PATTERN:,} characters long")
    for_ascii, for_any = _for_re2(pattern, False), _for_re2(pattern, is_text)
    groups = _groups(Substrings.absent(1).column(is_text), for_ascii)
    places = _places([field.name for field in groups.type], reading)
    reading.blank = "-"
    for numbers, lines in numbered_lines(blocks, reading):
        groups = _groups(lines.column(is_text), for_ascii if lines.text.isascii() else for_any)
        kept = ~nulls_in(groups)
        refuse_lines(reading, numbers, lines, ~kept, "does not match --regex")
        groups = groups.drop_null()
        absent = Substrings.absent(int(np.count_nonzero(kept))).column(is_text)
        columns = dict.fromkeys(reading.wanted, absent)
        yield Rows(numbers[kept], columns | {name: groups.field(at) for name, at in places.items()})

"""Keys as they are printed: no two alike, and none that a terminal or a spreadsheet acts on."""

import re

_READS_AS_AN_ESCAPE = r"[tnr]|x[0-9a-f]{2}|u[0-9a-f]{4}|U[0-9a-f]{8}"
_PIECE = re.compile(rf"(\\*)({_READS_AS_AN_ESCAPE}|.|$)", re.DOTALL)
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠']")  # noqa: RUF001
# A spreadsheet would take these for numbers, and drop some of their characters.
_LOSES_DIGITS = re.compile(r"0\d+|\d{12,}|\d*\.\d*0|\d*\.?\d+[eE][+-]?\d+")


def escaped(key: str | bytes) -> str:
    r"""Invisible characters are spelt out, and so are bytes that are not UTF-8.

    Backslashes are doubled only before what would read as an escape, so `CORP\ann` stays as it is.
    """
    text = key if isinstance(key, str) else key.decode(errors="surrogateescape")
    return text if text.isprintable() and "\\" not in text else _PIECE.sub(_spelt, text)


def _spelt(piece: re.Match[str]) -> str:
    slashes, text = piece.groups()
    if text.isprintable():
        return slashes * (2 if re.fullmatch(_READS_AS_AN_ESCAPE, text) else 1) + text
    code = ord(text)
    if 0xDC80 <= code <= 0xDCFF:
        return f"{slashes * 2}\\x{code - 0xDC00:02x}"
    if 0x80 <= code <= 0xFF:  # \x would stand for the lone byte
        return f"{slashes * 2}\\u{code:04x}"
    return slashes * 2 + text.encode("unicode_escape").decode()


def for_spreadsheet(text: str) -> str:
    """A CSV cell of one line. An apostrophe marks text that would be run or rounded."""
    if _FORMULA.match(text) or _LOSES_DIGITS.fullmatch(text):
        text = f"'{text}"
    if re.search(r'[",;]|^\s|\s$', text):
        return '"' + text.replace('"', '""') + '"'
    return text

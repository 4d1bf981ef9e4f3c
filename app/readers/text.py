"""Turns bytes into UTF-8 text. A byte-order mark or the user names any other encoding."""

import codecs
from collections.abc import Callable
from typing import cast

# The UTF-32 marks come first, since one of them starts with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
BINARY = "binary"  # keys are the bytes as they are
# Messages name one of these, as their `option`, just before the name of an encoding.
ENCODING_FLAG, CHARSET_PARAMETER = "--encoding ", "charset="
_UNCHANGED = ("utf-8", "utf-8-sig", BINARY)
_NOT_CHARSETS = {"idna", "punycode", "unicode-escape", "raw-unicode-escape", "undefined"}
# This mark stands in for what is not text, until it is known whether that is in a wanted field.
# Unicode keeps these two noncharacters for a program's own use.
DAMAGE_MARK = "\ufdd0\ufdef"
MARK_DAMAGE = "sketchd-mark-damage"
# UTF-8 cannot hold half of a surrogate pair, so what is invalid in another encoding stays invalid.
_KEEP_INVALID = "sketchd-keep-invalid"


def _replacing_with(text: str) -> Callable[[UnicodeError], tuple[str, int]]:
    return lambda error: (text, cast(UnicodeDecodeError, error).end)


codecs.register_error(MARK_DAMAGE, _replacing_with(DAMAGE_MARK))
codecs.register_error(_KEEP_INVALID, _replacing_with("\ud800"))


class TextError(ValueError):
    """The bytes are not text. The message ends with advice, after a semicolon."""

    @property
    def problem(self) -> str:
        """The message without its advice, for a caller that has no such option."""
        return str(self).partition("; ")[0]


def _advice(option: str, first: str = "") -> str:
    first = first or f"name the encoding, as in {option}windows-1252"
    return f"{first}, or use {option}{BINARY} to count the bytes as they are"


def choose_encoding(start: bytes, declared: str | None, option: str = ENCODING_FLAG) -> str:
    """Chooses the codec for text that begins so. A byte-order mark outranks a declaration."""
    if declared == BINARY:
        return BINARY
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if declared is None:
        return "utf-8"
    try:
        name = codecs.lookup(declared).name
        "a".encode(name)  # which fails for codecs that are not of text, such as hex
    except (LookupError, ValueError):
        name = "undefined"
    if name in _NOT_CHARSETS:
        raise TextError(f"the encoding {declared!r:.40} is unknown; {_advice(option)}")
    if name in ("utf-16", "utf-32") and start:
        raise TextError(f"it has no byte-order mark, so give {option}{name}-le or {name}-be")
    return name


def without_mark(start: bytes, encoding: str) -> bytes:
    """Drops UTF-8's byte-order mark. The other codecs drop their own."""
    return start.removeprefix(codecs.BOM_UTF8) if encoding == "utf-8-sig" else start


def transcoder(encoding: str, option: str = ENCODING_FLAG) -> Callable[[bytes, bool], bytes]:
    """Gives a function that turns each piece of a text into UTF-8, which it does not check.

    The function's second argument says whether the piece is the last.
    """
    if encoding in _UNCHANGED:
        return lambda data, is_last: data
    decoder = codecs.getincrementaldecoder(encoding)(_KEEP_INVALID)

    def transcode(data: bytes, is_last: bool) -> bytes:
        try:
            return decoder.decode(data, is_last).encode(errors="surrogatepass")
        except UnicodeError:  # as when a codec with escape sequences loses its place
            raise TextError(f"it is not valid {encoding.upper()}; {_advice(option)}") from None

    return transcode


def find_stray(text: bytes) -> int | None:
    """Gives the offset of a byte which shows that these lines are not text, if there is one."""
    if 0 in text:
        # UTF-16 is often valid UTF-8, but it has a NUL beside each line end. Four NULs in a row
        # are something else: the hole that truncation leaves before a line of a log.
        lines = b"\n%b\n" % text.replace(b"\r", b"\n")
        lines = lines.replace(b"\n\0\0\0\0", b"\n    ")
        places = [lines.find(b"\n\0"), lines.find(b"\0\n") - 1]
        if places := [place for place in places if place >= 0]:
            return min(places)
    try:
        if not text.isascii():
            text.decode()
    except UnicodeDecodeError as error:
        return error.start
    return None


def describe_stray(byte: int, encoding: str, option: str) -> str:
    """Words what follows "line 7 is", for the byte that `find_stray` found."""
    name = encoding.removesuffix("-sig").upper()
    if byte == 0:
        utf16 = f"for UTF-16 with no byte-order mark, give {option}utf-16-le or utf-16-be"
        return f"not valid {name} text (it has a NUL); {_advice(option, utf16)}"
    return (
        f"not valid {name}{f' (byte 0x{byte:02X})' * (encoding in _UNCHANGED)}; {_advice(option)}"
    )


def to_utf8(data: bytes, declared: str | None = None, option: str = ENCODING_FLAG) -> bytes:
    """Gives the whole of a text as checked UTF-8, without a byte-order mark."""
    encoding = choose_encoding(data, declared, option)
    text = transcoder(encoding, option)(without_mark(data, encoding), True)
    if encoding != BINARY and (at := find_stray(text)) is not None:
        ends = text.count(b"\n", 0, at) + text.count(b"\r", 0, at) - text.count(b"\r\n", 0, at)
        raise TextError(f"line {ends + 1} is {describe_stray(text[at], encoding, option)}")
    return text


def printable(text: str) -> str:
    """Spells out control and other invisible characters, so that a terminal cannot obey them."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)

"""Turns text as people save it into UTF-8, guessing at nothing."""

import codecs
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
_NOT_CHARSETS = {"idna", "punycode", "unicode-escape", "raw-unicode-escape", "undefined"}
# It stands in for what is not text, until it is known whether that is in a field that is read.
# Unicode keeps these two noncharacters for a program's own use.
DAMAGE_MARK = "\ufdd0\ufdef"
MARK_DAMAGE = "sketchd-mark-damage"  # a handler of errors in decoding
codecs.register_error(MARK_DAMAGE, lambda error: (DAMAGE_MARK, cast(UnicodeDecodeError, error).end))


class TextError(ValueError):
    """The bytes are not text in the encoding. The caller knows which option settles it."""


def choose_encoding(start: bytes, declared: str | None) -> str:
    """The codec for text that begins with `start`. A byte-order mark outranks a declaration."""
    if declared == BINARY:
        return BINARY
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if declared is None:
        return _unmarked_utf16(start[:4096]) or "utf-8"
    try:
        name = codecs.lookup(declared).name
        if name not in _NOT_CHARSETS:
            "a".encode(name)
            return name
    except (LookupError, ValueError):
        pass
    raise TextError(f"the encoding {declared!r:.40} is unknown")


def _unmarked_utf16(sample: bytes) -> str | None:
    """UTF-16 shows itself by line ends, or else by a zero in every other byte."""
    if b"\0" not in sample:
        return None
    for encoding, low, high in (
        ("utf-16-le", sample[0::2], sample[1::2]),
        ("utf-16-be", sample[1::2], sample[0::2]),
    ):
        if len(sample) >= 4 and len(sample) % 2 == 0 and 2 * low.count(0) < high.count(0):
            ends = [high[i] for i, byte in enumerate(low) if byte == 10]
            if 2 * high.count(0) > len(high) or (ends and 2 * ends.count(0) > len(ends)):
                return encoding
    return None


def undecodable(error: UnicodeDecodeError, encoding: str, lines_before: int = 0) -> TextError:
    before = error.object[: error.start].decode(
        error.encoding.replace("charmap", "latin-1"), "ignore"
    )
    line = lines_before + count_line_ends(before.encode(errors="replace")) + 1
    name = encoding.removesuffix("-sig").upper()
    return TextError(f"line {line} is not valid {name} (byte 0x{error.object[error.start]:02X})")


def count_line_ends(text: bytes) -> int:
    if b"\r" not in text:
        return text.count(b"\n")
    return text.count(b"\n") + text.count(b"\r") - text.count(b"\r\n")


class Utf8Decoder:
    """Turns a text that begins with `start` into UTF-8 without a byte-order mark, in pieces."""

    def __init__(self, start: bytes, declared: str | None = None, errors: str = "strict") -> None:
        self._encoding, self._errors = choose_encoding(start, declared), errors
        self._decoder: codecs.IncrementalDecoder | None = None

    def decode(self, data: bytes, *, is_last: bool, lines_before: int = 0) -> bytes:
        if self._encoding == BINARY:
            return data
        within_a_character = self._decoder is not None and self._decoder.getstate()[0]
        if self._encoding in ("utf-8", "utf-8-sig") and not within_a_character and data.isascii():
            return data
        self._decoder = self._decoder or codecs.getincrementaldecoder(self._encoding)(self._errors)
        try:
            text = self._decoder.decode(data, is_last)
            is_unchanged = self._encoding == "utf-8" and is_last and not within_a_character
            return data if is_unchanged else text.encode()
        except UnicodeDecodeError as error:
            raise undecodable(error, self._encoding, lines_before) from None
        except UnicodeError:
            raise TextError(f"the text is not valid {self._encoding}") from None


def to_utf8(data: bytes, declared: str | None = None) -> bytes:
    """The whole of a text as UTF-8 without a byte-order mark."""
    return Utf8Decoder(data, declared).decode(data, is_last=True)


def printable(text: str) -> str:
    """The text with control and other invisible characters spelt out, so they cannot act."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)

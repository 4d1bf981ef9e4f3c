"""Lets a database in any encoding, such as LATIN1, keep any label, field name or key.

Text that the encoding cannot hold is stored as a line feed and an ASCII spelling. No other stored
text starts with a line feed.
"""

import string
from typing import Any
from urllib.parse import quote, unquote

import psycopg
from psycopg.abc import Buffer
from psycopg.adapt import Dumper, Loader
from psycopg.pq import Format

_ESCAPED = "\n"
# The database itself reads a final push's facts, so their spelling must still be JSON.
_PARCEL = '{"epoch":'
_KEPT_IN_JSON = string.punctuation.replace("%", " ")


def _stored(text: str, codec: str) -> str:
    if text.isascii() or _can_hold(codec, text):
        return text
    is_final_push = text.startswith(_PARCEL)
    return _ESCAPED + (quote(text, _KEPT_IN_JSON) if is_final_push else text.encode().hex())


def _original(text: str) -> str:
    if text.startswith(_ESCAPED + _PARCEL):
        return unquote(text[1:])
    return bytes.fromhex(text[1:]).decode() if text.startswith(_ESCAPED) else text


def _can_hold(codec: str, text: str) -> bool:
    try:
        return text.encode(codec).decode(codec) == text
    except (UnicodeError, LookupError):
        return False


class _TextLoader(Loader):
    format = Format.BINARY

    def load(self, data: Buffer) -> str:
        return _original(str(data, "utf8"))


def adapt_text(connection: psycopg.Connection[Any]) -> None:
    """Have the connection spell every parameter that needs it, and read every result back."""
    encoding = connection.info.parameter_status("server_encoding") or "UTF8"
    if encoding in ("UTF8", "SQL_ASCII"):  # SQL_ASCII keeps whatever bytes it is given
        return
    codec = encoding.replace("WIN", "cp")

    class TextDumper(Dumper):
        def dump(self, text: str) -> bytes:
            if "\0" in text:  # libpq would cut the text there
                raise psycopg.DataError("PostgreSQL's text cannot hold a NUL")
            return _stored(text, codec).encode()

    connection.adapters.register_dumper(str, TextDumper)
    connection.adapters.register_loader("text", _TextLoader)

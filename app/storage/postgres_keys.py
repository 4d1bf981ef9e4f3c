"""Idempotency keys may hold any byte, which a database's encoding, such as WIN1251, cannot."""

from collections.abc import Callable, Iterable
from typing import Any

from app.storage.records import Receipt


class KeySpelling:
    _ESCAPED = "\n"  # no header can start so

    def __init__(self, encoding: str) -> None:
        self._codec = "utf8" if encoding == "SQL_ASCII" else encoding.replace("WIN", "cp")

    def stored(self, key: str) -> str:
        try:
            key.encode(self._codec)
        except (UnicodeError, LookupError):
            return key if key.isascii() else self._ESCAPED + key.encode().hex()
        return key

    def original(self, key: str) -> str:
        return bytes.fromhex(key[1:]).decode() if key.startswith(self._ESCAPED) else key


def with_keys(convert: Callable[[str], str], table: str, rows: Iterable[Any]) -> Iterable[Any]:
    if table != "receipts":
        return rows
    return (Receipt(name, convert(key), *rest) for name, key, *rest in rows)

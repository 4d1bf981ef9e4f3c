"""Redis keys: how they map to sketches' names, and the glob patterns that match them.

A key is any bytes, and a name is not. A key that is a valid name is that name. Any other key keeps
its longest valid start, so that tokens' prefixes still apply, and then has a mark and the rest with
escapes. If that would be too long, a hash replaces the rest. Stored names depend on this mapping,
so it must never change.
"""

import hashlib
import re
from collections.abc import Callable
from functools import lru_cache
from itertools import takewhile

from app.redis.replies import ReplyError
from app.settings import NAME_PATTERN

_NAME = re.compile(NAME_PATTERN.strip("^$").encode())
_LONGEST = 128
_MARK, _DIGEST_MARK = b"RK--", b"RH--"
_DIGEST_BYTES = 16
_ALWAYS_KEPT = _LONGEST - len(_DIGEST_MARK) - 2 * _DIGEST_BYTES
_TO_ESCAPE = re.compile(rb"[^A-Za-z0-9.:-]|R(?=[KH]--)")
_ESCAPED = re.compile(rb"_([0-9A-F]{2})")

is_name: Callable[[bytes], object] = _NAME.fullmatch


@lru_cache(maxsize=2048)
def name_of(key: bytes) -> str:
    if is_name(key):
        return key.decode()
    start = found[0] if (found := _NAME.match(key)) else b""
    rest = key[len(start) : _LONGEST]
    name = start + _MARK + _TO_ESCAPE.sub(lambda byte: b"_%02X" % ord(byte[0]), rest)
    if len(name) > _LONGEST:
        digest = hashlib.blake2b(key, digest_size=_DIGEST_BYTES).hexdigest().encode()
        name = start[:_ALWAYS_KEPT] + _DIGEST_MARK + digest
    return name.decode()


def start_of_names(start_of_key: bytes) -> str:
    """What the names of all keys with this start begin with."""
    return found[0][:_ALWAYS_KEPT].decode() if (found := _NAME.match(start_of_key)) else ""


def key_of(name: str) -> bytes:
    """The inverse of `name_of`. A name with a hash is returned as it is, and works as a key."""
    start, mark, rest = name.encode().rpartition(_MARK)
    key = start + _ESCAPED.sub(lambda escape: bytes.fromhex(escape[1].decode()), rest)
    return key if mark and name_of(key) == name else name.encode()


MOST_BYTES = 1024

_MEMBER = re.compile(rb"\\(.)|([^\]])-(.)|([^\]])", re.DOTALL)
# One element of a pattern. A `[` that is never closed runs to the end, as in Redis.
_TOKEN = re.compile(rb"\[(\^?)((?:\\.|[^\]]-.|[^\]])*+)\]?|\\?(.)", re.DOTALL)


class Pattern:
    """A glob on bytes: `*`, `?`, `[a-c]`, `[^a]`, and a backslash to escape."""

    def __init__(self, text: bytes) -> None:
        if len(text) > MOST_BYTES:
            raise ReplyError(f"ERR a pattern may have at most {MOST_BYTES:,} bytes")
        tokens = list(_TOKEN.finditer(text))
        # What every match starts with.
        self.start = b"".join([token[3] for token in takewhile(_is_literal, tokens)])
        pieces: list[list[bytes]] = [[]]  # the parts between the stars
        for token in tokens:
            if token[0] == b"*":
                pieces.append([])
            else:
                pieces[-1].append(_expression_of(token))
        # The most comparisons that a match makes for each byte of a key.
        self.work_per_byte = 1 + max(map(len, pieces[1:]), default=0)
        first, *others = map(b"".join, pieces)
        # A piece's earliest match is as good as any, so atomic groups forbid backtracking, which
        # could take exponential time.
        middle = b"".join([b"(?>.*?%b)" % piece for piece in others[:-1] if piece])
        last = b".*" + others[-1] if others else b""
        self._expression = re.compile(first + middle + last, re.DOTALL)

    def matches(self, key: bytes) -> bool:
        return self._expression.fullmatch(key) is not None


def _is_literal(token: re.Match[bytes]) -> bool:
    return token[3] is not None and token[0] not in (b"*", b"?")


def _expression_of(token: re.Match[bytes]) -> bytes:
    if token[3] is not None:
        return re.escape(token[3]) if _is_literal(token) else b"."
    members = map(b"".join, _MEMBER.findall(token[2]))
    ranges = b"".join([rb"\x%02x-\x%02x" % (min(ends), max(ends)) for ends in members])
    if not ranges:
        return b"." if token[1] else b"(?!)"
    return b"[%b%b]" % (token[1], ranges)

"""Turns the bytes that a Redis client sends into runs of commands. It does no I/O.

Clients send arrays of bulk strings, which the kernel reads. People may also type a command as a
line, which Redis calls inline. That is read here, and rewritten as an array.
"""

import re
from collections.abc import Sequence

import numpy as np

from app import kernels
from app.kernels.layout import Run
from sketchcore.core.keys import Batch

MOST_INLINE_BYTES = 64 * 1024

_ARRAY = ord("*")
_SPAN = np.dtype((np.uint32, 2))
_WEIGHT = np.dtype(np.int64)
_FAULTS = {
    "bad count": "invalid multibulk length",
    "bad length": "invalid bulk length",
    "no dollar": "expected '$', got '{byte}'",
    "no end": "expected CRLF after a bulk string",
    "many": "invalid multibulk length: a command may have at most {words} words",
    "long": "invalid bulk length: a command may have at most {bytes} bytes",
}

# A word of an inline command: bare text, and then perhaps quoted text, which ends the word.
_INLINE_WORD = re.compile(
    rb"""\s*([^ \t\r"']*)(?:"((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\'|\\(?!'))*)')?"""
)
_ESCAPE = re.compile(rb"\\(?:x([0-9a-fA-F]{2})|(.))")
_ESCAPED = {b"n": b"\n", b"r": b"\r", b"t": b"\t", b"b": b"\b", b"a": b"\a"}
_HTTP_VERSION = re.compile(rb"HTTP/1\.[0-9]")
_NOT_HTTP = "this port speaks the Redis protocol, not HTTP"


class ProtocolError(Exception):
    """The stream cannot be read further. The text is what follows "ERR Protocol error: "."""


class Parser:
    """One connection's stream of commands, which may arrive cut at any place.

    The limits are for one command, whose bytes are counted as they are sent, framing included.
    They may be changed between feeds. Once `error` is set, nothing more is read.
    """

    __slots__ = ("_at", "_left", "_unfinished", "error", "held", "most_bytes", "most_words")

    def __init__(self, most_words: int, most_bytes: int) -> None:
        self.most_words = most_words
        self.most_bytes = most_bytes
        self.error: ProtocolError | None = None
        self.held = 0  # the bytes kept of an unfinished command
        self._unfinished = bytearray()
        self._at = self._left = 0  # how far that has been checked, and the words still to come

    def feed(self, data: bytes) -> list[Run]:
        """The commands that `data` completes, up to any break in the stream."""
        if self.held or self.error:
            return self._read(self._resume(data), 0, [], False)[0]
        runs, at = kernels.active.scan_commands(data, 0, self.most_words, self.most_bytes, False)
        return runs if at == len(data) else self._read(data, at, runs, False)[0]

    def lone_run(self, data: bytes) -> Run | None:
        """`data` as a run, if it is exactly one command. Call this only while nothing is held."""
        runs, at = kernels.active.scan_commands(data, 0, self.most_words, self.most_bytes, True)
        return runs[0] if runs and at == len(data) else None

    def feed_one(self, data: bytes) -> tuple[list[Run], bytes]:
        """At most one command, and the bytes after it, which are neither read nor kept."""
        return self._read(self._resume(data) if self.held or self.error else data, 0, [], True)

    def _resume(self, data: bytes) -> bytes:
        """Add `data` to the unfinished command. Returns it all once that is whole or wrong."""
        if self.error:
            return b""
        unfinished = self._unfinished
        unfinished += data
        if unfinished[0] == _ARRAY:
            waits = self._follow(unfinished) == "unfinished"
        else:
            waits = b"\n" not in data and len(unfinished) <= self._most_inline_bytes()
        if waits:
            self.held = len(unfinished)
            return b""
        self._unfinished, self.held = bytearray(), 0
        return bytes(unfinished)

    def _read(
        self, data: bytes, at: int, runs: list[Run], only_one: bool
    ) -> tuple[list[Run], bytes]:
        try:
            while at < len(data) and not (only_one and runs):
                if data[at] == _ARRAY:
                    found, end = kernels.active.scan_commands(
                        data, at, self.most_words, self.most_bytes, only_one
                    )
                    runs += found
                    at = end if end > at else self._hold_array(data, at)
                else:
                    at = self._read_inline(data, at, runs)
        except ProtocolError as error:
            self.error = error.with_traceback(None)  # its frames would keep `data` alive
            return runs, b""
        return runs, data[at:]

    def _follow(self, command: bytes | bytearray) -> str:
        state, self._at, self._left = kernels.active.follow_command(
            command, self._at, self._left, self.most_words, self.most_bytes
        )
        return state

    def _hold_array(self, data: bytes, at: int) -> int:
        """Keep the command at which the scan stopped, unless it is already wrong."""
        self._at = self._left = 0
        state = self._follow(data[at:])
        if state != "unfinished":
            byte = _shown(data[at + self._at]) if state == "no dollar" else ""
            raise ProtocolError(
                _FAULTS[state].format(byte=byte, words=self.most_words, bytes=self.most_bytes)
            )
        return self._hold(data, at)

    def _hold(self, data: bytes, at: int) -> int:
        self._unfinished += memoryview(data)[at:]
        self.held = len(self._unfinished)
        return len(data)

    def _most_inline_bytes(self) -> int:
        return min(MOST_INLINE_BYTES, self.most_bytes)

    def _read_inline(self, data: bytes, at: int, runs: list[Run]) -> int:
        limit = self._most_inline_bytes()
        end = data.find(b"\n", at, at + limit + 1)
        if end < 0:
            if len(data) - at > limit:
                raise ProtocolError("too big inline request")
            return self._hold(data, at)
        if line := data[at:end].strip():
            # A web page can post to any port, with commands in the request's body.
            if _HTTP_VERSION.fullmatch(line[-8:]):
                raise ProtocolError(_NOT_HTTP)
            words = _inline_words(line)
            if words[0].upper() in (b"POST", b"HOST:"):
                raise ProtocolError(_NOT_HTTP)
            if len(words) > self.most_words:
                raise ProtocolError(_FAULTS["many"].format(words=self.most_words))
            runs.append(run_of(words))
        return end + 1


def _shown(byte: int) -> str:
    """A byte as it may stand in an error's one line."""
    return chr(byte) if 32 <= byte < 127 else f"\\x{byte:02x}"


def _unescaped(escape: re.Match[bytes]) -> bytes:
    return bytes([int(escape[1], 16)]) if escape[1] else _ESCAPED.get(escape[2], escape[2])


def _inline_words(line: bytes) -> list[bytes]:
    words, at = [], 0
    while at < len(line):
        word = _INLINE_WORD.match(line, at)
        assert word
        at = word.end()
        if line[at : at + 1].strip():
            raise ProtocolError("unbalanced quotes in request")
        bare, double, single = word.groups(b"")
        words.append(bare + _ESCAPE.sub(_unescaped, double) + single.replace(b"\\'", b"'"))
    return words


def commands_of(data: bytes) -> list[list[bytes]]:
    """The words of each command in a run's data, or in several joined."""
    return kernels.active.command_words(data)


def run_of(words: Sequence[bytes]) -> Run:
    """One command as a run."""
    data = b"*%d\r\n" % len(words) + b"".join([b"$%d\r\n%b\r\n" % (len(w), w) for w in words])
    return Run(words[0].upper(), words[1] if len(words) > 1 else b"", len(words), 1, data)


def one_by_one(run: Run) -> list[Run]:
    """Each of the run's commands as a run of its own."""
    return list(map(run_of, commands_of(run.data)))


def items_of(data: bytes) -> Batch:
    """Every word after the first two of each command, packed end to end."""
    items, spans, _ = kernels.active.command_items(data, False)
    return Batch(items, np.frombuffer(spans, _SPAN))


def weighted_items_of(data: bytes) -> Batch:
    """As `items_of`, for `item weight item weight ...`. A bad weight raises ValueError."""
    items, spans, weights = kernels.active.command_items(data, True)
    numbers = np.frombuffer(weights, _WEIGHT) if weights else None
    return Batch(items, np.frombuffer(spans, _SPAN), numbers)

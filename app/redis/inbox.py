"""What a connection has sent and we have not yet begun, parsed a little at a time."""

from collections import deque
from time import perf_counter

from app.redis.parser import Parser, ProtocolError, Run
from app.settings import Settings

# How long one connection works before the others get a turn.
TURN_SECONDS = 0.002
# Before AUTH: the limits of one command, and of all together.
_FIRST_WORDS, _FIRST_BYTES = 10, 4096
_COMMANDS_BEFORE_AUTH, _BYTES_BEFORE_AUTH = 100, 2**14
SLICE_BYTES = 2**13
# So much makes a full job.
_ENOUGH_RUNS, _ENOUGH_BYTES = 1024, 2**18
_BYTES_A_RUN = 250  # its objects


class Inbox:
    def __init__(self) -> None:
        self.parser = Parser(_FIRST_WORDS, _FIRST_BYTES)
        self.runs: deque[Run] = deque()
        self.backlog = bytearray()  # not yet parsed
        self._parsed_bytes = 0  # since `runs` was last empty
        self._commands_left, self._bytes_left = _COMMANDS_BEFORE_AUTH, _BYTES_BEFORE_AUTH

    def check_start(self, data: bytes) -> None:
        """A web page can put lines of its own into a browser's TLS or STUN handshake."""
        is_first = self._bytes_left == _BYTES_BEFORE_AUTH
        if is_first and data[:1] < b" " and not data[:1].isspace():
            self.parser.error = ProtocolError(
                "that is not a command; if it is TLS, give the server --tls-cert"
            )

    def add_before_auth(self, data: bytes) -> bytes:
        """Takes at most one command, since it may sign in, and gives what follows it."""
        parser = self.parser
        if not (self._commands_left and self._bytes_left):
            parser.error = ProtocolError("too much was sent before AUTH")
            return b""
        allowed = data[: self._bytes_left]
        runs, rest = parser.feed_one(allowed)
        self.runs += runs
        taken = len(allowed) - len(rest)
        self._commands_left -= len(runs)
        self._bytes_left -= taken
        if parser.error:
            parser.error = ProtocolError(f"{parser.error} (before AUTH)")
        return data[taken:]

    def widen(self, settings: Settings) -> None:
        self.parser.most_words = 2 + 2 * max(settings.max_keys, _FIRST_WORDS)
        self.parser.most_bytes = max(settings.max_body_bytes, _FIRST_BYTES)

    def add(self, data: bytes) -> None:
        if self.runs or self.backlog or len(data) > SLICE_BYTES:
            self.backlog += data
        else:
            self._parsed_bytes = self.parser.held + len(data)
            self.runs += self.parser.feed(data)

    def parse_backlog(self) -> None:
        parser, runs, backlog = self.parser, self.runs, self.backlog
        if not runs:
            self._parsed_bytes = 0
        deadline = perf_counter() + TURN_SECONDS
        while backlog and len(runs) < _ENOUGH_RUNS and self._parsed_bytes < _ENOUGH_BYTES:
            piece, held = bytes(backlog[:SLICE_BYTES]), parser.held
            del backlog[:SLICE_BYTES]
            runs += parser.feed(piece)
            self._parsed_bytes += held + len(piece) - parser.held
            if perf_counter() > deadline:
                break

    def clear(self) -> None:
        self.runs.clear()
        self.backlog.clear()
        self.parser = Parser(_FIRST_WORDS, _FIRST_BYTES)

    @property
    def is_full(self) -> bool:
        return len(self.backlog) > _ENOUGH_BYTES

    @property
    def nbytes(self) -> int:
        parsed = self._parsed_bytes + _BYTES_A_RUN * len(self.runs) if self.runs else 0
        return self.parser.held + len(self.backlog) + parsed

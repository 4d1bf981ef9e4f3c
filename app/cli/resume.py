"""The id that lets `--resume` finish a run and count nothing twice.

It says how far the run came, so a resumed run passes over that much of its input, and checks that
it is the same. Only the requests from there on are repeated. The server knows those by their
idempotency keys, for a day, so the id also says how old they are and where they went.
"""

import re
import secrets
import time
import zlib
from dataclasses import astuple, dataclass, field

from app.cli.failure import BAD_USAGE, CommandError

# A server keeps a key for 24 hours. The margin is for clocks that are set meanwhile.
KEY_SECONDS = 23 * 3600
_FINISHING_SECONDS = 45 * 60  # how much longer a run that was resumed in time may go on
_SKEW_SECONDS = 600
_ID = re.compile(r"((?:[0-9a-f]{1,16}-){8})([0-9a-f]{8})")
_OF_AN_EARLIER_RELEASE = re.compile(r"(dask-|timed?-)?[0-9a-f]{16}(-pipe(-[0-9a-f]+){4})?")


@dataclass(frozen=True)
class Reached:
    """How far a run has come. Sizes are in bytes of plain lines, or else in keys or events."""

    applied: int = 0
    size: int = 0  # of the input that has gone in
    checksum: int = 0  # of that input
    next_size: int = 0  # of the next request, if some of it may have gone in
    next_checksum: int = 0  # of the input up to that request's end


@dataclass
class IngestRun:
    nonce: int = field(default_factory=lambda: secrets.randbits(64))
    sent_at: int = 0  # no request that a resumed run repeats is older
    target: int = 0  # a checksum of where the input goes
    start: Reached = field(default_factory=Reached)
    is_resumed: bool = False

    @property
    def name(self) -> str:
        """What each of the run's idempotency keys starts with."""
        return f"{self.nonce:016x}"

    def bind_to(self, differences: str, *facts: object) -> None:
        """Tie a new run to these facts, and refuse to resume a run that had other ones."""
        target = zlib.crc32(ascii(facts).encode())
        if self.is_resumed and target != self.target:
            raise _refusal(f"is that of a run with another {differences}; repeat it as it was")
        self.target = target

    def before_request(self) -> None:
        """A repeated request does not renew its key, so a resumed run keeps the first one's age."""
        if not self.is_resumed:
            self.sent_at = int(time.time())
        elif time.time() > self.sent_at + KEY_SECONDS + _FINISHING_SECONDS:
            raise CommandError("the server is about to forget what the first run sent", BAD_USAGE)

    def how_to_finish(self, reached: Reached | None = None) -> str:
        from sketchcore.windows.times import to_text

        if time.time() > (deadline := self.sent_at + KEY_SECONDS):
            return "It is too late for --resume, which could count some twice"
        numbers = (self.nonce, self.sent_at, self.target, *astuple(reached or self.start))
        text = "".join(f"{each:x}-" for each in numbers)
        return (
            f"To finish, repeat the command before {to_text(deadline)} "
            f"with --resume {text}{_check_of(text)}"
        )


def run_of(resume: str | None) -> IngestRun:
    from sketchcore.windows.times import to_text

    if resume is None:
        return IngestRun()
    if _OF_AN_EARLIER_RELEASE.fullmatch(resume):
        raise _refusal(
            "is of an earlier release, and does not say how old it is, so rows could count twice; "
            "finish that run with that release"
        )
    found = _ID.fullmatch(resume)
    if not found or found[2] != _check_of(found[1]):
        raise _refusal("is cut short or mistyped; give it whole, as the stopped run printed it")
    nonce, sent_at, target, *reached = (int(each, 16) for each in found[1].split("-")[:-1])
    if not -_SKEW_SECONDS <= time.time() - sent_at <= KEY_SECONDS:
        problem = "too old" if sent_at < time.time() else "ahead of this machine's clock"
        raise _refusal(
            f"is from {to_text(sent_at)}, which is {problem}: the server remembers a request for "
            "only a day, so rows could count twice"
        )
    return IngestRun(nonce, sent_at, target, Reached(*reached), is_resumed=True)


def _check_of(text: str) -> str:
    return f"{zlib.crc32(text.encode()):08x}"


def _refusal(problem: str) -> CommandError:
    return CommandError(f"the --resume id {problem}. Nothing was counted this time", BAD_USAGE)

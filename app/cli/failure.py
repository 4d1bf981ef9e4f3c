"""How a command fails: one line, and an exit code that says what kind of failure it was."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

FAILED = 1
BAD_USAGE = 2
NOT_FOUND = 3
UNAVAILABLE = 4
DENIED = 5
INCOMPLETE = 6
INTERRUPTED = 130

_BY_STATUS = {401: DENIED, 403: DENIED, 404: NOT_FOUND, 413: BAD_USAGE}
_BY_CODE = {
    "unavailable": UNAVAILABLE,
    "too_large": BAD_USAGE,
    **dict.fromkeys(("invalid_spec", "invalid_input", "invalid_sketch", "unsupported"), BAD_USAGE),
}


class CommandError(Exception):
    def __init__(self, message: str, exit_code: int = FAILED) -> None:
        super().__init__(message)
        self.exit_code = exit_code


def explain(error: BaseException) -> CommandError | None:
    """The failure as the user should hear of it, or None if it is a bug."""
    from app.errors import StartupError
    from app.readers.options import FileError
    from sketchcore import SketchError
    from sketchcore.client.connection import THROUGH_A_PROXY

    if isinstance(error, CommandError):
        return error
    if isinstance(error, KeyboardInterrupt):
        return CommandError("interrupted", INTERRUPTED)
    if isinstance(error, FileError):
        return CommandError(str(error), BAD_USAGE)
    if isinstance(error, SketchError):
        code = _BY_STATUS.get(error.status or 0) or _BY_CODE.get(type(error).code, FAILED)
        hint = ""
        if error.status == 401:
            hint = "; give --token or SKETCHD_TOKEN"
        elif "CERTIFICATE_VERIFY_FAILED" in str(error):
            hint = "; --ca names a certificate to trust"
        elif code == UNAVAILABLE and THROUGH_A_PROXY in str(error):
            hint = "; NO_PROXY lists the servers to reach without it"
        elif code == UNAVAILABLE and error.status is None:
            hint = "; start one with `sketchd serve`, or give --url"
        return CommandError(f"{error}{hint}", code)
    if isinstance(error, OSError) and error.filename:
        return CommandError(f"{error.filename}: {error.strerror}", BAD_USAGE)
    return CommandError(str(error)) if isinstance(error, OSError | StartupError) else None


@contextmanager
def handling_interrupts(handler: Callable[..., None]) -> Iterator[None]:
    """SIGTERM counts as an interrupt too, so that a command under `timeout` also ends well."""
    is_main = threading.current_thread() is threading.main_thread()
    before = {
        each: signal.signal(each, handler)
        for each in (signal.SIGINT, signal.SIGTERM)
        if is_main and signal.getsignal(each) != signal.SIG_IGN
    }
    try:
        yield
    finally:
        for each, earlier in before.items():
            signal.signal(each, earlier)

"""Ways to watch and hold up a Redis port's connections."""

import threading
from contextlib import contextmanager, suppress

from app.redis.table import COMMANDS, Command
from app.tokens import WRITE
from tests.support.checks import eventually


def last_replies(wire):
    """Every reply up to an orderly close. A reset is an error."""
    replies = []
    while True:
        try:
            replies.append(wire.reply())
        except ConnectionError as error:
            if error.errno:
                raise
            return replies


def comes_to_rest(server):
    admission = server.application.admission
    return eventually(lambda: (admission.requests, admission.pending_bytes) == (0, 0))


def send_aside(wire, data):
    """From a thread, which ends when the bytes are taken or the connection is lost."""

    def send():
        with suppress(OSError):
            wire.socket.sendall(data)

    thread = threading.Thread(target=send, daemon=True)
    thread.start()
    return thread


@contextmanager
def slow_command():
    """`SLOW key` is a write that lasts until `release` is set. Gives (begun, release)."""
    begun, release = threading.Event(), threading.Event()

    def run(keyspace, key):
        begun.set()
        assert release.wait(60)
        return "DONE"

    COMMANDS[b"SLOW"] = Command("slow", range(2, 3), (WRITE,), writes=True, alone=True, run=run)
    try:
        yield begun, release
    finally:
        release.set()
        del COMMANDS[b"SLOW"]

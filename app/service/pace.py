"""How slowly a client may send or read, on either port, since it holds memory meanwhile.

Beyond client_timeout it must keep up an average rate. One that reads nothing at all is dropped by
the system, through the socket's TCP_USER_TIMEOUT.
"""

import asyncio
import socket
import struct
import sys
from contextlib import suppress

LEAST_BYTES_A_SECOND = 10_000
_LOOKS_A_TIMEOUT = 4
# tcpi_bytes_acked and tcpi_notsent_bytes, in Linux's struct tcp_info.
_TCP_INFO = struct.Struct("=120xQ16xI")


class ReadingPace:
    """Watches how fast one client takes its replies.

    It asks the system, whose buffer can hide megabytes from us. So sending a reply costs nothing.
    """

    def __init__(self, transport: asyncio.Transport, timeout: float, now: float) -> None:
        self.seconds_between_looks = timeout / _LOOKS_A_TIMEOUT
        self._transport, self._timeout, self._looked_at = transport, timeout, now
        # When replies were first seen waiting, and how many bytes the client had taken by then.
        self._behind_since: tuple[float, int] | None = None

    def is_too_slow(self, now: float) -> bool:
        if now < self._looked_at + self.seconds_between_looks / 2:  # A timer may come early.
            return False
        self._looked_at = now
        taken, waiting = _progress_of(self._transport)
        if not waiting:
            self._behind_since = None
            return False
        began, taken_before = self._behind_since = self._behind_since or (now, taken)
        return now > began + self._timeout + (taken - taken_before) / LEAST_BYTES_A_SECOND


def _progress_of(transport: asyncio.Transport) -> tuple[int, int]:
    """The bytes that the client has taken, and those that wait for it. Zeros if it is not known."""
    if sys.platform == "linux" and (line := transport.get_extra_info("socket")):
        with suppress(OSError, ValueError, struct.error):  # It has closed, or it is not TCP.
            info = line.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
            taken, unsent = _TCP_INFO.unpack(info)
            return taken, unsent + transport.get_write_buffer_size()
    return 0, 0

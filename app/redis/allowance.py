"""The memory and time that one job may take. To the ledger, this is the job's `Requester`."""

from time import perf_counter
from typing import Protocol

from app.errors import OverloadedError, bare
from app.ledger.long_reads import too_slow
from app.service.gate import Admission
from app.settings import Settings
from app.tenants import Tenant
from sketchcore import TooLargeError

_CHARGED_AT_ONCE = 2**16  # so that a small job takes no lock


class Client(Protocol):
    """Whoever waits for a job's replies."""

    def send(self, replies: bytes, /) -> None: ...

    def has_gone(self) -> bool: ...


class Allowance:
    held = 0  # the bytes that it has charged
    _commands_bytes = 0  # which the job's connections have charged
    _reply_bytes = _uncharged_bytes = 0
    _refusal: Exception | None = None

    def __init__(
        self, tenant: Tenant, admission: Admission, settings: Settings, client: Client
    ) -> None:
        self.tenant, self._admission, self._settings = tenant, admission, settings
        self.began = perf_counter()
        self.clients = [client]  # A shared job has one for each run.

    def has_gone(self) -> bool:
        return all(client.has_gone() for client in self.clients)

    def charge(self, size: int) -> None:
        self._admission.charge(self.tenant, size, self.held + self._commands_bytes)
        self.held += size

    def begin(self, commands_bytes: int, working_bytes: int) -> None:
        """Charge for the memory that the commands will work in. A job may begin more than once."""
        self._commands_bytes, self._reply_bytes, self._refusal = commands_bytes, 0, None
        if working_bytes > _CHARGED_AT_ONCE:
            self.charge(max(working_bytes - self.held, 0))

    def refusal(self) -> Exception | None:
        """Why no more of the job's commands may read. Those that write are never left out."""
        if self._refusal is None:
            if self._reply_bytes > (most := self._settings.max_body_bytes):
                self._refusal = TooLargeError(
                    "the replies to these commands together pass the server's max_body_bytes, "
                    f"{most:,}; send fewer at once"
                )
            elif perf_counter() > self.began + self._settings.max_question_seconds:
                self._refusal = too_slow(self._settings)
        return self._refusal

    def keep(self, size: int, is_owed: bool) -> Exception | None:
        """Charge for a reply, or say why not. The reply to a write is owed, and is always kept."""
        self._reply_bytes += size
        self._uncharged_bytes += size
        if self._uncharged_bytes < _CHARGED_AT_ONCE:
            return None
        size, self._uncharged_bytes = self._uncharged_bytes, 0
        try:
            self.charge(size)
        except (OverloadedError, TooLargeError) as refusal:
            self._refusal = bare(refusal)
            if not is_owed:
                return refusal
            self._admission.add(self.tenant, size)
            self.held += size
        return None

    def release(self) -> None:
        self._admission.add(self.tenant, -self.held)
        self.held = 0

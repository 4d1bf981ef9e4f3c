"""The server's TLS certificate, which can be replaced while both ports are listening."""

import ssl
from typing import Any, Self

from app.errors import StartupError
from app.settings import Settings


class Certificate(ssl.SSLContext):
    """A listener keeps this one context, which hands each new connection to the latest.

    Loading new files into a context that is in use would break it if they were bad.
    """

    def __new__(cls, settings: Settings) -> Self:
        return super().__new__(cls, ssl.PROTOCOL_TLS_SERVER)

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._latest = self._read(password=None)

    def reload(self) -> None:
        """It blocks. A password is given so that an encrypted key fails, and does not prompt."""
        self._latest = self._read(password="")

    def wrap_bio(self, *arguments: Any, **options: Any) -> ssl.SSLObject:
        return self._latest.wrap_bio(*arguments, **options)

    def _read(self, password: str | None) -> ssl.SSLContext:
        chain, key = self._settings.tls_cert, self._settings.tls_key
        assert chain
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            context.load_cert_chain(chain, key, password)
        except OSError as error:
            raise StartupError(
                f"cannot use --tls-cert {chain} with --tls-key {key}: {error}"
            ) from None
        return context

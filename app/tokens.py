"""Bearer tokens and what each allows.

A token is written as one entry, `SECRET SCOPES [prefix=NAME]`. Entries are separated by line ends
or semicolons, and a line that starts with # is a comment. No message here repeats any part of an
entry, since it could be the secret.
"""

import hashlib
import hmac
import re
from dataclasses import dataclass, field, replace

from app.errors import ForbiddenError, StartupError
from app.readers.text import TextError, to_utf8
from app.settings import NAME_PATTERN, Settings
from app.tenants import Quota, Tenant

READ, WRITE, CREATE, ADMIN, PUSH = "read", "write", "create", "admin", "push"
_SECRET = re.compile(r"[!-~]+")


@dataclass(frozen=True, slots=True)
class Grant:
    """What one token allows: its scopes, on the names that start with its prefix."""

    scopes: frozenset[str]  # a push scope is "push:<site>"
    prefix: str = ""
    tenant: Tenant | None = field(default=None, compare=False)  # None without a token

    def require_scope(self, *any_of: str) -> None:
        if ADMIN not in self.scopes and self.scopes.isdisjoint(any_of):
            raise ForbiddenError(f"this needs a token with the scope {' or '.join(any_of)}")

    def require_name(self, name: str) -> None:
        if not name.startswith(self.prefix):
            raise ForbiddenError(f"this token is limited to names that start with {self.prefix!r}")

    def narrowed(self, prefix: str) -> str:
        """The longer of `prefix` and the token's own. Raises if no name could start with both."""
        prefix = self.prefix if self.prefix.startswith(prefix) else prefix
        self.require_name(prefix)
        return prefix


EVERYTHING = Grant(frozenset({ADMIN}))
NO_ACCESS = Grant(frozenset())


def check_secret(secret: str, where: str) -> str:
    if not _SECRET.fullmatch(secret):
        raise StartupError(f"{where}: a token is printable ASCII without spaces")
    return secret


def _digest(secret: bytes) -> bytes:
    return hashlib.blake2s(secret).digest()


class Tokens:
    """The server's tokens. It is false if there are none."""

    def __init__(self, settings: Settings) -> None:
        self._grants: dict[bytes, Grant] = {}
        if settings.token is not None:
            self._add(settings.token.get_secret_value().strip(), EVERYTHING, "--token")
        if settings.tokens is not None:
            self._add_entries(settings.tokens.get_secret_value(), "SKETCHD_TOKENS")
        if settings.tokens_file is not None:
            try:
                text = to_utf8(settings.tokens_file.read_bytes()).decode()
            except OSError as error:
                raise StartupError(f"cannot read {settings.tokens_file}: {error}") from None
            except TextError as error:
                problem = f"{error.problem}; save it as UTF-8"
                raise StartupError(f"cannot read {settings.tokens_file}: {problem}") from None
            self._add_entries(text, str(settings.tokens_file))
        quota = (Quota.among_several if len(self._grants) > 1 else Quota.whole)(settings)
        for digest, grant in self._grants.items():
            self._grants[digest] = replace(grant, tenant=Tenant(digest[:4].hex(), quota))

    def __bool__(self) -> bool:
        return bool(self._grants)

    def grant_for(self, secret: bytes) -> Grant | None:
        """Every token's digest is compared, so that the time taken says nothing about a secret."""
        offered, found = _digest(secret), None
        for digest, grant in self._grants.items():
            if hmac.compare_digest(digest, offered):
                found = grant
        return found

    def _add_entries(self, text: str, source: str) -> None:
        before = len(self._grants)
        for number, line in enumerate(text.splitlines(), 1):
            for entry in [] if line.lstrip().startswith("#") else line.split(";"):
                if fields := re.sub(r"\s*,\s*", ",", entry).split():
                    where = f"{source}, line {number}"
                    self._add(fields[0], _grant_of(fields[1:], where), where)
        if len(self._grants) == before:
            raise StartupError(f"{source} holds no token; write one as SECRET read,write")

    def _add(self, secret: str, grant: Grant, where: str) -> None:
        digest = _digest(check_secret(secret, where).encode())
        if self._grants.setdefault(digest, grant) != grant:
            raise StartupError(f"{where}: this token is given twice, with different scopes")


def _grant_of(fields: list[str], where: str) -> Grant:
    if not 1 <= len(fields) <= 2:
        raise StartupError(f"{where}: write a token as SECRET SCOPES, and optionally prefix=NAME")
    scopes = frozenset(fields[0].split(","))
    for scope in scopes - {READ, WRITE, CREATE, ADMIN}:
        word, _, site = scope.partition(":")
        if word != PUSH or not re.match(NAME_PATTERN, site):
            raise StartupError(f"{where}: a scope is read, write, create, admin or push:SITE")
    if len(fields) == 1:
        return Grant(scopes)
    word, _, prefix = fields[1].partition("=")
    if word != "prefix" or not re.match(NAME_PATTERN, prefix):
        raise StartupError(f"{where}: after the scopes comes only prefix=NAME, the start of a name")
    return Grant(scopes, prefix)

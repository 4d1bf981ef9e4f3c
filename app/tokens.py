"""Bearer tokens and what each allows.

A token is written as one entry, `SECRET SCOPES [OPTION=VALUE ...]`. Entries are separated by line
ends or semicolons, and a line that starts with # is a comment. No message here repeats any part of
an entry, since it could be the secret.
"""

import hashlib
import hmac
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from app.errors import ForbiddenError, StartupError
from app.readers.text import TextError, to_utf8
from app.settings import NAME_PATTERN, Settings
from app.tenants import Quota, Tenant

READ, WRITE, CREATE, ADMIN, PUSH = "read", "write", "create", "admin", "push"
_SECRET = re.compile(r"[!-~]+")
_LIMIT = re.compile(r"[1-9][0-9]{0,17}")


@dataclass(frozen=True, slots=True)
class Grant:
    """What one token allows: its scopes, on the names that start with its prefix."""

    scopes: frozenset[str]  # a push scope is "push:<site>"
    prefix: str = ""
    tenant: Tenant | None = field(default=None, compare=False)  # None without a token
    digest: bytes = field(default=b"", repr=False)  # of the token's secret

    def covers(self, other: "Grant") -> bool:
        """Whether it allows all that the other does."""
        has_scopes = ADMIN in self.scopes or self.scopes >= other.scopes
        return has_scopes and other.prefix.startswith(self.prefix)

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


class Entry(NamedTuple):
    """A token as it was written."""

    where: str
    grant: Grant
    name: str | None
    limits: dict[str, int]  # the fields of its quota that it sets


class Tokens:
    """The server's tokens. It is false if there are none."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._grants: dict[bytes, Grant] = {}
        self._tenants: dict[str | bytes, Tenant] = {}  # by name, or else by digest
        self.take(read_entries(settings))

    def __len__(self) -> int:
        return len(self._grants)

    def take(self, entries: list[Entry]) -> None:
        """Replace the tokens. A tenant that stays keeps what it has in use."""
        keys = [entry.name or entry.grant.digest for entry in entries]
        whole = Quota.whole(self._settings)
        usual = Quota.among_several(self._settings) if len(set(keys)) > 1 else whole
        grants, tenants = {}, {}
        for key, (where, grant, name, limits) in zip(keys, entries, strict=True):
            quota = Quota(*map(min, usual._replace(**limits), whole))
            fresh = Tenant(name or where, quota, None if name else grant.digest)
            tenant = tenants[key] = self._tenants.setdefault(key, fresh)
            tenant.name, tenant.quota = fresh.name, quota
            grants[grant.digest] = replace(grant, tenant=tenant)
        self._grants, self._tenants = grants, tenants

    def grant_for(self, secret: bytes) -> Grant | None:
        """Every token's digest is compared, so that the time taken says nothing about a secret."""
        offered, found = _digest(secret), None
        for digest, grant in self._grants.items():
            if hmac.compare_digest(digest, offered):
                found = grant
        return found

    def renewed(self, grant: Grant) -> Grant | None:
        """What the same token allows now, or None if it has been revoked."""
        return self._grants.get(grant.digest) if grant.digest else grant


def read_entries(settings: Settings) -> list[Entry]:
    """Each token once. A source that holds none is an error, so a reload never lifts the guard."""
    by_digest: dict[bytes, Entry] = {}
    by_name: dict[str, Entry] = {}
    for entry in _entries(settings):
        if by_digest.setdefault(entry.grant.digest, entry)[1:] != entry[1:]:
            raise StartupError(
                f"{entry.where}: this token is given twice, with different scopes or options"
            )
        if entry.name and by_name.setdefault(entry.name, entry).limits != entry.limits:
            raise StartupError(f"{entry.where}: tokens with one name must have the same quota")
    if any(_digest(name.encode()) in by_digest for name in by_name):
        raise StartupError("a token's name is logged, so it cannot be a token's secret")
    return list(by_digest.values())


def _entries(settings: Settings) -> Iterator[Entry]:
    if settings.token is not None:
        yield _entry_of([settings.token.get_secret_value().strip(), ADMIN], "--token")
    if settings.tokens is not None:
        yield from _entries_in(settings.tokens.get_secret_value(), "SKETCHD_TOKENS")
    if settings.tokens_file is not None:
        try:
            text = to_utf8(settings.tokens_file.read_bytes()).decode()
        except OSError as error:
            raise StartupError(f"cannot read {settings.tokens_file}: {error}") from None
        except TextError as error:
            problem = f"{error.problem}; save it as UTF-8"
            raise StartupError(f"cannot read {settings.tokens_file}: {problem}") from None
        yield from _entries_in(text, str(settings.tokens_file))


def _entries_in(text: str, source: str) -> list[Entry]:
    entries = []
    for number, line in enumerate(text.splitlines(), 1):
        written = [] if line.lstrip().startswith("#") else list(filter(str.strip, line.split(";")))
        for place, each in enumerate(written, 1):
            where = f"{source}, line {number}" + (f", entry {place}" if len(written) > 1 else "")
            entries.append(_entry_of(re.sub(r"\s*,\s*", ",", each).split(), where))
    if not entries:
        raise StartupError(f"{source} holds no token; write one as SECRET read,write")
    return entries


def _entry_of(fields: list[str], where: str) -> Entry:
    if len(fields) < 2:
        raise StartupError(f"{where}: write a token as SECRET SCOPES, and optionally prefix=NAME")
    digest = _digest(check_secret(fields[0], where).encode())
    scopes = frozenset(fields[1].split(","))
    for scope in scopes - {READ, WRITE, CREATE, ADMIN}:
        word, _, site = scope.partition(":")
        if word != PUSH or not re.match(NAME_PATTERN, site):
            raise StartupError(f"{where}: a scope is read, write, create, admin or push:SITE")
    options = _options_in(fields[2:], where)
    grant = Grant(scopes, options.pop("prefix", ""), digest=digest)
    name = options.pop("name", None)
    return Entry(where, grant, name, {option: int(value) for option, value in options.items()})


def _options_in(fields: list[str], where: str) -> dict[str, str]:
    options: dict[str, str] = {}
    for option, _, value in [each.partition("=") for each in fields]:
        if option in ("prefix", "name"):
            if not re.match(NAME_PATTERN, value):
                raise StartupError(f"{where}: {option}= takes what a sketch's name may start with")
        elif option not in Quota._fields:
            known = ", ".join(f"{each}=" for each in ("prefix", "name", *Quota._fields))
            raise StartupError(f"{where}: after the scopes come only {known}")
        elif not _LIMIT.fullmatch(value):
            raise StartupError(f"{where}: {option}= takes a whole number from 1, in digits")
        if option in options:
            raise StartupError(f"{where}: {option}= is given twice")
        options[option] = value
    return options

"""Who may call what. The gate finds the caller's grant; each operation declares its scopes."""

import ipaddress
import re
from collections.abc import Mapping
from functools import lru_cache

from starlette.types import Scope

from app.errors import ForbiddenError, UnauthorizedError
from app.settings import Settings
from app.tokens import EVERYTHING, PUSH, Grant, Tokens

PROBES = frozenset({"/healthz", "/readyz"})
# These hold no data. Any other path needs a token, whether or not a route is behind it.
_PUBLIC = PROBES | {"/", "/docs", "/openapi.json"}
NO_ACCESS = Grant(frozenset())
# A proxy on this machine makes every caller look local, but it says whom it forwards for.
_CALLER_HEADERS = (
    "x-forwarded-for",
    "x-real-ip",
    "x-client-ip",
    "true-client-ip",
    "cf-connecting-ip",
)
_PROXY_HEADERS = ("forwarded", "via", "x-forwarded-host", "x-forwarded-proto", *_CALLER_HEADERS)
_FORWARDED_FOR = re.compile(r"""\bfor="?(\[[^\]]*|[^:;,"]*)""", re.IGNORECASE)
_REMEDY = "set SKETCHD_TOKEN, or SKETCHD_ALLOW_UNAUTHENTICATED=true"


def is_public(path: str) -> bool:
    return path in _PUBLIC or path.startswith("/assets/")


def authorise(grant: Grant, scopes: tuple[str, ...], names: dict[str, str]) -> None:
    if scopes == (PUSH,):
        grant.require_scope(f"{PUSH}:{names['site']}")
    elif scopes:
        grant.require_scope(*scopes)
    if "name" in names:
        grant.require_name(names["name"])


@lru_cache(maxsize=1024)
def _address(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


def is_loopback(text: str) -> bool:
    address = _address(text)
    return address is not None and address.is_loopback


def _is_forwarded(headers: Mapping[str, str]) -> bool:
    return any(name in headers for name in _PROXY_HEADERS)


def _is_forwarded_from_elsewhere(headers: Mapping[str, str]) -> bool:
    """A proxy that does not name its caller may have had the request from anywhere."""
    if not _is_forwarded(headers):
        return False
    callers = _FORWARDED_FOR.findall(headers.get("forwarded", ""))
    for name in _CALLER_HEADERS:
        callers += headers[name].split(",") if name in headers else ()
    return not (callers and all(is_loopback(each.strip("[ ")) for each in callers))


class AccessCheck:
    def __init__(self, settings: Settings) -> None:
        self.tokens = Tokens(settings)
        self._open = settings.allow_unauthenticated
        listed = settings.allowed_hosts.lower().split(",")
        self._hosts = {"localhost", *(host.strip() for host in listed if host.strip())}

    def admit(self, scope: Scope, headers: Mapping[str, str]) -> Grant:
        if not self.tokens:
            self._refuse_strangers(scope, headers)
            return EVERYTHING
        if is_public(scope["path"]):
            return NO_ACCESS
        scheme, _, secret = headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            raise UnauthorizedError("this server needs a token; send Authorization: Bearer TOKEN")
        grant = self.tokens.grant_for(secret.strip().encode("latin-1"))
        if grant is None:
            raise UnauthorizedError("this token is not one of the server's")
        return grant

    def require_token_or_no_proxy(self, headers: Mapping[str, str]) -> None:
        """A backup holds everything, so a proxy's word that its caller is local is not enough."""
        if not (self.tokens or self._open) and _is_forwarded(headers):
            raise ForbiddenError(f"without a token this is not sent through a proxy; {_REMEDY}")

    def _refuse_strangers(self, scope: Scope, headers: Mapping[str, str]) -> None:
        """Without tokens, keep out other machines, and web pages in a browser on this one."""
        peer = scope.get("client")
        is_remote = peer and _address(peer[0]) and not is_loopback(peer[0])
        if not self._open and (is_remote or _is_forwarded_from_elsewhere(headers)):
            raise ForbiddenError(
                "without a token this server answers only callers on loopback, even through a "
                f"proxy; {_REMEDY}"
            )
        host = headers.get("host", "localhost").lower()
        name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        # A page can point its own domain name at this server, but not an address.
        if not (name in self._hosts or _address(name) or name == (scope.get("server") or [""])[0]):
            raise ForbiddenError(
                f"without a token the Host {name!r:.80} is refused; add it to --allowed-hosts"
            )
        if scope["method"] not in ("GET", "HEAD"):
            origin = headers.get("origin")
            if origin is not None and origin.lower().partition("://")[2] != host:
                raise ForbiddenError("without a token, writes from another origin are refused")

"""Finds out from a request's head who is calling, and so what the caller may do.

A server with tokens goes by the Authorization header. A server without them lets its own machine
do everything, and must then keep out other machines and the web pages in a local browser.
"""

import base64
import binascii
import re
from collections.abc import Mapping
from contextlib import suppress

from starlette.types import Scope

from app.errors import ForbiddenError, ServiceError, UnauthorizedError
from app.service.gate import Gate, ip_address_of, is_loopback
from app.settings import Settings
from app.tokens import EVERYTHING, NO_ACCESS, Grant

# These are answered for anyone, however busy the server is, and the metrics leave them out. The
# empty path is the path prefix by itself, which only redirects.
ALWAYS_ANSWERED = frozenset({"/healthz", "/readyz", ""})
METRICS_PATH = "/metrics"  # It needs a token, but is answered however busy the server is.
# These hold no data. Any other path needs a token, whether or not an operation is behind it.
_PUBLIC = ALWAYS_ANSWERED | {"/", "/docs", "/openapi.json"}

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

_HOST = re.compile(rb"[^\x00-\x20\x7f/\\?#@,]*")
# HTTP reads several lines of one of these headers as one list.
_LISTS = frozenset(
    {"accept", "content-encoding", "if-match", "if-none-match", "forwarded", "x-forwarded-for"}
)
# Each of these headers decides what is counted, so two that differ leave the request in doubt.
_SINGLE = (b"content-type", b"idempotency-key")


class MalformedHeadError(ServiceError):
    code, status = "malformed_body", 400  # the code of every request that is not valid HTTP


class UnknownTokenError(UnauthorizedError):
    pass


class TransferCodingError(ServiceError):
    code, status = "unsupported_encoding", 501


def headers_of(scope: Scope) -> dict[str, str]:
    """The headers by name. If one is repeated and is not a list, its first value is taken."""
    headers: dict[str, str] = {}
    for raw_name, raw_value in scope["headers"]:
        name, value = raw_name.decode("latin-1"), raw_value.decode("latin-1").strip(" \t")
        if name not in headers:
            headers[name] = value
        elif name in _LISTS:
            headers[name] += f", {value}"
    return headers


def is_public(path: str) -> bool:
    return path in _PUBLIC or path.startswith("/assets/")


def identify(gate: Gate, scope: Scope, headers: Mapping[str, str]) -> Grant:
    """What the caller may do. It depends on the path only through whether that is public."""
    _check_head(scope)
    if scope["path"] in ALWAYS_ANSWERED:
        return NO_ACCESS
    if not gate.tokens:
        _refuse_strangers(gate.settings, scope, headers)
        return EVERYTHING
    if is_public(scope["path"]):
        return NO_ACCESS
    grant = gate.tokens.grant_for(_secret_in(headers.get("authorization", "")))
    if grant is None:
        raise UnknownTokenError("this token is not one of the server's")
    return grant


def _secret_in(authorization: str) -> bytes:
    """A token may also be the password of basic authentication, which many programs ask for.

    No reply invites that scheme, so a browser never stores it and sends it for another site's page.
    """
    scheme, _, credentials = authorization.encode("latin-1").partition(b" ")
    if scheme.lower() == b"bearer":
        return credentials.strip()
    if scheme.lower() == b"basic":
        with suppress(binascii.Error):
            return base64.b64decode(credentials.strip(), validate=True).partition(b":")[2]
    raise UnauthorizedError("this server needs a token; send Authorization: Bearer TOKEN")


def require_token_or_no_proxy(gate: Gate, headers: Mapping[str, str]) -> None:
    """A backup holds everything, so a proxy's word that its caller is local is not enough."""
    if not (gate.tokens or gate.settings.allow_unauthenticated) and _is_forwarded(headers):
        raise ForbiddenError(f"without a token this is not sent through a proxy; {_REMEDY}")


def _check_head(scope: Scope) -> None:
    """Refuse a head that a proxy might read in another way. RFC 9112 asks for these checks, and
    the parser does not make them."""
    hosts, codings = [], []
    singles: dict[bytes, bytes] = {}
    for name, value in scope["headers"]:
        if name == b"host":
            hosts.append(value.strip())
        elif name == b"transfer-encoding":
            codings += value.lower().replace(b",", b" ").split()
        elif name in _SINGLE and singles.setdefault(name, value) != value:
            raise MalformedHeadError(f"the request has two {name.decode()} headers that differ")
    version = scope.get("http_version")
    if len(hosts) > 1 or (not hosts and version == "1.1"):
        raise MalformedHeadError(f"a request has one Host header, and this has {len(hosts)}")
    if hosts and not _HOST.fullmatch(hosts[0]):
        raise MalformedHeadError("the Host header is not one name or address, and its port")
    if codings and version == "1.0":
        raise MalformedHeadError("HTTP/1.0 has no Transfer-Encoding; send Content-Length")
    if codings and codings != [b"chunked"]:
        named = b", ".join(codings).decode("latin-1")
        raise TransferCodingError(
            f"Transfer-Encoding {named!r:.60} is not taken, only chunked; "
            "name a compression in Content-Encoding"
        )


def _refuse_strangers(settings: Settings, scope: Scope, headers: Mapping[str, str]) -> None:
    peer = scope.get("client")
    is_remote = peer and ip_address_of(peer[0]) and not is_loopback(peer[0])
    if not settings.allow_unauthenticated and (is_remote or _is_forwarded_from_elsewhere(headers)):
        raise ForbiddenError(
            "without a token this server answers only callers on loopback, even through a "
            f"proxy; {_REMEDY}"
        )
    host = headers.get("host", "localhost").lower()
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    listed = filter(None, map(str.strip, settings.allowed_hosts.lower().split(",")))
    own_names = {"localhost", (scope.get("server") or [""])[0], *listed}
    # A web page can point its own domain name at this server, but it cannot do so with an address.
    if not (name in own_names or ip_address_of(name)):
        raise ForbiddenError(
            f"without a token the Host {name!r:.80} is refused; add it to --allowed-hosts"
        )
    if scope["method"] not in ("GET", "HEAD"):
        origin = headers.get("origin")
        if origin is not None and origin.lower().partition("://")[2] != host:
            raise ForbiddenError(
                f"without a token, writes from another origin are refused, and {origin!r:.80} is "
                f"not the Host {host!r:.80}; a proxy must pass on the Host with its port, "
                "which is $http_host in nginx"
            )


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

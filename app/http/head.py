"""What HTTP requires of a request's head, and its parser leaves unchecked."""

import re

from starlette.types import Scope

from app.errors import ServiceError

_HOST = re.compile(rb"[^\x00-\x20\x7f/\\?#@,]*")

# Several lines of one of these are one list.
_LISTS = frozenset(
    {"content-encoding", "if-match", "if-none-match", "forwarded", "x-forwarded-for"}
)
# Each of these decides what is counted, so two that differ leave the request in doubt.
_SINGLE = (b"content-type", b"idempotency-key")


class MalformedHeadError(ServiceError):
    code, status = "malformed_body", 400  # the code of every request that is not valid HTTP


class TransferCodingError(ServiceError):
    code, status = "unsupported_encoding", 501


def headers_of(scope: Scope) -> dict[str, str]:
    """Of a repeated header that is not a list, the first counts."""
    headers: dict[str, str] = {}
    for raw_name, raw_value in scope["headers"]:
        name, value = raw_name.decode("latin-1"), raw_value.decode("latin-1").strip(" \t")
        if name not in headers:
            headers[name] = value
        elif name in _LISTS:
            headers[name] += f", {value}"
    return headers


def check_head(scope: Scope) -> None:
    """A proxy may read such a request otherwise than we would, so RFC 9112 has it refused."""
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

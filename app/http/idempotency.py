"""The Idempotency-Key header, bare or as the quoted string of the IETF's draft."""

import hashlib
import re

from starlette.types import Scope

from app.ledger.writes import RequestKey, first_reply
from app.storage.interface import Storage
from sketchcore import InputError

_QUOTED = re.compile(r'"((?:[^"\\]|\\["\\])*)"')
_ESCAPE = re.compile(r"\\(.)")


def bare_key(header: str) -> str:
    header = header.strip(" \t")
    if not (found := _QUOTED.fullmatch(header)):
        return header
    key = _ESCAPE.sub(r"\1", found[1])
    # Bare, a key that is itself in quotes would be taken for another.
    return header if _QUOTED.fullmatch(key) else key


def key_of_request(scope: Scope, key: str, body: bytes) -> RequestKey:
    if not 1 <= len(key) <= 255:
        raise InputError("an Idempotency-Key has 1 to 255 characters")
    digest = hashlib.sha256(repr((scope["method"], scope["path"], scope["query_string"])).encode())
    digest.update(body)
    return RequestKey(key, digest.digest())


def key_as_stored(storage: Storage, name: str, header: str, bare: RequestKey) -> RequestKey:
    """A receipt from a release that kept the quotes must still stop a repeat."""
    quoted = bare._replace(key=header)
    return bare if first_reply(storage, name, quoted) is None else quoted

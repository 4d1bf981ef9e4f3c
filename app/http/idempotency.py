"""The Idempotency-Key header, bare or as the quoted string of the IETF's draft."""

import hashlib
import re

from app.http.operations import Target
from app.ledger.receipts import IdempotencyKey
from sketchcore import InputError

_QUOTED = re.compile(r'"((?:[^"\\]|\\["\\])*)"')
_ESCAPE = re.compile(r"\\(.)")


def _bare_key(header: str) -> str:
    header = header.strip(" \t")
    if not (found := _QUOTED.fullmatch(header)):
        return header
    key = _ESCAPE.sub(r"\1", found[1])
    # Bare, a key that is itself in quotes would be taken for another.
    return header if _QUOTED.fullmatch(key) else key


def key_of_request(target: Target, header: str, body: bytes) -> IdempotencyKey:
    key = _bare_key(header)
    if not 1 <= len(key) <= 255:
        raise InputError("an Idempotency-Key has 1 to 255 characters")
    address = (target.operation.method, target.path, target.query_string)
    digest = hashlib.sha256(repr(address).encode())
    digest.update(body)
    return IdempotencyKey(key, digest.digest(), None if key == header else header)

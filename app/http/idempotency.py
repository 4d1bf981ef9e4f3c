"""Only until the operations on streams have moved to the new names."""

from app.http.operations import RequestTarget
from app.http.request import _unquoted
from app.ledger.receipts import IdempotencyKey
from sketchcore import InputError


def key_of_request(target: RequestTarget, header: str, body: bytes) -> IdempotencyKey:
    key = _unquoted(header)
    if not 1 <= len(key) <= 255:
        raise InputError("an Idempotency-Key has 1 to 255 characters")
    return IdempotencyKey(key, target.digest(body), None if key == header else header)

"""Conditional requests (RFC 9110, section 13).

No sketch or stream has an entity tag or a time of modification. So a condition on either cannot
be shown to hold, and the only one that can is `*`, which asks whether the name is taken.
"""

from collections.abc import Mapping

from app.errors import PreconditionError
from app.http.operations import Operation


def check_conditions(operation: Operation, headers: Mapping[str, str]) -> None:
    """Refuse what cannot hold. An operation that creates checks `must_exist` itself."""
    if headers.get("if-match", "*") != "*":
        raise PreconditionError("If-Match does not match, since nothing here has an ETag")
    if operation.method == "GET":  # a cache may ask the rest, and the full reply is right for it
        return
    if "if-unmodified-since" in headers:
        raise PreconditionError(
            "If-Unmodified-Since cannot be shown to hold, since no time of modification is kept"
        )
    if must_exist(headers) is False and ("if-match" in headers or not operation.creates):
        raise PreconditionError("If-None-Match: * can hold only for a PUT that creates a name")


def must_exist(headers: Mapping[str, str]) -> bool | None:
    """Whether the caller requires the name to be taken, or to be free. None if either will do."""
    if "*" in headers.get("if-none-match", "").replace(" ", "").split(","):
        return False
    return True if "if-match" in headers else None

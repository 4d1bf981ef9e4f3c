"""The errors that only a client can meet, and how a refusal becomes an error."""

import time
from datetime import UTC
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar

import httpx

from sketchcore import errors
from sketchcore.client.results import Positions
from sketchcore.errors import SketchError

ErrorT = TypeVar("ErrorT", bound=BaseException)

TRANSIENT_STATUSES = frozenset({408, 429, 502, 503, 504, 507})


class ClientError(SketchError):
    """Base of the errors that the library alone never raises."""

    code = "client_error"


class NotFoundError(ClientError, LookupError):
    """There is no such sketch, site or route."""

    code = "not_found"


class ConflictError(ClientError):
    """The request goes against what the server holds."""

    code = "conflict"


class PositionConflictError(ConflictError):
    """A write's beliefs about its positions were wrong, so nothing was counted."""

    code = "position_conflict"
    stored: Positions  # of the sources that the write named


class UnauthorizedError(ClientError):
    """The token is missing or wrong."""

    code = "unauthorized"


class ForbiddenError(ClientError):
    """The token does not allow this."""

    code = "forbidden"


class UnavailableError(ClientError):
    """The server could not be reached, or could not serve, in the tries allowed."""

    code = "unavailable"


class ServerError(ClientError):
    """The server failed, or did not answer as sketchd does."""

    code = "bad_reply"


class ClosedError(ClientError):
    """The client or buffer has been closed."""

    code = "closed"


class UndeliveredError(ClientError):
    """A buffer gave up on `count` keys or events. Their sketches are now the caller's.

    Each of `increments` is an `Increment`, or from a stream's buffer a `StreamIncrement`.
    """

    code = "undelivered"

    def __init__(self, message: str, count: int = 0, increments: tuple[Any, ...] = ()):
        super().__init__(message)
        self.count = count
        self.increments = increments
        self.outcome_unknown = any(each.outcome_unknown for each in increments)


_BY_CODE: dict[str, type[SketchError]] = {
    each.code: each
    for each in vars(errors).values()
    if isinstance(each, type) and issubclass(each, SketchError)
}
_BY_STATUS: dict[int, type[SketchError]] = {
    400: errors.InputError,
    401: UnauthorizedError,
    403: ForbiddenError,
    404: NotFoundError,
    409: ConflictError,
    413: errors.TooLargeError,
    414: errors.TooLargeError,
    415: errors.InputError,
    422: errors.InputError,
    **dict.fromkeys(TRANSIENT_STATUSES, UnavailableError),
}


def marked(error: ErrorT, **facts: Any) -> ErrorT:
    """Set attributes on an error of any class, and return it."""
    vars(error).update(facts)
    return error


def error_of(response: httpx.Response) -> SketchError:
    """The error for a reply that is not a success, by its code or else by its status."""
    status = response.status_code
    facts: dict[str, Any] = {"status": status, "retry_after": _retry_after(response)}
    error_type = _BY_STATUS.get(status, ServerError)
    try:
        problem = response.json()
        code, detail = str(problem["code"]), str(problem["detail"])
        if code == PositionConflictError.code:
            error_type = PositionConflictError
            facts["stored"] = Positions(problem["store"], problem["origin"], problem["positions"])
    except (ValueError, KeyError, TypeError):
        said = response.headers.get("location") or response.text
        return marked(error_type(f"the server answered {status}: {said!r:.200}"), **facts)
    if "field" in problem:
        facts["field"] = problem["field"]
    return marked(_BY_CODE.get(code, error_type)(detail), code=code, **facts)


def _retry_after(response: httpx.Response) -> float | None:
    value = response.headers.get("retry-after", "")
    return float(value) if value.isdecimal() else seconds_until(value)


def seconds_until(http_date: str) -> float | None:
    """How far ahead of this machine's clock a date is: 0 if it is past, and None if malformed."""
    try:
        moment = parsedate_to_datetime(http_date)
        # The asctime form names no zone, and every HTTP date is in UTC.
        return max(0.0, moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() - time.time())
    except (ValueError, OverflowError):
        return None

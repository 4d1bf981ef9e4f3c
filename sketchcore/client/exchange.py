"""One request to the server: its path, its body, its idempotency key and its retries.

Nothing here does I/O. A route is a generator of `Steps`, which yields either a request to be sent
or a number of seconds to wait. The blocking or the async client does that, and sends the response
back in, or throws in what went wrong. So each route is written once for both clients.
"""

import hashlib
import json
import random
import re
import secrets
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, TypeAlias, TypeVar

import httpx

from sketchcore.client.errors import ServerError, UnavailableError, error_of, marked
from sketchcore.errors import InputError, SketchError

T = TypeVar("T")

FIRST_PAUSE_SECONDS = 0.1
_LONGEST_PAUSE_SECONDS = 5.0
_LONGEST_RETRY_AFTER = 60.0
_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout)
# The server looks for a receipt before it refuses with these codes. Such a refusal proves that no
# earlier try of the write was applied.
PROVES_NOT_APPLIED = frozenset(
    {"not_found", "incompatible", "overflow", "unsupported", "position_conflict"}
)
_HEADER_VALUE = re.compile(r"[!-~]([ -~]*[!-~])?")
_jitter = random.SystemRandom()  # leaves the program's own seeded generator alone
# Parsing a URL is a tenth of a small request's cost, and programs use the same few paths.
_parsed_url = lru_cache(maxsize=1024)(httpx.URL)


@dataclass(frozen=True, slots=True)
class Body:
    content: bytes
    media_type: str
    encoding: str | None = None

    @classmethod
    def of_json(cls, document: object) -> "Body":
        try:
            text = json.dumps(document, default=lambda scalar: scalar.item())
        except (AttributeError, TypeError, ValueError):
            raise InputError(f"{document!r:.200} cannot be sent as JSON") from None
        return cls(text.encode(), "application/json")


@dataclass(frozen=True, slots=True)
class ApiCall:
    """A request to one route, which can be sent any number of times."""

    method: str
    path: str
    parameters: Mapping[str, Any] = field(default_factory=dict)
    body: Body | None = None
    idempotency_key: str | None = None  # every write has one
    gives_json: bool = True

    def request(self, http: httpx.Client | httpx.AsyncClient, base_url: str) -> httpx.Request:
        """Build what `http.build_request` would, without its copies of the URL and headers."""
        headers = http.headers.raw
        if self.body:
            headers.append((b"Content-Type", self.body.media_type.encode()))
            if self.body.encoding:
                headers.append((b"Content-Encoding", self.body.encoding.encode()))
        if self.idempotency_key:
            headers.append((b"Idempotency-Key", self.idempotency_key.encode()))
        path, _, query = self.path.partition("?")
        url = _parsed_url(base_url + path)
        return httpx.Request(
            self.method,
            url.copy_with(query=query.encode()) if query else url,
            params={k: v for k, v in self.parameters.items() if v is not None} or None,
            content=self.body.content if self.body else None,
            headers=headers,
            cookies=http.cookies,
            extensions={"timeout": http.timeout.as_dict()},
        )


Steps: TypeAlias = Generator[ApiCall | float, Any, T]


def fits_a_header(value: object) -> bool:
    return isinstance(value, str) and bool(_HEADER_VALUE.fullmatch(value))


def write_key(given: str | None = None) -> str:
    """The caller's idempotency key, checked, or else a new random one."""
    if given is None:
        return secrets.token_hex(16)
    if not fits_a_header(given) or len(given) > 255:
        raise InputError(
            "an idempotency_key has 1 to 255 printable ASCII characters, and no space at either end"
        )
    return given


def batch_key(key: str, number: int, start: int = 0) -> str:
    """The idempotency key for one batch of a write whose own key is `key`.

    It is the same at each repeat of the write, and fits a header however long `key` is. `start` is
    where a part of a halved batch begins.
    """
    place = f"{number}+{start}" if start else number
    return f"{hashlib.sha256(key.encode()).hexdigest()}/{place}" if place else key


def back_off(failures: int, longest: float) -> float:
    """The seconds to wait after so many failures, with jitter."""
    return min(FIRST_PAUSE_SECONDS * 2.0 ** min(failures, 20), longest) * _jitter.uniform(0.5, 1)


def exchange(call: ApiCall, read: Callable[[Any], T], retries: int, url: str) -> Steps[T]:
    """Send a request until it succeeds or the retries run out, and `read` the reply.

    A write is in doubt once a try may have reached the server without a clear refusal. The error
    that ends the call says so in `outcome_unknown`.
    """
    in_doubt = False
    failures = 0
    try:
        while True:
            was_in_doubt, in_doubt = in_doubt, True
            error: SketchError
            try:
                response: httpx.Response = yield call
            except httpx.RequestError as cause:
                in_doubt = was_in_doubt or not isinstance(cause, _NEVER_SENT)
                reason = str(cause) or type(cause).__name__
                error = UnavailableError(f"no answer from {url}: {reason}")
                if "CERTIFICATE_VERIFY_FAILED" in reason:
                    raise error from cause
                error.__cause__ = cause
            else:
                if response.is_success:
                    return _result(call, response, read, url)
                error = error_of(response)
                if response.status_code < 500:
                    is_proof = vars(error).get("code") in PROVES_NOT_APPLIED
                    in_doubt = was_in_doubt and not is_proof
            if not isinstance(error, UnavailableError) or failures >= retries:
                raise error
            asked = error.retry_after or 0.0
            if asked > _LONGEST_RETRY_AFTER:
                raise error
            yield asked + back_off(failures, _LONGEST_PAUSE_SECONDS)
            failures += 1
    except BaseException as failure:
        if call.idempotency_key:
            marked(failure, outcome_unknown=in_doubt, idempotency_key=call.idempotency_key)
        raise


def _result(call: ApiCall, response: httpx.Response, read: Callable[[Any], T], url: str) -> T:
    try:
        # Not orjson, which would round the integers past 64 bits that f2 and joins can reach.
        return read(json.loads(response.content) if call.gives_json else response.content)
    except (ValueError, LookupError, TypeError, AttributeError) as cause:
        error = ServerError(f"{url} does not answer as sketchd does: {response.text!r:.200}")
        raise marked(error, status=response.status_code) from cause


# --- Names and their paths ---

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._:-]{0,127}")
_PREFIX = re.compile(r"[A-Za-z0-9._:-]{0,128}")


def checked_name(name: str) -> str:
    """The server checks names too, but one with a slash would reach another route."""
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise InputError(
            f"{name!r:.140} is not a name: one has up to 128 letters, digits and ._:- "
            "and starts with a letter or digit"
        )
    return name


def checked_prefix(prefix: str) -> str:
    if not isinstance(prefix, str) or not _PREFIX.fullmatch(prefix):
        raise InputError(
            f"{prefix!r:.140} is not the start of a name: it has up to 128 letters, digits and ._:-"
        )
    return prefix


def path_of(name: str, *rest: str) -> str:
    return "/".join(["/v1/sketches", *map(checked_name, (name, *rest))])


def stream_path(name: str, *rest: str) -> str:
    return "/".join(["/v1/streams", *map(checked_name, (name, *rest))])

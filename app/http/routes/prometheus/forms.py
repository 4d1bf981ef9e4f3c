"""How Prometheus's operations take their parameters: in the URL, or in the form of a POST."""

from collections.abc import Callable
from urllib.parse import parse_qs

from app.http.operations import Router, Run
from app.http.request import Request
from app.http.responses import PROMETHEUS_API
from app.tokens import READ
from sketchcore import InputError, TooLargeError

MOST_FORM_BYTES = 2**18  # enough for the longest query, with every byte escaped
_MOST_PARAMETERS = 1000
_FORM_TYPE = "application/x-www-form-urlencoded"


def offer(
    router: Router, path: str, methods: tuple[str, ...] = ("GET", "POST")
) -> Callable[[Run], Run]:
    """A decorator that declares an operation under the API's path, once for each method."""

    def add(run: Run) -> Run:
        for method in methods:
            full_path, name = f"{PROMETHEUS_API}v1/{path}", f"prometheus_{run.__name__}"
            router.declare(method, full_path, needs=[READ], name=name, include_in_schema=False)(run)
        return run

    return add


async def form_of(request: Request) -> dict[str, list[str]]:
    """All the values of each parameter, with the body's before the URL's."""
    form = request.target.query_string
    if request.target.operation.method == "POST" and (body := await request.body()):
        if not request.content_type.lower().startswith(_FORM_TYPE):
            raise InputError(f"the body must be a form, of the type {_FORM_TYPE}")
        form = b"%b&%b" % (body, form)
    if len(form) > MOST_FORM_BYTES or form.count(b"&") > _MOST_PARAMETERS:
        raise TooLargeError(
            f"a request has at most {_MOST_PARAMETERS:,} parameters, of {MOST_FORM_BYTES:,} bytes"
        )
    return parse_qs(form.decode(errors="surrogateescape"), errors="surrogateescape")

"""The plain forms of the hottest routes, without FastAPI's routing and parameter machinery.

That machinery costs more than a one-key write itself. A shortcut calls the very function that
FastAPI would, behind the same access check; any request that is not plain goes the long way.
"""

import re
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from fastapi import Request, Response
from starlette.types import Scope

from app.http.access import SCOPES_OF, authorise, grant_of
from app.http.responses import problem_for
from app.http.routes import keys
from app.http.schemas import CountParameters, QueryParameters
from app.settings import NAME_PATTERN

_PATH = re.compile(rf"/v1/sketches/({NAME_PATTERN[1:-1]})/(\w+)")
_NOTHING = re.compile(b"")
_ONLY_ITEMS = re.compile(rb"item=[^&]*(?:&item=[^&]*)*")


class Shortcut(NamedTuple):
    endpoint: Callable[[Request, str, Any], Awaitable[Response]]
    plain_query: re.Pattern[bytes]
    parameters: Any

    @property
    def route(self) -> str:
        return self.endpoint.__name__

    async def answer(self, request: Request, name: str) -> Response:
        request.scope["sketchd.route"] = self.route
        try:
            authorise(grant_of(request), SCOPES_OF[self.endpoint], {"name": name})
            return await self.endpoint(request, name, self.parameters)
        except Exception as error:
            return await problem_for(request, error)


_SHORTCUTS = {
    ("POST", "insert"): Shortcut(keys.insert, _NOTHING, CountParameters()),
    ("POST", "delete"): Shortcut(keys.delete, _NOTHING, CountParameters()),
    ("POST", "query"): Shortcut(keys.query_by_body, _NOTHING, QueryParameters()),
    ("GET", "query"): Shortcut(keys.query_by_url, _ONLY_ITEMS, QueryParameters()),
}


def find_shortcut(scope: Scope) -> tuple[Shortcut, str] | None:
    """The shortcut for a request, and the name of its sketch."""
    path = _PATH.fullmatch(scope["path"])
    shortcut = _SHORTCUTS.get((scope["method"], path[2])) if path else None
    if path and shortcut and shortcut.plain_query.fullmatch(scope["query_string"]):
        return shortcut, path[1]
    return None


def headers_of(scope: Scope) -> dict[str, str]:
    """The first value of each header, by lower-case name."""
    return {
        name.decode("latin-1"): value.decode("latin-1")
        for name, value in reversed(scope["headers"])
    }


class LeanRequest(Request):
    """A request whose headers are a plain dict, which is quicker to ask."""

    def __init__(self, scope: Scope, receive: Any) -> None:
        super().__init__(scope, receive)
        self._headers = headers_of(scope)  # type: ignore[assignment]

"""Finds a request's route, such as /users/{id}, from what Starlette and FastAPI leave in its scope.

Only text from the application's own routes is given, so clients cannot make up new values.
"""

import math
import sys
import time
from collections.abc import Iterator, Mapping
from re import Pattern
from typing import Any, NamedTuple

UNMATCHED = "(unmatched)"
_DEEPEST = 16  # mounts within mounts
_REREAD_SECONDS = 10.0


class _Route(NamedTuple):
    template: str
    patterns: tuple[Pattern[str], ...]  # of each mount on the way, and then its own
    is_mount: bool

    def matches(self, path: str) -> bool:
        for pattern in self.patterns:
            if not (found := pattern.match(path)):
                return False
            path = f"/{found.groupdict().get('path', '')}"
        return True


class Templates:
    def __init__(self) -> None:
        self._by_endpoint: dict[int, list[_Route]] = {}
        self._closed_mounts: list[_Route] = []  # whose routes cannot be seen
        self._next_read_at = -math.inf

    def of(self, scope: Mapping[str, Any], path: str) -> str:
        """`path` is the request's, below the application's root."""
        if (endpoint := scope.get("endpoint")) is None:
            return UNMATCHED
        if id(endpoint) not in self._by_endpoint and time.monotonic() > self._next_read_at:
            self._read(scope.get("router"))
        routes = self._by_endpoint.get(id(endpoint))
        if routes and len(routes) == 1:
            return routes[0].template
        fitting = (each for each in routes or self._closed_mounts if each.matches(path))
        return next((each.template for each in fitting), UNMATCHED)

    def _read(self, router: Any) -> None:
        found: dict[int, list[_Route]] = {}
        closed = []
        for endpoint, route in _walk(getattr(router, "routes", ()), "", (), _DEEPEST):
            found.setdefault(id(endpoint), []).append(route)
            closed += [route] * (route.is_mount and route.template != UNMATCHED)
        self._by_endpoint, self._closed_mounts = found, closed
        self._next_read_at = time.monotonic() + _REREAD_SECONDS


def _walk(
    routes: Any, prefix: str, above: tuple[Pattern[str], ...], depth: int
) -> Iterator[tuple[object, _Route]]:
    # Later versions of FastAPI keep included routers whole, and have this to list their routes.
    flattened = getattr(sys.modules.get("fastapi.routing"), "iter_route_contexts", iter)
    for route in flattened(routes if depth else ()):
        pattern = getattr(route, "path_regex", None)
        patterns = above if pattern is None else (*above, pattern)
        template = prefix + (getattr(route, "path_format", None) or "")
        if (endpoint := getattr(route, "endpoint", None)) is not None:
            yield endpoint, _Route(template, patterns, False)
        elif inner := getattr(route, "routes", None):
            yield route.app, _Route(UNMATCHED, patterns, True)
            yield from _walk(inner, template.removesuffix("/{path}"), patterns, depth - 1)
        elif pattern is not None:
            yield route.app, _Route(template, patterns, True)

"""Finds a request's route, such as /users/{id}, in a Starlette or FastAPI application.

Routing leaves the endpoint in the request's scope. If a middleware passed on a copy of the scope,
the path is matched against the routes instead.

Only text from the application's own routes is given, so clients cannot make up new values.
"""

import math
import sys
import time
from collections.abc import Collection, Iterable, Iterator, Mapping
from re import Pattern
from typing import Any, NamedTuple

UNMATCHED = "(unmatched)"
_DEEPEST = 16  # mounts within mounts
_REREAD_SECONDS = 10.0


class _RouteTemplate(NamedTuple):
    template: str
    patterns: tuple[Pattern[str], ...]  # of each mount on the way, and then its own
    is_mount: bool
    methods: Collection[str] | None = None  # None for any
    hosts: tuple[Pattern[str], ...] = ()

    def takes_host(self, scope: Mapping[str, Any]) -> bool:
        if not self.hosts:
            return True
        host = dict(scope["headers"]).get(b"host", b"").decode("latin-1").partition(":")[0]
        return all(pattern.match(host) for pattern in self.hosts)

    def matches(self, path: str) -> bool:
        for pattern in self.patterns:
            if not (found := pattern.match(path)):
                return False
            path = f"/{found.groupdict().get('path', '')}"
        return True


class Templates:
    def __init__(self, app: object) -> None:
        self._app = app
        self._routes: list[_RouteTemplate] = []  # in the order in which they are tried
        self._by_endpoint: dict[int, list[_RouteTemplate]] = {}
        self._next_read_at = -math.inf

    def of(self, scope: Mapping[str, Any], path: str) -> str:
        """The request's route. `path` is the part of its path below the application's root."""
        endpoint = scope.get("endpoint")
        if endpoint is None and "router" in scope:  # The router saw this scope, and found nothing.
            return UNMATCHED
        if id(endpoint) not in self._by_endpoint and time.monotonic() > self._next_read_at:
            self._read(scope.get("router") or _routed(self._app) or _routed(scope.get("app")))
        routes = self._by_endpoint.get(id(endpoint), ())
        if len(routes) == 1 and not routes[0].is_mount:
            return routes[0].template
        if not routes or routes[0].is_mount:
            routes = self._routes
        return _first_match(routes, scope, path)

    def _read(self, router: Any) -> None:
        walked = list(_walk(getattr(router, "routes", ()), _RouteTemplate("", (), True), _DEEPEST))
        found: dict[int, list[_RouteTemplate]] = {}
        for endpoint, route in walked:
            found.setdefault(id(endpoint), []).append(route)
        self._routes, self._by_endpoint = [route for _, route in walked], found
        self._next_read_at = time.monotonic() + _REREAD_SECONDS


def _first_match(routes: Iterable[_RouteTemplate], scope: Mapping[str, Any], path: str) -> str:
    """Chooses as a router does: a route that lacks the method counts only if no other matches."""
    lacks_method = None
    for route in routes:
        if route.matches(path) and route.takes_host(scope):
            if route.template == UNMATCHED:  # This is a mount whose own routes have all been tried.
                break
            if not route.methods or scope.get("method") in route.methods:
                return route.template or UNMATCHED
            lacks_method = lacks_method or route.template
    return lacks_method or UNMATCHED


def _routed(app: Any) -> Any:
    """The object that has the routes, inside any middlewares that keep theirs as `app`."""
    for _ in range(_DEEPEST * 4):
        if app is None or isinstance(getattr(app, "routes", None), list):
            return app
        app = getattr(app, "app", None)
    return None


def _walk(
    routes: Any, above: _RouteTemplate, depth: int
) -> Iterator[tuple[object, _RouteTemplate]]:
    # Later versions of FastAPI keep included routers whole, and have this to list their routes.
    flattened = getattr(sys.modules.get("fastapi.routing"), "iter_route_contexts", iter)
    for route in flattened(routes if depth else ()):
        pattern, host = getattr(route, "path_regex", None), getattr(route, "host_regex", None)
        here = above._replace(
            template=above.template + (getattr(route, "path_format", None) or ""),
            patterns=above.patterns if pattern is None else (*above.patterns, pattern),
            hosts=above.hosts if host is None else (*above.hosts, host),
        )
        if (endpoint := getattr(route, "endpoint", None)) is not None:
            yield endpoint, here._replace(is_mount=False, methods=getattr(route, "methods", None))
        elif inner := getattr(route, "routes", None) or _routes_inside(route):
            prefix = here.template.removesuffix("/{path}")
            yield from _walk(inner, here._replace(template=prefix), depth - 1)
            yield route.app, here._replace(template=UNMATCHED)
        elif pattern is not None:
            yield route.app, here


def _routes_inside(mount: Any) -> Any:
    return getattr(_routed(getattr(mount, "app", None)), "routes", None)

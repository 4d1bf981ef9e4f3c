"""Lists every operation, and finds the one that a request asks for.

A server can be published under a path prefix. The proxy in front of it may strip that prefix or
pass it on, so paths are taken either way.
"""

import re

from starlette.types import Scope

from app.http.operations import Operation, RequestTarget
from app.http.routes import keys, otlp, pages, questions, sites, sketches, streams, upkeep
from app.http.routes.prometheus import menus, queries

_ROUTERS = (
    sketches.router,
    keys.router,
    questions.router,
    streams.router,
    otlp.router,
    sites.router,
    queries.router,
    menus.router,
    upkeep.router,
    pages.router,
)
OPERATIONS = [operation for router in _ROUTERS for operation in router.operations]
_BY_METHOD: dict[str, list[tuple[re.Pattern[str], Operation]]] = {}
for _each in OPERATIONS:
    _BY_METHOD.setdefault(_each.method, []).append((_each.pattern(), _each))

_OUR_PATH = re.compile(
    r"/(v1/.*|prometheus/api/.*|assets/.*|healthz|readyz|metrics|docs|openapi\.json|)", re.S
)


def find_target(method: str, path: str, query_string: bytes) -> RequestTarget | None:
    for pattern, operation in _BY_METHOD.get(method, ()):
        if found := pattern.fullmatch(path):
            return RequestTarget(operation, path, found.groupdict(), query_string)
    return None


def methods_at(path: str) -> set[str]:
    return {method for method in _BY_METHOD if find_target(method, path, b"")}


def advice_for(path: str) -> str:
    """What to tell a caller that has found no route. An OTLP sender adds these endings itself."""
    if path.endswith("/v1/metrics"):
        return "OTLP metrics are not taken, only logs and spans, so set OTEL_METRICS_EXPORTER=none"
    if path.endswith(("/v1/logs", "/v1/traces")):
        return "OTLP is posted to an endpoint that ends in /v1/streams/NAME/otlp"
    return "see /docs"


def route_path(path: str, prefix: str) -> str:
    """The path as the routes know it. It is empty for the prefix by itself."""
    if not prefix or not (path == prefix or path.startswith(f"{prefix}/")):
        return path
    rest = path[len(prefix) :]
    # With a prefix such as /v1, a path that the proxy has already stripped still begins with it.
    return path if _OUR_PATH.fullmatch(path) and not _OUR_PATH.fullmatch(rest) else rest


def without_prefix(scope: Scope, configured: str) -> Scope:
    """The scope as if at the root, with the prefix that callers see in `sketchd.prefix`."""
    path, given = scope["path"], scope.get("root_path", "")
    if not (given or configured):
        return scope
    if path.startswith(f"{given}/"):  # uvicorn puts its own --root-path before every path
        path = path[len(given) :]
    prefix = configured or given.rstrip("/")
    return {**scope, "path": route_path(path, prefix), "root_path": "", "sketchd.prefix": prefix}


def prefix_of(scope: Scope) -> str:
    prefix: str = scope.get("sketchd.prefix", "")
    return prefix

"""Serving under a path prefix, whether or not the proxy strips it."""

import re

from starlette.types import Scope

_OUR_PATH = re.compile(r"/(v1/.*|assets/[^/]*|healthz|readyz|metrics|docs|openapi\.json|)", re.S)


def route_path(path: str, prefix: str) -> str:
    """The path as the routes know it. It is empty for the prefix by itself."""
    if not prefix or not (path == prefix or path.startswith(f"{prefix}/")):
        return path
    rest = path[len(prefix) :]
    # A prefix such as /v1 or /metrics also begins a path from which it has been stripped.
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

"""Every operation, and which of them a request asks for."""

import re

from app.http.operations import Operation, Target
from app.http.routes import (
    keys,
    kinds,
    many,
    pages,
    questions,
    sites,
    sketches,
    stream_metrics,
    streams,
    upkeep,
)

_MODULES = (sketches, keys, questions, many, streams, stream_metrics, kinds, sites, upkeep, pages)
OPERATIONS = [operation for module in _MODULES for operation in module.group.operations]
_BY_METHOD: dict[str, list[tuple[re.Pattern[str], Operation]]] = {}
for _each in OPERATIONS:
    _BY_METHOD.setdefault(_each.method, []).append((_each.pattern(), _each))


def find_target(method: str, path: str, query_string: bytes) -> Target | None:
    for pattern, operation in _BY_METHOD.get(method, ()):
        if found := pattern.fullmatch(path):
            return Target(operation, path, found.groupdict(), query_string)
    return None


def methods_at(path: str) -> set[str]:
    return {method for method in _BY_METHOD if find_target(method, path, b"")}

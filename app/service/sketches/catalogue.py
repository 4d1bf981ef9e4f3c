"""What each kind answers and takes, as callers see it."""

from dataclasses import asdict
from functools import cache
from typing import Any

import sketchcore


@cache
def describe_kind(name: str) -> dict[str, Any]:
    kind = sketchcore.KINDS[name]
    schema = kind.spec_type.model_json_schema()
    default = sketchcore.plan({"kind": name})
    return {
        "kind": name,
        "summary": " ".join(schema["description"].split()),
        "linear": kind.linear,
        "supports": default.supports,
        "fields": {field: form for field, form in schema["properties"].items() if field != "kind"},
        "default": asdict(default),
    }

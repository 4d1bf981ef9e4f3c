"""A caller's spec, checked once, from which any number of empty sketches are made."""

import json
from functools import lru_cache
from typing import Any, NamedTuple

from app.service.sketches import limits
from app.settings import Settings
from sketchcore.core.base import AnySketch
from sketchcore.core.spec import Spec
from sketchcore.factory import TTL_FIELD, empty_of, resolve, time_to_live

_LONGEST_REMEMBERED = 1024


class Recipe(NamedTuple):
    shape: Spec
    spec: dict[str, Any]  # resolved, with any time to live. Its sketches share this object.

    def empty(self) -> AnySketch:
        return empty_of(self.shape)


def recipe_of(spec: Any, settings: Settings) -> Recipe:
    """Resolve a spec within the limits. Short ones are cached, since writes may repeat them."""
    text = json.dumps(spec)
    resolved = _remembered(text) if len(text) <= _LONGEST_REMEMBERED else _resolved(spec)
    limits.require_small_spec(resolved.shape, settings)
    return resolved


@lru_cache(maxsize=1024)
def _remembered(text: str) -> Recipe:
    return _resolved(json.loads(text))


def _resolved(spec: Any) -> Recipe:
    shape, ttl = resolve(spec), time_to_live(spec)
    return Recipe(shape, shape.as_dict() | ({TTL_FIELD: ttl} if ttl else {}))

"""What a few parsed JSON records tell: which fields there are, and how they are spelt."""

import json
from collections.abc import Iterator
from typing import Any

from app.readers.formats.paths import MOST_ARRAYS, array_step, steps_among

SAMPLE = 100  # records, or elements of an array
_DECODER = json.JSONDecoder(parse_int=float)  # an integer may have more digits than int takes


def parsed(text: bytes | str) -> Any:
    """The value, or else the ValueError that says why it is none."""
    text = text if isinstance(text, str) else text.decode(errors="surrogateescape")
    try:
        return _DECODER.decode(text.removeprefix("\ufeff"))
    except ValueError as error:
        return error
    except RecursionError:
        return ValueError()


def _objects(values: list[Any]) -> list[dict[str, Any]]:
    return [value for value in values if isinstance(value, dict)]


def _elements(values: list[Any]) -> list[Any]:
    return [each for value in values if isinstance(value, list) for each in value[:SAMPLE]]


def spelling(rest: str, values: list[Any], arrays: int = 0) -> str | None:
    """The rest of a path as these values spell it, or None if none of them has it."""
    if not rest:
        return ""
    objects = _objects(values)
    names = list({name: None for each in objects for name in each})
    for place, tail in steps_among(rest, names):
        inner = [each[names[place]] for each in objects if names[place] in each]
        if (spelt := spelling(tail, inner, arrays)) is not None:
            return f".{names[place]}{spelt}"
    if arrays < MOST_ARRAYS and (elements := _elements(values)):
        tail = array_step(rest)[1]
        if (spelt := spelling(tail, elements, arrays + 1)) is not None:
            return rest.removesuffix(tail) + spelt
    return None


def paths_in(values: list[Any], depth: int = 4) -> Iterator[str]:
    """A path to each field, for a user to choose from."""
    objects = _objects(values + _elements(values))
    for name in {name: None for each in objects for name in each}:
        fields = [each[name] for each in objects if name in each]
        inner = (f"{name}.{path}" for path in paths_in(fields, depth - 1) if depth)
        yield next(inner, name)
        yield from inner

"""Finds columns in the schema of an Arrow or Parquet file, and takes their cells out.

A user's path, such as `items.id`, is first matched with the schema to give a route: the steps
through structs, lists and maps. `cells_at` then takes those steps through each batch.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from app.readers.cells.arrays import (
    at_places,
    integers_of,
    list_column,
    of_texts,
    offsets_of,
    pa,
    pc,
)
from app.readers.formats.paths import steps_among, whole
from app.readers.names import is_number, listed, own_time_in, place_of
from app.readers.options import FileError
from app.readers.table import OWN_TIME, Column, Reading
from sketchcore.streams.fields import array_step, name_steps


class StructField(NamedTuple):
    place: int
    name: str


# A struct's field, a map's key, a list's element, or None for all of its elements.
Step = StructField | str | int | None
Route = tuple[Step, ...]


def stored(kind: Any) -> Any:
    return getattr(kind, "storage_type", kind)


def shape_of(kind: Any) -> str:
    kind = stored(kind)
    if pa.types.is_struct(kind):
        return "struct"
    if pa.types.is_map(kind):
        return "map"
    return "list" if hasattr(kind, "value_field") else "cell"


def _route(kind: Any, rest: str, is_exact: bool = False) -> Route | None:
    kind, shape = stored(kind), shape_of(kind)
    ways: Iterator[tuple[Step, Any, str]]
    if shape == "struct":
        names = [field.name for field in kind]
        steps = steps_among(rest, names, is_exact)
        ways = ((StructField(at, names[at]), kind[at].type, tail) for at, tail in steps)
    elif shape == "map":
        ways = ((key, kind.item_type, tail) for key, tail in _map_steps(kind, rest))
    elif shape == "list":
        index, tail = array_step(rest)
        ways = iter([(index, kind.value_type, tail)])
    else:
        return None if rest else ()
    for step, inner, tail in ways:
        if (route := _route(inner, tail, is_exact)) is not None:
            return step, *route
    return None


def _map_steps(kind: Any, rest: str) -> list[tuple[str, str]]:
    """A schema does not list a map's keys, so the key takes all the path that its values cannot."""
    steps = name_steps(rest)
    return steps if shape_of(kind.item_type) == "cell" else steps[::-1]


def _paths(kind: Any, path: str) -> Iterator[str]:
    kind, shape = stored(kind), shape_of(kind)
    if shape == "struct":
        for field in kind:
            yield from _paths(field.type, f"{path}.{field.name}")
    elif shape == "map":
        yield from _paths(kind.item_type, f"{path}.KEY")
    elif shape == "list":
        yield from _paths(kind.value_type, path)
    else:
        yield path[1:]


def exact_routes_in(schema: Any, reading: Reading) -> dict[str, Route | None]:
    """The route to each wanted column by its exact name, or None if the schema lacks it."""
    root = pa.struct(list(schema))
    return {column: _route(root, whole(column), is_exact=True) for column in reading.wanted}


def routes_in(schema: Any, reading: Reading) -> dict[str, Route | None]:
    """Gives the route to each column by name or number, or None if it is optional and absent."""
    root = pa.struct(list(schema))
    routes: dict[str, Route | None] = {}
    for column in reading.wanted or [""] * reading.needs_keys:
        path = column
        if column == OWN_TIME and column not in reading.optional:
            path = own_time_in(_paths(root, ""), reading.note)
        is_position = is_number(path) and int(path) <= len(schema)
        is_by_name = schema.names.count(path) < 2 and (
            column in reading.optional or not is_position
        )
        route = _route(root, whole(path)) if is_by_name else None
        is_placed = is_position or path in schema.names
        if route is None and (is_placed or (not path and len(schema) == 1)):
            place = place_of(path, schema.names) if path else 0
            if (inner := _route(schema[place].type, "")) is not None:
                route = StructField(place, schema[place].name), *inner
        if route is None and column not in reading.optional:
            paths = listed(_paths(root, ""))
            if not column:
                raise FileError(f"choose the keys with --column, from {paths}")
            raise FileError(f"there is no column {column!r} of values; the columns are {paths}")
        routes[column] = route
    return routes


def cells_at(values: Column, route: Route) -> Column:
    """Gives the cell that a route leads to in each value, or a list if it passes through one."""
    offsets = is_null = None
    for step in route:
        values = getattr(values, "storage", values)
        if isinstance(step, StructField):
            place = values.type.get_field_index(step.name)
            values = values.flatten()[step.place if place < 0 else place]
        elif isinstance(step, str):
            values = _looked_up(values, step)
        else:
            counts = integers_of(values.value_lengths())
            edges = offsets_of(counts)
            if step is not None:
                values = at_places(values.flatten(), edges[:-1] + step, counts <= step)
                continue
            if offsets is None:
                is_null = integers_of(values.is_null()).astype(bool)
            values, offsets = values.flatten(), edges if offsets is None else edges[offsets]
    if getattr(values.type, "extension_name", "") == "arrow.json":
        values = values.storage
    return values if offsets is None else list_column(values, offsets, is_null)


def _looked_up(maps: Column, key: str) -> Column:
    """Gives each map's last value under a key."""
    edges = integers_of(maps.offsets)
    keys, items = maps.values.flatten()
    if "binary" not in str(keys.type):
        keys = keys.cast("large_string")
    is_equal = pc.equal(keys.cast("large_binary"), of_texts([key], pa.string())[0])
    places = np.concatenate([[-1], np.flatnonzero(integers_of(is_equal))])
    last = places[places.searchsorted(edges[1:]) - 1]
    return at_places(items, last, (last < edges[:-1]) | (integers_of(maps.is_null()) != 0))

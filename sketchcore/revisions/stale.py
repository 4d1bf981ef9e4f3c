"""Rows and counts that were still on their way to a sketch when its spec changed."""

from collections.abc import Mapping, Sequence
from typing import Any

from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Batch
from sketchcore.errors import SketchError
from sketchcore.factory import TTL_FIELD
from sketchcore.groups.labels import Labelled, label, labels_of
from sketchcore.revisions.reshape import FIELDS, Reshape

PATCHED_FIELDS = (*FIELDS, TTL_FIELD)


def differ_by_a_patch(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Whether two resolved specs are equal but for the fields that a server's PATCH changes."""
    return all(first.get(f) == second.get(f) for f in {*first, *second}.difference(PATCHED_FIELDS))


def caught_up(sketch: AnySketch, spec: Mapping[str, Any]) -> AnySketch | None:
    """The counts under a resolved spec, or None if they cannot be kept so."""
    after = {field: value for field, value in spec.items() if field != TTL_FIELD}
    if sketch.spec == after:
        return sketch
    if not differ_by_a_patch(sketch.spec, after):
        return None
    changes = {field: after.get(field) for field in FIELDS}
    # Groups that pass a lower limit are not refused. They overflow, as they would at the server.
    if "max_groups" in after:
        changes["max_groups"] = max(after["max_groups"], sketch.spec.get("max_groups", 0))
    try:
        checked = Reshape.checked(sketch, changes)
    except SketchError:
        return None
    return checked.model_copy(update={"after": after, "is_increment": True}).apply(sketch)


def relabelled(batch: Batch, names: Sequence[str]) -> Batch:
    """The rows with just those labels. One that they lack is empty, as it is in older rows."""
    columns = labels_of(batch)
    if columns.keys() == set(names):
        return batch
    rows = batch.rows if isinstance(batch, Labelled) else batch
    if not names:
        return rows
    known = label(rows, dict.fromkeys(names, b"")).labels | columns
    return Labelled(rows, {name: known[name] for name in names})

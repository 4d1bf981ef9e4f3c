"""Tells a view whose spec has been patched from one that counts other rows."""

from typing import Any

from sketchcore.streams.definition import StreamSpec


def meaning_with(stream: StreamSpec, view: str, spec: dict[str, Any]) -> str:
    """The view's meaning if it had that spec. The stream's time matters only to a window."""
    views = {view: stream.views[view].model_copy(update={"spec": spec})}
    return stream.model_copy(update={"views": views}).meaning_of(view)

"""Moved to sketchcore/core/inputs.py. This goes once its importers follow."""

from sketchcore.core.inputs import as_float as as_float
from sketchcore.core.inputs import as_integer as as_integer
from sketchcore.core.inputs import described as described
from sketchcore.core.inputs import plain as plain

"""Moved to sketchcore/core/inputs.py. This goes once its importers follow."""

from sketchcore.core.inputs import Cells as Cells
from sketchcore.core.inputs import Texts as Texts
from sketchcore.core.inputs import read_column as read_column

"""Moved to sketchcore/core/inputs.py. This goes once its importers follow."""

from sketchcore.core.inputs import read_arrow as read_arrow
from sketchcore.core.inputs import uuid_texts as uuid_texts

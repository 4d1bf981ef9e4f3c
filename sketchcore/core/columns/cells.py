"""Moved to sketchcore/core/inputs.py. This goes once its importers follow."""

from sketchcore.core.inputs import TOO_LARGE as TOO_LARGE
from sketchcore.core.inputs import Cells as Cells
from sketchcore.core.inputs import Texts as Texts
from sketchcore.core.inputs import null_refusal as null_refusal
from sketchcore.core.inputs import read_numpy as read_numpy
from sketchcore.core.inputs import refuse_floats as refuse_floats
from sketchcore.core.inputs import time_refusal as time_refusal

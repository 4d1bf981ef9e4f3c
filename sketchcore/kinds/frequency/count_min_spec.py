"""Moved to sketchcore/kinds/frequency/count_min.py. This goes once its importers follow."""

from sketchcore.kinds.frequency.count_min import CountMinSpec as CountMinSpec

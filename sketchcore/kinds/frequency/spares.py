"""Moved to sketchcore/kinds/frequency/tracking.py. This goes once its importers follow."""

from sketchcore.kinds.frequency.tracking import Spares as Spares
from sketchcore.kinds.frequency.tracking import bytes_without_spares as bytes_without_spares

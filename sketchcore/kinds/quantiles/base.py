"""Moved to sketchcore/kinds/quantiles/numbers.py. This goes once its importers follow."""

from sketchcore.kinds.quantiles.numbers import NO_VALUE as NO_VALUE
from sketchcore.kinds.quantiles.numbers import NumberSketch as NumberSketch
from sketchcore.kinds.quantiles.numbers import rank_at as rank_at

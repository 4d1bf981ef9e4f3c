"""Moved to sketchcore/kinds/quantiles/tdigest.py. This goes once its importers follow."""

from sketchcore.kinds.quantiles.tdigest import fits_a_digest as fits_a_digest
from sketchcore.kinds.quantiles.tdigest import merge_across as merge_across

"""Moved to sketchcore/kinds/quantiles/tdigest.py. This goes once its importers follow."""

from sketchcore.kinds.quantiles.tdigest import Bounded as Bounded
from sketchcore.kinds.quantiles.tdigest import CentroidOrder as CentroidOrder

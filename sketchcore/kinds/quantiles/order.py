"""Moved to sketchcore/kinds/quantiles/ddsketch.py. This goes once its importers follow."""

from sketchcore.kinds.quantiles.ddsketch import Order as Order
from sketchcore.kinds.quantiles.ddsketch import roundest as roundest

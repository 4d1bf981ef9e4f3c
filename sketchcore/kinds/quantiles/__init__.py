"""Sketches of numbers, which answer `quantiles`."""

"""Sketches that answer `contains`."""

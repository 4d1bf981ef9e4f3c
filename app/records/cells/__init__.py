"""Columns of cells as keys, numbers and times. Nothing here knows a format."""

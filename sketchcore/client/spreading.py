"""Moved to sketchcore/client/buffered.py. This goes once its importers follow."""

from sketchcore.client.buffered import FULL_BYTES as FULL_BYTES
from sketchcore.client.buffered import spread as spread

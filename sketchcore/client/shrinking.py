"""Moved to sketchcore/client/batches.py. This goes once its importers follow."""

from sketchcore.client.batches import MARK_OF_A_PART as MARK_OF_A_PART
from sketchcore.client.batches import T as T
from sketchcore.client.batches import compressed_if_refused as compressed_if_refused
from sketchcore.client.batches import in_halves as in_halves
from sketchcore.client.batches import in_parts as in_parts

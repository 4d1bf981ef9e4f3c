"""Moved to sketchcore/kinds/membership/bloom.py. This goes once its importers follow."""

from sketchcore.kinds.membership.bloom import Flags as Flags
from sketchcore.kinds.membership.bloom import Layer as Layer
from sketchcore.kinds.membership.bloom import bytes_for as bytes_for

"""Moved to sketchcore/kinds/membership/bloom.py. This goes once its importers follow."""

from sketchcore.kinds.membership.bloom import EXTRA_HASHES as EXTRA_HASHES
from sketchcore.kinds.membership.bloom import LAYER_OBJECT_BYTES as LAYER_OBJECT_BYTES
from sketchcore.kinds.membership.bloom import first_bits as first_bits
from sketchcore.kinds.membership.bloom import first_hashes as first_hashes
from sketchcore.kinds.membership.bloom import promised_rate as promised_rate

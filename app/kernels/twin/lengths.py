"""Encodes the lengths of a batch's keys for the server's log."""

import numpy as np

from sketchcore.core.format import encode_varint
from sketchcore.kernels.arrays import Spans
from sketchcore.kernels.twin import encode_counters


def encode_lengths(spans: Spans, /) -> bytes:
    """The number of spans as a varint, and then their lengths as the format's counter array."""
    lengths = (spans[:, 1] - spans[:, 0]).astype(np.int64)
    return encode_varint(len(spans)) + encode_counters(lengths)

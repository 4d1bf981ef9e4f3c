"""Merges between sketches of numbers whose specs differ, with bounds that stay true."""

import math

import numpy as np

from sketchcore.core.base import AnySketch
from sketchcore.errors import UnsupportedError
from sketchcore.kinds.quantiles.ddsketch import DDSketch
from sketchcore.kinds.quantiles.numbers import Numbers
from sketchcore.kinds.quantiles.order import Order
from sketchcore.kinds.quantiles.tdigest import TDigest


def merge_across(target: AnySketch, source: AnySketch) -> None:
    """As `merge`, but also between a ddsketch and a tdigest, and between any compressions."""
    if isinstance(target, TDigest) and isinstance(source, TDigest):
        target.merge_any_compression(source)
    elif isinstance(target, TDigest) and isinstance(source, DDSketch):
        target.insert_blurred(*_values_of(source.in_order()))
    elif isinstance(target, DDSketch) and isinstance(source, TDigest):
        if (values := source.exact_values()) is None:
            raise UnsupportedError(
                "the destination is a ddsketch, which cannot take the centroids of a tdigest; "
                "merge both into a new key"
            )
        target.insert(values)
    else:
        target.merge(source)


def fits_a_digest(sketch: DDSketch) -> bool:
    try:
        _values_of(sketch.in_order())
    except UnsupportedError:
        return False
    return True


def _values_of(order: Order) -> tuple[Numbers, float]:
    """A value for each bucket, and the factor by which a true value may differ from it."""
    if order.is_void:
        raise UnsupportedError("more was deleted from a source than was inserted")
    if not order.size:
        return Numbers(np.empty(0)), 1.0
    # The first and the last value stand alone, since they may be known exactly.
    starts = np.union1d(order.reached, [0, 1, order.size - 1])[:-1]
    values = np.array(order.values_at(starts.tolist()))
    # Outside the range, a value has been refused unless it is known exactly.
    _, lows, highs = order.scale.readings(np.abs(order.buckets))
    is_inside = ~np.isin(np.abs(order.buckets), (0, 1, order.scale.side))
    factor = float((highs[is_inside] / lows[is_inside]).max(initial=1))
    blur = math.nextafter(factor, math.inf) if factor > 1 else factor
    return Numbers(values, np.diff(starts, append=order.size)), blur

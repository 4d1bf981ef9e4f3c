"""Reads many Unix times at once."""

from __future__ import annotations

import numpy as np

from app.readers.cells.arrays import Floats, matching, pa, packed, to_arrow, to_numpy
from app.readers.table import Column
from sketchcore.kernels.arrays import Int64s
from sketchcore.streams.timestamps.parser import LEAST, SAFE_LEAST, SAFE_MOST, UNITS, TimeParser
from sketchcore.windows.times import LAST_SECOND


def unix_seconds(texts: Column, parser: TimeParser) -> Floats:
    """Unix times whose unit is beyond doubt, and NaN for the other cells."""
    seconds = np.full(len(texts), np.nan)
    usual = matching(texts, r"^([1-8]\d{18}|\d{1,18}|\d{1,10}\.\d{1,9})$")
    if parser.pattern or not usual.any():
        return seconds
    digits = texts.filter(to_arrow(usual)).view(pa.string())
    if b"." in packed(digits).data:
        exact = to_numpy(digits.cast(pa.decimal128(28, 9)), "2i8")
        fits = (exact[:, 1] == 0) & (exact[:, 0] >= 0) & (parser.unit in (None, 1))
        numbers, units = np.where(fits, exact[:, 0], -1), {10**9: 1}
    else:
        numbers = to_numpy(digits.cast(pa.int64()))
        units = {unit: unit for unit in ([parser.unit] if parser.unit else UNITS.values())}
    found = np.full(len(numbers), np.nan)
    for scale, unit in units.items():
        if parser.unit:
            least, most = 0, LAST_SECOND
        elif unit == 1:  # later ones could be a date's digits
            least, most = LEAST, int(parser.written_at) + 86_400 * 365
        else:
            least, most = SAFE_LEAST, SAFE_MOST
        whole = numbers // scale
        if (fits := (least <= whole) & (whole < most)).any():
            parser.has_met_instants = True
            found[fits] = to_seconds(numbers[fits], scale)
    seconds[usual] = found
    return seconds


def to_seconds(ticks: Int64s, per_second: int) -> Floats:
    """Cut to microseconds, since rounding could carry a time into the next bucket."""
    whole = ticks // per_second
    seconds: Floats = whole + (ticks - whole * per_second) * 10**6 // per_second / 10**6
    return seconds

"""How many digits an answer is printed with. Bounds round outwards, so that they still hold."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal

from app.cli.output import Answer

_FEWEST_DIGITS, _MOST_DIGITS = 4, 17
_DIRECTIONS = {"lower": ROUND_FLOOR, "estimate": ROUND_HALF_EVEN, "upper": ROUND_CEILING}


def rounded(rows: list[Answer]) -> list[Answer]:
    """The rows of one answer, in which quantiles that differ also look different."""
    estimates = {row["estimate"] for row in rows if "q" in row and _is_float(row.get("estimate"))}
    digits = _FEWEST_DIGITS
    while digits < _MOST_DIGITS and len({_round(x, digits) for x in estimates}) < len(estimates):
        digits += 1
    return [_rounded_row(row, digits) for row in rows]


def _is_float(cell: object) -> bool:
    return isinstance(cell, float) and math.isfinite(cell)


def _rounded_row(row: Answer, digits: int) -> Answer:
    if not (floats := {name: cell for name, cell in row.items() if _is_float(cell)}):
        return row
    if "lower" in floats and "upper" in floats:
        # Close bounds get the digits that show their distance, and an exact value gets all.
        width, size = row["upper"] - row["lower"], max(abs(row["lower"]), abs(row["upper"]))
        needed = math.ceil(math.log10(size / min(width, size))) + 2 if width > 0 else _MOST_DIGITS
        digits = max(digits, min(needed, _MOST_DIGITS))
    return row | {
        name: _round(cell, digits, _DIRECTIONS[name]) if name in _DIRECTIONS else Decimal(str(cell))
        for name, cell in floats.items()
    }


def _round(number: float, digits: int, direction: str = ROUND_HALF_EVEN) -> Decimal:
    """No digit before the point is dropped, but for numbers that print with an exponent."""
    exact = Decimal(str(number))
    if not 1000 <= abs(number) < 1e21:  # where an estimated count would not be a whole number
        digits = max(digits, 6)
    place = exact.adjusted() + 1 - digits
    return exact.quantize(
        Decimal(1).scaleb(min(place, 0) if abs(number) < 1e21 else place), direction
    )

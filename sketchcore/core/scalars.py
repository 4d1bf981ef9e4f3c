"""Lone cells, in the forms that dataframes and databases hand them over."""

import math
import sys
from decimal import Decimal
from typing import Any

import numpy as np

# Python itself writes no integer with more digits.
_MOST_DIGITS = 4300


def plain(cell: Any) -> Any:
    """An Arrow scalar or an array of no dimensions as its value, and any library's null as None."""
    if isinstance(cell, np.ndarray) and cell.ndim == 0:
        cell = cell[()]
        return None if np.ma.is_masked(cell) else cell
    arrow_scalar: Any = getattr(sys.modules.get("pyarrow"), "Scalar", ())
    if isinstance(cell, arrow_scalar):
        return cell.as_py()
    pandas = sys.modules.get("pandas")
    if cell is getattr(pandas, "NA", None) or cell is getattr(pandas, "NaT", None):
        return None
    return cell


def as_integer(cell: object) -> int | None:
    """A Decimal counts if it is written with no point, as a database's wide integers are."""
    if isinstance(cell, Decimal):
        _, digits, exponent = cell.as_tuple()
        return int(cell) if exponent == 0 and len(digits) <= _MOST_DIGITS else None
    if isinstance(cell, int | np.integer) and not isinstance(cell, bool | np.timedelta64):
        return int(cell)
    return None


def as_float(cell: object) -> float | None:
    """A real number of any type, which may not be finite. None for anything else."""
    if isinstance(cell, Decimal):
        return math.nan if cell.is_nan() else float(cell)
    if isinstance(cell, float | np.floating):
        return float(cell)
    if (integer := as_integer(cell)) is None:
        return None
    try:
        return float(integer)
    except OverflowError:
        return math.inf if integer > 0 else -math.inf


def described(cell: object) -> str:
    return "null" if cell is None else f"of type {type(cell).__name__}"

"""Weights: signed 64-bit integers, checked on the way in and summed without overflow."""

from collections.abc import Iterable, Mapping, Set
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sketchcore.core.inputs import Texts, as_integer, described, plain, read_column, refuse_floats
from sketchcore.errors import CountOverflowError, InputError
from sketchcore.kernels.arrays import MAX_COUNT, Int64s

Weights: TypeAlias = int | np.integer[Any] | Iterable[int] | NDArray[Any]


def check_weight(weight: object, what: str = "the weight") -> int:
    if type(weight) is not int:
        weight = plain(weight)
    if (integer := as_integer(weight)) is None:
        raise InputError(f"{what} is {described(weight)}; a weight is an integer")
    if abs(integer) > MAX_COUNT:
        raise InputError(f"{what} is outside the range -(2^63-1) to 2^63-1")
    return integer


def is_one_weight(weights: object) -> bool:
    if isinstance(weights, np.ndarray):
        return weights.ndim == 0
    return isinstance(weights, str | bytes | bytearray) or not isinstance(weights, Iterable)


def to_weights(weights: Any, count: int) -> Int64s:
    """One checked weight for each of `count` keys. A lone integer applies to them all."""
    if isinstance(weights, Mapping | Set):
        raise InputError(
            f"weights come in the keys' order, so not as a {type(weights).__name__}; "
            "give a list, or a mapping of keys to weights as the only argument"
        )
    if is_one_weight(weights):
        return np.full(count, check_weight(weights), np.int64)
    values = weights if type(weights) is list else read_column(weights, "weight")
    if values is None:
        values = list(weights)
    if isinstance(values, Texts):
        raise InputError("the weight at position 0 is text; a weight is an integer")
    if len(values) != count:
        raise InputError(f"there are {count} keys but {len(values)} weights; give one for each")
    if not isinstance(values, list):
        refuse_floats(values, "weight")
    if not _all_plain_and_in_range(values):
        values = [
            check_weight(weight, f"the weight at position {position}")
            for position, weight in enumerate(values)
        ]
    return np.array(values, np.int64)


def _all_plain_and_in_range(values: list[Any] | NDArray[Any]) -> bool:
    if isinstance(values, list):
        are_ints = set(map(type, values)) == {int}
        return are_ints and min(values) >= -MAX_COUNT and max(values) <= MAX_COUNT
    return len(values) > 0 and int(values.min()) >= -MAX_COUNT and int(values.max()) <= MAX_COUNT


def exact_sum(values: Int64s) -> int:
    if values.size <= 64:
        return int(sum(values.reshape(-1).tolist()))
    return (int((values >> 32).sum()) << 32) + int((values & 0xFFFFFFFF).sum())


def checked_total(total: int) -> int:
    if abs(total) > MAX_COUNT:
        raise CountOverflowError(
            f"the total would become {total}, outside the signed 64-bit range; nothing was changed"
        )
    return total

"""What the formats with columns share: finding a column, and turning rows into batches."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any, NamedTuple, NoReturn, TypeAlias

from app.records.options import FileError, ReadOptions
from sketchcore.arrays import MAX_COUNT
from sketchcore.keys import Batch

# A row's number, and its cells in the order of `ReadOptions.columns`.
Row: TypeAlias = tuple[int, Sequence[Any]]
Reject: TypeAlias = Callable[[int, str], None]

_BATCH_KEYS = 50_000
_BATCH_BYTES = 2**21
# Three zeros could be a thousand, in either notation.
_WHOLE = re.compile(r"([+-]?[0-9]{1,30})(?:[.,](?:0{1,2}|0{4,}))?")


class RoundedFloat(NamedTuple):
    """A float so large that its type skips whole numbers there. Its row is a bad one."""

    value: float

    def refusal(self, what: str) -> ValueError:
        return ValueError(
            f"the {what} {self.value!r} is a float that may have lost digits; "
            "save the column as integers or text"
        )


def _plain(name: str) -> str:
    return re.sub(r"[\s_\ufeff\u200b-]+", "", unicodedata.normalize("NFKC", name)).casefold()


def places_of(column: str, names: Sequence[str]) -> list[int]:
    """Where the column is: by its exact name, or else ignoring case, spaces, `_` and `-`."""
    exact = [place for place, name in enumerate(names) if name == column]
    return exact or [place for place, name in enumerate(names) if _plain(name) == _plain(column)]


def is_number(column: str) -> bool:
    return bool(re.fullmatch("[1-9][0-9]{0,5}", column))


def place_of(column: str, names: Sequence[str]) -> int:
    places = places_of(column, names)
    if len(places) > 1:
        numbers = " and ".join(str(place + 1) for place in places)
        raise FileError(f"columns {numbers} are each {column!r}; give --column one's number")
    if places:
        return places[0]
    if is_number(column) and int(column) <= len(names):
        return int(column) - 1
    raise FileError(f"there is no column {column!r}; the columns are {listed(names)}")


def listed(names: Iterable[str]) -> str:
    return f"{', '.join(repr(name) for name in names):.400}"


def ask_for_a_column(names: Iterable[str]) -> NoReturn:
    raise FileError(
        f"choose the keys with --column, from {listed(names)}; "
        "or count whole lines with --format lines"
    )


def key_of(cell: Any) -> bytes:
    if type(cell) is str:
        key = cell.encode(errors="surrogateescape")
    elif type(cell) is int:
        key = b"%d" % cell
    elif type(cell) is bytes or cell is None:
        key = cell or b""
    elif type(cell) is RoundedFloat:
        raise cell.refusal("key")
    else:
        raise ValueError(f"the key {cell!r:.60} is neither text nor a number")
    if not key.strip(b" \t"):
        raise ValueError("the key is empty")
    return key


def number_of(cell: Any) -> bytes:
    text = key_of(cell).strip()
    with suppress(ValueError):
        if math.isfinite(float(text)) and b"_" not in text:
            return text
    raise ValueError(f"the value {cell!r:.60} is not a finite number, such as 3, -0.5 or 1e6")


def weight_of(cell: Any) -> int:
    if type(cell) is int:
        weight = cell
    elif type(cell) is str and (whole := _WHOLE.fullmatch(cell.strip())):
        weight = int(whole[1])
    elif type(cell) in (float, Decimal) and abs(cell) < 2**53 and cell == int(cell):
        weight = int(cell)
    elif cell is None or cell == "":
        raise ValueError("the weight is empty")
    elif type(cell) is RoundedFloat:
        raise cell.refusal("weight")
    else:
        raise ValueError(f"the weight {cell!r:.60} is not a plain whole number, such as 3 or 3.0")
    if abs(weight) > MAX_COUNT:
        raise ValueError(f"the weight {weight} is past 2^63-1")
    return weight


def batches_of(rows: Iterable[Row], options: ReadOptions, reject: Reject) -> Iterator[Batch]:
    is_weighted = options.weight_column is not None
    read_key = number_of if options.numbers else key_of
    keys: list[bytes] = []
    weights: list[int] = []
    size = 0
    for number, cells in rows:
        try:
            key = read_key(cells[0])
            if is_weighted:
                weights.append(weight_of(cells[1]))
        except ValueError as error:
            reject(number, str(error))
            continue
        keys.append(key)
        size += len(key)
        if len(keys) == _BATCH_KEYS or size >= _BATCH_BYTES:
            yield Batch.of(keys, weights or None)
            keys, weights, size = [], [], 0
    if keys:
        yield Batch.of(keys, weights or None)

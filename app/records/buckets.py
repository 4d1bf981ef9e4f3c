"""Rows with a time, grouped by the bucket of a window that each belongs in."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import TypeAlias

from app.records.options import FileError, ReadOptions
from app.records.rows import Reject, Row, key_of, number_of, weight_of
from app.records.times import TimeParser, UnclearTimeError

# A request goes for each bucket of each stretch, so long stretches keep an unsorted file quick.
STRETCH_ROWS = 500_000
_STRETCH_BYTES = 2**26


@dataclass(slots=True)
class Group:
    lines: list[int] = field(default_factory=list)
    keys: list[bytes] = field(default_factory=list)
    weights: list[int] = field(default_factory=list)


# Consecutive rows, by the Unix second at which their bucket starts.
Stretch: TypeAlias = dict[int, Group]


def stretches_of(
    rows: Iterable[Row], options: ReadOptions, bucket_seconds: int, reject: Reject, unit: str
) -> Iterator[Stretch]:
    """Cut by the rows alone, never by the clock, so that a later run cuts them alike."""
    seconds = TimeParser(options.time_format, options.timezone).seconds
    is_weighted = options.weight_column is not None
    read_key = number_of if options.numbers else key_of
    stretch: Stretch = defaultdict(Group)
    count = size = 0
    for number, cells in rows:
        try:
            key = read_key(cells[0])
            weight = weight_of(cells[1]) if is_weighted else 1
            start = int(seconds(cells[-1]) // bucket_seconds) * bucket_seconds
        except UnclearTimeError as error:
            raise FileError(f"{unit} {number}: {error}") from None
        except ValueError as error:
            reject(number, str(error))
            continue
        group = stretch[start]
        group.lines.append(number)
        group.keys.append(key)
        if is_weighted:
            group.weights.append(weight)
        count, size = count + 1, size + len(key)
        if count == STRETCH_ROWS or size >= _STRETCH_BYTES:
            yield stretch
            stretch, count, size = defaultdict(Group), 0, 0
    if stretch:
        yield stretch

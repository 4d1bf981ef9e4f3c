"""The rows that the labels benchmarks count, and their exact answers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow

from sketchcore.kernels.arrays import Floats, Int64s


def _texts(prefix: str, numbers: Int64s) -> Any:
    names = pyarrow.array([f"{prefix}{n}" for n in range(int(numbers.max()) + 1)])
    return names.take(pyarrow.array(numbers))


@dataclass(frozen=True)
class LabelledRows:
    """Row i is user `users[i]` on page `/groups[i]`, and took `values[i]` milliseconds."""

    name: str
    groups: Int64s
    users: Int64s
    values: Floats

    @classmethod
    def of(cls, name: str, groups: Int64s) -> "LabelledRows":
        chance, count = np.random.default_rng(1), len(groups)
        users = chance.integers(0, count // 3, count)
        return cls(name, chance.permutation(groups), users, chance.lognormal(3, 1, count))

    def __len__(self) -> int:
        return len(self.groups)

    @cached_property
    def table(self) -> Any:
        pages, users = _texts("/", self.groups), _texts("user-", self.users)
        return pyarrow.table({"page": pages, "who": users, "ms": self.values})

    @cached_property
    def distinct(self) -> Int64s:
        """By the group's number."""
        pairs = np.sort(self.groups << 32 | self.users)
        return np.bincount(pairs[np.append(True, pairs[1:] != pairs[:-1])] >> 32)

    def quantile(self, percent: int) -> tuple[Floats, Floats]:
        """Each group's values on either side of that rank. Peers differ in which they aim at."""
        ordered, counts = (
            self.values[np.lexsort((self.values, self.groups))],
            np.bincount(self.groups),
        )
        starts, ranks = counts.cumsum() - counts, (counts - 1) * percent
        return ordered[starts + ranks // 100], ordered[starts - -ranks // 100]


def zipf(rows: int = 3_000_000, groups: int = 100_000) -> LabelledRows:
    """Each group has a row, and the rest go to group n in proportion to 1/n."""
    shares = 1 / np.arange(1, groups + 1)
    counts = 1 + np.random.default_rng(0).multinomial(rows - groups, shares / shares.sum())
    return LabelledRows.of(f"{groups:,} Zipf groups", np.arange(groups).repeat(counts))


def tiny(groups: int = 1_000_000) -> LabelledRows:
    return LabelledRows.of(f"{groups:,} groups of five", np.arange(groups).repeat(5))

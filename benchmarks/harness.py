"""Times contenders in turn, so that a drift in the machine's speed touches them all alike."""

import gc
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

ROUNDS = 11


@dataclass(frozen=True)
class Rates:
    """Units a second, one sample for each round."""

    samples: list[float]

    @property
    def median(self) -> float:
        return statistics.median(self.samples)

    @property
    def spread(self) -> float:
        """Half the range, as a share of the median."""
        return (max(self.samples) - min(self.samples)) / 2 / self.median

    def __str__(self) -> str:
        rate = f"{self.median / 1e6:.1f} M" if self.median >= 1e6 else f"{self.median / 1e3:.1f} k"
        rate = f"{self.median:.3g}" if self.median < 999 else rate
        return f"{rate} ±{self.spread:.0%}" if len(self.samples) > 1 else rate


@dataclass(frozen=True)
class Comparison:
    work: str
    peer: str
    ours: Rates
    theirs: Rates
    target: float | None = None

    @property
    def ratio(self) -> float:
        return self.ours.median / self.theirs.median

    def cells(self) -> list[str]:
        missed = self.target is not None and self.ratio < self.target
        target = "" if self.target is None else f"{self.target:g}" + ", missed" * missed
        return [self.work, str(self.ours), self.peer, str(self.theirs), f"{self.ratio:.2f}", target]


class Contenders(NamedTuple):
    """One piece of work, ready to run on each of several servers. A run gives its rate."""

    work: str
    runs: list[Callable[[], float]]


def rate_of(units: int, work: Callable[[], object]) -> float:
    gc.collect()
    start = time.perf_counter()
    work()
    return units / (time.perf_counter() - start)


def interleave(rounds: int, *contenders: Callable[[], float]) -> list[Rates]:
    """Each contender returns its rate. A first round warms up and is not counted."""
    samples = [[contender() for contender in contenders] for _ in range(rounds + 1)]
    return [Rates(list(column)) for column in zip(*samples[1:], strict=True)]


def check(condition: object, what: str) -> None:
    if not condition:
        raise SystemExit(f"wrong answer, so the timing means nothing: {what}")


def print_table(title: str, headings: list[str], rows: list[list[str]]) -> None:
    print(f"\n### {title}\n")
    for cells in (headings, ["---"] * len(headings), *rows):
        print("| " + " | ".join(cells) + " |", flush=True)


def print_comparisons(title: str, comparisons: list[Comparison]) -> None:
    headings = ["Work", "sketchd, a second", "Peer", "Peer, a second", "Ratio", "Target"]
    print_table(title, headings, [each.cells() for each in comparisons])

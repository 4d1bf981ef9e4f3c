"""Streams to measure on. Each is a vocabulary of keys and a sequence of indices into it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from sketchcore.core.keys import Batch
from sketchcore.kernels.arrays import Floats, Int64s
from sketchcore.kinds.quantiles.numbers import Numbers

_UNIVERSE = 50_000


@dataclass(frozen=True)
class Stream:
    vocabulary: Batch
    order: Int64s

    @property
    def positions(self) -> dict[bytes, int]:
        """Each key's place in the vocabulary."""
        return {key: at for at, key in enumerate(self.vocabulary.key_list())}

    def part(self, which: slice) -> "Stream":
        return Stream(self.vocabulary, self.order[which])

    def counts(self) -> Int64s:
        return np.bincount(self.order, minlength=len(self.vocabulary))

    def in_order(self) -> Batch:
        return self.vocabulary.select(self.order)

    def as_numbers(self) -> "Stream":
        """The same stream with a number for each key: of both signs, over some eight decades."""
        draws = np.random.default_rng(len(self.vocabulary)).normal(size=(2, len(self.vocabulary)))
        return Stream(Numbers(np.exp(2.5 * draws[0]) * np.sign(draws[1] + 1)), self.order)

    def aggregated(self) -> Batch:
        """Each key once, weighted by its count: the same sketch where order is immaterial."""
        present, counts = np.unique(self.order, return_counts=True)
        return self.vocabulary.select(present).with_weights(counts)


Source = Callable[[np.random.Generator, int], Stream]


def stream_of(words: Sequence[str]) -> Stream:
    index: dict[str, int] = {}
    order = np.array([index.setdefault(word, len(index)) for word in words])
    return Stream(Batch.of(list(index)), order)


@cache
def _vocabulary(pattern: str) -> Batch:
    return Batch.of([pattern.format(number) for number in range(_UNIVERSE)])


@cache
def _zipf_cdf(exponent: float) -> Floats:
    cumulative = np.cumsum(np.arange(1, _UNIVERSE + 1) ** -exponent)
    shares: Floats = cumulative / cumulative[-1]
    return shares


def _zipf(exponent: float, pattern: str = "key-{}") -> Source:
    def draw(chance: np.random.Generator, length: int) -> Stream:
        ranks = np.searchsorted(_zipf_cdf(exponent), chance.random(length))
        return Stream(_vocabulary(pattern), ranks)

    return draw


def _consecutive(chance: np.random.Generator, length: int) -> Stream:
    first = int(chance.integers(10**9))
    return Stream(Batch.of(np.arange(first, first + length)), np.arange(length))


def sources(words: Stream | None) -> dict[str, Source]:
    """Every kind of stream. Real words are a stretch from a random place in `words`."""

    def stretch(chance: np.random.Generator, length: int) -> Stream:
        assert words
        start = int(chance.integers(max(1, len(words.order) - length)))
        present, order = np.unique(words.order[start : start + length], return_inverse=True)
        return Stream(words.vocabulary.select(present), order)

    return ({"words": stretch} if words else {}) | {
        "Zipf 0.7": _zipf(0.7),
        "Zipf 1.1": _zipf(1.1),
        "uniform": _zipf(0.0),
        "consecutive": _consecutive,
        "long prefix": _zipf(0.9, "p" * 24 + "{}"),
        "long suffix": _zipf(0.9, "{}" + "s" * 24),
    }

"""Hash scheme 1: a key's fingerprint, and the families that rows draw from to hash it again.

Everything follows from the seed by arithmetic that docs/internals/format.md spells out, so any
language reaches the same tables. None of it resists keys crafted to collide.
"""

import numpy as np

from sketchcore.core.keys import Batch, Key
from sketchcore.errors import InputError
from sketchcore.kernels.arrays import UInt64s

HASH_SCHEME = 1
DEFAULT_SEED = 9001
MERSENNE_61 = 2**61 - 1

# Each use of the seed reads its own stream, so that, say, signs are independent of buckets.
BUCKET_STREAM = 0
POLYNOMIAL_STREAM = 1


def check_seed(seed: int) -> int:
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or not 0 <= seed < 2**32:
        raise InputError(f"a seed is an integer from 0 to 2^32-1, not {seed!r}")
    return int(seed)


def fingerprint(key: Key, seed: int = DEFAULT_SEED) -> int:
    """The first 64-bit word of the key's MurmurHash3_x64_128."""
    return int(Batch.of([key]).fingerprints(check_seed(seed))[0])


def splitmix64(state: int, count: int) -> UInt64s:
    """The first `count` outputs of SplitMix64 (Steele, Lea and Flood) started at `state`."""
    z: UInt64s = np.arange(1, count + 1, dtype=np.uint64)
    z = np.uint64(state) + z * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ z >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> 27) * np.uint64(0x94D049BB133111EB)
    words: UInt64s = z ^ z >> 31
    return words


def seed_stream(seed: int, stream: int, count: int) -> UInt64s:
    return splitmix64(stream << 32 | check_seed(seed), count)


def row_hashes(seed: int, rows: int) -> UInt64s:
    """Pair-multiply-shift coefficients (a, b, c) for each row: a pairwise independent family."""
    return seed_stream(seed, BUCKET_STREAM, 3 * rows).reshape(rows, 3)


def polynomial_coefficients(seed: int, members: int, k: int) -> UInt64s:
    """`k` coefficients modulo 2^61-1 for each member, the constant term first."""
    return (seed_stream(seed, POLYNOMIAL_STREAM, members * k) % MERSENNE_61).reshape(members, k)


class PolynomialHash:
    """A polynomial of degree k-1 modulo 2^61-1: a member of a k-wise independent family.

    With k = 2 it is `ax + b mod p`. Each `member` of one seed is drawn independently.
    """

    def __init__(self, k: int, seed: int = DEFAULT_SEED, member: int = 0) -> None:
        if k < 1 or member < 0:
            raise InputError("k is at least 1 and member at least 0")
        drawn = polynomial_coefficients(seed, member + 1, k)
        self.coefficients: tuple[int, ...] = tuple(drawn[member].tolist())

    def __call__(self, x: int) -> int:
        value = 0
        for coefficient in reversed(self.coefficients):
            value = (value * int(x) + coefficient) % MERSENNE_61
        return value

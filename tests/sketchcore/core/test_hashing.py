import random
from itertools import combinations

import mmh3
import numpy as np
import pytest

from sketchcore import InputError, PolynomialHash, fingerprint
from sketchcore.core.hashing import row_hashes, splitmix64
from sketchcore.core.keys import Batch
from sketchcore.kernels.layout import buckets_of
from tests.support import independent_format as independent

# The fingerprint of bytes(range(n)) under seed 9001 for n = 0 to 33, taken from mmh3.
VECTORS = """
1e70a32266491bb9 0803ae2667d086a8 c100c47c55d11106 6878d1196f32298e 2cdf1da084ecd78a
c1be689f594688e4 71209eab3b7bc92c 5be7880633ae99e3 e3a004272cc011e7 46d22c0d3ab3e96c
e78097409a8c8062 7f1049797a0141d4 2af575a739aec8b2 415b82ead514bcd1 8258c828e097458e
403d80e258100419 1191c3da933a429e a4b0d83ee82f2b12 7656130f2ff34a87 7ca98ee6c736959c
36502eb222216522 d20bb24834085b56 7425d5f2bf1c0bf5 1c528d0934238bb9 9970c20c62f17c4c
0a8a61298a7c92dd b105c6391fa64962 99743d8f04a309a1 05b3408add638107 d71c132b694db3c1
f791d1bd7eba61b2 ff68016bf097cb5b 9a2e7e531416cffe 6fd1553495eeb7ff
"""


@pytest.mark.parametrize("seed", [0, 9001, 2**31, 2**32 - 1])
def test_fingerprints_are_murmur3_at_every_length(kernel, seed):
    rng = random.Random(seed)
    keys = [rng.randbytes(length) for length in [*range(34), 47, 48, 255, 256, 4099]]
    expected = [mmh3.hash64(key, seed, signed=False)[0] for key in keys]
    assert [fingerprint(key, seed) for key in keys] == expected
    assert Batch.of(keys * 30).fingerprints(seed).tolist() == expected * 30


def test_fingerprints_under_the_default_seed_never_change(kernel):
    assert [f"{fingerprint(bytes(range(n))):016x}" for n in range(34)] == VECTORS.split()


def test_splitmix64_gives_its_known_answers():
    assert splitmix64(0, 3).tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]
    assert splitmix64(1234567, 2).tolist() == [6457827717110365317, 3203168211198807973]


@pytest.mark.parametrize("seed", [-1, 2**32, 1.5, "1", None, True])
def test_a_bad_seed_is_refused(seed):
    with pytest.raises(InputError, match="seed"):
        fingerprint("a", seed)
    with pytest.raises(InputError, match="seed"):
        PolynomialHash(2, seed)


def test_a_numpy_seed_is_the_same_seed():
    assert PolynomialHash(2, np.uint32(5)).coefficients == PolynomialHash(2, 5).coefficients


@pytest.mark.parametrize("width", [16, 17])
def test_rows_collide_independently(width):
    """Binomial counts within six deviations: under 1e-6 of a false alarm over all the checks."""
    pairs = 100_000
    fingerprints = Batch.of(np.arange(2 * pairs)).fingerprints(9001)
    rows = [buckets_of(row, fingerprints, width) for row in row_hashes(9001, 5)]
    collided = [row[::2] == row[1::2] for row in rows]
    for size in (1, 2):
        expected = pairs / width**size
        for chosen in combinations(collided, size):
            assert abs(np.all(chosen, axis=0).sum() - expected) < 6 * expected**0.5


@pytest.mark.parametrize("width", [1, 2719, 2**32 - 1])
def test_buckets_follow_the_page_at_any_width(width):
    fingerprints = Batch.of(range(50)).fingerprints(7)
    ours = np.transpose([buckets_of(row, fingerprints, width) for row in row_hashes(7, 4)])
    assert ours.tolist() == [independent.buckets(key, width, 4, 7) for key in range(50)]


@pytest.mark.parametrize("k", [1, 2, 4])
@pytest.mark.parametrize("member", [0, 3])
def test_polynomials_follow_the_page(k, member):
    polynomial = PolynomialHash(k, 2**32 - 1, member)
    for x in (0, 1, -5, 2**61 - 1, np.uint64(2**64 - 1)):
        assert polynomial(x) == independent.polynomial(int(x), k, member, 2**32 - 1)


def test_four_values_of_a_four_wise_polynomial_are_independent():
    """Chi-squared with 15 degrees of freedom passes 60 with chance under 1e-6."""
    polynomials = [PolynomialHash(4, seed) for seed in range(3200)]
    patterns = [sum((polynomial(x) & 1) << x for x in range(4)) for polynomial in polynomials]
    assert ((np.bincount(patterns, minlength=16) - 200) ** 2 / 200).sum() < 60


@pytest.mark.parametrize(("k", "member"), [(0, 0), (2, -1)])
def test_a_polynomial_out_of_range_is_refused(k, member):
    with pytest.raises(InputError, match="at least"):
        PolynomialHash(k, member=member)

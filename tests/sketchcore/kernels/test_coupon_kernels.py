"""The code of a closed bucket's lists of coupons, and the histogram of registers."""

import numpy as np
import pytest

from sketchcore.kernels import twin
from tests.sketchcore.kernels.test_table_kernels import compiled  # noqa: F401

FIRST, LAST = 1, (2**26 - 1) << 6 | 39


def random_lists(*lengths):
    chance = np.random.default_rng(len(lengths))
    draws = (chance.integers(0, 2**26, n) << 6 | chance.geometric(0.5, n) for n in lengths)
    return [np.unique(each).tolist() for each in draws]


LISTS = {
    "no list": [],
    "empty lists": [[], []],
    "the ends": [[FIRST], [LAST], [], [FIRST, LAST], [63]],
    "one prefix": [list(range(1, 40)), list(range(LAST - 38, LAST + 1))],
    "one long gap": [[*range(1, 2047 << 6, 64), LAST]],
    "random": random_lists(1, 2, 3, 0, 4, 7, 8, 100, 2047, 2048, 1, 500),
}


def flat(lists):
    coupons = np.array([coupon for each in lists for coupon in each], np.uint32)
    return coupons, np.array(list(map(len, lists)), np.uint32)


def decoded(kernel, data, counts, is_wanted):
    coupons = np.empty(counts[is_wanted].sum(), np.uint32)
    return coupons.tolist() if kernel.decode_coupons(data, counts, is_wanted, coupons) else None


@pytest.mark.parametrize("name", LISTS)
def test_both_kernels_write_the_same_bytes_and_read_any_lists_back(compiled, name):  # noqa: F811
    coupons, counts = flat(LISTS[name])
    data, chance = compiled.encode_coupons(coupons, counts), np.random.default_rng(1)
    assert data == twin.encode_coupons(coupons, counts)
    for share in (0, 0.3, 0.6, 1):
        is_wanted = chance.random(len(counts)) < share
        for kernel in (compiled, twin):
            found = decoded(kernel, data, counts, is_wanted)
            assert found == coupons[is_wanted.repeat(counts)].tolist()


def test_both_kernels_read_damaged_bytes_alike(compiled):  # noqa: F811
    coupons, counts = flat(random_lists(1, 3, 20, 2))
    data, chance = twin.encode_coupons(coupons, counts), np.random.default_rng(2)
    for at in range(len(data)):
        is_wanted = chance.random(len(counts)) < 0.6
        for kernel in (compiled, twin):
            assert decoded(kernel, data[:at], counts, is_wanted) is None
        changed = data[:at] + chance.bytes(1) + data[at + 1 :]
        ours, theirs = (decoded(each, changed, counts, is_wanted) for each in (compiled, twin))
        assert ours == theirs


def test_a_long_list_takes_within_half_a_bit_a_coupon_of_its_entropy(kernel):
    coupons, counts = flat(random_lists(*range(500, 1000, 50)))
    entropy = (counts * (26 + 2 - np.log2(counts / np.e))).sum()
    assert 8 * len(kernel.encode_coupons(coupons, counts)) < entropy + len(coupons) / 2


@pytest.mark.parametrize("coupons", [[LAST, FIRST], [64]], ids=["falling", "no rank"])
def test_what_is_no_list_of_coupons_is_refused(kernel, coupons):
    with pytest.raises(ValueError, match="rising coupons"):
        kernel.encode_coupons(*flat([coupons]))


@pytest.mark.parametrize("size", [1, 2, 16, 4096])
def test_registers_are_counted_by_their_values(kernel, size):
    registers, histogram = (
        np.random.default_rng(size).integers(0, 40, size, np.uint8),
        np.ones(40, np.int64),
    )
    kernel.count_registers(registers, histogram)
    assert histogram.tolist() == [registers.tolist().count(value) for value in range(40)]

"""The kernels behind signs, products and tracking, on values that sketches rarely reach."""

import numpy as np
import pytest

from sketchcore.core.hashing import MERSENNE_61, polynomial_coefficients, row_hashes
from sketchcore.kernels import twin
from sketchcore.kernels.layout import read_wide
from sketchcore.kernels.twin.signs import cubic_values

EDGES = [0, 1, 2**31 - 1, 2**31, MERSENNE_61 - 1, MERSENNE_61, 2**61, 8 * MERSENNE_61, 2**64 - 1]


@pytest.fixture(params=["baseline", "avx2", "avx512"])
def compiled(request, native):
    before = native.instructions()
    if not native.use_instructions(request.param):
        pytest.skip(f"this processor lacks {request.param}")
    yield native
    native.use_instructions(before)


def words(count):
    return np.zeros(count, np.uint64)


def assert_same(compiled, name, *arguments):
    outcomes = []
    for module in (compiled, twin):
        own = [v.copy() if isinstance(v, np.ndarray | list) else v for v in arguments]
        result = getattr(module, name)(*own)
        outcomes.append([result, *(v.tobytes() if isinstance(v, np.ndarray) else v for v in own)])
    assert outcomes[0] == outcomes[1]


@pytest.mark.parametrize("cubic", [[MERSENNE_61 - 1] * 4, [0, 1, 0, 0], [1, 2**31 - 1, 2**60, 7]])
def test_cubics_are_exact_at_the_edges_of_the_field(kernel, cubic):
    points = EDGES + np.random.default_rng(1).integers(0, 2**64, 50, np.uint64).tolist()
    values = [sum(c * x**power for power, c in enumerate(cubic)) % MERSENNE_61 for x in points]
    cubic, points = np.array(cubic, np.uint64), np.array(points, np.uint64)
    assert cubic_values(cubic, points).tolist() == values
    for index, value in enumerate(values):
        cells = np.zeros((1, 32), np.int64)
        kernel.signed_add_all(cells, 32, cubic, points[index : index + 1], np.ones(1, np.int64))
        assert cells[0].tolist() == [(-1) ** (value >> bit & 1) for bit in range(32)]


@pytest.mark.parametrize(
    ("count", "width", "depth"), [(0, 1, 1), (1, 33, 2), (513, 70, 5), (4097, 9, 4), (20, 3, 255)]
)
def test_signed_tables_add_and_answer_alike(compiled, count, width, depth):
    rng = np.random.default_rng(count)
    cells, weights = (rng.integers(-(2**63), 2**63, shape) for shape in ((depth, width), count))
    cells[0, 0] = -(2**63)
    fingerprints = rng.integers(0, 2**64, count, np.uint64)
    table = (cells, row_hashes(1, depth), polynomial_coefficients(1, depth, 4), fingerprints)
    squares = rng.integers(0, 2**64, (depth, 3), np.uint64)
    assert_same(compiled, "signed_add", *table, None, None)
    assert_same(compiled, "signed_add", *table, weights, squares)
    marks = np.array([[level, 2**20] for level in (0, 1, 2**40, 2**62, 2**63)], np.uint64)
    assert_same(compiled, "signed_add", *table, weights, squares, marks)
    assert_same(compiled, "signed_add", *table, None, None, marks)
    assert_same(compiled, "signed_median", *table, np.zeros(count, np.int64))
    cubics = polynomial_coefficients(1, depth * -(-width // 32), 4)
    assert_same(compiled, "signed_add_all", cells, width, cubics, fingerprints, weights)


def test_products_are_exact_past_128_bits(kernel):
    left = np.array([[2**63 - 1] * 9, [-(2**63)] * 9, [3, -4] + [0] * 7])
    right = np.array([[2**63 - 1] * 9, [2**63 - 1] * 9, [1] * 9])
    out = np.empty((3, 3), np.uint64)
    kernel.table_products(left, right, out)
    assert read_wide(out) == [9 * (2**63 - 1) ** 2, -9 * 2**63 * (2**63 - 1), -1]


def offer_arguments(slots, chains, count):
    rng = np.random.default_rng(slots)
    fingerprints = rng.choice(rng.integers(0, 2**64, 3 * slots, np.uint64), count)
    fingerprints[::50] = 0
    spans = np.sort(rng.integers(0, 21, (count, 2), np.uint32))
    state = (np.zeros((2 * slots, 2), np.uint64), np.zeros(slots + chains, np.uint32))
    return [*state, [b""] * slots, rng.bytes(20), spans, fingerprints, rng.integers(-3, 9, count)]


@pytest.mark.parametrize(("slots", "chains"), [(1, 1), (5, 1), (16, 128), (100, 7)])
def test_trackers_take_offers_alike(native, slots, chains):
    assert_same(native, "tracker_offer", *offer_arguments(slots, chains, 4097))


def score_arguments(slots, count, scale=1):
    rng, arguments = np.random.default_rng(slots), offer_arguments(slots, slots, count)
    arguments[5] = rng.choice(rng.integers(0, 2**64, 9 * slots, np.uint64), count)
    arguments[6] = rng.integers(-3, 60, count) * scale
    weights, gauge = rng.integers(-2, 4, count) * scale, rng.integers(-2, 9, 32) * scale
    row_hash = rng.integers(0, 2**64, 3, np.uint64)
    return [*arguments, weights, np.zeros((3, 4, 3), np.uint64), gauge, row_hash, 128]


@pytest.mark.parametrize(("slots", "scale"), [(1, 1), (7, 1), (7, 2**57)])
@pytest.mark.parametrize("left_out", [(), (2,), (7, 10)])
def test_trackers_score_alike(native, slots, scale, left_out):
    arguments = score_arguments(slots, 600, scale)
    assert_same(
        native, "tracker_score", *[None if at in left_out else v for at, v in enumerate(arguments)]
    )


@pytest.mark.parametrize("shortened", [0, 2, 4, 5, 6, 7, 9, 10])
def test_scoring_refuses_sizes_that_disagree(native, shortened):
    arguments = score_arguments(5, 10)
    arguments[shortened] = arguments[shortened][:-1]
    with pytest.raises(ValueError, match="needed"):
        native.tracker_score(*arguments)


@pytest.mark.parametrize("link", [1, 6, 2**32 - 1])
def test_links_that_loop_or_lead_outside_are_refused(native, link):
    arguments = offer_arguments(5, 1, 10)
    arguments[1][:] = link
    with pytest.raises(ValueError, match="links"):
        native.tracker_offer(*arguments)


def test_a_tracked_key_outside_the_data_is_refused(native):
    arguments = offer_arguments(5, 1, 10)
    arguments[3] = b""
    with pytest.raises(ValueError, match="outside the data"):
        native.tracker_offer(*arguments)


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("table_products", (4, 5, 3)),
        ("table_products", (4, 4, 0)),
        ("table_products", (5, 5, 6)),
        ("signed_add", (5, 6, 8, 1, None, None)),
        ("signed_add", (4, 6, 4, 1, None, None)),
        ("signed_add", (4, 6, 8, 2, 1, None)),
        ("signed_add", (4, 6, 8, 1, None, 3)),
        ("signed_median", (5, 6, 8, 1, 1)),
        ("signed_median", (4, 6, 4, 1, 1)),
        ("signed_median", (4, 6, 8, 2, 1)),
        ("signed_median", (256, 3 * 256, 4 * 256, 1, 1)),
    ],
)
def test_sizes_that_disagree_are_refused(native, name, sizes):
    with pytest.raises(ValueError, match="for each"):
        getattr(native, name)(*(None if size is None else words(size) for size in sizes))


@pytest.mark.parametrize(
    ("width", "cubics", "keys"), [(0, 8, 1), (-1, 8, 1), (7, 8, 1), (40, 4, 1), (40, 8, 2)]
)
def test_a_classic_table_of_the_wrong_size_is_refused(native, width, cubics, keys):
    with pytest.raises(ValueError, match="for each"):
        native.signed_add_all(words(40), width, words(cubics), words(keys), words(1))


@pytest.mark.parametrize("shortened", [0, 1, 2, 4, 5, 6])
def test_a_tracker_of_the_wrong_size_is_refused(native, shortened):
    arguments = offer_arguments(5, 1, 10)
    arguments[shortened] = arguments[shortened][:-1]
    with pytest.raises(ValueError, match="for each"):
        native.tracker_offer(*arguments)

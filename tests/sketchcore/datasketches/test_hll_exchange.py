import random
import tracemalloc

import datasketches
import pytest

import sketchcore
from sketchcore import KMV, FormatError, HyperLogLog, IncompatibleError, InputError, TooLargeError
from tests.support.hll import contents, their_hll, their_union, with_registers
from tests.support.paths import ROOT
from tests.support.theta import texts, their_sketch

SPARK = ROOT / "tests" / "golden" / "spark"
BITS = [4, 6, 8]
# On both sides of where their list, their set and our coupons end.
SIZES = [(12, n) for n in (0, 1, 7, 8, 24, 25, 384, 385, 512, 513, 9000)]
SIZES += [(4, 7), (4, 8), (4, 3000), (7, 16), (8, 24), (8, 25), (21, 300)]
EXCEPTIONAL = [3, 17, 18, 39, 4, 5, 30, 3] * 4


def holding(keys, precision=12, **spec):
    sketch = HyperLogLog(precision=precision, hash="datasketches", **spec)
    sketch.insert(keys)
    return sketch


def both_forms(sketch):
    return sketch.serialize_compact(), sketch.serialize_updatable()


def changed(data, at, *new):
    return data[:at] + bytes(new) + data[at + len(new) :]


@pytest.mark.parametrize("bits", BITS)
@pytest.mark.parametrize(("lg_k", "count"), SIZES)
def test_both_directions_agree_register_for_register(lg_k, count, bits):
    keys = [key * (1 + n % 7) for n, key in enumerate(texts(0, count))]
    theirs, ours = their_hll(keys, lg_k, bits), holding(keys, lg_k)
    expected = contents(theirs.serialize_compact())
    assert contents(ours.to_hll(bits)) == expected
    read = datasketches.hll_sketch.deserialize(ours.to_hll(bits))
    assert read.tgt_type == theirs.tgt_type
    assert read.get_lower_bound(3) <= count <= read.get_upper_bound(3)
    for data in both_forms(theirs):
        imported = HyperLogLog.from_hll(data)
        assert imported.to_hll(bits) == ours.to_hll(bits)
        assert imported.distinct().lower <= count <= imported.distinct().upper
        assert sketchcore.from_bytes(imported.to_bytes()) == imported


@pytest.mark.parametrize("bits", BITS)
@pytest.mark.parametrize("count", [5, 100, 2000])
def test_datasketches_goes_on_counting_in_an_export(count, bits):
    read = datasketches.hll_sketch.deserialize(holding(texts(0, count), 11).to_hll(bits))
    for key in texts(0, 6000):
        read.update(key)
    assert contents(read.serialize_compact()) == contents(holding(texts(0, 6000), 11).to_hll())
    assert read.get_estimate() == pytest.approx(6000, rel=0.1)


@pytest.mark.parametrize("bits", BITS)
def test_exceptions_and_the_least_register_go_both_ways(bits):
    theirs = with_registers(EXCEPTIONAL, bits)
    for data in both_forms(theirs):
        assert contents(HyperLogLog.from_hll(data).to_hll(bits)) == (5, bytes(EXCEPTIONAL))


def test_a_rank_above_39_is_read_as_39():
    ours = HyperLogLog.from_hll(with_registers([63] + [40] * 15, 6).serialize_compact())
    assert contents(ours.to_hll()) == (4, bytes([39] * 16))
    two_ranks = bytes([2, 1, 7, 12, 3, 8, 2, 8, 5, 0, 0, 50 << 2, 5, 0, 0, 60 << 2])
    assert contents(HyperLogLog.from_hll(two_ranks).to_hll()) == (12, {39 << 26 | 5})


@pytest.mark.parametrize("bits", BITS)
@pytest.mark.parametrize("count", [3, 200, 5000])
@pytest.mark.parametrize("precision", [4, 9, 13])
def test_a_finer_sketch_folds_as_their_union_does(precision, count, bits):
    data = their_hll(texts(0, count), 13, bits).serialize_compact()
    folded = HyperLogLog.from_hll(data, precision=precision)
    assert folded == holding(texts(0, count), precision)
    if count == 5000:
        assert contents(folded.to_hll()) == contents(
            their_union(precision, data).serialize_compact()
        )


def test_coarser_registers_are_refused():
    data = their_hll(texts(0, 5000)).serialize_compact()
    with pytest.raises(IncompatibleError, match='create a hyperloglog with "precision": 12'):
        HyperLogLog.from_hll(data, precision=14)
    with pytest.raises(IncompatibleError, match='create a hyperloglog with "precision": 12'):
        HyperLogLog(hash="datasketches").merge(HyperLogLog.from_hll(data))


@pytest.mark.parametrize(("count", "full_size"), [(0, False), (0, True), (3, False), (300, False)])
def test_a_coarser_sketch_without_registers_suits_any_precision(count, full_size):
    data = their_hll(texts(0, count), full_size=full_size).serialize_compact()
    expected = HyperLogLog(hash="datasketches")
    expected.insert(texts(0, count))
    assert HyperLogLog.from_hll(data, precision=14) == expected


@pytest.mark.parametrize(("lg_k", "count"), [(4, 0), (4, 1), (12, 2), (12, 60), (21, 3)])
def test_registers_of_few_keys_keep_true_bounds_through_bytes(lg_k, count):
    data = their_hll(texts(0, count), lg_k, full_size=True).serialize_compact()
    answer = sketchcore.from_bytes(HyperLogLog.from_hll(data).to_bytes()).distinct()
    assert answer.lower <= count <= answer.upper <= 1.1 * count + 2


def test_labels_and_windows_keep_the_hash():
    spec = {"kind": "hyperloglog", "precision": 10, "hash": "datasketches", "labels": ["page"]}
    sketch = sketchcore.create(spec | {"window": {"bucket_seconds": 3600, "buckets": 3}})
    for page, count in (("few", 5), ("many", 3000)):
        sketch.insert(texts(0, count), labels={"page": page})
        part = sketchcore.from_bytes(sketch.to_bytes()).where(page=page).sketch()
        assert part.over(last=7200) == holding(texts(0, count), 10)


def test_what_would_count_keys_twice_is_refused():
    for sketch, field in ((HyperLogLog(precision=8), "hash"), (holding([], 8, seed=1), "seed")):
        with pytest.raises(IncompatibleError, match=f"the {field} of"):
            sketch.to_hll()
        with pytest.raises(IncompatibleError, match=f"differ in {field}"):
            sketch.merge(HyperLogLog.from_hll(LIST))
    with pytest.raises(InputError, match="4, 6 or 8"):
        holding([]).to_hll(5)
    assert "hash" not in HyperLogLog().spec


LIST, SET, DENSE = (their_hll(texts(0, n), 8).serialize_compact() for n in (2, 20, 900))
NIBBLES = with_registers(EXCEPTIONAL, 4).serialize_compact()
BAD_HLL = [
    ("text", "from bytes"),
    (LIST[:7], "cut short"),
    (DENSE[:39], "cut short"),
    (DENSE + b"\0", "should have"),
    (changed(DENSE, 3, 21), "should have"),
    (changed(LIST, 0, 3), "suit its mode"),
    (changed(LIST, 1, 2), "version 2"),
    (changed(LIST, 2, 3), "family is 3"),
    (changed(LIST, 3, 22), "lgK"),
    (changed(SET, 4, 200), "table is larger"),
    (changed(LIST, 5, 9), "flags"),
    (changed(LIST, 5, 12), "marked empty"),
    (changed(LIST, 7, 12), "mode is unknown"),
    (changed(SET, 8, 255, 255, 255, 255), "too many"),
    (changed(LIST, 8, 0, 0, 0, 0), "belie"),
    (changed(LIST, 8, 1, 0, 0, 0), "no rank"),
    (LIST[:12] + LIST[8:12], "repeated"),
    (changed(DENSE, 36, 1), "only HLL_4"),
    (changed(DENSE, 50, 64), "above 63"),
    (changed(NIBBLES, 6, 250), "above 63"),
    (changed(NIBBLES, 40, 255), "exceptions are not"),
    (NIBBLES[:-1] + b"\4", "too small"),
]


@pytest.mark.parametrize(("data", "words"), BAD_HLL, ids=[words for _, words in BAD_HLL])
def test_bad_hll_bytes_are_refused(data, words):
    with pytest.raises(FormatError, match=words):
        HyperLogLog.from_hll(data)


@pytest.mark.parametrize(("count", "lg_k"), [(0, 12), (1, 12), (2, 12), (300, 5), (20_000, 15)])
def test_compressed_theta_is_read_as_the_plain_form(count, lg_k):
    theirs = their_sketch(texts(0, count), lg_k)
    packed, plain = theirs.serialize(compress=True), theirs.serialize()
    assert packed[1] == (4 if count > 1 else 3)
    assert KMV.from_theta(packed).to_theta() == plain
    assert KMV.from_theta(packed, k=20) == KMV.from_theta(plain, k=20)


def packed_theta(gaps, bits, count=None, theta=2**62):
    text = "".join(f"{gap:0{bits}b}" for gap in gaps)
    text += "0" * (-len(text) % 8)
    count = len(gaps) if count is None else count
    start = bytes([2, 4, 3, bits, 4, 0x1A, 0xCC, 0x93]) + theta.to_bytes(8, "little")
    return start + count.to_bytes(4, "little") + int(text, 2).to_bytes(len(text) // 8)


def test_gaps_of_every_width_are_read_as_datasketches_reads_them():
    chance = random.Random(1)
    for bits in range(1, 64):
        data = packed_theta([chance.randrange(1, 2 ** min(bits, 57)) for _ in range(19)], bits)
        theirs = datasketches.compact_theta_sketch.deserialize(data)
        assert KMV.from_theta(data).to_theta() == theirs.serialize()


BAD_THETA = [
    (packed_theta([1, 0], 9), "repeated"),
    (packed_theta([5, 5], 9, theta=10), "below theta"),
    (packed_theta([9, 2**63 - 1, 2**63 - 1], 63), "below theta"),
    (packed_theta([1], 9, count=2**32 - 1), "should have"),
    (packed_theta([1], 9)[:17], "should have"),
    (packed_theta([1], 64), "1 to 63 bits"),
    (changed(packed_theta([1], 9), 4, 5), "1 to 4 bytes"),
    (changed(packed_theta([1], 9), 0, 3) + bytes(8), "1 or 2 words"),
]


@pytest.mark.parametrize(("data", "words"), BAD_THETA, ids=[words for _, words in BAD_THETA])
def test_bad_compressed_theta_is_refused_even_past_k(data, words):
    with pytest.raises(FormatError, match=words):
        KMV.from_theta(data, k=1)


def test_size_limits_hold_before_anything_is_unpacked():
    tiny_gaps = packed_theta([1] * 8, 1, count=2**20) + b"\xff" * (2**17 - 1)
    empty = their_hll([], 21).serialize_compact()
    KMV(k=16), holding([])  # their validators are built at first use
    tracemalloc.start()
    try:
        for k in (None, 16):
            with pytest.raises(TooLargeError, match="unpacks"):
                KMV.from_theta(tiny_gaps, k=k, max_bytes=2**20)
        with pytest.raises(TooLargeError):
            HyperLogLog.from_hll(empty, max_bytes=2**20)
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("count", [0, 1, 5, 100, 20_000])
def test_what_spark_wrote_is_what_we_count(count):
    keys = [f"user-{number}" for number in range(count)]
    assert HyperLogLog.from_hll((SPARK / f"hll_{count}.bin").read_bytes()) == holding(keys)
    ours, k = KMV(k=64 if count > 100 else 4096), 64 if count > 100 else None
    ours.insert(keys)
    assert KMV.from_theta((SPARK / f"theta_{count}.bin").read_bytes(), k=k) == ours

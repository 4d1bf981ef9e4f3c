import random
import re
import struct
import tracemalloc
from itertools import islice

import numpy as np
import pytest

import sketchcore
from sketchcore import CountMin, FormatError, PolynomialHash, TooLargeError, fingerprint
from sketchcore.core.format import PayloadReader, Writer
from sketchcore.core.hashing import seed_stream
from tests.support import independent_format as independent
from tests.support.paths import ROOT

pytestmark = pytest.mark.usefixtures("kernel")

PAGE = (ROOT / "docs/internals/format.md").read_text(encoding="utf-8")
MAX = 2**63 - 1

# Released files are never regenerated: if one of these stops matching, the format has broken.
GOLDEN = {
    "count_min": ((64, 3, 9001), [(f"key-{n}", n * n) for n in range(1, 41)]),
    "count_min_empty": ((2719, 5, 9001), []),
    "count_min_signed": (
        (300, 4, 2**32 - 1),
        [("", 1), ("naïve", -300), (b"\xff\0", 2**53 + 1), (-42, 7), ("x" * 33, -(2**62))],
    ),
}
STREAMS = GOLDEN | {
    "largest": ((7, 2, 0), [("a", MAX)]),
    "smallest": ((7, 2, 0), [("a", -MAX)]),
    "one_cell": ((1, 1, 1), [("a", 3), ("b", 4)]),
    "deepest": ((2, 255, 1), [("a", 3), ("b", -3)]),
    "all_deleted": ((9, 3, 5), [("a", 3), ("b", 1), ("a", -3), ("b", -1)]),
}


def both_sketches(shape, changes):
    width, depth, seed = shape
    ours, theirs = CountMin(width=width, depth=depth, seed=seed), independent.CountMin(*shape)
    for key, weight in changes:
        (ours.insert if weight > 0 else ours.delete)(key, abs(weight))
        theirs.add(key, weight)
    return ours, theirs


def assert_interchangeable(shape, changes):
    ours, theirs = both_sketches(shape, changes)
    assert ours.to_bytes() == theirs.write()
    assert vars(independent.CountMin.read(ours.to_bytes())) == vars(theirs)
    restored = sketchcore.from_bytes(theirs.write())
    keys = ["unseen", *(key for key, _ in changes)]
    assert restored.query(keys).estimate.tolist() == [theirs.estimate(key) for key in keys]
    assert restored.total().estimate == theirs.total


def golden(name):
    return (ROOT / f"tests/golden/{name}.skc").read_bytes()


def on_page(pattern):
    return re.search(pattern, PAGE, re.DOTALL).groups()


def table(width, depth, total, counters, **header):
    encoded = bytes.fromhex(counters) if isinstance(counters, str) else counters
    return independent.envelope([width, depth], struct.pack("<q", total) + encoded, **header)


@pytest.mark.parametrize("name", STREAMS)
def test_an_independent_site_writes_and_reads_our_bytes(name):
    assert_interchangeable(*STREAMS[name])


def test_an_independent_site_agrees_on_random_streams():
    rng = random.Random(1)
    for _ in range(30):
        shape = (rng.randint(1, 400), rng.randint(1, 6), rng.getrandbits(32))
        changes = [
            (rng.randbytes(rng.randrange(40)), rng.choice([1, -1]) * rng.getrandbits(bits))
            for bits in rng.choices(range(57), k=rng.randrange(40))
        ]
        assert_interchangeable(shape, changes)


def test_the_pages_fingerprints_and_buckets_are_right():
    rows = re.findall(r"^\| (?:empty|`(.+)`) \| `(0x\w{16})` \| ([\d, ]+) \|$", PAGE, re.MULTILINE)
    seed, width = map(int, on_page(r"With seed (\d+), and buckets for a width of (\d+)"))
    assert len(rows) == 5
    for key, expected, buckets in rows:
        assert fingerprint(key, seed) == independent.fingerprint(key, seed) == int(expected, 16)
        sketch = CountMin(width=width, depth=3, seed=seed)
        sketch.insert(key)
        cells = np.flatnonzero(independent.CountMin.read(sketch.to_bytes()).counters)
        assert (cells % width).tolist() == [int(bucket) for bucket in buckets.split(",")]


def test_the_pages_coefficients_are_right():
    words = [int(word, 16) for word in on_page(r"Stream 0 begins `(\w+)`, `(\w+)`")]
    assert seed_stream(9001, 0, 2).tolist() == list(islice(independent.stream(0, 9001), 2)) == words
    member, k, x, value = (
        int(text, 0)
        for text in on_page(r"Member (\d+) of the (\d+)-wise .*? x = (\d+), is `(\w+)`")
    )
    assert PolynomialHash(k, 9001, member)(x) == value


def test_the_pages_varint_and_counter_array_are_right():
    number, varint = on_page(r"so (\d+) is `([\w ]+)`")
    listed, array = on_page(r"So ([-\d, ]+) is `([\w ]+)`")
    counters = [int(value) for value in listed.split(",")]
    out = Writer()
    out.varint(int(number))
    out.counters(np.array(counters, np.int64))
    assert out.payload() == bytes.fromhex(varint + array)
    source = PayloadReader(out.payload())
    assert (source.varint(), source.counters(len(counters)).tolist()) == (int(number), counters)


def test_the_pages_example_is_right():
    *shape, dump = on_page(r"width (\d+), depth (\d+) and seed (\d+), after .*?```text(.*?)```")
    ours, theirs = both_sketches([int(n) for n in shape], [(key, 1) for key in "aba"])
    assert ours.to_bytes() == theirs.write() == bytes.fromhex(dump)


@pytest.mark.parametrize("name", GOLDEN)
def test_golden_files_are_read_and_rebuilt(name):
    ours, theirs = both_sketches(*GOLDEN[name])
    restored = sketchcore.from_bytes(golden(name))
    assert ours.to_bytes() == restored.to_bytes() == golden(name)
    assert restored.total().estimate == theirs.total


def test_any_buffer_of_bytes_is_read():
    data = golden("count_min")
    strided = memoryview(data[::-1])[::-1]
    for buffer in (bytearray(data), memoryview(data), strided):
        assert sketchcore.from_bytes(buffer).to_bytes() == data


@pytest.mark.parametrize("data", [None, "text", 7, b"{}", bytes(100)])
def test_what_is_not_a_sketch_is_refused(data):
    with pytest.raises(FormatError, match="bytes"):
        sketchcore.from_bytes(data)


@pytest.mark.parametrize("name", GOLDEN)
def test_every_truncation_extension_and_flipped_bit_is_refused(name):
    data = golden(name)
    number = int.from_bytes(data)
    flipped = [(number ^ 1 << bit).to_bytes(len(data)) for bit in range(8 * len(data))]
    for damaged in [*(data[:size] for size in range(len(data))), data + b"\0", *flipped]:
        with pytest.raises(FormatError):
            sketchcore.from_bytes(damaged)


WRAPS_TO_ZERO = independent.write_counters([MAX, MAX, 2])
INVALID = {
    "magic": (table(1, 1, 1, "02", magic=b"\x89SKD"), "magic"),
    "version": (table(1, 1, 1, "02", version=2), "version 2"),
    "kind": (table(1, 1, 1, "02", kind=255), "kind 255"),
    "scheme": (table(1, 1, 1, "02", scheme=2), "scheme 2"),
    "zero width": (table(0, 1, 0, ""), "width"),
    "zero depth": (table(1, 0, 0, ""), "depth"),
    "width of 2^32": (table(2**32, 1, 0, "00 00"), "width"),
    "depth of 256": (table(1, 256, 0, "00 FF 01"), "depth"),
    "no parameters": (independent.envelope([], bytes(10)), "parameters"),
    "one parameter": (independent.envelope([1], bytes(9) + b"\4"), "parameters"),
    "four parameters": (independent.envelope([1, 1, 1, 1], bytes(10)), "parameters"),
    "short total": (independent.envelope([1, 1], bytes(7)), "ends early"),
    "too few counters": (table(2, 1, 1, "02"), "cut short"),
    "unfinished varint": (table(1, 1, 1, "82"), "cut short"),
    "run with no length": (table(1, 1, 0, "00"), "cut short"),
    "bytes left over": (table(1, 1, 1, "02 02"), "follow the end"),
    "padded counter": (table(1, 1, 1, "82 00"), "one encoding"),
    "padded run marker": (table(1, 1, 0, "80 00 00"), "one encoding"),
    "padded run length": (table(2, 1, 0, "00 81 00"), "one encoding"),
    "varint over 64 bits": (table(1, 1, 1, "82" + "80" * 8 + "02"), "one encoding"),
    "varint of 11 bytes": (table(1, 1, 1, "82" + "80" * 9 + "01"), "one encoding"),
    "adjacent runs": (table(2, 1, 0, "00 00 00 00"), "one encoding"),
    "run split between rows": (table(2, 2, 0, "00 01 00 01"), "one encoding"),
    "run past the end": (table(2, 1, 0, "00 02"), "one encoding"),
    "run of 2^64": (table(2, 1, 0, "00" + "FF" * 9 + "01"), "one encoding"),
    "total of -2^63": (table(2, 1, -MAX - 1, independent.write_counters([-MAX, -1])), "count is"),
    "counter of -2^63": (table(2, 1, -MAX, "FF" * 9 + "01 02"), "counter is"),
    "wrong total": (table(1, 1, 2, "02"), "sum"),
    "wrong last row": (table(1, 2, 1, "02 04"), "sum"),
    "sum that wraps": (table(3, 1, 0, WRAPS_TO_ZERO), "sum"),
    "wide sum that wraps": (table(103, 1, 0, WRAPS_TO_ZERO + bytes([0, 99])), "sum"),
}


@pytest.mark.parametrize("name", INVALID)
def test_an_invalid_sketch_under_a_valid_checksum_is_refused(name):
    data, cause = INVALID[name]
    with pytest.raises(ValueError):
        independent.CountMin.read(data)
    with pytest.raises(FormatError, match=cause):
        sketchcore.from_bytes(data)


def test_both_readers_accept_the_same_resealed_changes():
    def reread(read, write, data):
        try:
            return write(read(data))
        except ValueError:
            return None

    body = table(3, 2, 300, independent.write_counters([301, -1, 0, 0, 0, 300]))[:-4]
    accepted = 0
    for bit in range(8 * len(body)):
        data = independent.seal((int.from_bytes(body) ^ 1 << bit).to_bytes(len(body)))
        ours = reread(lambda d: CountMin.from_bytes(d, max_bytes=2**20), CountMin.to_bytes, data)
        assert ours == reread(independent.CountMin.read, independent.CountMin.write, data)
        assert ours in (None, data)
        accepted += ours is not None
    assert accepted == 32  # only the seed's bits are free


@pytest.mark.parametrize(
    ("width", "depth", "limit"), [(2**32 - 1, 255, {}), (2**24, 1, {"max_bytes": 2**27 - 1})]
)
def test_a_huge_size_is_refused_before_allocating(width, depth, limit):
    data = table(width, depth, 0, b"\0" + independent.write_varint(width * depth - 1))
    tracemalloc.start()
    try:
        with pytest.raises(TooLargeError, match="limit"):
            sketchcore.from_bytes(data, **limit)
        with pytest.raises(TooLargeError, match="limit"):
            sketchcore.create({"kind": "count_min", "width": width, "depth": depth}, **limit)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 2**20


def test_a_sketch_exactly_at_the_limit_is_read():
    assert sketchcore.from_bytes(golden("count_min"), max_bytes=64 * 3 * 8).nbytes == 64 * 3 * 8


def test_an_empty_default_table_is_under_200_bytes():
    assert len(CountMin().to_bytes()) < 200


def test_five_million_zipf_keys_take_a_third_of_the_raw_table():
    ranks = np.arange(1, 200_001)
    counts = np.random.default_rng(1).multinomial(5_000_000, 1 / ranks / (1 / ranks).sum())
    sketch = CountMin(width=2719, depth=5)
    sketch.insert(ranks, counts)
    assert sketch.total().estimate == 5_000_000
    assert len(sketch.to_bytes()) <= 5 * 2719 * 8 / 3

import random
import struct

import datasketches
import pytest

from sketchcore import KMV, FormatError, IncompatibleError, SpecError, TooLargeError, from_bytes
from sketchcore.datasketches.theta import is_theta
from tests.support.theta import texts, their_sketch

COUNTS = [0, 1, 2, 1000, 30_000]


def holding(keys, **spec):
    sketch = KMV(**spec)
    sketch.insert(keys)
    return sketch


def forged(*words, preamble=3, version=3, family=3, flags=0x1A, seed_hash=0x93CC):
    first = struct.pack("<BBBxxBH", preamble, version, family, flags, seed_hash)
    return first + struct.pack(f"<{len(words)}Q", *words)


@pytest.mark.parametrize("seed", [9001, 5])
@pytest.mark.parametrize("count", COUNTS)
def test_we_write_the_bytes_that_datasketches_does(count, seed):
    theirs = datasketches.update_theta_sketch(12, seed=seed)
    for key in texts(0, count):
        theirs.update(key)
    theirs.trim()
    assert holding(texts(0, count), seed=seed).to_theta() == theirs.compact().serialize()


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize("p", [1, 0.001])
@pytest.mark.parametrize("count", COUNTS)
def test_reading_keeps_every_entry_and_the_estimate(count, p, ordered):
    theirs = their_sketch(texts(0, count), p=p, ordered=ordered)
    assert is_theta(theirs.serialize())
    ours = from_bytes(KMV.from_theta(theirs.serialize()).to_bytes())
    assert ours.distinct().estimate == pytest.approx(theirs.get_estimate())
    assert ours.to_theta() == their_sketch(texts(0, count), p=p).serialize()


@pytest.mark.parametrize("count", COUNTS)
def test_reading_at_a_smaller_k_gives_our_own_sketch_of_the_keys(count):
    data = their_sketch(texts(0, count), ordered=False).serialize()
    assert KMV.from_theta(data, k=100) == holding(texts(0, count), k=100)


def test_javas_forms_of_no_key_and_of_one_are_read():
    assert KMV.from_theta(forged(preamble=1, flags=0x1E, seed_hash=0)) == KMV()
    (entry,) = their_sketch(["a"])
    assert KMV.from_theta(forged(entry, preamble=1, flags=0x3A)) == holding("a")


def test_only_text_keys_match():
    assert holding([42]).to_theta() == their_sketch(["42"]).serialize()
    assert holding([42]).to_theta() != their_sketch([42]).serialize()
    assert their_sketch([""]).is_empty()
    # At seed 0 the empty key's entry is 0, which DataSketches cannot hold.
    assert holding(["", "a"], seed=0).to_theta() == their_sketch(["", "a"], seed=0).serialize()


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ("text", "from bytes"),
        (b"", "cut short"),
        (forged(1), "cut short"),
        (forged(1, 9, 5, version=2), "version 2"),
        (datasketches.hll_sketch(8).serialize_compact(), "family is 7"),
        (forged(1, 9, 5, family=2), "compact"),
        (forged(1, 9, 5, preamble=4), "1 to 3 words"),
        (forged(1, 9, 5, flags=0x1B), "flags"),
        (forged(1, 9, 5, flags=0x12), "flags"),
        (forged(1, 9, 5, flags=0x1E), "marked empty"),
        (forged(2, 9, 5, 6, flags=0x3A), "single item"),
        (forged(2**32 - 1, 9, 5), "should have"),
        (forged(1, 9, 5, 6), "should have"),
        (forged(0, 0), "theta"),
        (forged(0, 2**63), "theta"),
        (forged(1, 9, 9), "below theta"),
        (forged(1, 9, 0), "zero"),
        (forged(2**63 - 1, preamble=1), "below theta"),
        (forged(2, 9, 6, 5), "out of order"),
        (forged(3, 9, 5, 6, 5, flags=0x0A), "repeated"),
    ],
)
def test_impossible_bytes_are_refused_by_their_fault(data, words):
    with pytest.raises(FormatError, match=words):
        KMV.from_theta(data)


def test_a_wrong_seed_a_bad_spec_and_too_many_entries_are_refused():
    data = their_sketch(texts(0, 10_000), 14, seed=5).serialize()
    with pytest.raises(IncompatibleError, match="seed 9001"):
        KMV.from_theta(data)
    with pytest.raises(SpecError, match="seed"):
        KMV.from_theta(data, seed=-1)
    with pytest.raises(TooLargeError):
        KMV.from_theta(data, seed=5, max_bytes=200_000)


def test_damaged_bytes_are_refused_or_are_a_sound_sketch():
    chance, outcomes = random.Random(0), set()
    samples = [their_sketch(texts(0, count), 5).serialize() for count in (0, 1, 3, 200)]
    for _ in range(1000):
        data = bytearray(chance.choice(samples))
        data[chance.randrange(min(len(data), 40))] = chance.randrange(256)
        try:
            sketch = KMV.from_theta(data)
        except (FormatError, IncompatibleError):
            outcomes.add("refused")
        else:
            outcomes.add("read")
            assert from_bytes(sketch.to_bytes()).distinct() == sketch.distinct()
    assert outcomes == {"refused", "read"}

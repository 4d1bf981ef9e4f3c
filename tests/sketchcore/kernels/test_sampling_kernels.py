"""The kernels of the distinct counters and Morris, on arguments that streams rarely reach."""

import random

import numpy as np
import pytest

from sketchcore.kernels import twin
from sketchcore.kernels.layout import RATES


def words(*values):
    return np.array(values, np.uint64)


def octets(*values):
    return np.array(values, np.uint8)


def outcome(module, name, *arguments):
    own = [value.copy() if isinstance(value, np.ndarray) else value for value in arguments]
    result = getattr(module, name)(*own)
    return result, [value.tobytes() for value in own if isinstance(value, np.ndarray)]


def assert_same(native, *call):
    assert outcome(native, *call) == outcome(twin, *call)


def test_gaps_round_trip_and_both_kernels_refuse_the_same_damage(native):
    chance = random.Random(0)
    for _ in range(400):
        limit = 2 ** chance.randrange(64)
        values = words(*sorted({chance.randrange(limit) for _ in range(chance.randrange(20))}))
        bits = (limit // max(len(values), 1)).bit_length() - 1
        data = native.encode_gaps(values, bits)
        assert data == twin.encode_gaps(values, bits)
        at = chance.randrange(len(data) + 1)
        damaged = data[:at] + chance.randbytes(chance.randrange(3)) + data[at + 1 :]
        for module in (native, twin):
            assert outcome(module, "decode_gaps", data, bits, values * 0) == (
                True,
                [values.tobytes()],
            )
        valid = native.decode_gaps(damaged, bits, values)
        assert valid == twin.decode_gaps(damaged, bits, values.copy())
        assert not valid or twin.encode_gaps(values, bits) == damaged


def test_set_bits_are_encoded_as_the_gaps_between_their_places(native):
    chance = random.Random(0)
    for _ in range(400):
        size = chance.randrange(1, 40)
        places = sorted({chance.randrange(64 * size) for _ in range(chance.randrange(8 * size))})
        bitmap = np.frombuffer(sum(1 << at for at in places).to_bytes(8 * size, "little"), "<u8")
        bits = (64 * size // max(len(places), 1)).bit_length() - 1
        data = twin.encode_gaps(words(*places), bits)
        at = chance.randrange(len(data) + 1)
        damaged = data[:at] + chance.randbytes(chance.randrange(3)) + data[at + 1 :]
        found = []
        for module in (native, twin):
            assert module.encode_ones(bitmap, bits) == data
            assert module.decode_ones(data, bits, len(places), out := bitmap * 0)
            assert (out == bitmap).all()
            valid = module.decode_ones(damaged, bits, len(places), out := bitmap * 0)
            found.append(valid and out.tobytes())
        assert found[0] == found[1]


def test_gathering_is_the_same_on_both_kernels_even_in_a_full_set(native):
    chance = random.Random(1)
    for _ in range(100):
        pool = [0, 2**64 - 1, *(chance.getrandbits(64) for _ in range(40))]
        fingerprints = words(*chance.choices(pool, k=chance.choice([0, 5, 600])))
        slots = words(*chance.choices([0, 0, 7], k=chance.randrange(60)))
        shared = slots, chance.getrandbits(64), chance.randint(0, len(slots)), fingerprints
        salts, levels = words(*pool[:3]), octets(*chance.choices([0, 2, 3, 64, 255], k=3))
        assert_same(native, "gather_below", *shared, chance.choice([0, 2**62, 2**63]))
        assert_same(native, "gather_sampled", *shared, salts, levels)
        assert_same(native, "raise_levels", fingerprints, salts, levels, 9, np.zeros(3, np.int64))


def test_morris_is_the_same_on_both_kernels_at_every_scale(native):
    chance = random.Random(2)
    for _ in range(100):
        copies, base = chance.randint(1, 9), chance.choice([0, 1, 20, 58, 62, 120, 251])
        levels = octets(*(base + chance.randrange(5) for _ in range(4 * copies)))
        ours, theirs = np.sort(levels.reshape(2, 2, copies))
        state, weight = chance.getrandbits(64), 2 ** chance.choice([1, 2, 22, 60, 63]) - 1
        assert_same(native, "morris_add", ours, copies, weight, RATES, state)
        assert_same(native, "morris_merge", ours, theirs, copies, state)


@pytest.mark.parametrize(
    "call",
    [
        ("lower_minima", words(1, 2), words(1), words(1)),
        ("gather_below", words(0), 0, 2, words(1), 5),
        ("gather_below", words(0), 0, -1, words(1), 5),
        ("gather_sampled", words(0), 0, 1, words(1), words(1, 2), octets(0)),
        ("raise_levels", words(1), words(1), octets(0), 1, words()),
        ("encode_gaps", words(2, 2), 3),
        ("encode_gaps", words(2**62), 0),
        ("decode_gaps", b"", 64, words()),
        ("morris_add", octets(1, 1, 1), 2, 1, RATES, 0),
        ("morris_add", octets(1), 1, 0, RATES, 0),
        ("morris_add", octets(1), 1, 1, RATES[1:], 0),
        ("morris_merge", octets(1, 1), octets(1), 1, 0),
        ("morris_merge", octets(), octets(), 0, 0),
    ],
    ids=lambda call: call[0],
)
def test_the_native_kernel_refuses_sizes_that_do_not_fit(native, call):
    with pytest.raises(ValueError):
        outcome(native, *call)

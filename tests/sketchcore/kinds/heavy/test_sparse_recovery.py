import math
import random

import numpy as np
import pytest

import sketchcore
from sketchcore import Recovery, SparseRecovery
from sketchcore.core.format import Writer, seal, unseal
from sketchcore.core.hashing import seed_stream
from sketchcore.kinds.heavy.sparse_recovery import DEPTH, PEELING_FAILURE, SparseRecoverySpec

MAX = 2**63 - 1
P, Q = 2**64 - 59, 2**64 - 83
DECK = [rank + suit for suit in "♠♥♦♣" for rank in [*"A23456789", "10", *"JQK"]]


def counted(counts, **spec):
    sketch = SparseRecovery(**spec)
    sketch.insert(counts)
    return sketch


def test_any_one_card_missing_from_a_deck_is_found():
    for missing in DECK:
        sketch = counted(DECK, capacity=1)
        sketch.delete([card for card in DECK if card != missing])
        assert sketch.recover() == Recovery(True, ((missing, 1),))


def test_two_cards_missing_from_a_deck_are_found(kernel):
    for seed in range(20):
        shuffled = random.Random(seed).sample(DECK, 52)
        sketch = counted(DECK, capacity=2)
        sketch.delete(shuffled[2:])
        assert sketch.recover() == Recovery(True, tuple((card, 1) for card in sorted(shuffled[:2])))


def test_two_sites_find_the_twenty_records_by_which_their_millions_differ():
    here = counted(np.arange(1_000_000), capacity=20)
    there = counted(np.arange(10, 1_000_010), capacity=20).to_bytes()
    assert len(there) < 10_000
    found = (here - sketchcore.from_bytes(there)).recover()
    expected = {str(n): 1 for n in range(10)} | {str(1_000_000 + n): -1 for n in range(10)}
    assert (found.complete, dict(found.results)) == (True, expected)


@pytest.mark.parametrize("capacity", [1, 2, 3, 10, 100, 3000])
def test_a_full_sketch_comes_back_exactly_and_in_order(capacity):
    # The chance of a false alarm is under 1e-7.
    for seed in range(10):
        chance = random.Random(seed)
        sizes = [chance.choice([1, 2, 2**61 - 1, MAX, chance.randrange(1, MAX)]) for _ in range(99)]
        counts = {f"k{n}": sizes[n // 2 % 99] * (-1) ** (n + seed) for n in range(capacity)}
        found = sketchcore.from_bytes(counted(counts, capacity=capacity, seed=seed).to_bytes())
        ordered = sorted(counts.items(), key=lambda row: (-abs(row[1]), row[0]))
        assert found.recover() == Recovery(True, tuple(ordered))


def test_keys_of_every_length_and_byte_come_back(kernel):
    keys = [bytes([byte]) * length for byte in (0, 1, 255) for length in range(1, 22)] + [b""]
    found = counted(dict.fromkeys(keys, -3), max_key_bytes=21).recover()
    assert found.complete
    assert [k.encode() if isinstance(k, str) else k for k, _ in found.results] == sorted(keys)
    assert counted(["z" * 4096], max_key_bytes=4096).recover().results == (("z" * 4096, 1),)


def test_beyond_capacity_it_is_incomplete_and_never_wrong():
    partial = 0
    for size in [11, 12, *range(100, 200, 2), 5000]:
        counts = {str(n): (1, 1, -1, 2)[n % 4] for n in range(size)}
        found = counted(counts, capacity=10, seed=size).recover()
        assert not found.complete
        assert set(found.results) <= set(counts.items())
        partial += 0 < len(found.results) < size
    assert partial


@pytest.mark.parametrize("count", [2**63, P, Q, 2 * P, 2**64, 2**64 + 1])
def test_a_count_beyond_64_bits_neither_vanishes_nor_spoils_another(kernel, count):
    parts = [MAX] * (count // MAX) + [count % MAX]
    others = {f"k{n}": (-1) ** n * MAX for n in range(40)}
    sketch = counted(others)
    sketch.insert(["a", "b"] * len(parts), [sign * part for part in parts for sign in (1, -1)])
    found = sketchcore.from_bytes(sketch.to_bytes()).recover()
    assert (found.complete, dict(found.results)) == (False, others)


def test_a_cell_that_would_overflow_refuses_the_whole_change(kernel):
    sketch = SparseRecovery()
    sketch.merge(counted({"a": 2**50 - 1, "b": 1 - 2**50}), 2**50 + 1)
    before = sketch.to_bytes()
    assert sketchcore.from_bytes(before) == sketch
    for change in (
        lambda: sketch.insert("a"),
        lambda: sketch.merge(counted("a")),
        lambda: sketch.merge(sketch, 2**28),
    ):
        with pytest.raises(sketchcore.CountOverflowError):
            change()
    assert sketch.to_bytes() == before
    sketch.merge(sketch, -1)
    assert sketch == SparseRecovery()


def test_a_long_key_refuses_the_whole_batch():
    sketch = SparseRecovery(max_key_bytes=8)
    with pytest.raises(sketchcore.TooLargeError, match=r"position 1 .* max_key_bytes is 8"):
        sketch.insert(["a", "b" * 9])
    assert sketch.recover() == Recovery(True, ())


def test_the_answer_follows_every_change():
    sketch = counted("a")
    assert sketch.recover().results == (("a", 1),)
    sketch.merge(counted("b"), -2)
    assert sketch.recover().results == (("b", -2), ("a", 1))
    sketch.delete("a")
    assert sketch.recover().results == (("b", -2),)


def test_few_keys_take_few_bytes_whatever_the_capacity():
    assert len(counted({"a": 1, "b": -1, "c": 5}, capacity=10_000).to_bytes()) < 600


def log_chance_that_none_is_alone(most, width):
    """For 2 to `most` keys in a row: exact up to 300, and Chernoff's bound from there."""
    used = np.arange(151)
    earlier, last, exact = (used == 0) * 1.0, np.zeros(151), []
    for keys in range(2, min(most, 300) + 1):
        # The last key joins a shared cell, or pairs with one other key in a new cell.
        paired = (keys - 1) * np.maximum(width - used + 1, 0) / width**2 * np.roll(earlier, 1)
        earlier, last = last, used / width * last + paired
        exact.append(math.log(max(last.sum(), 1e-300)))
    keys = np.arange(301, most + 1)
    grid = np.geomspace(1e-4, 5, 2000)
    x = np.interp(keys / width, grid * np.expm1(grid) / (np.exp(grid) - grid), grid)
    factorials = np.array([math.lgamma(n + 1) for n in keys])
    return np.append(exact, factorials + width * np.log(np.exp(x) - x) - keys * np.log(x * width))


def test_the_width_keeps_the_stated_chance_of_failure():
    # Peeling stops only at a set of keys of which none is alone in any row. Sum over all sets.
    for capacity in [2, *range(3, 151, 3), 300, 1002, 9999, 300_000]:
        width = SparseRecoverySpec(capacity=capacity).width()
        sets = np.cumsum(np.log(np.arange(capacity, 0, -1) / np.arange(1, capacity + 1)))[1:]
        stuck = np.exp(sets + DEPTH * log_chance_that_none_is_alone(capacity, width)).sum()
        assert 0 < stuck < PEELING_FAILURE / 2


def numbers_by_the_format_page(counts):
    """The payload's numbers for capacity 1, max_key_bytes 8 and seed 7."""
    words = seed_stream(7, 0, 24).tolist()
    sums = np.zeros((8, 25, 4), object)
    for key, weight in counts.items():
        mark, record = sketchcore.fingerprint(key, 7), int.from_bytes(key + b"\1", "little")
        for row in range(8):
            a, b, c = words[3 * row : 3 * row + 3]
            spread = ((a + (mark >> 32)) * (b + mark % 2**32) + c) % 2**64 >> 32
            terms = np.array([1, mark, record % 2**56, record >> 56], object)
            sums[row, spread * 25 >> 32] += weight * terms
    moduli = np.array([2**63, Q, P, P], object)
    centred = (sums + moduli // 2) % moduli - moduli // 2
    return np.dstack([centred, (sums - centred)[:, :, 0] // 2**63]).astype(np.int64)


def encoded(total, numbers):
    out = Writer()
    out.count(total)
    out.counters(np.ascontiguousarray(numbers))
    empty = SparseRecovery(capacity=1, max_key_bytes=8, seed=7)
    return seal(unseal(empty.to_bytes())._replace(payload=out.payload()))


def test_the_format_page_gives_the_same_bytes(kernel):
    counts = {b"": 1, b"1234567": -7, b"\xff" * 8: 2**62, b"x": -(2**62)}
    counts |= {b"k%d" % n: (-1) ** n * MAX for n in range(60)}
    expected = encoded(-6, numbers_by_the_format_page(counts))
    assert counted(counts, capacity=1, max_key_bytes=8, seed=7).to_bytes() == expected


@pytest.mark.parametrize(
    ("column", "value", "problem"),
    [
        (0, 1, "total"),
        (4, 2, "total"),
        (0, 2**62, "one encoding"),
        (1, Q // 2 + 1, "not reduced"),
        (2, -(P // 2) - 1, "not reduced"),
        (1, 1, "disagree"),
        (3, 1, "disagree"),
        (4, 2**37, "out of range"),
    ],
)
def test_impossible_cells_are_refused(column, value, problem):
    numbers = numbers_by_the_format_page({})
    numbers[3, 0, column] = value
    with pytest.raises(sketchcore.FormatError, match=problem):
        sketchcore.from_bytes(encoded(0, numbers))


def test_a_forged_table_that_would_peel_for_ever_gives_nothing(kernel):
    numbers = numbers_by_the_format_page({b"loop": 1})
    numbers[1:] = np.roll(numbers[1:], 1, axis=1)
    assert sketchcore.from_bytes(encoded(1, numbers)).recover() == Recovery(False, ())


def test_the_kernel_checks_its_sizes(native):
    cells = np.zeros(4, np.uint64)
    good = [cells, 1, np.ones(3, np.uint64), b"abcdefg"]
    good += [np.array([0, 1], np.uint32), np.ones(1, np.uint64), None]
    native.invertible_add(*good)
    spans = [(4, np.array(span, np.uint32)) for span in ([0, 7], [7, 8], [1, 0])]
    sizes = [(0, cells[:3]), (1, 0), (1, 2), (2, b""), (5, b""), (6, bytes(16))]
    for position, bad in spans + sizes:
        with pytest.raises(ValueError):
            native.invertible_add(*good[:position], bad, *good[position + 1 :])
    with pytest.raises(ValueError):
        native.invertible_merge(cells, 1, cells[:3], 1)
    with pytest.raises(ValueError):
        native.invertible_divide(cells, 2)

"""The server's kernel beside its twin. tests/app/redis/test_parser.py covers Redis commands."""

import random

import numpy as np
import pytest

from app.kernels import twin
from sketchcore.core.format import encode_varint
from sketchcore.kernels.twin import encode_counters
from tests.support.json_texts import use_json_kernels


def test_every_native_function_has_a_twin(native):
    exported = {name for name in dir(native) if not name.startswith("_")}
    assert exported - {"instructions", "use_instructions"} == set(twin.__all__)


def test_line_ends_are_counted_alike(compiled):
    rng = random.Random(0)
    for size in [*range(20), 63, 64, 65, 128, 191, 192, 193, 511, 512, 513, 1025, 4097]:
        for others in (b"", b"a\xff", bytes(range(256))):
            text = bytes(rng.choices(b"\r\n" + others, k=size))
            for each in (text, text * 50):
                assert compiled.count_line_ends(each) == twin.count_line_ends(each)


def test_lengths_encode_as_their_number_and_counters(native):
    rng = random.Random(0)
    for _ in range(100):
        lengths = []
        for _ in range(rng.randrange(7)):
            lengths.append(rng.choice([2**32 - 1, rng.getrandbits(rng.randint(1, 32))]))
            lengths += [0] * rng.choice([0, 1, 128, 129])
        spans = np.array([(0, length) for length in lengths], np.uint32).reshape(-1, 2)
        expected = encode_varint(len(lengths)) + encode_counters(np.array(lengths, np.int64))
        assert native.encode_lengths(spans) == twin.encode_lengths(spans) == expected


@pytest.mark.parametrize("seed", range(2))
def test_the_scanner_agrees_with_its_twin_on_whole_and_damaged_json(native, seed):
    ours, twins = (use_json_kernels(each, random.Random(seed)) for each in (native, twin))
    assert ours == twins


def test_the_kernel_and_its_twin_cut_the_column_that_splitting_gives(native):
    rng = random.Random(0)
    for _ in range(300):
        width = rng.randint(1, 5)
        place, sizes = rng.randrange(width), [0, 1, 7, 32, 33, 70]
        rows = [
            [bytes(rng.choices(b"ab\0\xff", k=rng.choice(sizes))) for _ in range(width)]
            for _ in range(rng.randrange(6))
        ]
        fault = rng.choice([b"", b"", b"x", b",", b"," * width + b"\n"])
        text = b"".join(b",".join(row) + b"\n" for row in rows) + fault
        for kernel in (native, twin):
            cells, ends = np.empty(len(text), np.uint8), np.empty(len(text) // width + 1, np.int32)
            count = kernel.cut_column(text, ord(","), width, place, cells, ends)
            assert count == (-1 if fault else len(rows))
            for n, row in enumerate(rows[: max(count, 0)]):
                assert cells[ends[n] : ends[n + 1]].tobytes() == row[place]


def test_the_kernel_and_its_twin_undo_quotes_and_refuse_odd_ones(native):
    rng = random.Random(0)
    odd = [b'a"b', b'"a"b', b'a"b"', b'"a\nb"', b'"a', b'"', b'"a" ', b' "a"']
    for _ in range(600):
        width = rng.randint(1, 4)
        place = rng.randrange(width)
        cells = [bytes(rng.choices(b'aaaaaa,"', k=rng.randrange(40))) for _ in range(5 * width)]
        written = [c if c.isalpha() else b'"%b"' % c.replace(b'"', b'""') for c in cells]
        if is_odd := rng.random() < 0.5:
            written[rng.randrange(len(written))] = rng.choice(odd)
        text = b"".join(b",".join(written[n * width :][:width]) + b"\n" for n in range(5))
        for kernel in (native, twin):
            data, ends = np.empty(len(text), np.uint8), np.empty(len(text) // width + 1, np.int32)
            count = kernel.cut_column(text, ord(","), width, place, data, ends, True)
            assert count == (-1 if is_odd else 5)
            found = [data[ends[n] : ends[n + 1]].tobytes() for n in range(count)]
            assert is_odd or found == cells[place::width]

import random

import numpy as np
import pytest

from app.kernels import twin


def split(kernel, text, spans, separator=-1, quoted=False, most=2**31):
    spans = np.array(spans, np.uint32).reshape(-1, 2)
    out = np.zeros((len(text) + len(spans) + 1, 2), np.uint32)
    firsts = np.zeros(len(spans) + 1, np.int64)
    kernel.split_fields(text, spans, separator, quoted, most, out, firsts)
    return [text[start:end] for start, end in out[: firsts[-1]]], firsts.tolist()


@pytest.mark.parametrize(
    ("text", "separator", "fields"),
    [
        (b" a \t b ", -1, [b"a", b"b"]),
        (rb'"a \" b" k="c d" e"f g', -1, [rb'"a \" b"', b'k="c d"', b'e"f', b"g"]),
        (b'a "cut short', -1, [b"a"]),
        (b',"a,""b,",', ord(","), [b"", b'"a,""b,"', b""]),
    ],
)
def test_quotes_hold_a_field_together(text, separator, fields):
    assert split(twin, text, [0, len(text)], separator, quoted=True)[0] == fields


def test_fields_split_alike(native):
    chance = random.Random(1)
    for _ in range(3000):
        letters = b"a" * chance.choice([1, 40]) + b'="" \t,\\\n\xff'
        text = bytes(chance.choices(letters, k=chance.randrange(90)))
        spans = sorted(chance.choices(range(len(text) + 1), k=2 * chance.randrange(4)))
        separator = chance.choice([-1, -1, *b",\n=\xff"])
        how = separator, chance.random() < 0.7 and separator != ord("="), chance.choice([0, 2, 99])
        assert split(native, text, spans, *how) == split(twin, text, spans, *how), (text, how)


def test_too_little_room_is_refused(native):
    spans, out = np.array([[0, 3]], np.uint32), np.zeros((1, 2), np.uint32)
    with pytest.raises(ValueError, match="each field"):
        native.split_fields(b"a b", spans, -1, False, 9, out, np.zeros(2, np.int64))


def test_shapes_match_alike(native):
    chance, matched = random.Random(2), 0
    for _ in range(1000):
        text = bytes(chance.choices(b'aaaaaaa   "]\\\0\xff', k=60))
        spans = np.sort(np.array(chance.choices(range(61), k=16), np.uint32).reshape(-1, 2))
        shape = chance.choice([b"\0 \0", b'\0 "\0"', b"a\0] \0"])
        ours, theirs = np.ones((2, 2, len(spans), 2), np.uint32)
        native.match_fields(text, spans, shape, ours)
        twin.match_fields(text, spans, shape, theirs)
        assert ours.tolist() == theirs.tolist()
        matched += ours.any()
    assert matched > 100

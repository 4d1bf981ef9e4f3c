import enum
from collections import Counter

import numpy as np
import pytest

from sketchcore import CountMin, InputError, TooLargeError
from sketchcore.core.keys import Batch, decode_key

pytestmark = pytest.mark.usefixtures("kernel")


class Status(enum.IntEnum):
    ANSWER = 42


def counted(*arguments):
    sketch = CountMin(width=64, depth=3)
    sketch.insert(*arguments)
    return sketch


def test_one_key_is_the_same_through_every_way_in():
    keys = ["42", b"42", bytearray(b"42"), memoryview(b"42"), 42, np.uint8(42), np.str_("42")]
    arrays = [np.array([42], dtype) for dtype in ("i1", "u8", ">i4", "U2", "S2", object)]
    ways = [*keys, *([key] for key in keys), *arrays, Status.ANSWER, np.array(42)]
    ways += [("42",), {"42"}, iter(["42"]), range(42, 43), {"42": 1}, np.array([42, 7])[::2]]
    from_lines = CountMin(width=64, depth=3)
    from_lines.insert_lines("42\n")
    for items in ways:
        assert counted(items) == from_lines, repr(items)


def test_text_is_utf8_and_is_not_normalised_or_trimmed():
    keys = ["", " a ", "A", "\u00e9", "e\u0301", "日本", "🙂", "a\0b", "a\nb", "042"]
    assert Batch.of(keys).key_list() == [key.encode() for key in keys]


def test_integers_of_any_size_are_their_decimal_text():
    signed, unsigned = [0, -1, 10, 2**63 - 1, -(2**63)], [2**63, 2**64 - 1]
    for keys in (np.array(signed), np.array(unsigned, np.uint64), [*signed, *unsigned, -(10**40)]):
        assert Batch.of(keys).key_list() == [str(key).encode() for key in keys]


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        (None, "null"),
        (1.0, "float"),
        (True, "bool"),
        (np.True_, "bool"),
        (["nested"], "list"),
        (np.timedelta64(1, "ns"), "timedelta64"),
        ("\ud800", "surrogate"),
        pytest.param(10**5000, "digits", id="endless"),
    ],
)
def test_a_bad_last_key_is_named_and_nothing_is_counted(key, cause):
    sketch = counted("a")
    with pytest.raises(InputError, match=f"position 2 .*{cause}"):
        sketch.insert(["b", "c", key])
    assert sketch == counted("a")


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.zeros((2, 2), int), "one dimension"),
        (np.array([1.0]), "float"),
        (np.array([True]), "bool"),
        (np.array([1], "datetime64[ns]"), "time"),
        (np.ma.array([1, 2], mask=[False, True]), "position 1 is null"),
    ],
)
def test_an_array_of_other_things_is_refused(array, cause):
    with pytest.raises(InputError, match=cause):
        counted(array)


@pytest.mark.parametrize("items", [[], (), {}, np.array([], int), np.array([])])
def test_no_keys_count_nothing_and_get_no_answers(items):
    assert counted(items).total().estimate == 0
    assert len(counted("a").query(items)) == 0


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (b"", []),
        (b"\n\r\n", []),
        (b"a\nb\r\nc\rd", [b"a", b"b", b"c", b"d"]),
        (b"\n\n a\t\n\n", [b" a\t"]),
        (b"\xef\xbb\xbfa\n\xef\xbb\xbfb", [b"a", b"\xef\xbb\xbfb"]),
        (bytearray(b"\xff\0\x0b\x0c\n"), [b"\xff\0\x0b\x0c"]),
        ("é\u2028x\n", ["é\u2028x".encode()]),
    ],
)
def test_lines_end_at_cr_or_lf_and_empty_ones_are_skipped(text, keys):
    sketch = CountMin(width=64, depth=3)
    assert sketch.insert_lines(text) == len(keys)
    assert sketch == counted(keys)


def test_lines_must_be_text():
    with pytest.raises(InputError, match="not list"):
        CountMin().insert_lines(["a"])


def test_weights_equal_repeats_however_they_are_given():
    repeated = counted(list("aabbb"))
    for weights in ([2, 3], (2, 3), iter([2, 3]), np.array([2, 3], "u1"), np.array([3, 2])[::-1]):
        assert counted(["a", "b"], weights) == repeated
    assert counted(Counter("aabbb")) == repeated
    assert counted(["a", "b"], 2) == counted(list("abab"))


@pytest.mark.parametrize(
    ("weights", "cause"),
    [
        ([1], "2 keys but 1 weights"),
        ([1, 2, 3], "2 keys but 3 weights"),
        ([1, 1.0], "position 1 .*float"),
        ([1, True], "position 1 .*bool"),
        ([1, None], "position 1 is null"),
        ([1, 2**63], "position 1 .*range"),
        (np.array([1, -(2**63)]), "position 1 .*range"),
        (np.array([1, 2**63], np.uint64), "position 1 .*range"),
        (np.array([1, 2], "timedelta64[ns]"), "timedelta64"),
        ("12", "str"),
        (bytearray(b"12"), "bytearray"),
        ({1: 50, 2: 70}, "dict"),
        ({50, 70}, "set"),
    ],
)
def test_bad_weights_are_named_and_nothing_is_counted(weights, cause):
    sketch = counted("a")
    with pytest.raises(InputError, match=cause):
        sketch.insert([1, 2], weights)
    assert sketch == counted("a")


def test_a_mappings_weights_are_never_silently_replaced():
    with pytest.raises(InputError, match="its own weights"):
        counted({"a": 30}, 2)


def test_a_selection_keeps_each_weight_with_its_key():
    picked = Batch.of({"a": 1, "bb": 2, "c": 3}).select(slice(None, None, 2))
    assert counted(picked) == counted({"a": 1, "c": 3})


def test_a_key_past_a_limit_is_named():
    batch = Batch.of(["abc", "abcd"])
    batch.require_keys_within(4, "the limit")
    with pytest.raises(TooLargeError, match="position 1 has 4 bytes, and the limit is 3"):
        batch.require_keys_within(3, "the limit")


def test_a_key_comes_back_as_text_only_if_it_is_utf8():
    assert [decode_key(key) for key in ("é".encode(), b"\xff")] == ["é", b"\xff"]

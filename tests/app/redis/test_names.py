"""The mapping of keys to names, and Redis's glob patterns."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.redis.names import Pattern, is_name, key_of, name_of, start_of_names
from app.redis.replies import ReplyError
from app.settings import NAME_PATTERN

PIECES = [b"a", b"R", b"K--", b"RK--", b"RH--", b"_", b"_20", b" ", b"-", b"\n", b"\xff", b"x" * 45]
KEYS = st.lists(st.sampled_from(PIECES) | st.binary(max_size=2), max_size=8).map(b"".join)
seeded = settings(derandomize=True, deadline=None, max_examples=150, database=None)


@seeded
@given(KEYS)
def test_a_key_has_a_valid_name_that_leads_back_to_it(key):
    name = name_of(key)
    assert re.fullmatch(NAME_PATTERN, name)
    assert name_of(key_of(name)) == name
    if is_name(key):
        assert name.encode() == key
    elif not re.search("RH--[0-9a-f]{32}$", name):
        assert key_of(name) == key
    for length in range(len(key) + 1):
        assert name.startswith(start_of_names(key[:length]))
        if length <= 92 and is_name(key[:length]):
            assert name.startswith(key[:length].decode())


@seeded
@given(st.sets(KEYS.filter(lambda key: not is_name(key)), min_size=2, max_size=4))
def test_keys_that_are_no_names_stay_apart(keys):
    assert len(set(map(name_of, keys))) == len(keys)


def test_a_short_key_cannot_take_the_name_of_a_long_one():
    name = name_of(b"aRK--_20" + b"/" * 200)
    assert name_of(b"a RH--" + name[-32:].encode()) != name


def test_the_mapping_is_fixed():
    keys = [b"", b"user:{1}/a_b", b"-x", b"a\n"]
    assert list(map(name_of, keys)) == ["RK--", "user:RK--_7B1_7D_2Fa_5Fb", "RK---x", "aRK--_0A"]


@pytest.mark.parametrize(
    ("pattern", "start", "matched", "missed"),
    [
        (b"h?llo", b"h", [b"hello", b"h\nllo"], [b"hllo", b"hello\n"]),
        (b"a*b*b", b"a", [b"abb", b"axbxbxb"], [b"ab", b"abbx"]),
        (b"[^a-c]x", b"", [b"dx", b"\xffx"], [b"bx", b"x"]),
        (b"[c-a\\]]", b"", [b"b", b"]"], [b"\\", b"d"]),
        (b"a\\*.*", b"a*.", [b"a*.", b"a*.b"], [b"ab.", b"a*b"]),
        (b"a[bc", b"a", [b"ab"], [b"a[bc"]),
        (b"a[]", b"a", [], [b"a", b"a]", b"a[]"]),
        (b"a\\", b"a\\", [b"a\\"], [b"a"]),
        (b"", b"", [b""], [b"a"]),
        (b"*a" * 500 + b"*b", b"", [b"a" * 8000 + b"b"], [b"a" * 8000]),
    ],
    ids=range(10),
)
def test_patterns(pattern, start, matched, missed):
    pattern = Pattern(pattern)
    assert pattern.start == start
    assert list(filter(pattern.matches, matched + missed)) == matched


def test_a_long_pattern_is_refused():
    with pytest.raises(ReplyError, match="1,024"):
        Pattern(b"?" * 1025)

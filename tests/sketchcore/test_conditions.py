"""The grammar of conditions, and what they mean for a value."""

import pytest

from sketchcore import Condition, InputError, TooLargeError
from sketchcore.conditions import label_conditions, parse_condition, parse_label_condition, written

LABELS = ["page", "path", "a=b", "status"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("page:/a?x=1", ("page", "=", "/a?x=1")),
        ("page=/a?x=1:2", ("page", "=", "/a?x=1:2")),
        ("page==/a", ("page", "=", "/a")),
        ("page:=a ", ("page", "=", "=a ")),
        ("page:", ("page", "=", "")),
        ("page!=", ("page", "!=", "")),
        ("path~^a:b", ("path", "~", "^a:b")),
        ("path!~a=b", ("path", "!~", "a=b")),
        ("status >= 500", ("status", ">=", "500")),
        ("page<2026-01-31T12:00:00Z", ("page", "<", "2026-01-31T12:00:00Z")),
        ("a=b:c", ("a=b", "=", "c")),
        ("a=b!=c:d", ("a=b", "!=", "c:d")),
        ("other~x:y", ("other", "~", "x:y")),
        (b"page!=\xff", ("page", "!=", b"\xff")),
    ],
)
def test_where_a_name_ends(text, expected):
    condition = Condition(*expected)
    assert parse_label_condition(text, LABELS) == condition
    assert [parse_label_condition(each, LABELS) for each in written(condition)] == [condition]


def test_a_columns_name_may_have_a_colon():
    assert parse_condition("dc:title=a:b") == Condition("dc:title", "=", "a:b")


@pytest.mark.parametrize(
    ("text", "met", "unmet"),
    [
        ("x=1.10", ["1.10"], ["1.1", "1.100"]),
        ("x!=500", ["500.0", ""], ["500"]),
        ("x~b", ["abc", b"\xffb"], ["", "B"]),
        ("x~^.$", ["é"], ["ab"]),
        ("x!~^/api/", ["/a/api/", ""], ["/api/a"]),
        ("x>=500", ["500", "5e2", "0501", "1000"], ["499.9", "60", "", "5xx", "nan", "inf"]),
        ("x<500", ["60", "-1"], ["500", "", "-", b"\xff"]),
        (f"x>{2**63}", [str(2**63 + 1)], [str(2**63)]),
        ("x>=2026-01-31", ["2026-01-31", "1 Feb 2026"], ["2026-01-31T00:30:00+01:00", "soon", ""]),
    ],
)
def test_what_a_label_meets(text, met, unmet):
    holds = parse_condition(text).predicate()
    found = [holds(each.encode() if isinstance(each, str) else each) for each in met + unmet]
    assert found == [True] * len(met) + [False] * len(unmet)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("status", "NAME=VALUE"),
        ("=1", "NAME=VALUE"),
        ("a>b", "takes a number"),
        ("a>1,000", "takes a number"),
        ("a~(", "missing \\)"),
        (r"a~(a)\1", "back-reference"),
        ("a~\udcff", "UTF-8"),
        ("a~" + r"\pL{1000}", "too large"),
    ],
)
def test_a_condition_that_cannot_work_is_refused_quietly(text, words, capfd):
    with pytest.raises(InputError, match=words):
        parse_condition(text)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("where", "words"),
    [
        (["a~" + "b" * 16_385], "16,384 bytes"),
        (["a~" + ".{1000}" * 4], "instructions"),
        (["a~" + r"\PL|" * 65], "64 classes"),
        (["a~" + "(?:a{0,1000})" * 21], "counts in braces add up"),
        (["a>1"] * 17, "at most 16"),
    ],
)
def test_the_limits(where, words):
    with pytest.raises(TooLargeError, match=words):
        label_conditions(where)

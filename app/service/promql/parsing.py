"""Parses PromQL within limits, and says what a selector's matchers mean.

The parser is a library in Rust, which cannot be stopped and holds the GIL. It recurses, its time
grows with the square of a query's depth, and it compiles every pattern. So a query is measured
first, and the parser sees a placeholder for each string. Strings then follow Go's rules, and
patterns RE2's, as they do in Prometheus.
"""

import codecs
import re
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import promql_parser
from promql_parser import MatchOp, VectorSelector

from sketchcore import InputError, TooLargeError, UnsupportedError
from sketchcore.conditions import PATTERN_MEMORY, Condition
from sketchcore.core.memory import hold
from sketchcore.core.work import stoppable

MOST_QUERY_BYTES = 2**16
MOST_OPERATORS = 200  # with opening parentheses, so it also bounds the depth
MOST_TOKENS = 4000
MOST_PATTERNS = 64
_REMEMBERED_VALUES = 2**12

NAME, KEY, BOUND = "__name__", "key", "__bound__"

_STRING_OR_COMMENT = re.compile(
    r""" "(?:[^"\\\n]|\\.)*+" | '(?:[^'\\\n]|\\.)*+' | `[^`]*+` | \#[^\r\n]*+ | ["'`§] """, re.X
)
_PLACEHOLDER = re.compile("§([0-9]+)")
_ESCAPE = re.compile(
    r"""\\(?:([abfnrtv\\"']|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})|(x[0-9a-fA-F]{2}|[0-3][0-7]{2})|.)"""
)
_TOKEN = re.compile(r"\w+|\S")
_OPERATOR = re.compile(r"[-+*/%^<>(\[@]|[=!]=(?!\s*\")|and|or\b|unless|atan2|offset", re.I)
_LITERAL = r"(?:[^\\.+*?()|\[\]{}^$]|\\[!-/:-@\[-`{-~])*+"
_ALTERNATIVES = re.compile(rf"{_LITERAL}(?:\|{_LITERAL})*+")
_SIGNS = [(MatchOp.Equal, "="), (MatchOp.NotEqual, "!="), (MatchOp.Re, "~"), (MatchOp.NotRe, "!~")]


class Matcher(NamedTuple):
    """A pattern that only lists values, as Grafana's menus write, has become `=` or `!=`."""

    label: str
    operator: str  # as a `Condition` has it
    values: tuple[str, ...]

    def condition(self, label: str | None = None) -> Condition:
        """`label` is the sketch's own name for the label, if that differs."""
        if self.operator.endswith("~"):
            Condition(self.label, self.operator, self.values)  # `a)|(b` would escape the anchors.
            return Condition(label or self.label, self.operator, f"^(?s:{self.values[0]})$")
        return Condition(label or self.label, self.operator, self.values)


def passing(matchers: Iterable[Matcher]) -> Callable[[str | bytes], bool]:
    """A function that says whether a value meets all the matchers."""
    tests = []
    for each in stoppable(matchers):
        hold(PATTERN_MEMORY if each.operator.endswith("~") else 0)
        tests.append(each.condition().predicate())

    @lru_cache(_REMEMBERED_VALUES)  # Most steps of a query have the same values.
    def passes(value: str | bytes) -> bool:
        encoded = value.encode(errors="surrogateescape") if isinstance(value, str) else value
        return all(test(encoded) for test in stoppable(tests))

    return passes


def exposed_labels(labels: Sequence[str], has_keys: bool) -> dict[str, str]:
    """A sketch's labels, by the names that PromQL has for them.

    One whose name is taken gets `exported_` before it, as it would in a scrape.
    """
    exposed = {}
    for label in labels:
        name = label
        if label in (NAME, BOUND) or (has_keys and label == KEY):
            while name in labels:
                name = f"exported_{name}"
        exposed[name] = label
    return exposed


class Parsed(NamedTuple):
    tree: Any  # of `promql_parser`
    strings: list[str]

    def text(self, written: str) -> str:
        """A name or a value of the tree, with any placeholder replaced."""
        return self.strings[int(written[1:])] if written.startswith("§") else written

    def matchers(self, selector: VectorSelector) -> list[Matcher]:
        """All that a selector asks for. Its name, if it has one, is a matcher of `__name__`."""
        if selector.matchers.or_matchers:
            raise UnsupportedError(
                'PromQL has no `or` inside braces; use a pattern, as in a=~"x|y"'
            )
        found = [Matcher(NAME, "=", (self.text(selector.name),))] if selector.name else []
        for each in selector.matchers.matchers:
            operator = next(sign for op, sign in _SIGNS if op == each.op)
            label, value = self.text(each.name), self.text(each.value)
            if not operator.endswith("~"):
                found.append(Matcher(label, operator, (value,)))
            elif (listed := _alternatives(value)) is not None:
                found.append(Matcher(label, operator.replace("~", "="), listed))
            elif (operator, value) != ("~", ".*"):
                found.append(Matcher(label, operator, (value,)))
        return found


def _alternatives(pattern: str) -> tuple[str, ...] | None:
    """The values that a pattern such as `(a|b\\.c)` matches, if it only lists them."""
    if pattern.startswith("(") and pattern.endswith(")"):
        pattern = pattern[1:-1]
    if not _ALTERNATIVES.fullmatch(pattern):
        return None
    literals = re.findall(rf"({_LITERAL})\|", f"{pattern}|")
    return tuple(dict.fromkeys(re.sub(r"\\(.)", r"\1", each) for each in literals))


def parse(query: str) -> Parsed:
    if len(query.encode(errors="replace")) > MOST_QUERY_BYTES:
        raise TooLargeError(f"a query has at most {MOST_QUERY_BYTES:,} bytes")
    strings: list[str] = []

    def set_aside(found: re.Match[str]) -> str:
        if found[0].startswith("#"):
            return " "
        if len(found[0]) == 1:
            raise _invalid("unexpected §" if found[0] == "§" else "unterminated quoted string")
        if len(found[0]) == 2:  # The parser must see that {a!=""} does not match every series.
            return '""'
        strings.append(found[0][1:-1] if found[0][0] == "`" else _unescaped(found[0][1:-1]))
        return f'"§{len(strings) - 1}"'

    bare = _STRING_OR_COMMENT.sub(set_aside, query)
    for count, most, what in (
        (len(_TOKEN.findall(bare)), MOST_TOKENS, "words and signs"),
        (len(_OPERATOR.findall(bare)), MOST_OPERATORS, "operators and parentheses"),
        (bare.count("~"), MOST_PATTERNS, "patterns"),
    ):
        if count > most:
            raise TooLargeError(f"a query has at most {most:,} {what}, and this has {count:,}")
    try:
        return Parsed(promql_parser.parse(bare), strings)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in Rust is no `Exception`.
        raise _invalid(_PLACEHOLDER.sub(lambda at: strings[int(at[1])], str(error))) from None


def _unescaped(text: str) -> str:
    def character(found: re.Match[str]) -> str:
        try:
            if found[1] or found[2]:
                meant = codecs.decode(found[0], "unicode_escape")
                return meant.encode("utf-8" if found[1] else "latin-1").decode("latin-1")
        except UnicodeError:
            pass
        raise _invalid(f"unknown escape sequence {found[0]}; write a backslash as two")

    if "\\" not in text:
        return text
    # An escape such as \xc3 stands for a byte, so the text is unescaped as bytes.
    as_bytes = text.encode(errors="surrogateescape").decode("latin-1")
    return _ESCAPE.sub(character, as_bytes).encode("latin-1").decode(errors="surrogateescape")


def _invalid(problem: str) -> InputError:
    return InputError(f"parse error: {problem:.300}")

"""Conditions such as `status>=500`: their one grammar, and what each means for a value.

    =  !=           the value is, or is not, this text
    ~  !~           the value has, or lacks, a match of this RE2 pattern
    >  >=  <  <=    the value is a number past or before this number, or a time past or before this

Every condition must hold, except that several `=` on one name are alternatives.

A label is text, so its `1.10` is not `1.1`. A file's cell or an event's field may be a number that
its writer spelt as it liked, so there `=` also takes another spelling of the number: see `equals`.
"""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property, lru_cache
from typing import Any

from sketchcore.core.keys import Batch, Keys, pack_texts
from sketchcore.core.work import spend
from sketchcore.errors import InputError, TooLargeError
from sketchcore.timestamps.forms import fields_of
from sketchcore.timestamps.parser import TimeParser, UnclearTimeError

ORDERS: dict[str, Callable[[Any, Any], Any]] = {
    ">": operator.gt,
    "<": operator.lt,
    ">=": operator.ge,
    "<=": operator.le,
}
NUMBER = r"[+-]?([0-9]+(?:\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]{1,4})?"
CODE = r"0[0-9]"  # how a postcode or an id starts, whose zeros matter

MAX_PATTERN_BYTES = 16_384
# A question cannot stop within a search, which at worst runs each instruction for each byte.
MAX_PATTERN_INSTRUCTIONS = 20_000
PATTERN_MEMORY = 2**21  # the most that RE2 may use for one pattern
MAX_TESTS = 16  # the patterns and comparisons in one `where`

_OPERATOR = re.compile("!=|!~|>=|<=|==|=|~|>|<")
_NUMBER = re.compile(NUMBER)
_QUANTITY = re.compile(f"(?!{CODE}){NUMBER}")
_STEPS_TO_COMPILE = 64  # for each instruction
_LONGEST_TIME = 200
_MOST_UNICODE_CLASSES = 64


@dataclass(frozen=True, init=False)
class Condition:
    """A test of a label, a column or a field, as in `Condition("status", ">=", 500)`.

    `=` and `!=` may have several values, and then mean any of them and none of them.
    """

    name: str
    operator: str
    values: tuple[str, ...]  # Bytes that are not UTF-8 stand as Python's surrogate escapes.

    def __init__(self, name: str, operator: str, values: Keys | float) -> None:
        if not isinstance(name, str):
            raise InputError(f"a condition's name is text, not {name!r:.40}")
        if operator not in ("=", "!=", "~", "!~", *ORDERS):
            raise InputError(f"an operator is =, !=, ~, !~, >, >=, < or <=, not {operator!r:.40}")
        vars(self).update(name=name, operator=operator, values=_texts_of(values))
        if not self.values or (self.is_test and len(self.values) > 1):
            raise InputError(f"{name!r:.60} {operator} takes one value, not {len(self.values)}")
        try:
            self._check_value()
        except InputError as error:
            raise type(error)(f"{str(self)!r:.60}: {error}") from None

    def _check_value(self) -> None:
        value = self.values[0]
        if self.is_pattern:
            compiled(_bytes_of(value))
        elif self.is_test and not (_NUMBER.fullmatch(value) or _looks_like_a_time(value)):
            raise InputError(
                f"{self.operator} takes a number such as 1500.5, "
                "or a time such as 2026-01-31T12:00:00Z"
            )

    def __str__(self) -> str:
        return f"{self.name}{self.operator}{' or '.join(self.values)}"

    @property
    def is_test(self) -> bool:
        """Whether it is a pattern or a comparison, which must be tried on each value in turn."""
        return self.operator not in ("=", "!=")

    @property
    def is_pattern(self) -> bool:
        return self.operator.endswith("~")

    @property
    def is_negated(self) -> bool:
        return self.operator.startswith("!")

    @cached_property
    def encoded(self) -> frozenset[bytes]:
        return frozenset(map(_bytes_of, self.values))

    @cached_property
    def quantities(self) -> dict[Decimal, list[str]]:
        """The values that are numbers, each with the ways in which it was written."""
        found: dict[Decimal, list[str]] = {}
        for each in filter(_is_quantity, self.values):
            found.setdefault(Decimal(each), []).append(each)
        return found

    def equals(self, cell: str) -> bool:
        """Whether a cell or a field is one of the values, where 200.0 is 200 but 007 is not 7."""
        return cell in self.values or self.equals_number(cell)

    def equals_number(self, cell: str) -> bool:
        return bool(self.quantities and _is_quantity(cell)) and Decimal(cell) in self.quantities

    def values_equal_to(self, cell: str) -> list[str]:
        """The values that a cell equals, if it equals any."""
        return self.quantities[Decimal(cell)] if self.equals_number(cell) else [cell]

    def predicate(self) -> Callable[[bytes], bool]:
        """A function that says whether a label's value meets the condition."""
        is_negated, bound = self.is_negated, self.values[0]
        if not self.is_test:
            listed = self.encoded
            return lambda value: (value in listed) != is_negated
        if self.is_pattern:
            search = compiled(_bytes_of(bound)).search
            return lambda value: (search(value) is None) == is_negated
        read: Callable[[str], Decimal | float | None] = (
            _number_in if _NUMBER.fullmatch(bound) else _time_in
        )
        compare, limit = ORDERS[self.operator], read(bound)
        if limit is None:
            raise InputError(f"{str(self)!r:.60}: write the time as 2026-01-31T12:00:00Z")
        return lambda value: (found := read(_text_of(value))) is not None and compare(found, limit)


def parse_condition(text: str) -> Condition:
    """Reads `status>=500`. The name ends at the first operator."""
    if not (found := _OPERATOR.search(text, 1)):
        raise InputError(
            f"{text!r:.60} is not NAME=VALUE, nor the same with !=, ~, !~, >, <, >= or <="
        )
    return _split_at(found, text[: found.start()].rstrip(" ") or " ")


def parse_label_condition(written: str | bytes, labels: Collection[str] = ()) -> Condition:
    """As `parse_condition`, and `page:/a` is `page=/a`.

    A label's name may hold an operator, and a value may hold anything. So the name is one of
    `labels` if it can be, and otherwise it ends at the first colon or operator.
    """
    text = written if isinstance(written, str) else _text_of(written)
    name, colon, value = text.partition(":")
    if colon and (name in labels or not _OPERATOR.search(name, 1)):
        return Condition(name, "=", value)
    for label in sorted(labels, key=len):
        if text.startswith(label) and (found := _OPERATOR.match(text, len(label))):
            return _split_at(found, label)
    if not _OPERATOR.search(text, 1):
        raise InputError(
            "where is a label and a value, as in page:/a, or a condition, as in status>=500, "
            f"path~^/api/ or country!=NO, and not {text!r:.60}"
        )
    return parse_condition(text)


def _split_at(found: re.Match[str], name: str) -> Condition:
    sign, value = found[0].replace("==", "="), found.string[found.end() :]
    is_spaced = len(name) < found.start()
    return Condition(name, sign, value.strip() if is_spaced or sign in ORDERS else value)


def written(given: Condition | str | bytes) -> list[bytes]:
    """The texts that `parse_label_condition` reads as this condition, one for each value."""
    if not isinstance(given, Condition):
        return [given if isinstance(given, bytes) else _bytes_of(given)]
    if ":" in given.name:
        raise InputError(f"there is no label {given.name!r:.80}; a name has no colon")
    start = given.name + (":" if given.operator == "=" else given.operator)
    return [_bytes_of(start + value) for value in dict.fromkeys(given.values)]


def label_conditions(
    given: Iterable[Condition | str | bytes], labels: Collection[str] = ()
) -> list[Condition]:
    """The conditions of one `where`, parsed and merged."""
    conditions, tests = [], 0
    for each in given:
        condition = each if isinstance(each, Condition) else parse_label_condition(each, labels)
        conditions.append(condition)
        if (tests := tests + condition.is_test) > MAX_TESTS:
            raise TooLargeError(f"where takes at most {MAX_TESTS} patterns and comparisons")
        if condition.is_pattern:
            _require_quick_to_search(condition)
    return merged(conditions)


def _require_quick_to_search(condition: Condition) -> None:
    instructions = compiled(_bytes_of(condition.values[0])).programsize
    if instructions > MAX_PATTERN_INSTRUCTIONS:
        raise TooLargeError(
            f"{str(condition)!r:.60} compiles to {instructions:,} instructions, and the limit is "
            f"{MAX_PATTERN_INSTRUCTIONS:,}; use smaller counts in braces"
        )
    spend(_STEPS_TO_COMPILE * instructions)


def merged(conditions: Iterable[Condition]) -> list[Condition]:
    """Joins each name's `=` conditions into one, whose values are alternatives."""
    alternatives: dict[str, list[str]] = {}
    others = []
    for each in conditions:
        if each.operator == "=":
            alternatives.setdefault(each.name, []).extend(each.values)
        else:
            others.append(each)
    return [Condition(name, "=", values) for name, values in alternatives.items()] + others


@lru_cache(MAX_TESTS)
def compiled(pattern: bytes) -> Any:
    return compile_pattern(pattern, captures=False)


def compile_pattern(pattern: bytes, captures: bool) -> Any:
    """An RE2 pattern, whose time is linear in the text that it searches."""
    import re2  # Most commands have no pattern, and start sooner without it.

    _require_quick_to_compile(pattern)
    options = re2.Options()
    options.max_mem, options.log_errors, options.never_capture = PATTERN_MEMORY, False, not captures
    try:
        regexp = re2.compile(pattern, options)
    except re2.error as error:
        cause = error.args[0].decode(errors="replace")
        raise InputError(
            f"{cause:.200}; patterns are RE2's, with no look-around or back-reference"
        ) from None
    re2.purge()  # Its own cache would keep 128 patterns, and all their memory.
    return regexp


def _require_quick_to_compile(pattern: bytes) -> None:
    """RE2 expands classes and counts before it checks its memory, and no thread runs meanwhile."""
    if len(pattern) > MAX_PATTERN_BYTES:
        raise TooLargeError(f"a pattern has at most {MAX_PATTERN_BYTES:,} bytes")
    if pattern.lower().count(rb"\p") > _MOST_UNICODE_CLASSES:
        raise TooLargeError(rf"a pattern has at most {_MOST_UNICODE_CLASSES} classes such as \pL")
    counts = re.findall(rb"(?<!\\x)\{(?:\d*,)?(\d{1,4}),?\}", pattern)
    if sum(map(int, counts)) > MAX_PATTERN_INSTRUCTIONS:
        raise TooLargeError(
            f"a pattern's counts in braces add up to at most {MAX_PATTERN_INSTRUCTIONS:,}"
        )


def _texts_of(values: Any) -> tuple[str, ...]:
    if isinstance(values, str | float):
        return (str(values),)
    if isinstance(values, list | tuple) and all(isinstance(each, str) for each in values):
        return tuple(values)
    data, spans = pack_texts(values, "value")
    return tuple(map(_text_of, Batch(bytes(data), spans).key_list()))


def _text_of(value: bytes) -> str:
    return value.decode(errors="surrogateescape")


def _bytes_of(text: str) -> bytes:
    try:
        return text.encode(errors="surrogateescape")
    except UnicodeEncodeError:
        raise InputError(f"{text!r:.60} has a lone surrogate, so it is not text") from None


def _is_quantity(text: str) -> bool:
    return _QUANTITY.fullmatch(text) is not None


def _number_in(text: str) -> Decimal | None:
    return Decimal(text) if _NUMBER.fullmatch(text := text.strip()) else None


def _looks_like_a_time(text: str) -> bool:
    return len(text) <= _LONGEST_TIME and bool(fields_of(text))


def _time_in(text: str) -> float | None:
    """Unix seconds. A time with no zone is in UTC."""
    try:
        return TimeParser(None, "UTC").seconds(text)
    except (ValueError, UnclearTimeError):
        return None

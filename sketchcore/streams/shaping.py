"""What the four operations of `derive` make of a cell, and which cells meet a condition.

`events.py` applies these to an event, and `app/readers/shaping.py` is their twin for columns.

One search by RE2 is linear in its text. Replacing every match is not, since each search may read to
the end of the text, and it may also lengthen the text. So both of those have limits here.
"""

import re
from collections.abc import Iterator
from decimal import Context, Decimal
from functools import lru_cache
from typing import Any, TypeAlias

from sketchcore.conditions import Condition, compile_pattern
from sketchcore.errors import SketchError, SpecError, TooLargeError
from sketchcore.streams.addresses import Prefixes
from sketchcore.streams.definition import Derived, StreamSpec, number_text
from sketchcore.streams.fields import Cell

MAX_PATTERNS = 32  # in one definition
MAX_INSTRUCTIONS = 5_000  # of one pattern, since a search may run each of them for each byte
MAX_REPLACEMENT_BYTES = 256
MAX_SHAPED_BYTES = 2**16  # of a value that is searched, or that a field is derived from
MOST_GROWTH = 1024  # the bytes that one pattern's replacements may add to a value
MOST_SEARCHED = 2**18  # a value's bytes times the matches that one pattern replaces in it
SHORT_BYTES = 500  # A value this short cannot have too many matches.

MANTISSA = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)"
# A Decimal's exponent must be short.
is_decimal = re.compile(rf"\s*{MANTISSA}(?:[eE][+-]?0*[0-9]{{1,4}})?\s*", re.ASCII).fullmatch
_EXACT = Context(prec=2 * MAX_SHAPED_BYTES)
_ESCAPE = re.compile(rb"\\(.?)", re.DOTALL)
_CHARACTER = re.compile(rb"[\xc0-\xff][\x80-\xbf]{1,3}|.?", re.DOTALL)

# Rules do not keep their compiled patterns, since each may hold 2 MiB and there are many streams.
_compiled = lru_cache(2 * MAX_PATTERNS)(compile_pattern)


def _encoded(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def _own_bytes(text: str) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError:
        raise SpecError(f"{text!r:.60} has a lone surrogate, so it is not text") from None


class Pattern:
    def __init__(self, text: str, captures: bool) -> None:
        self.text, self._key = text, (_own_bytes(text), captures)
        regexp = _compiled(*self._key)
        self.groups: int = regexp.groups
        self.has_names = bool(regexp.groupindex)
        self.instructions: int = regexp.programsize
        if self.instructions > MAX_INSTRUCTIONS:
            raise SpecError(
                f"{text!r:.60} compiles to {self.instructions:,} instructions, and a stream's "
                f"pattern has at most {MAX_INSTRUCTIONS:,}; use smaller counts in braces"
            )

    def search(self, data: bytes, start: int | None = None) -> Any:
        return _compiled(*self._key).search(data, start)


class Replace:
    """Replaces every match, as RE2's own GlobalReplace does."""

    def __init__(self, pattern: str, replacement: str) -> None:
        self.pattern, self.replacement = Pattern(pattern, captures=True), replacement
        if len(written := _own_bytes(replacement)) > MAX_REPLACEMENT_BYTES:
            raise SpecError(f"a replacement has at most {MAX_REPLACEMENT_BYTES} bytes")
        self.stretch = 1 + len(written)  # the most that one byte of a value can become
        self._parts: list[bytes | int] = []  # A number stands for that group.
        for place, part in enumerate(_ESCAPE.split(written)):
            if place % 2 == 0 or part == b"\\":
                self._parts.append(part)
            elif part.isdigit() and int(part) <= self.pattern.groups:
                self._parts.append(int(part))
            else:
                raise SpecError(
                    f"in the replacement {replacement!r:.60}, a backslash goes before another, or "
                    f"before the number of a group, and the pattern has {self.pattern.groups}"
                )

    def __call__(self, text: str) -> str:
        data, pieces = _encoded(text), []
        at, last_end, matches = 0, -1, 0
        while found := self.pattern.search(data, at):
            start, end = found.span()
            if end == last_end:  # An empty match does not count just after another match.
                if at == len(data):
                    break
                pieces.append(character := _CHARACTER.match(data, at)[0])  # type: ignore[index]
                at += len(character)
                continue
            if (matches := matches + 1) * len(data) > MOST_SEARCHED:
                raise TooLargeError(
                    f"{self.pattern.text!r:.60} has over {matches - 1:,} matches, which is the "
                    f"limit for a value of {len(data):,} bytes"
                )
            pieces.append(data[at:start])
            pieces += [part if type(part) is bytes else found[part] or b"" for part in self._parts]
            at = last_end = end
        # A pattern such as \B can match inside a character, and so cut it in two.
        result = b"".join([*pieces, data[at:]]).decode(errors="replace")
        if len(result.encode()) > min(len(data) + MOST_GROWTH, MAX_SHAPED_BYTES):
            raise TooLargeError(
                f"replacing {self.pattern.text!r:.60} adds over {MOST_GROWTH:,} bytes, or makes "
                f"a value of over {MAX_SHAPED_BYTES:,}"
            )
        return result


class Extract:
    """Takes the group of the first match, or the whole match if the pattern has no group."""

    def __init__(self, pattern: str) -> None:
        self.pattern = Pattern(pattern, captures=True)
        if self.pattern.groups > 1:
            raise SpecError("extract takes one group; write the others as (?:...)")

    def __call__(self, text: str) -> str | None:
        found = self.pattern.search(_encoded(text))
        taken: bytes | None = found and found[self.pattern.groups]
        return taken.decode(errors="replace") if taken else None


class Network:
    """What is no address gives nothing, since it may hold one that the mask was meant to hide."""

    def __init__(self, mask: int | str) -> None:
        if (prefixes := Prefixes.parse(mask)) is None:
            raise SpecError('mask is the bits to keep, as in 24, or "24,48" for IPv4 and then IPv6')
        self.prefixes = prefixes

    def __call__(self, text: str) -> str | None:
        return self.prefixes.network_of(text)


class Times:
    """Multiplies in decimal, so that 0.057 times 1000 is 57.

    What is no number stays as it is, and a view then takes it for missing or bad as it would have.
    """

    def __init__(self, factor: float) -> None:
        if not 1e-30 <= abs(factor) <= 1e30:
            raise SpecError("times is a number whose size is from 1e-30 to 1e30")
        self.factor = Decimal(repr(factor)).normalize(_EXACT)

    def __call__(self, text: str) -> str:
        if not is_decimal(text := number_text(text)):
            return text
        return number_text(str(_EXACT.multiply(Decimal(text), self.factor)))


Operation: TypeAlias = Replace | Extract | Network | Times


class Derivation:
    """How one field is derived. A source that is missing or empty gives nothing."""

    def __init__(self, name: str, how: Derived) -> None:
        self.name, self.source = name, how.source
        try:
            self.operations = list(_operations(how))
        except SketchError as error:
            raise SpecError(f"derive.{name}: {error}") from None

    def of(self, cell: Cell) -> Cell:
        """Raises TooLargeError if a replacement passes its limits."""
        return list(map(self._of_text, cell)) if isinstance(cell, list) else self._of_text(cell)

    def _of_text(self, text: str | None) -> str | None:
        text = text or None
        for operation in self.operations:
            text = None if text is None else operation(text)
        return text


def _operations(how: Derived) -> Iterator[Operation]:
    for pattern, replacement in how.replace or ():
        yield Replace(pattern, replacement)
    if how.extract is not None:
        yield Extract(how.extract)
    if how.mask is not None:
        yield Network(how.mask)
    if how.times is not None:
        yield Times(how.times)


class FieldMatch:
    """One condition of a `where`. Numbers are compared by value, and a missing field is ""."""

    def __init__(self, condition: Condition) -> None:
        self.condition, self.field = condition, condition.name
        self.is_negated = condition.is_negated
        self.pattern = Pattern(condition.values[0], False) if condition.is_pattern else None
        is_order = condition.is_test and not condition.is_pattern
        self._in_order = condition.predicate() if is_order else None
        self._values = frozenset(condition.values)

    def holds(self, cell: Cell) -> bool:
        """Of an array, one element must match, or for `!=` and `!~` none."""
        found = any(map(self.matches, cell)) if isinstance(cell, list) else self.matches(cell)
        return found != self.is_negated

    def matches(self, text: str | None) -> bool:
        """This takes no notice of the `!` in `!=` and `!~`."""
        text = text or ""
        if self.pattern:
            return self.pattern.search(_encoded(text)) is not None
        if self._in_order:
            return self._in_order(_encoded(text))
        return text in self._values or self.condition.equals_number(text)

    def matched_by(self, text: str | None) -> list[str]:
        """Those of the condition's `parts` that a text matches."""
        condition, text = self.condition, text or ""
        if not self.matches(text):
            return []
        if len(condition.values) == 1:
            return parts(condition)
        return [f"{self.field}={value}" for value in condition.values_equal_to(text)]


def parts(condition: Condition) -> list[str]:
    """The condition as it is written, once for each of its values."""
    return [f"{condition.name}{condition.operator}{value}" for value in condition.values]


class Shaping:
    """A stream's derived fields and its own `where`. Making it checks every pattern."""

    def __init__(self, stream: StreamSpec) -> None:
        derive, tests = stream.derive or {}, [c for c in stream.all_conditions() if c.is_test]
        if stream.time in derive:
            raise SpecError(f"derive.{stream.time}: a time is read from the event, and not derived")
        replaced = (len(how.replace or ()) + (how.extract is not None) for how in derive.values())
        if sum(replaced) + sum(each.is_pattern for each in tests) > MAX_PATTERNS:
            raise SpecError(f"a stream's definition has at most {MAX_PATTERNS} patterns")
        try:
            checked = list(map(FieldMatch, tests))
            self.conditions = list(map(FieldMatch, stream.conditions()))
        except SketchError as error:
            raise SpecError(f"where: {error}") from None
        # Only what the stream's `where` needs is derived before it, so nothing else can make a
        # filtered event bad.
        early = stream.derived_for(each.field for each in self.conditions)
        rest = stream.derived_for(sorted(derive)).items()
        self.before_where = [Derivation(*each) for each in early.items()]
        self.after_where = [Derivation(name, how) for name, how in rest if name not in early]
        self.sources = stream.shaped_fields
        self.does_something = bool(self.sources or self.conditions)
        self._searches = [
            each
            for derivation in (*self.before_where, *self.after_where)
            for each in derivation.operations
            if isinstance(each, Replace | Extract)
        ]
        self._tested_steps = sum(each.pattern.instructions for each in checked if each.pattern)

    def most_steps(self, size: int) -> int:
        """A bound on the instructions that RE2 runs for events of so many bytes in all."""
        steps = 0
        for each in self._searches:
            if isinstance(each, Replace):
                steps += each.pattern.instructions * size * min(size, SHORT_BYTES)
                size *= each.stretch
            else:
                steps += each.pattern.instructions * size
        return steps + size * self._tested_steps

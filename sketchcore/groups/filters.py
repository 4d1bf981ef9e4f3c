"""Which values of its labels a group must have, to be part of a question.

A label's values are either listed, or tested. Listed values are better where they can be had: they
are looked up without a scan, they name the parts of a closed bucket to read, and if all their
groups are whole then the overflow group holds nothing of theirs. A test may be met by values that
no group has, so the overflow group may always hold some of its rows.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sketchcore.conditions import PATTERN_MEMORY, Condition
from sketchcore.core.keys import Batch
from sketchcore.core.memory import hold
from sketchcore.core.work import spend
from sketchcore.errors import InputError
from sketchcore.groups.dictionary import Dictionary, Slices
from sketchcore.groups.labels import Labels

# What a caller may give as `where`: labels with their values, or one or more conditions.
Where: TypeAlias = Labels | Condition | str | bytes | Sequence[Condition | str | bytes]

_VALUES_AT_ONCE = 512
_MOST_REMEMBERED_BYTES = 2**26


class ValueTest:
    """Conditions on one label. It remembers its verdicts, since buckets share most values."""

    def __init__(self, conditions: Sequence[Condition]) -> None:
        self.conditions = tuple(conditions)
        tests = [each for each in conditions if each.is_test]
        excluded = [each.encoded for each in conditions if not each.is_test]
        self._excluded = frozenset[bytes]().union(*excluded)
        self._predicates = [each.predicate() for each in tests]
        hold(PATTERN_MEMORY * sum(each.is_pattern for each in tests))
        self._forget()

    def _forget(self) -> None:
        self._seen, self._verdicts = Dictionary(), bytearray()

    def passes(self, values: Slices) -> NDArray[np.bool_]:
        """For each value, whether it meets every condition."""
        if self._seen.nbytes > _MOST_REMEMBERED_BYTES:
            self._forget()
        before = self._seen.nbytes
        numbers = self._seen.number(values, may_add=True)
        hold(self._seen.nbytes - before)
        while len(self._verdicts) < len(self._seen):
            self._test_some()
        return np.frombuffer(self._verdicts, np.bool_)[numbers]

    def _test_some(self) -> None:
        """Tests the next values that have no verdict."""
        first = len(self._verdicts)
        numbers = np.arange(first, min(first + _VALUES_AT_ONCE, len(self._seen)))
        texts = self._seen.texts(numbers).packed()
        values = Batch(bytes(texts.data), texts.spans).key_list()
        spend(len(values))
        self._verdicts.extend([self._is_met_by(value) for value in values])

    def _is_met_by(self, value: bytes) -> bool:
        if value in self._excluded:
            return False
        for holds in self._predicates:
            spend(len(value))
            if not holds(value):
                return False
        return True

    def among(self, values: frozenset[bytes]) -> frozenset[bytes]:
        listed = list(values)
        passes = self.passes(as_texts(listed)).tolist()
        return frozenset(value for value, ok in zip(listed, passes, strict=True) if ok)


# For some labels, by their positions, the values that a group may have.
Filter: TypeAlias = dict[int, frozenset[bytes] | ValueTest]


def sorted_out(given: Iterable[Where | None]) -> tuple[list[Labels], list[Condition | str | bytes]]:
    """The mappings of labels to their values, and the conditions."""
    mappings: list[Labels] = []
    conditions: list[Any] = []
    for each in given:
        if isinstance(each, Mapping):
            mappings.append(each)
        elif each is not None:
            conditions += each if isinstance(each, list | tuple) else [each]
    if not all(isinstance(each, Condition | str | bytes) for each in conditions):
        raise InputError(
            'where takes labels and values, as in {"page": "/a"}, or conditions, as in "ms>99"'
        )
    return mappings, conditions


def listed_in(where: Filter) -> dict[int, frozenset[bytes]]:
    return {label: each for label, each in where.items() if isinstance(each, frozenset)}


def tested_in(where: Filter) -> dict[int, ValueTest]:
    return {label: each for label, each in where.items() if isinstance(each, ValueTest)}


def narrowed(where: Filter, label: int, more: frozenset[bytes] | ValueTest) -> Filter:
    """A filter whose groups must also have one of `more` as this label."""
    match where.get(label), more:
        case frozenset() as listed, frozenset() as also_listed:
            more = listed & also_listed
        case (frozenset() as listed, ValueTest() as test) | (
            ValueTest() as test,
            frozenset() as listed,
        ):
            more = test.among(listed)
        case ValueTest() as test, ValueTest() as other:
            more = ValueTest([*test.conditions, *other.conditions])
    return where | {label: more}


def as_texts(values: Sequence[bytes] | frozenset[bytes]) -> Slices:
    batch = Batch.of(list(values))
    return Slices(batch.data, batch.spans)

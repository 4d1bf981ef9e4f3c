"""Which values of its labels a group must have, to be part of a question.

A label's values are either listed, or tested. Listed values are better where they can be had: they
are looked up without a scan, they name the parts of a closed bucket to read, and if all their
groups are whole then the overflow group holds nothing of theirs. A test may be met by values that
no group has, so the overflow group may always hold some of its rows.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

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

_STEPS_BETWEEN_STOPS = 2**20
_STEPS_PER_CALL = 1024  # about what Python adds to one test of one value
_MOST_REMEMBERED_BYTES = 2**26


class ValueTest:
    """Conditions on one label. It remembers its verdicts, since buckets share most values."""

    def __init__(self, conditions: Sequence[Condition]) -> None:
        self.conditions = tuple(conditions)
        tests = [each for each in conditions if each.is_test]
        excluded = [each.encoded for each in conditions if not each.is_test]
        self._excluded = frozenset[bytes]().union(*excluded)
        self._predicates = [each.predicate() for each in tests]
        self._cost_per_byte = sum(each.cost_per_byte for each in tests)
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
        """Tests the next few values that have no verdict, after a chance to stop."""
        first, most = len(self._verdicts), _STEPS_BETWEEN_STOPS // _STEPS_PER_CALL
        texts = self._seen.texts(np.arange(first, min(first + most, len(self._seen))))
        steps = texts.lengths().astype(np.int64) * self._cost_per_byte
        steps = (steps + _STEPS_PER_CALL * len(self._predicates)).cumsum()
        count = max(int(steps.searchsorted(_STEPS_BETWEEN_STOPS)), 1)
        spend(int(steps[count - 1]))
        packed = texts.select(slice(count)).packed()
        values = Batch(bytes(packed.data), packed.spans).key_list()
        verdicts = [value not in self._excluded for value in values]
        for holds in self._predicates:
            verdicts = [ok and holds(value) for ok, value in zip(verdicts, values, strict=True)]
        self._verdicts.extend(verdicts)

    def among(self, values: frozenset[bytes]) -> frozenset[bytes]:
        listed = list(values)
        passes = self.passes(as_texts(listed)).tolist()
        return frozenset(value for value, ok in zip(listed, passes, strict=True) if ok)


# For some labels, by their positions, the values that a group may have.
Filter: TypeAlias = dict[int, frozenset[bytes] | ValueTest]


def sorted_out(given: Iterable[Where | None]) -> tuple[list[Labels], list[Condition | str | bytes]]:
    """The mappings of labels to their values, and the conditions."""
    mappings: list[Labels] = []
    conditions: list[Condition | str | bytes] = []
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

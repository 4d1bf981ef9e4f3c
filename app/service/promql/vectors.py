"""Series of numbers, and Prometheus's operators on them. Nothing here knows of sketches.

Every step of a query is worked out at once: a scalar is an array with a number for each step, and a
vector is a matrix with a row for each series.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchcore import TooLargeError, UnsupportedError
from sketchcore.core.memory import hold
from sketchcore.core.work import spend, stoppable
from sketchcore.kernels.arrays import Floats

MOST_SAMPLES = 10_000_000  # in one vector, counting every step of every series
_BYTES_A_SAMPLE = 26  # for its value and its mark, and an operator's working copies
_BYTES_A_SERIES = 200

OVERFLOW = "__overflow__"  # the label of the overflow group's series

Labels = tuple[tuple[str, str], ...]  # in order of their names. No value is empty.
Marks = NDArray[np.bool_]

ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "%": np.fmod,
    "^": np.power,
    "atan2": np.arctan2,
}
COMPARISONS: dict[str, Callable[..., Any]] = {
    "==": np.equal,
    "!=": np.not_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "<": np.less,
    "<=": np.less_equal,
}
SET_OPERATORS = ("and", "or", "unless")
AGGREGATIONS = ("sum", "count", "group", "avg", "min", "max")


class Vector(NamedTuple):
    labels: list[Labels]
    values: Floats
    present: Marks  # where a series has a sample, which may be NaN

    @classmethod
    def blank(cls, labels: list[Labels], steps: int) -> "Vector":
        make_room(len(labels), steps)
        shape = len(labels), steps
        return cls(labels, np.zeros(shape), np.zeros(shape, np.bool_))

    def rows(self, rows: Any) -> "Vector":
        make_room(len(rows), self.values.shape[1])
        return Vector([self.labels[row] for row in rows], self.values[rows], self.present[rows])

    def only(self, present: Marks) -> "Vector":
        """The samples that are marked, without the series that then have none."""
        kept = self._replace(present=self.present & present)
        return kept.rows(np.flatnonzero(kept.present.any(axis=1)))


Value = Vector | Floats


def make_room(series: int, steps: int) -> None:
    if series * steps > MOST_SAMPLES:
        raise TooLargeError(
            f"{series:,} series of {steps:,} steps are over {MOST_SAMPLES:,} samples, the limit; "
            "give a longer step, or ask about fewer groups"
        )
    spend(series * steps)
    hold(series * (steps * _BYTES_A_SAMPLE + _BYTES_A_SERIES))


class Grouping(NamedTuple):
    """The labels of `by` or `on`, or else those of `without` or `ignoring`."""

    names: frozenset[str] = frozenset()
    is_without: bool = False

    def keeps(self, name: str) -> bool:
        if name == OVERFLOW and not self.is_without:
            return bool(self.names)  # Its values of those labels are unknown, and not empty.
        return (name in self.names) != self.is_without

    def of(self, labels: Labels) -> Labels:
        return tuple([pair for pair in labels if self.keeps(pair[0])])

    def then(self, outer: "Grouping") -> "Grouping":
        """The labels that both keep."""
        if self.is_without and outer.is_without:
            return Grouping(self.names | outer.names, True)
        listed, other = (outer, self) if self.is_without else (self, outer)
        return Grouping(frozenset(filter(other.keeps, listed.names)))


EVERY_LABEL = Grouping(is_without=True)


def _members(labels: Iterable[Labels], grouping: Grouping) -> dict[Labels, list[int]]:
    members: dict[Labels, list[int]] = {}
    for row, each in enumerate(stoppable(labels)):
        members.setdefault(grouping.of(each), []).append(row)
    return members


def aggregate(operator: str, grouping: Grouping, vector: Vector) -> Vector:
    members = _members(vector.labels, grouping)
    if not members:
        return vector
    vector = vector.rows([row for rows in members.values() for row in rows])
    starts = np.cumsum([0, *map(len, members.values())])[:-1]
    counts = np.add.reduceat(vector.present, starts, dtype=np.float64)
    if operator in ("min", "max"):
        extreme = np.fmin if operator == "min" else np.fmax
        values = extreme.reduceat(np.where(vector.present, vector.values, np.nan), starts)
    elif operator in ("sum", "avg"):
        values = np.add.reduceat(np.where(vector.present, vector.values, 0), starts)
        values = values / counts if operator == "avg" else values
    else:
        values = counts if operator == "count" else np.ones_like(counts)
    return Vector(list(members), values, counts > 0)


def _order(values: Floats, present: Marks, is_falling: bool) -> NDArray[np.intp]:
    """For each step, the rows in order. NaN comes last of those that have a sample."""
    return np.lexsort((-values if is_falling else values, ~present), axis=0)


def extremes(k: int, is_falling: bool, grouping: Grouping, vector: Vector) -> Vector:
    """`topk` or `bottomk`. At the first step, each group's series are in order."""
    chosen, in_order = np.zeros_like(vector.present), []
    for members in stoppable(_members(vector.labels, grouping).values()):
        rows = np.array(members)
        ranked = rows[_order(vector.values[rows], vector.present[rows], is_falling)]
        np.put_along_axis(chosen, ranked[:k], True, axis=0)
        in_order += ranked[:, 0].tolist()
    is_listed = np.any(chosen := chosen & vector.present, axis=1)
    return vector._replace(present=chosen).rows([row for row in in_order if is_listed[row]])


def sort(is_falling: bool, vector: Vector) -> Vector:
    return vector.rows(_order(vector.values[:, :1], vector.present[:, :1], is_falling)[:, 0])


def to_scalar(vector: Vector) -> Floats:
    sums = np.where(vector.present, vector.values, 0).sum(axis=0)
    return np.where(vector.present.sum(axis=0) == 1, sums, np.nan)


def to_vector(scalar: Floats) -> Vector:
    return Vector([()], scalar[None], np.ones((1, len(scalar)), np.bool_))


def each_sample(function: Callable[..., Floats], value: Value, *arguments: Floats) -> Value:
    if not isinstance(value, Vector):
        return function(value, *arguments)
    make_room(*value.values.shape)
    return value._replace(values=function(value.values, *arguments))


class Binary(NamedTuple):
    """An operator between two values, with its modifiers."""

    operator: str
    gives_bool: bool = False
    matching: Grouping = EVERY_LABEL
    many: str | None = None  # "left" for group_left, or "right"
    copied: frozenset[str] = frozenset()  # the labels that the other side lends to that one

    @property
    def is_filter(self) -> bool:
        return self.operator in COMPARISONS and not self.gives_bool

    def apply(self, left: Value, right: Value) -> Value:
        if isinstance(left, Vector) and isinstance(right, Vector):
            if self.operator in SET_OPERATORS:
                return self._of_sets(left, right)
            return self._of_pairs(left, right)
        vector = left if isinstance(left, Vector) else right
        if not isinstance(vector, Vector):
            return self._numbers(left, right)
        make_room(*vector.values.shape)
        found = self._numbers(*(v.values if isinstance(v, Vector) else v for v in (left, right)))
        return vector.only(found > 0) if self.is_filter else vector._replace(values=found)

    def _numbers(self, left: Any, right: Any) -> Floats:
        found: Floats = (ARITHMETIC | COMPARISONS)[self.operator](left, right)
        return found.astype(np.float64, copy=False)

    def _of_sets(self, left: Vector, right: Vector) -> Vector:
        if self.operator != "or":
            return left.only(self.has_match(left, right) == (self.operator == "and"))
        right = right.only(~self.has_match(right, left))
        values, present = (np.concatenate([left[at], right[at]]) for at in (1, 2))
        return _joined(Vector(left.labels + right.labels, values, present))

    def has_match(self, vector: Vector, other: Vector) -> Marks:
        groups = aggregate("group", self.matching, other)
        rows = {labels: row for row, labels in enumerate(groups.labels)}
        none = np.zeros((1, vector.present.shape[1]), np.bool_)
        wanted = [rows.get(self.matching.of(each), -1) for each in stoppable(vector.labels)]
        return np.concatenate([groups.present, none])[wanted]

    def _of_pairs(self, left: Vector, right: Vector) -> Vector:
        many, one = (right, left) if self.many == "right" else (left, right)
        partners, is_asked = _members(one.labels, self.matching), np.any(many.present, axis=0)
        for labels, rows in stoppable(partners.items()):
            if len(rows) > 1 and (is_asked & (one.present[rows].sum(axis=0) > 1)).any():
                raise UnsupportedError(
                    f"found duplicate series for the match group {_shown(labels)}; many-to-many "
                    "matching is not allowed, so the matching labels must be unique on one side"
                )
        matches = [partners.get(self.matching.of(each), []) for each in stoppable(many.labels)]
        make_room(sum(map(len, matches)), len(is_asked))
        many = many.rows([row for row, rows in enumerate(matches) for _ in rows])
        one = one.rows([row for rows in matches for row in rows])
        left, right = (one, many) if self.many == "right" else (many, one)
        values, present = self._numbers(left.values, right.values), left.present & right.present
        if self.is_filter:
            values, present = left.values, present & (values > 0)
        named = list(map(self._labels_of_pair, stoppable(many.labels), one.labels))
        return _joined(Vector(named, values, present).only(present))

    def _labels_of_pair(self, many: Labels, one: Labels) -> Labels:
        if not self.many:
            return self.matching.of(many)
        own = [pair for pair in many if pair[0] not in self.copied]
        return tuple(sorted(own + [pair for pair in one if pair[0] in self.copied]))


def _joined(vector: Vector) -> Vector:
    """Makes one series of those with the same labels, which must not share a step."""
    if len(set(vector.labels)) == len(vector.labels):
        return vector
    counts = aggregate("count", EVERY_LABEL, vector)
    if len(clashes := np.flatnonzero((counts.values > 1).any(axis=1))):
        raise UnsupportedError(
            f"multiple matches for labels {_shown(counts.labels[clashes[0]])}; many-to-one "
            "matching must be explicit (group_left or group_right), and leave the labels unique"
        )
    return aggregate("sum", EVERY_LABEL, vector)


def _shown(labels: Sequence[tuple[str, str]]) -> str:
    return "{" + ", ".join(f'{name}="{value:.60}"' for name, value in labels) + "}"

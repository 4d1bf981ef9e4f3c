"""The base class of every sketch, and so the one interface that callers use.

A plain sketch has no labels and no window. The wrappers in `groups` and `windows` add those to any
kind, and are sketches themselves. `Sketch` has methods for both, with the behaviour that is right
for a plain sketch, so a caller need not find out which sort it holds.
"""

from __future__ import annotations

import copy
import threading
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterable
from datetime import datetime
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeAlias, TypeVar, overload

import numpy as np

from sketchcore.core import blueprints
from sketchcore.core.answers import (
    Estimate,
    Estimates,
    Listing,
    Novelty,
    Presence,
    Quantiles,
    Ranks,
    Recovery,
    Top,
    check_top_arguments,
    one_key,
    to_shares,
    to_thresholds,
    unweighted,
)
from sketchcore.core.blueprints import Blueprint
from sketchcore.core.format import Envelope, PayloadReader, Writer, seal, unseal
from sketchcore.core.intake import Intake
from sketchcore.core.keys import Batch, Key, Keys, is_one_key
from sketchcore.core.spec import MAX_SKETCH_BYTES, Spec
from sketchcore.core.weights import check_weight
from sketchcore.errors import (
    FormatError,
    IncompatibleError,
    InputError,
    TooLargeError,
    UnsupportedError,
)
from sketchcore.kernels.arrays import Floats, Int64s

T = TypeVar("T")
SpecT = TypeVar("SpecT", bound=Spec)
Moment: TypeAlias = int | float | str | datetime  # Unix seconds, or RFC 3339 text

MEASURES = ("inner_product", "union", "intersection", "difference", "jaccard")

_NOT_COPIED = frozenset({"_blueprint", "_lock", "_pending"})
_IMMUTABLE = frozenset({type(None), bool, int, float, str, bytes, Estimate})
_NO_ROWS = np.empty(0, np.int64)


class Placement(NamedTuple):
    """Where some rows belong in time."""

    buckets: Int64s | int | None  # one for each row, one for them all, or None without a window
    late: Int64s = _NO_ROWS  # the positions of the rows that are older than the window
    ahead: Int64s = _NO_ROWS  # the positions of the rows that are too far in the future
    extent: str = ""  # describes the window for an error message, if any row is outside it


class Sketch(Intake, Generic[SpecT]):
    """A summary of a stream of keys. Safe to share between threads.

    The public methods check their arguments and take the lock. A kind fills in the underscored
    ones, each of which either succeeds or changes nothing.
    """

    code: ClassVar[int]  # names the kind in the binary format
    spec_type: type[SpecT]
    is_random: ClassVar[bool] = False  # whether two empty sketches differ, in their random state
    object_bytes: ClassVar[int] = 700  # about what an object takes beside its `nbytes`

    window_type: ClassVar[type | None] = None  # set if a window over it needs a class of its own

    has_window: ClassVar[bool] = False
    labels: tuple[str, ...] = ()

    shape: SpecT
    seed: int
    work_per_key: int
    _questions: tuple[str, ...]

    def __init__(self, **fields: Any) -> None:
        self._adopt(self.spec_type.resolve(fields), MAX_SKETCH_BYTES)
        self._clear()

    @classmethod
    def of_shape(cls, shape: SpecT) -> Self:
        """An empty sketch of a resolved spec."""
        sketch = cls.__new__(cls)
        sketch._adopt(shape, MAX_SKETCH_BYTES)
        sketch._clear()
        return sketch

    @classmethod
    def blank(cls, shape: SpecT, random_state: int) -> Self:
        """As `of_shape`, but a kind with randomness takes it all from `random_state`."""
        return cls.of_shape(shape)

    def _adopt(self, shape: SpecT, max_bytes: int) -> None:
        """Take on a spec, with all that follows from it. The state is set apart from this."""
        key = (type(self), shape._identity)
        if (blueprint := blueprints.recall(key)) is None:
            shape.require_size_within(max_bytes)
            blueprints.remember(key, blueprint := self._draw_up(shape))
        if blueprint.memory_bytes > max_bytes:
            shape.require_size_within(max_bytes)
        self._blueprint: Blueprint = blueprint
        for name, value in blueprint.attributes.items():
            setattr(self, name, value)
        self._open_intake()

    @classmethod
    def _draw_up(cls, shape: SpecT) -> Blueprint:
        """Work out what the sketches of a spec share, on an object that has no state."""
        model = cls.__new__(cls)
        model.shape, model.seed, model._questions = shape, shape.seed, shape.questions()
        model.work_per_key = shape.work_per_key()
        model._prepare()
        return Blueprint(shape, vars(model))

    def _prepare(self) -> None:
        """Derive what never changes, such as hash coefficients. Sketches of a spec share it."""

    @abstractmethod
    def _clear(self) -> None:
        """Set the state of an empty sketch."""

    @abstractmethod
    def _merge(self, other: Self, weight: int) -> None:
        """Add a compatible sketch, never `self`. Unless the kind is linear, `weight` is 1."""

    @abstractmethod
    def _write(self, out: Writer) -> None: ...

    @abstractmethod
    def _read(self, source: PayloadReader) -> None:
        """Set the state from a payload, refusing one that no stream could have produced."""

    def _query(self, batch: Batch) -> Estimates:
        raise NotImplementedError

    def _query_one(self, batch: Batch) -> Estimate:
        return self._query(batch)[0]

    def _query_with(self, batch: Batch, estimator: str) -> Estimates:
        """Answer with one of the spec's `estimators` other than the default."""
        raise NotImplementedError

    def _total(self) -> Estimate:
        raise NotImplementedError

    def _top(self, k: int | None, phi: float | None) -> Top:
        raise NotImplementedError

    def _listing(self) -> Listing:
        raise NotImplementedError

    def _query_chosen(self, batch: Batch) -> Estimates:
        return self._query(batch)

    def _distinct(self) -> Estimate:
        raise NotImplementedError

    def _f2(self) -> Estimate:
        raise NotImplementedError

    def _recover(self) -> Recovery:
        raise NotImplementedError

    def _quantiles(self, shares: list[float]) -> Quantiles:
        raise NotImplementedError

    def _sum_of_values(self) -> Estimate:
        raise NotImplementedError

    def _mean_of_values(self) -> Estimate:
        raise NotImplementedError

    def _rank_of_values(self, values: list[float]) -> Ranks:
        raise NotImplementedError

    def _contains(self, batch: Batch) -> Presence:
        raise NotImplementedError

    def _novelty(self, batch: Batch) -> Novelty:
        raise NotImplementedError

    def _add_new(self, batch: Batch) -> Novelty:
        raise NotImplementedError

    def _compare(self, other: Self, measure: str) -> Estimate:
        """One of MEASURES, against a compatible sketch that may be `self`."""
        raise NotImplementedError

    @property
    def spec(self) -> dict[str, Any]:
        """The resolved spec. `create(sketch.spec)` makes a sketch that merges with this one."""
        return self.shape.as_dict()

    @property
    def supports(self) -> tuple[str, ...]:
        """The changes and questions that this sketch takes, by their methods' names."""
        return supported_by(self.shape, self.linear)

    @property
    def estimators(self) -> tuple[str, ...]:
        return self.shape.estimators

    @property
    def nbytes(self) -> int:
        """The memory that the state takes now, apart from the fixed cost of an object."""
        if self._pending:
            with self._lock:
                self._catch_up()
        return self._state_bytes()

    def _state_bytes(self) -> int:
        return self.full_bytes

    @property
    def full_bytes(self) -> int:
        """What counts against `max_bytes`: the planned size, and the keys that are listed now."""
        return self._blueprint.memory_bytes + self._key_bytes()

    def _key_bytes(self) -> int:
        return 0

    def most_growth(self, keys: int) -> int:
        """For a spec that `grows`: the most bytes that so many more keys can add."""
        return 0

    def grown_bytes(self) -> int:
        """For a spec that `grows`: `full_bytes`, with any overflow group, which has no limit."""
        return self.full_bytes

    def largest_bucket_bytes(self) -> int:
        """The `grown_bytes` of the largest bucket. A sketch without a window is one bucket."""
        return self.grown_bytes()

    def most_growth_by(self, bucket: int | None, batch: Batch) -> int:
        """The most that `insert_into` with these arguments can add to `grown_bytes`."""
        return self.most_growth(len(batch))

    def magnitude(self) -> int:
        """A bound on the size of the total and of every counter. The total must be exact."""
        with self._lock:
            self._catch_up()
            return self._magnitude()

    def _magnitude(self) -> int:
        return abs(int(self._total().estimate))

    def negative_weight(self) -> int:
        """How far below zero its keys' counts may lie, as far as the counters show."""
        with self._lock:
            self._catch_up()
            return self._negative_weight() if self.linear else 0

    def _negative_weight(self) -> int:
        return self._magnitude()

    def is_cancelled(self) -> bool:
        """Whether all that was inserted has been deleted."""
        return not (self.total().estimate or self.magnitude())

    def merge(self, other: Sketch[Any], weight: int = 1) -> None:
        """Add `other` in place. Linear kinds take any integer `weight`, negative too."""
        if isinstance(other, Sketch):
            self._admit(other)
        self.merge_admitted(other, weight)

    def _admit(self, other: Sketch[Any]) -> None:
        """Refuse a compatible sketch that would do harm if it were merged now."""

    def merge_admitted(self, other: Sketch[Any], weight: int = 1) -> None:
        """As `merge`, whatever the clock says: to replay a merge, or to add up stored shares."""
        weight = check_weight(weight)
        if weight != 1:
            self.require_linear("merge with a weight other than 1")
        partner = self._compatible(other)
        first, second = self._locks_with(partner)
        with first, second:
            self._catch_up()
            partner._catch_up()
            self._merge(partner.copy() if partner is self else partner, weight)

    def _absorb_all(self, others: Iterable[Sketch[Any]]) -> None:
        for other in others:
            self._absorb(other)

    def _absorb(self, other: Sketch[Any]) -> None:
        """As `merge`, but without this sketch's lock, since no other thread can see it yet."""
        is_alike = type(other) is type(self) and other.shape is self.shape
        partner: Any = other if is_alike else self._compatible(other)
        self._admit(partner)
        with partner._lock:
            if partner._pending:
                partner._catch_up()
            self._merge(partner, 1)

    def reset(self) -> None:
        """Forget everything that was counted."""
        with self._lock:
            self._catch_up()
            self._clear()

    @overload
    def query(self, items: Key, *, estimator: str | None = None) -> Estimate: ...  # type: ignore[overload-overlap]
    @overload
    def query(self, items: Keys, *, estimator: str | None = None) -> Estimates: ...
    def query(self, items: Keys, *, estimator: str | None = None) -> Estimate | Estimates:
        """How often: an `Estimate` for one key, or `Estimates` for many."""
        self.require("query")
        known = self.estimators
        if estimator is not None and estimator not in known:
            choices = f"choose {' or '.join(known)}" if known else "leave it out"
            raise UnsupportedError(f"{self.kind} has no estimator {estimator!r:.40}; {choices}")
        batch = Batch.of(items)
        with self._lock:
            self._catch_up()
            if estimator is None or estimator == known[0]:
                return self._query_one(batch) if is_one_key(items) else self._query(batch)
            answers = self._query_with(batch, estimator)
        return answers[0] if is_one_key(items) else answers

    def total(self) -> Estimate:
        """The sum of all weights."""
        return self._ask("total", self._total)

    def top(self, k: int | None = None, *, phi: float | None = None) -> Top:
        """The `k` largest keys (10 by default), or those above the share `phi` of the total."""
        check_top_arguments(k, phi)
        return self._ask("top", self._top, k, phi)

    def listing(self) -> Listing:
        """The keys from which `top` chooses. Only a plain sketch has them."""
        return self._ask("top", self._listing)

    def query_chosen(self, batch: Batch) -> Estimates:
        """As a plain sketch's `query`, for keys that were chosen for their estimates."""
        return self._ask("query", self._query_chosen, batch)

    def distinct(self) -> Estimate:
        """The number of different keys."""
        return self._ask("distinct", self._distinct)

    def f2(self) -> Estimate:
        """The sum of the squares of the keys' counts."""
        return self._ask("f2", self._f2)

    def recover(self) -> Recovery:
        """The keys whose net count is not zero, exactly, if they are few enough."""
        return self._ask("recover", self._recover)

    def quantiles(self, q: float | Iterable[float]) -> Quantiles:
        """The values at one or more shares, from 0 to 1, of the sorted stream."""
        return self._ask("quantiles", self._quantiles, to_shares(q))

    def sum(self) -> Estimate:
        """The sum of the values, each as often as its weight."""
        return self._ask("sum", self._sum_of_values)

    def mean(self) -> Estimate:
        """The average of the values. While there are none, its estimate and bounds are None."""
        return self._ask("mean", self._mean_of_values)

    def rank(self, value: float | Iterable[float]) -> Ranks:
        """The share of the values that are at or under each of one or more numbers."""
        return self._ask("rank", self._rank_of_values, to_thresholds(value))

    def contains(self, items: Keys) -> Presence:
        """Whether each key may have been inserted. For one key, the answer is true or false."""
        return self._ask("contains", self._contains, Batch.of(items))

    def __contains__(self, key: Key) -> bool:
        return self.contains(one_key(key))[0]

    def insert_new(self, items: Keys) -> Novelty:
        """Insert keys, and say of each whether it was new. A repeat within the call is not.

        The whole call is refused if it would take the filter past twice its promised rate.
        """
        return self._ask("contains", self._add_new, unweighted(Batch.of(items)))

    def novelty(self, batch: Batch) -> Novelty:
        """What `insert_new` would say, without changing anything."""
        found = self._ask("contains", self._novelty, unweighted(batch))
        if found.false_positive_rate > self.shape.most_false_positive_rate:
            raise _too_full(self.shape, found.false_positive_rate)
        return found

    def compare(self, other: Sketch[Any], measure: str) -> Estimate:
        """A measure of this stream and another, given as the name of one of the methods below."""
        if measure not in MEASURES:
            raise InputError(f"measure is one of {', '.join(MEASURES)}, not {measure!r:.40}")
        self.require(measure)
        partner = self._compatible(other)
        first, second = self._locks_with(partner)
        with first, second:
            self._catch_up()
            partner._catch_up()
            return self._compare(partner, measure)

    def require_comparable(self, other: Sketch[Any]) -> None:
        """Refuse a sketch whose spec keeps it from being combined with this one."""
        self._compatible(other)

    def inner_product(self, other: Sketch[Any]) -> Estimate:
        """The sum over keys of the two counts' product: the size of a join."""
        return self.compare(other, "inner_product")

    def union(self, other: Sketch[Any]) -> Estimate:
        """The number of keys in either stream."""
        return self.compare(other, "union")

    def intersection(self, other: Sketch[Any]) -> Estimate:
        """The number of keys in both streams."""
        return self.compare(other, "intersection")

    def difference(self, other: Sketch[Any]) -> Estimate:
        """The number of keys in this stream and not in the other."""
        return self.compare(other, "difference")

    def jaccard(self, other: Sketch[Any]) -> Estimate:
        """The intersection as a share of the union."""
        return self.compare(other, "jaccard")

    def _ask(self, question: str, answer: Callable[..., T], *arguments: object) -> T:
        self.require(question)
        with self._lock:
            self._catch_up()
            return answer(*arguments)

    @property
    def questions(self) -> tuple[str, ...]:
        return self._questions

    def require(self, question: str) -> None:
        """Raise UnsupportedError unless this sketch answers `question`."""
        if question not in self._questions:
            raise UnsupportedError(
                f"this {self.kind} cannot answer {question}; "
                f"it answers {', '.join(self.shape.questions())}"
            )

    def _compatible(self, other: Any) -> Self:
        """The other sketch, once it is known to have the same spec."""
        if type(other) is not type(self) and not isinstance(other, Sketch):
            raise InputError(f"expected a sketch, not {type(other).__name__}")
        if other.shape is not self.shape and other.shape._identity != self.shape._identity:
            require_same_spec(self.spec, other.spec)
        return other  # type: ignore[return-value]

    def _locks_with(self, other: Self) -> tuple[threading.RLock, threading.RLock]:
        """Both sketches' locks, in an order that cannot deadlock."""
        ours, theirs = self._lock, other._lock
        return (ours, theirs) if id(ours) < id(theirs) else (theirs, ours)

    # Groups. A plain sketch has none, and refuses whatever names a label.

    def require_labels(self, names: Collection[str]) -> None:
        """Refuse rows that have these labels, unless they are exactly this sketch's."""
        if names:
            raise UnsupportedError('labels need a sketch created with "labels", and this has none')

    def where(self, /, *conditions: Any, **more: Keys) -> Any:
        """A `Selection` of the groups that match."""
        raise UnsupportedError(
            'where and by need a sketch created with "labels", and this has none'
        )

    @property
    def has_overflowed(self) -> bool:
        """Whether any row has gone to the overflow group."""
        return False

    @property
    def group_count(self) -> int:
        """The number of groups in the fullest bucket, which is what `max_groups` limits."""
        return 0

    def most_groups(self) -> int:
        """No list of its groups is longer than this."""
        return self.group_count + self.has_overflowed

    def fullness(self) -> float:
        """How near it is to refusing new groups, from 0 to 1, by whichever limit is nearer."""
        return 0.0

    @property
    def spills(self) -> int:
        """A number that rises whenever rows go to the overflow group."""
        return 0

    def labels_in_use(self) -> set[str]:
        """The labels to which some stored row gave a value that is not empty."""
        return set()

    def limited_to(self, size: int, each_bucket: bool = False) -> Self:
        """This same sketch. From now on, rows that would grow its groups past `size` overflow.

        A window's buckets share that size, unless `each_bucket` is to have all of it.
        """
        return self

    # Time. A write first asks for its bucket and then counts in it, so that a log can record the
    # bucket and be replayed without a clock. A plain sketch's bucket and cover are both None.

    def require_window(self, asked: str) -> Any:
        """The spec's `Window`. Without one, the error says that `asked` needs it."""
        raise UnsupportedError(f'{asked} needs a sketch created with a "window", and this has none')

    def bucket_for(self, batch: Batch, at: Moment | None, delete: bool = False) -> int | None:
        """The bucket for a write at one time, by default now. A time outside is refused."""
        if at is not None:
            self.require_window("at")
        return None

    def place(self, seconds: Floats | None) -> Placement:
        """The buckets for rows that each have a Unix time, or else are all counted now."""
        return Placement(None)

    def insert_into(self, bucket: int | None, batch: Batch) -> None:
        """Count a batch in the bucket that it was given, whatever the clock says now."""
        if bucket is not None:
            self.require_window("a bucket")
        self.insert(batch)

    def delete_from(self, bucket: int | None, batch: Batch) -> None:
        """Undo the `insert_into` of the same arguments."""
        if bucket is not None:
            self.require_window("a bucket")
        self.delete(batch)

    def insert_in_order_into(self, bucket: int | None, batch: Batch) -> None:
        """As `insert_into`, through `insert_in_order`."""
        if bucket is not None:
            self.require_window("a bucket")
        self.insert_in_order(batch)

    def insert_in_order(self, batch: Batch) -> None:
        """Insert keys as if one at a time. Only a count_min without labels can."""
        raise UnsupportedError(f"this {self.kind} cannot insert keys in order")

    @property
    def newest_bucket(self) -> int:
        """The number of the latest bucket that was written, or 0."""
        return 0

    def cover(
        self,
        last: float | None = None,
        start: Moment | None = None,
        end: Moment | None = None,
        now: float | None = None,
    ) -> Any:
        """The `Cover` of the `last` seconds, or `start` to `end`, or else of the whole window.

        `last` counts back from `now`, so that several spans can share one reading of the clock.
        """
        if not (last is None and start is None and end is None):
            self.require_window("last, from or to")
        return None

    def during(self, cover: Any) -> AnySketch:
        """A plain sketch of all the rows in a cover. The caller must not change it."""
        return self.everything()

    def everything(self) -> AnySketch:
        """A plain sketch of all groups and all buckets. The caller must not change it."""
        return self

    # The clock, which only a window reads. `windows/ring.py` says how it survives a wrong one.

    def is_ahead(self) -> bool:
        """Whether it has a bucket further in the future than a clock's usual error explains."""
        return False

    def require_not_ahead(self) -> None:
        """Refuse a sketch from a clock so far ahead that merging it would push buckets out."""

    def note_creation(self, created_at: float) -> None:
        """Tell a loaded sketch its age, by which it knows a corrected clock from a slow one."""

    def follow_clock(self) -> None:
        """Go back with a clock that was ahead, or undo that if it was behind after all."""

    def has_rewound(self) -> bool:
        """Whether it has followed a jump of the clock since `note_stored`.

        A log of its writes cannot repeat that, so whoever keeps one must store the sketch whole.
        """
        return False

    def note_stored(self) -> None:
        """Tell the sketch that its present state is being stored whole."""

    # A server's storage. `windows/buckets.py` says how a window keeps old buckets out of memory.

    @property
    def has_closed_buckets(self) -> bool:
        """Whether a question or a write may have to read a store."""
        return False

    @property
    def whole_bytes(self) -> int:
        """The memory that it would take with every bucket open."""
        return self.nbytes

    def bytes_opened_by(self, other: Sketch[Any]) -> int:
        """The memory of the closed buckets that a merge of `other` would open."""
        return 0

    def closing_is_due(self, room: int) -> bool:
        """Whether its idle buckets take over `room`, and enough to be worth a snapshot."""
        return False

    def close_buckets(self, store: Any, room: int, hashes: bool = False) -> None:
        """If its idle buckets take over `room`, move most of them to that `BucketStore`."""

    def deferring(self, defers: bool = True) -> Self:
        """From now on a merge or an insert reads no closed bucket, and a question adds them up."""
        return self

    def closed_keys(self) -> set[int]:
        """The keys under which its closed buckets are stored."""
        return set()

    # Encoding and copying.

    def to_bytes(self) -> bytes:
        """The portable encoding. Equal states give equal bytes."""
        return seal((self.code, self.seed, self._blueprint.parameters, self.payload()))

    def payload(self) -> bytes:
        """The encoding without its envelope."""
        out = Writer()
        with self._lock:
            self._catch_up()
            self._write(out)
        return out.payload()

    @classmethod
    def from_envelope(cls, envelope: Envelope, max_bytes: int) -> Self:
        if envelope.kind_code != cls.code:
            raise FormatError(f"these bytes hold another kind of sketch than {cls.kind}")
        sketch = cls.__new__(cls)
        spec_type: type[SpecT] = sketch.spec_type
        sketch._adopt(spec_type.from_parameters(envelope.seed, envelope.parameters), max_bytes)
        source = PayloadReader(envelope.payload)
        sketch._read(source)
        source.finish()
        if sketch.full_bytes > max_bytes:
            raise TooLargeError(
                f"with its keys this {cls.kind} takes {sketch.full_bytes:,} bytes, "
                f"and the limit for a sketch is {max_bytes:,}"
            )
        return sketch

    @classmethod
    def from_bytes(cls, data: bytes, *, max_bytes: int = MAX_SKETCH_BYTES) -> Self:
        """Read a sketch of this very kind. `sketchcore.from_bytes` reads any."""
        return cls.from_envelope(unseal(data), max_bytes)

    def copy(self) -> Self:
        twin = type(self).__new__(type(self))
        with self._lock:
            self._catch_up()
            shared, memo = self._blueprint.attributes, {id(self.shape): self.shape}
            for name, value in vars(self).items():
                if not (name in shared or type(value) in _IMMUTABLE or name in _NOT_COPIED):
                    value = copy.deepcopy(value, memo)
                setattr(twin, name, value)
        twin._open_intake()
        return twin

    def __copy__(self) -> Self:
        return self.copy()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.copy()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_bytes, (self.to_bytes(),)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sketch):
            return NotImplemented
        return self.to_bytes() == other.to_bytes()

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in list(self.spec.items())[1:])
        return f"{type(self).__name__}({fields})"


AnySketch: TypeAlias = Sketch[Any]


def _too_full(shape: Spec, rate: float) -> TooLargeError:
    remedy = (
        "Filters that grow add up their rates when they are merged, as sites' shares are; "
        "make one whose error_rate is divided by their number"
        if shape.grows()
        else 'Make a filter with "grow": true, or with a larger capacity'
    )
    return TooLargeError(
        f"the filter is too full to say which keys are new: it would take {100 * rate:.3g}% of new "
        f"keys for repeats, over twice the {100 * shape.promise().epsilon:.3g}% that it promises, "
        f"so nothing was changed. {remedy}"
    )


def supported_by(shape: Spec, linear: bool) -> tuple[str, ...]:
    """The names of the changes and the questions that a sketch of this spec takes."""
    changes = ("insert", "delete", "merge") if linear else ("insert", "merge")
    return changes + shape.questions()


def require_same_spec(ours: dict[str, Any], theirs: dict[str, Any]) -> None:
    for field in ours | theirs:
        if ours.get(field) != theirs.get(field):
            raise IncompatibleError(
                f"the sketches differ in {field}: {ours.get(field)} and {theirs.get(field)}; "
                "create both from one spec",
                field,
            )


class LinearSketch(Sketch[SpecT]):
    """A sketch whose counters are a linear function of the stream, so it subtracts too."""

    linear = True

    def _combined(self, other: object, weight: int) -> Self:
        if not isinstance(other, Sketch):
            return NotImplemented  # type: ignore[no-any-return]
        result = self.copy()
        result.merge(other, weight)
        return result

    def __add__(self, other: Self) -> Self:
        return self._combined(other, 1)

    def __sub__(self, other: Self) -> Self:
        return self._combined(other, -1)

"""The wrapper that gives any kind a time window.

The ring holds the buckets. This module reads the clock: it chooses the bucket of a write and the
buckets of a question, and decides when a jump of the clock is to be followed.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from sketchcore.core.answers import Estimate, Novelty, Span, to_shares
from sketchcore.core.base import AnySketch, LinearSketch, Moment, Placement
from sketchcore.core.format import Envelope, PayloadReader, Writer, require
from sketchcore.core.keys import Batch, Key, Keys
from sketchcore.core.spec import MAX_SKETCH_BYTES, describe_problems
from sketchcore.core.weights import Weights
from sketchcore.errors import FormatError, InputError, SpecError, UnsupportedError
from sketchcore.kernels.arrays import Floats, Int64s
from sketchcore.kinds import BY_CODE
from sketchcore.windows.ring import Ring
from sketchcore.windows.spec import OFFSET_UNIT, WINDOW_CODE, Window, WindowedSpec
from sketchcore.windows.times import (
    require_plausible,
    to_duration,
    to_seconds,
    to_text,
)

_MOST_LEAD_SECONDS = 60
_LONGEST_WAIT_SECONDS = 86_400  # for the clock to catch up with a window that is ahead of it


class Point(NamedTuple):
    """One bucket of a series."""

    start: int
    end: int
    answer: Any  # an Estimate, or with `q` the bucket's Quantiles


def to_window(fields: object) -> Window:
    try:
        return Window.model_validate(fields)
    except ValidationError as error:
        raise SpecError(
            f"window: {describe_problems(error.errors())}. "
            'It is an object such as {"bucket_seconds": 60, "buckets": 60}'
        ) from None


def _window_with(step: int, buckets: int, offset: int) -> Window:
    return to_window({"bucket_seconds": step, "buckets": buckets, "offset_seconds": offset})


def _whole_window(method: str) -> Callable[..., Any]:
    """A method that puts its question to the sum of all the buckets."""

    def ask(self: Windowed, *arguments: Any) -> Any:
        indices = self._indices(self.span())  # first, since it may replace the ring
        return getattr(self._ring.sum_over(indices), method)(*arguments)

    return ask


class Windowed(LinearSketch[WindowedSpec]):
    """`Windowed(CountMin(), bucket_seconds=60, buckets=60)`, or `create` with a `window`.

    Its questions are about the whole window. `over` gives a plain sketch of a part of it.
    """

    code = WINDOW_CODE
    object_bytes = 1100
    has_window = True
    in_use_since: float | None = None  # by its own clock. It is unknown after `from_bytes`.
    is_rewound = False  # whether it has followed a jump of the clock since `note_stored`

    def __new__(cls, like: AnySketch | None = None, **window: int) -> Self:
        """A grouped sketch names the subclass that its window needs."""
        chosen: type[Self] = getattr(like, "window_type", None) or cls
        return super().__new__(chosen)

    def __init__(
        self, like: AnySketch, *, bucket_seconds: int, buckets: int, offset_seconds: int = 0
    ) -> None:
        """Each bucket has the spec of `like`, whose counts are not used."""
        if isinstance(like, Windowed):
            raise SpecError("a window cannot hold windows")
        window = _window_with(bucket_seconds, buckets, offset_seconds)
        shape = WindowedSpec.around(like.shape.for_window(buckets), like.code, window)
        self._adopt(shape, MAX_SKETCH_BYTES)
        self._clear()

    @classmethod
    def _bucket_type_of(cls, code: int) -> type[AnySketch]:
        if code not in BY_CODE:
            raise FormatError(f"kind {code} is unknown here; upgrade sketchd to read it")
        return BY_CODE[code]

    def _prepare(self) -> None:
        self._inner_type = self._bucket_type_of(self.shape.inner_code)
        self.kind, self.linear = self.shape.kind, self._inner_type.linear
        self.bucket_seconds = self.shape.window.bucket_seconds

    def _adopt(self, shape: WindowedSpec, max_bytes: int) -> None:
        super()._adopt(shape, max_bytes)
        # The clock is no part of the bytes, so a copy in another process reads that machine's own.
        self.clock: Callable[[], float] = time.time

    def _clear(self) -> None:
        self._ring = Ring(self._inner_type, self.shape)

    def require_window(self, asked: str) -> Window:
        return self.shape.window

    def grown_bytes(self) -> int:
        with self._lock:
            return sum(each.grown_bytes() for each in self._ring.buckets.values())

    def most_growth_by(self, bucket: int | None, batch: Batch) -> int:
        if bucket in self._ring.buckets:
            return self._ring.buckets[bucket].most_growth_by(None, batch)
        new = self._ring.blank()
        return new.full_bytes + new.most_growth_by(None, batch)

    def bucket_like(self) -> AnySketch:
        """An empty sketch of the buckets' spec."""
        return self._ring.blank()

    def _state_bytes(self) -> int:
        return self._ring.nbytes

    @property
    def full_bytes(self) -> int:
        """A window counts only the buckets that it has."""
        with self._lock:
            return sum(each.full_bytes for each in self._ring.buckets.values())

    @property
    def estimators(self) -> tuple[str, ...]:
        return self.shape.inner.estimators

    def _present(self) -> int:
        """The bucket of now. A clock that has jumped back does not hide what came later."""
        now = self.shape.window.bucket_of(self.clock())
        if now < self._ring.newest or self._ring.abandoned:
            self.follow_clock()
        return max(now, self._ring.newest)

    def follow_clock(self) -> None:
        """Go back with a clock that was ahead, or undo that if it was behind after all."""
        with self._lock:
            ring, now = self._ring, self.shape.window.bucket_of(self.clock())
            if ring.abandoned and self._has_jumped_to(ring.abandoned.newest, now):
                self._ring, self.is_rewound = ring.abandoned, True
            elif ring.abandoned and ring.oldest(now) > ring.rewound_to:
                ring.abandoned = None
            elif self._is_future(ring.newest) and self._should_rewind(now):
                ring.rewind(now)
                self.is_rewound = True

    def _has_jumped_to(self, abandoned: int, now: int) -> bool:
        """Whether the clock has jumped back to where the ring was before its rewind.

        Time also gets there just by passing, but then in steps that are shorter than the rewind.
        """
        ring = self._ring
        return now >= abandoned and now - ring.newest >= max(abandoned - ring.rewound_to - 1, 2)

    def _should_rewind(self, now: int) -> bool:
        """The ring is ahead of the clock. Returns whether the ring is the one that is wrong."""
        ring = self._ring
        if self.in_use_since is None or self.clock() < self.in_use_since:
            return False  # the clock is the one that is wrong, as when it restarts from 1970
        if now < ring.oldest(ring.newest):
            return ring.newest - now > 1  # a rewind this long can be undone
        # A shorter rewind cannot be undone, so the clock must be in the gap that a jump ahead
        # left, and that jump must have hidden counts or be too long to wait out.
        landed = min((index for index in ring.buckets if index > now), default=ring.newest)
        is_far = self.shape.window.start_of(landed) - self.clock() > _LONGEST_WAIT_SECONDS
        hides_counts = any(index >= ring.oldest(now) for index in ring.retired)
        return landed - now > ring.newest - landed and (is_far or hides_counts)

    def note_creation(self, created_at: float) -> None:
        self.in_use_since = created_at

    def has_rewound(self) -> bool:
        self.follow_clock()
        return self.is_rewound

    def note_stored(self) -> None:
        self.is_rewound = False

    def hidden_state(self) -> bytes:
        with self._lock:
            ring, out = self._ring, Writer()
            if not (ring.retired or ring.abandoned):
                return b""
            ring.write_retired(out)
            out.varint(ring.abandoned is not None)
            if ring.abandoned:
                out.varint(ring.rewound_to)
                ring.abandoned.write(out)
                ring.abandoned.write_retired(out)
            out.varint(ring.jumps)
            return out.payload()

    def restore_hidden_state(self, data: bytes | memoryview) -> None:
        ring, source = self._ring, PayloadReader(data)
        ring.read_retired(source, MAX_SKETCH_BYTES)
        if source.varint():
            self._clear()
            ring.rewound_to, ring.abandoned, self._ring = source.varint(), self._ring, ring
            ring.abandoned.read(source, MAX_SKETCH_BYTES)
            ring.abandoned.read_retired(source, MAX_SKETCH_BYTES)
        ring.jumps = source.varint() if source.remaining else 0  # older snapshots end before it
        source.finish()

    def _seconds(self, moment: Moment, name: str) -> float:
        """The Unix time of a caller's parameter, which `name` is for errors."""
        seconds = to_seconds(moment, name)
        start = self.shape.window.start_of(self._ring.oldest(self._present()))
        require_plausible(seconds, name, self.clock(), start)
        return seconds

    def bucket_at(self, at: Moment | None = None) -> int:
        """The bucket that a write belongs in. A time outside the window is refused."""
        now, present = self.clock(), self._present()
        if self.in_use_since is None:
            self.in_use_since = now
        seconds = now if at is None else self._seconds(at, "at")
        index, oldest = self.shape.window.bucket_of(seconds), self._ring.oldest(present)
        if at is None:
            return index if index >= oldest else present
        if index < oldest or (index > present and seconds > now + self._lead()):
            raise InputError(f"the time {to_text(seconds)} is outside {self.extent()}")
        return index

    def bucket_for(self, batch: Batch, at: Moment | None, delete: bool = False) -> int:
        """A delete must give its time. Counted as of now, it would outlast what it undoes."""
        if at is None and (delete or batch.has_negative_weight()):
            self.require_linear("delete")
            raise InputError(
                "a delete or a negative weight in a window needs at, the time of the insert that "
                "it undoes, so that both expire together"
            )
        return self.bucket_at(at)

    def _count(self, batch: Batch, at: Moment | None, delete: bool = False) -> None:
        if delete:
            self.require_linear("delete")
        self.insert_into(self.bucket_for(batch, at, delete), batch.negated() if delete else batch)

    def buckets_at(self, seconds: Floats) -> tuple[Int64s, NDArray[np.bool_]]:
        """As `bucket_at` for many Unix times: their buckets, and which are inside the window."""
        buckets, present = self.shape.window.buckets_of(seconds), self._present()
        has_come = (buckets <= present) | (seconds <= self.clock() + self._lead())
        return buckets, has_come & (buckets >= self._ring.oldest(present))

    def place(self, seconds: Floats | None) -> Placement:
        if seconds is None:
            return Placement(self.bucket_at())
        buckets, is_inside = self.buckets_at(seconds)
        if is_inside.all():
            return Placement(buckets)
        outside = np.flatnonzero(~is_inside)
        is_ahead = seconds[outside] > self.clock()
        return Placement(buckets, outside[~is_ahead], outside[is_ahead], self.extent())

    def _lead(self) -> float:
        """How many seconds a writer's clock may be ahead of this one.

        It is small, because such a write pushes as much of the window out early.
        """
        return min(_MOST_LEAD_SECONDS, self.bucket_seconds * self.shape.window.buckets / 10)

    @property
    def newest_bucket(self) -> int:
        return self._ring.newest

    def is_ahead(self) -> bool:
        return self._is_future(self._present())

    def _is_future(self, bucket: int) -> bool:
        return self.shape.window.start_of(bucket) > self.clock() + 2 * self._lead()

    def extent(self) -> str:
        whole = self.span()
        return f"the window, which is now {to_text(whole.start)} to {to_text(whole.end)}"

    def require_not_ahead(self) -> None:
        if self.is_ahead():
            raise self._future_refusal("the sketch", self.newest_bucket)

    def _future_refusal(self, whose: str, bucket: int) -> InputError:
        return InputError(
            f"{whose} has a bucket at {to_text(self.shape.window.start_of(bucket))}, which is in "
            "the future; check the clock of the machine that made it"
        )

    def _admit(self, other: AnySketch) -> None:
        """Refuse a merge in which, by this window's clock, one side would push the other out."""
        other = self._compatible(other)
        self.follow_clock()
        other.follow_clock()
        ours, theirs = self.newest_bucket, other.newest_bucket
        if theirs > ours and self._is_future(theirs):
            raise self._future_refusal("the sketch", theirs)
        if self._is_future(ours):
            oldest = self._ring.oldest
            pushed_out = range(oldest(self.shape.window.bucket_of(self.clock())), oldest(ours))
            with other._lock:
                if any(index in pushed_out for index in other._ring.buckets):
                    raise self._future_refusal("the target", ours)

    def insert(
        self, items: Any, weights: Weights | None = None, *, at: Moment | None = None
    ) -> None:
        """Count keys at a time: Unix seconds, a datetime or RFC 3339. It is now by default."""
        self._count(self._inner_type.pack(items, weights), at)

    def insert_new(self, items: Keys, *, at: Moment | None = None) -> Novelty:
        """A key is new if no bucket has it. New or not, it is counted at that time."""
        return self._insert_new(Batch.of(items), at)

    def _insert_new(self, batch: Batch, at: Moment | None) -> Novelty:
        with self._lock:
            bucket, found = self.bucket_at(at), self.novelty(batch)
            self.insert_into(bucket, batch)
            return found

    def stored_buckets(self) -> dict[int, AnySketch]:
        """The buckets by their numbers, whatever the clock says. They must not be changed."""
        return self._ring.buckets

    def insert_lines(
        self, text: bytes | bytearray | memoryview | str, *, at: Moment | None = None
    ) -> int:
        batch = Batch.of_lines(text)
        self.insert_into(self.bucket_at(at), batch)
        return len(batch)

    def delete(
        self, items: Any, weights: Weights | None = None, *, at: Moment | None = None
    ) -> None:
        """Undo the `insert` of the same arguments. `at` is required, and is that insert's time."""
        self._count(self._inner_type.pack(items, weights), at, delete=True)

    def insert_into(self, bucket: int | None, batch: Batch) -> None:
        if bucket is None:
            self.insert(batch)
        elif batch.gross_weight():
            with self._lock:
                self._ring.add(bucket, batch)

    def delete_from(self, bucket: int | None, batch: Batch) -> None:
        self.require_linear("delete")
        self.insert_into(bucket, batch.negated())

    def insert_in_order_into(self, bucket: int | None, batch: Batch) -> None:
        if bucket is None:
            raise InputError("keys that are inserted in order into a window need a bucket")
        if batch.gross_weight():
            with self._lock:
                self._ring.add(bucket, batch, "insert_in_order")

    def _add(self, batch: Batch) -> None:
        self._count(batch, None)

    def _merge(self, other: Self, weight: int) -> None:
        self._ring.merge(other._ring, weight)

    def span(
        self, last: float | None = None, start: Moment | None = None, end: Moment | None = None
    ) -> Span:
        """The whole buckets of the window that cover the `last` seconds, or `start` to `end`."""
        window, present = self.shape.window, self._present()
        first, after = self._ring.oldest(present), present + 1
        if last is not None:
            if start is not None or end is not None:
                raise InputError("give last, or from and to, not both")
            reach = min(self.clock(), window.start_of(after) - 1e-3) - to_duration(last)
            first = max(first, window.bucket_of(reach))
        since = 0.0 if start is None else self._seconds(start, "from")
        until = window.start_of(after) if end is None else self._seconds(end, "to")
        if end is not None and since >= until:
            raise InputError("from must be before to")
        first = max(first, window.bucket_of(since))
        after = min(after, window.first_bucket_from(until))
        if first >= after:
            raise InputError(f"that span is wholly outside {self.extent()}")
        return Span(window.start_of(first), window.start_of(after))

    def _indices(self, span: Span) -> range:
        return range(self.shape.window.bucket_of(span.start), self.shape.window.bucket_of(span.end))

    def during(self, span: Span | None) -> AnySketch:
        with self._lock:
            indices = self._indices(span or self.span())  # first, since it may replace the ring
            return self._ring.sum_over(indices)

    def everything(self) -> AnySketch:
        return self.during(None)

    def over(
        self, last: float | None = None, start: Moment | None = None, end: Moment | None = None
    ) -> AnySketch:
        """A plain sketch of the buckets that `span` gives for these arguments."""
        with self._lock:
            return self.during(self.span(last, start, end)).copy()

    def series(
        self,
        item: Key | None = None,
        *,
        measure: str | None = None,
        q: float | Iterable[float] | None = None,
        last: float | None = None,
        start: Moment | None = None,
        end: Moment | None = None,
    ) -> list[Point]:
        """For each bucket, oldest first: a key's count, a `measure` such as `total` or `mean`, or
        the quantiles at `q`."""
        question, arguments = series_question(self, item, measure, q)

        def ask(bucket: AnySketch) -> Any:
            if item is None:
                return getattr(bucket, question)(*arguments)
            return bucket.query([item])[0]

        with self._lock:
            indices = self._indices(self.span(last, start, end))
            nothing, buckets = ask(self._ring.blank()), self._ring.buckets
            points = [
                Point(*self.shape.window.edges_of(i), ask(buckets[i]) if i in buckets else nothing)
                for i in indices
            ]
            self._ring.measure()
            return points

    _query = _whole_window("_query")
    _query_with = _whole_window("_query_with")
    _total = _whole_window("_total")
    _top = _whole_window("_top")
    _distinct = _whole_window("_distinct")
    _f2 = _whole_window("_f2")
    _recover = _whole_window("_recover")
    _quantiles = _whole_window("_quantiles")
    _sum_of_values = _whole_window("_sum_of_values")
    _mean_of_values = _whole_window("_mean_of_values")
    _rank_of_values = _whole_window("_rank_of_values")
    _contains = _whole_window("_contains")
    _novelty = _whole_window("_novelty")

    def _compare(self, other: Self, measure: str) -> Estimate:
        span = self.span()
        return self.during(span).compare(other.during(span), measure)

    def _write(self, out: Writer) -> None:
        self.follow_clock()
        self._ring.write(out)

    def _read(self, source: PayloadReader) -> None:
        self._ring.read(source, MAX_SKETCH_BYTES)

    @classmethod
    def from_envelope(cls, envelope: Envelope, max_bytes: int) -> Self:
        if envelope.kind_code != cls.code or len(envelope.parameters) < 3:
            raise FormatError("these bytes hold no window")
        timing, buckets, code, *parameters = envelope.parameters
        kind = cls._bucket_type_of(code)
        offset, bucket_seconds = divmod(timing, OFFSET_UNIT)
        try:
            window = _window_with(bucket_seconds, buckets, offset)
        except SpecError as error:
            raise FormatError(f"the sketch's parameters are invalid: {error}") from None
        require(offset < bucket_seconds, "its offset is a bucket or more")
        sketch, source = cls.__new__(cls), PayloadReader(envelope.payload)
        inner = kind.spec_type.from_parameters(envelope.seed, tuple(parameters))
        sketch._adopt(WindowedSpec.around(inner, code, window), max_bytes)
        sketch._clear()
        sketch._ring.read(source, max_bytes)
        source.finish()
        return sketch

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value}" for name, value in self.shape.window.as_dict().items())
        return f"Windowed({self._ring.blank()!r}, {fields})"


def series_question(
    window: Windowed, item: Key | None, measure: str | None, q: float | Iterable[float] | None
) -> tuple[str, tuple[Any, ...]]:
    """The name and the arguments of the question that a series asks, unless it has an item."""
    window.require("series")
    if q is not None:
        if item is not None or measure is not None:
            raise InputError("q asks for a series of quantiles, so give no item or measure with it")
        window.require("quantiles")
        return "quantiles", (series_shares(q),)
    if item is not None and measure is not None:
        raise InputError("give an item or a measure, not both")
    if measure not in (None, "total", "distinct", "sum", "mean"):
        raise UnsupportedError(
            f"a series' measure is total or distinct, or else sum or mean, not {measure!r:.40}"
        )
    return measure or ("distinct" if "distinct" in window.supports else "total"), ()


def series_shares(q: float | Iterable[float]) -> list[float]:
    if not (shares := to_shares(q)):
        raise InputError("a series of quantiles needs at least one q")
    return shares

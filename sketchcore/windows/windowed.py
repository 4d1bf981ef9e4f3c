"""The wrapper that gives any kind a time window.

Each tier's buckets are in a ring. This module reads the clock: it chooses the bucket of a write and
the buckets of a question, and decides when a jump of the clock is to be followed.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sketchcore.core.answers import Estimate, Novelty, Span
from sketchcore.core.base import AnySketch, LinearSketch, Moment, Placement
from sketchcore.core.format import Envelope, PayloadReader, Writer, require
from sketchcore.core.keys import Batch, Key, Keys
from sketchcore.core.merging import merge_all
from sketchcore.core.spec import MAX_SKETCH_BYTES
from sketchcore.core.weights import Weights
from sketchcore.core.work import stoppable, watched_by
from sketchcore.errors import FormatError, InputError, SpecError, TooLargeError
from sketchcore.kernels.arrays import Floats, Int64s
from sketchcore.kinds import BY_CODE
from sketchcore.windows.buckets import BucketStore, held_bytes, rest_of
from sketchcore.windows.covers import MOST_POINTS, BucketRange, Cover, Kept, SeriesPlan
from sketchcore.windows.ring import Ring
from sketchcore.windows.selection import Point, SpanSelection
from sketchcore.windows.spec import WINDOW_CODE, Window, WindowedSpec, to_window, window_in
from sketchcore.windows.times import require_plausible, to_duration, to_seconds, to_text
from sketchcore.windows.wholeness import read_whole_from, write_whole_from

_MOST_LEAD_SECONDS = 60
_LONGEST_WAIT_SECONDS = 86_400  # for the clock to catch up with a window that is ahead of it


def _whole_window(method: str) -> Callable[..., Any]:
    """A method that puts its question to the sum of all the buckets."""

    def ask(self: Windowed, *arguments: Any) -> Any:
        return getattr(self.everything(), method)(*arguments)

    return ask


class Windowed(LinearSketch[WindowedSpec]):
    """`Windowed(CountMin(), tiers=["48x1h", "400x1d"])`, or `create` with a `window`.

    Its questions are about the whole window. `within` asks about a part of it.
    """

    code = WINDOW_CODE
    object_bytes = 1100
    has_window = True
    _ring_type = Ring
    in_use_since: float | None = None  # by its own clock. It is unknown after `from_bytes`.
    is_rewound = False  # whether it has followed a jump of the clock since `note_stored`

    def __new__(cls, like: AnySketch | None = None, **window: Any) -> Self:
        """A grouped sketch names the subclass that its window needs."""
        chosen: type[Self] = getattr(like, "window_type", None) or cls
        return super().__new__(chosen)

    def __init__(self, like: AnySketch, **window: Any) -> None:
        """Each bucket has the spec of `like`, whose counts are not used.

        The keywords are those of a spec's `window`: `tiers` and `timezone`, or else
        `bucket_seconds`, `buckets` and `offset_seconds`.
        """
        if isinstance(like, Windowed):
            raise SpecError("a window cannot hold windows")
        checked = to_window(window)
        shape = WindowedSpec.around(like.shape.for_window(checked.buckets), like.code, checked)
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
        self._finest = self.shape.window.tiers[0]
        self.bucket_seconds = self._finest.steps.seconds

    def _adopt(self, shape: WindowedSpec, max_bytes: int) -> None:
        super()._adopt(shape, max_bytes)
        # The clock is no part of the bytes, so a copy in another process reads that machine's own.
        self.clock: Callable[[], float] = time.time

    def _clear(self) -> None:
        positions = range(len(self.shape.window.tiers))
        self._rings = [self._ring_type(self._inner_type, self.shape, each) for each in positions]
        self._kept: tuple[int, Kept, Cover] | None = None  # as of the latest question

    def require_window(self, asked: str) -> Window:
        return self.shape.window

    def grown_bytes(self) -> int:
        return sum(ring.tally.grown_bytes for ring in self._rings)

    def largest_bucket_bytes(self) -> int:
        with self._lock:
            return max(ring.tally.largest.grown_bytes for ring in self._rings)

    def most_growth_by(self, bucket: int | None, batch: Batch) -> int:
        growth = 0
        with self._lock:
            for ring, index in self._buckets_at_place(
                self.bucket_at() if bucket is None else bucket
            ):
                sketch = ring.opened(index)
                growth += sketch.most_growth_by(None, batch)
                growth += 0 if index in ring.buckets else sketch.full_bytes
        return growth

    def bucket_like(self) -> AnySketch:
        """An empty sketch of the buckets' spec."""
        return self._rings[0].blank()

    def _state_bytes(self) -> int:
        return sum([ring.nbytes for ring in self._rings])

    def measure(self) -> None:
        """Weigh the buckets again, after questions that may have unpacked them."""
        for ring in self._rings:
            ring.measure()

    @property
    def full_bytes(self) -> int:
        """A window counts only the buckets that it has."""
        return sum(ring.tally.full_bytes for ring in self._rings)

    @property
    def estimators(self) -> tuple[str, ...]:
        return self.shape.inner.estimators

    # The clock.

    def _present(self) -> int:
        """The finest bucket of now. A clock that has jumped back does not hide what came later."""
        now, ring = self._finest.steps.bucket_of(self.clock()), self._rings[0]
        if now < ring.newest or ring.abandoned:
            self.follow_clock()
        return max(now, self._rings[0].newest)

    def _now_kept(self) -> tuple[Kept, Cover]:
        """What the window keeps now, and the cover of it all."""
        present = self._present()
        if (known := self._kept) is None or known[0] != present:
            now = self._finest.steps.start_of(present)
            presents = [present, *(t.steps.bucket_of(now) for t in self.shape.window.tiers[1:])]
            kept = Kept(self.shape.window, presents, [ring.whole_from for ring in self._rings])
            self._kept = known = present, kept, kept.cover(*kept.span)
        return known[1:]

    def follow_clock(self) -> None:
        with self._lock:
            for position, ring in enumerate(self._rings):
                now = ring.tier.steps.bucket_of(self.clock())
                if ring.abandoned and _has_jumped_to(ring, ring.abandoned.newest, now):
                    self._rings[position], self.is_rewound = ring.abandoned, True
                elif ring.abandoned and ring.oldest(now) > ring.rewound_to:
                    ring.abandoned = None
            # The tiers go back together, so that they go on holding each row at the same time.
            if self._is_future(self.newest_bucket) and any(map(self._should_rewind, self._rings)):
                for ring in self._rings:
                    if (now := ring.tier.steps.bucket_of(self.clock())) < ring.newest:
                        with watched_by(None):
                            ring.rewind(now)
                self.is_rewound = True

    def _should_rewind(self, ring: Ring) -> bool:
        """Whether the ring is ahead of the clock, and is the one that is wrong."""
        now = ring.tier.steps.bucket_of(self.clock())
        if self.in_use_since is None or self.clock() < self.in_use_since or now >= ring.newest:
            return False  # the clock is the one that is wrong, as when it restarts from 1970
        if now < ring.oldest(ring.newest):
            return ring.newest - now > 1  # a rewind this long can be undone
        # A shorter rewind cannot be undone, so the clock must be in the gap that a jump ahead
        # left, and that jump must have hidden counts or be too long to wait out.
        landed = min((index for index in ring.buckets if index > now), default=ring.newest)
        is_far = ring.tier.steps.start_of(landed) - self.clock() > _LONGEST_WAIT_SECONDS
        hides_counts = any(index >= ring.oldest(now) for index in ring.retired)
        return landed - now > ring.newest - landed and (is_far or hides_counts)

    def note_creation(self, created_at: float) -> None:
        self.in_use_since = created_at

    def has_rewound(self) -> bool:
        self.follow_clock()
        return self.is_rewound

    def note_stored(self) -> None:
        self.is_rewound = False

    # A server's storage.

    @property
    def rings(self) -> Sequence[Ring]:
        """One for each tier, the finest first."""
        return self._rings

    def with_rings(self, rings: Sequence[Ring]) -> Self:
        """A window of this spec that has those rings."""
        window = self.of_shape(self.shape)
        window._rings = list(rings)
        return window

    def visible(self) -> Self:
        """A window without the hidden buckets. It shares the others, so it must take no write."""
        self.follow_clock()
        rings = [ring.emptied() for ring in self._rings]
        for ring, ours in zip(rings, self._rings, strict=True):
            ring.fill(ours.buckets, ours.newest)
            ring.digests, ring.latest = dict(ours.digests), ours.latest
        return self.with_rings(rings)

    def _all_rings(self) -> Iterator[Ring]:
        return (each for ring in self._rings for each in ring.with_hidden())

    @property
    def has_closed_buckets(self) -> bool:
        return any(ring.has_closed for ring in self._all_rings())

    @property
    def whole_bytes(self) -> int:
        return sum(ring.tally.whole_bytes for ring in self._rings)

    def past_bytes(self) -> int:
        """The memory of the open sketches in all but the newest buckets."""
        past = (b for r in self._rings for index, b in r.buckets.items() if index != r.newest)
        return sum(held_bytes(rest) for rest in map(rest_of, past) if rest is not None)

    def kept_total(self) -> int:
        """The total of a kind that counts it exactly, without reading a closed bucket."""
        with self._lock:
            ranges = self.cover().ranges  # first, since it may replace a ring
            return sum(self._rings[tier].total_over(buckets) for tier, buckets in ranges)

    def bytes_opened_by(self, other: AnySketch) -> int:
        pairs = zip(self._rings, self._compatible(other)._rings, strict=True)
        opened = ((ours.tally, ours.tally.closed.keys() & theirs.buckets) for ours, theirs in pairs)
        return sum(tally.facts[index].most_bytes for tally, indices in opened for index in indices)

    def closing_is_due(self, room: int) -> bool:
        # A snapshot encodes the busy buckets too, so it waits until it frees as much as that.
        idle = sum([ring.idle_bytes for ring in self._all_rings()])
        return idle > room and idle > sum(ring.busy_bytes for ring in self._rings) // 2

    def close_buckets(self, store: BucketStore, room: int, hashes: bool = False) -> None:
        with self._lock:
            rings = list(self._all_rings())
            is_over = sum(ring.idle_bytes for ring in rings) > room
            for ring in rings:
                ring.close(store, room // (2 * len(rings)) if is_over else room, hashes)

    def close_all(self, store: BucketStore, hashes: bool = False) -> None:
        with self._lock:
            for ring in self._all_rings():
                ring.close(store, None, hashes)

    def deferring(self, defers: bool = True) -> Self:
        for ring in self._all_rings():
            ring.defers = defers
        return self

    def closed_keys(self) -> set[int]:
        with self._lock:
            return {each.key for ring in self._all_rings() for each in ring.closed_buckets()}

    @property
    def is_portable(self) -> bool:
        return all(ring.is_portable for ring in self._rings)

    def stored_state(self) -> bytes:
        with self._lock:
            out = Writer()
            for ring in self._rings:
                ring.write_state(out)
            return out.payload()

    def restore_state(self, data: bytes | memoryview, store: BucketStore | None) -> None:
        source = PayloadReader(data)
        for ring in self._rings:
            ring.read_state(source, store)
        source.finish()

    # The bucket of a write. It is given as a place, which `Window` explains.

    def _seconds(self, moment: Moment, name: str) -> float:
        """The Unix time of a caller's parameter, which `name` is for errors."""
        seconds = to_seconds(moment, name)
        require_plausible(seconds, name, self.clock(), self._now_kept()[0].span.start)
        return seconds

    def bucket_at(self, at: Moment | None = None) -> int:
        """The bucket that a write belongs in. A time outside the window is refused."""
        now, tiers = self.clock(), self.shape.window.tiers
        if self.in_use_since is None:
            self.in_use_since = now
        if at is None:
            present, index = self._present(), self._finest.steps.bucket_of(now)
            return len(tiers) * (index if index >= self._finest.oldest(present) else present)
        seconds, kept = self._seconds(at, "at"), self._now_kept()[0]
        if seconds < kept.span.start or (seconds >= kept.span.end and seconds > now + self._lead()):
            raise InputError(f"the time {to_text(seconds)} is outside {self.extent()}")
        tier = kept.tier_of_write(seconds)
        return tiers[tier].steps.bucket_of(seconds) * len(tiers) + tier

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
        start, end = self._now_kept()[0].span
        has_come = (seconds < end) | (seconds <= self.clock() + self._lead())
        return self.shape.window.places_of(seconds, end - 1), has_come & (seconds >= start)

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
        return min(_MOST_LEAD_SECONDS, self.bucket_seconds * self._finest.buckets / 10)

    @property
    def newest_bucket(self) -> int:
        return self._rings[0].newest

    def is_ahead(self) -> bool:
        return self._is_future(self._present())

    def _is_future(self, bucket: int) -> bool:
        return self._finest.steps.start_of(bucket) > self.clock() + 2 * self._lead()

    def extent(self) -> str:
        whole = self._now_kept()[0].span
        return f"the window, which is now {to_text(whole.start)} to {to_text(whole.end)}"

    def require_not_ahead(self) -> None:
        if self.is_ahead():
            raise self._future_refusal("the sketch", self.newest_bucket)

    def _future_refusal(self, whose: str, bucket: int) -> InputError:
        return InputError(
            f"{whose} has a bucket at {to_text(self._finest.steps.start_of(bucket))}, which is in "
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
            with other._lock:
                for ring, theirs_too in zip(self._rings, other._rings, strict=True):
                    now = ring.tier.steps.bucket_of(self.clock())
                    if theirs_too.indices_in(range(ring.oldest(now), ring.oldest(ring.newest))):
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

    def stored_buckets(self, tier: int = 0) -> dict[int, AnySketch]:
        """A tier's buckets by their numbers, whatever the clock says. They must not be changed."""
        ring = self._rings[tier]
        return {index: ring.decoded(bucket) for index, bucket in ring.buckets.items()}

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
            self._add_at(bucket, batch, "insert")

    def delete_from(self, bucket: int | None, batch: Batch) -> None:
        self.require_linear("delete")
        self.insert_into(bucket, batch.negated())

    def insert_in_order_into(self, bucket: int | None, batch: Batch) -> None:
        if bucket is None:
            raise InputError("keys that are inserted in order into a window need a bucket")
        if batch.gross_weight():
            self._add_at(bucket, batch, "insert_in_order")

    def _buckets_at_place(self, place: int) -> list[tuple[Ring, int]]:
        """The bucket in each tier that a write counts in, the coarsest first."""
        index, tier = divmod(place, len(self._rings))
        start, coarser = self._rings[tier].tier.steps.start_of(index), self._rings[:tier:-1]
        found = [(ring, ring.tier.steps.bucket_of(start)) for ring in coarser]
        return [*found, (self._rings[tier], index)]

    def _add_at(self, place: int, batch: Batch, method: str) -> None:
        with self._lock:
            if len(self._rings) == 1:
                return self._rings[0].add(place, batch, method)
            buckets = self._buckets_at_place(place)
            for ring, index in buckets:
                ring.check_add(index, batch, method)
            for ring, index in buckets:
                ring.add(index, batch, method)
            if len(buckets) < len(self._rings):
                self.align_tiers()

    def align_tiers(self) -> None:
        """Move each tier on as far as any has got, so the finest tells how new they all are."""
        latest = max(ring.tier.steps.start_of(ring.newest) for ring in self._rings)
        for ring in self._rings:
            ring.advance_to(ring.tier.steps.bucket_of(latest))

    def _add(self, batch: Batch) -> None:
        self._count(batch, None)

    def _merge(self, other: Self, weight: int) -> None:
        pairs = zip(self._rings, other._rings, strict=True)
        for merge in [ours.check_merge(theirs, weight) for ours, theirs in pairs]:
            merge()
        self._kept = None  # A tier may now be whole from a later time.

    # The buckets of a question.

    def asked_span(
        self, last: float | None, start: Moment | None, end: Moment | None, now: float | None = None
    ) -> tuple[Kept, float, float]:
        """What the window keeps, and the span that was asked. One from the start begins at 0."""
        kept = self._now_kept()[0]
        if last is not None and (start is not None or end is not None):
            raise InputError("give last, or from and to, not both")
        since = 0.0 if start is None else self._seconds(start, "from")
        if last is not None:
            now = self.clock() if now is None else now
            since = max(min(now, kept.span.end - 1e-3) - to_duration(last), 0)
        until = kept.span.end if end is None else self._seconds(end, "to")
        if end is not None and since >= until:
            raise InputError("from must be before to")
        if since >= kept.span.end or until <= kept.span.start:
            raise InputError(f"that span is wholly outside {self.extent()}")
        return kept, since, until

    def cover(
        self,
        last: float | None = None,
        start: Moment | None = None,
        end: Moment | None = None,
        now: float | None = None,
    ) -> Cover:
        if last is None and start is None and end is None:
            return self._of_all_kept(self._now_kept()[1])
        kept, since, until = self.asked_span(last, start, end, now)
        if since > 0 or last is not None:
            return kept.cover(since, until, since < kept.whole_from)
        return self._of_all_kept(kept.cover(since, until))

    def _of_all_kept(self, cover: Cover) -> Cover:
        """A span with no start begins where the window is whole, unless it has earlier rows."""
        kept = self._now_kept()[0]
        if (start := kept.whole_from) <= cover.span.start:
            return cover
        with self._lock:
            has_earlier = any(
                ring.indices_in(range(buckets.start, ring.tier.steps.bucket_of(start)))
                for ring, buckets in zip(self._rings, kept.buckets, strict=True)
            )
        if has_earlier or start >= cover.span.end:
            return cover._replace(is_short=True)
        return cover._replace(span=Span(start, cover.span.end))

    def kept(self) -> Kept:
        """The buckets that answer now, for a caller that makes many covers as of one moment."""
        return self._now_kept()[0]

    def covers(self, spans: Iterable[tuple[float, float]]) -> list[Cover | None]:
        """The cover of each span of Unix times, or None if the window keeps none of it."""
        kept = self._now_kept()[0]
        found: list[Cover | None] = []
        for since, until in stoppable(spans):
            if not since < until:
                raise InputError("a span's start must be before its end")
            if len(found) == MOST_POINTS:
                raise TooLargeError(f"ask about at most {MOST_POINTS:,} spans at a time")
            is_kept = since < kept.span.end and until > kept.span.start
            found.append(kept.cover(since, until, since < kept.whole_from) if is_kept else None)
        return found

    def span(
        self, last: float | None = None, start: Moment | None = None, end: Moment | None = None
    ) -> Span:
        """The whole buckets of the window that cover the `last` seconds, or `start` to `end`."""
        return self.cover(last, start, end).span

    def series_plan(
        self,
        step: str | None,
        rolling: str | None,
        last: float | None,
        start: Moment | None,
        end: Moment | None,
    ) -> SeriesPlan:
        kept, since, until = self.asked_span(last, start, end)
        return kept.points(since, until, step, rolling)

    def during(self, cover: Cover | None) -> AnySketch:
        with self._lock:
            ranges = (cover or self.cover()).ranges  # first, since it may replace a ring
            sums = [self._rings[tier].sum_over(buckets) for tier, buckets in ranges]
            return merge_all(sums) if len(sums) > 1 else sums[0] if sums else self.sum_of(())

    def sum_of(self, ranges: Sequence[BucketRange]) -> AnySketch:
        """As `during`, for buckets that are not likely to be asked about again."""
        rings = self._rings
        written = [(rings[t], index) for t, each in ranges for index in rings[t].indices_in(each)]
        if len(written) > 1:
            return merge_all(ring.plain(index) for ring, index in written)
        return written[0][0].plain(written[0][1]) if written else rings[0].plain_blank()

    def everything(self) -> AnySketch:
        return self.during(None)

    def within(
        self, last: float | None = None, start: Moment | None = None, end: Moment | None = None
    ) -> SpanSelection:
        """The questions of the `last` seconds, or `start` to `end`, with bounds for just that."""
        return SpanSelection(self, self.cover(last, start, end))

    def over(
        self, last: float | None = None, start: Moment | None = None, end: Moment | None = None
    ) -> AnySketch:
        """A plain sketch of the whole buckets that `span` gives for these arguments."""
        with self._lock:
            return self.during(self.cover(last, start, end)).copy()

    def series(self, item: Key | None = None, **asked: Any) -> list[Point]:
        """For each `step`, oldest first: a key's count, a `measure` such as `total` or `mean`, the
        quantiles at `q`, or with `measure="rank"` the share at or under `value`.

        With `rolling`, each point covers that long up to its end. `last`, `start` and `end` choose
        the span.
        """
        return SpanSelection(self).series(item, **asked)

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
        cover = self.cover()
        return self.during(cover).compare(other.during(cover), measure)

    def _write(self, out: Writer) -> None:
        self.follow_clock()
        for ring in self._rings:
            ring.write(out)
        write_whole_from(self._rings, out)

    def _read(self, source: PayloadReader, max_bytes: int = MAX_SKETCH_BYTES) -> None:
        self._clear()
        for ring in self._rings:
            ring.read(source, max_bytes - self.full_bytes)
        read_whole_from(self._rings, source)
        now = self._finest.steps.start_of(self.newest_bucket)
        is_ahead = (ring.newest > ring.tier.steps.bucket_of(now) for ring in self._rings[1:])
        require(not any(is_ahead), "a coarser tier is ahead of its finest")

    @classmethod
    def from_envelope(cls, envelope: Envelope, max_bytes: int) -> Self:
        """`max_bytes` bounds the buckets that the bytes hold, not all that the spec may keep."""
        if envelope.kind_code != cls.code or len(envelope.parameters) < 3:
            raise FormatError("these bytes hold no window")
        kind = cls._bucket_type_of(envelope.parameters[2])
        window, code, parameters = window_in(envelope.parameters)
        sketch, source = cls.__new__(cls), PayloadReader(envelope.payload)
        inner = kind.spec_type.from_parameters(envelope.seed, parameters)
        inner.require_size_within(max_bytes)
        sketch._adopt(WindowedSpec.around(inner, code, window), MAX_SKETCH_BYTES)
        sketch._read(source, max_bytes)
        source.finish()
        return sketch

    def __repr__(self) -> str:
        fields = (f"{name}={value!r}" for name, value in self.shape.window.as_dict().items())
        return f"Windowed({self.bucket_like()!r}, {', '.join(fields)})"


def _has_jumped_to(ring: Ring, abandoned: int, now: int) -> bool:
    """Whether the clock has jumped back to where the ring was before its rewind.

    Time also gets there just by passing, but then in steps that are shorter than the rewind.
    """
    return now >= abandoned and now - ring.newest >= max(abandoned - ring.rewound_to - 1, 2)

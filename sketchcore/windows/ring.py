"""The buckets of one tier. Nothing here reads a clock, so a replay reaches the same bytes.

The newest bucket that was written decides which buckets stay. A write from a clock that is wrongly
ahead therefore pushes out buckets that have not expired, and the ring keeps two hidden things so
that nothing is lost when the clock is put right.

The buckets that left last are kept as `retired`. No question sees them, and they go when new
buckets need their places. `rewind` brings them back.

A rewind may itself be the mistake, if it is the earlier time that is wrong. So a long rewind keeps
the ring as it was, as `abandoned`, and goes on counting in that too for one window's length.
"""

from __future__ import annotations

import copy
import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from sketchcore.core.base import AnySketch
from sketchcore.core.format import Envelope, PayloadReader, Writer, require
from sketchcore.core.hashing import splitmix64
from sketchcore.core.keys import Batch
from sketchcore.core.memory import hold
from sketchcore.core.merging import merge_all
from sketchcore.core.spec import MAX_SKETCH_BYTES
from sketchcore.core.weights import checked_total
from sketchcore.core.work import spend, stoppable
from sketchcore.errors import SketchError
from sketchcore.windows.buckets import (
    Bucket,
    BucketStore,
    ClosedBucket,
    DeferredSum,
    Facts,
    Tally,
    Term,
    bucket_of,
    digest_of_bytes,
    held_bytes,
    rest_of,
    terms_of,
)
from sketchcore.windows.spec import Tier, WindowedSpec
from sketchcore.windows.times import LAST_SECOND

_RING_BYTES = 2000  # what an empty ring takes
_MOST_SUMS = 4
_MOST_JUMPS = 3  # of the clock, in a row, that can all be undone
_HUGE_WEIGHT = 2**48  # a batch that weighs more is first tried on the sum of the buckets
_SAFE_MAGNITUDE = 2**62  # a change that may take a counter past this is first tried on a copy


class _Sums:
    """The sums of the runs of buckets that were asked about lately.

    They follow each write, so asking again costs what it does on a plain sketch.
    """

    def __init__(self) -> None:
        self._sums: dict[range, AnySketch] = {}  # the least recently asked first

    @property
    def nbytes(self) -> int:
        return sum(map(held_bytes, list(self._sums.values()))) if self._sums else 0

    def over(self, indices: range, build: Callable[[range], AnySketch]) -> AnySketch:
        found = self._sums.pop(indices, None)
        self._sums[indices] = build(indices) if found is None else found
        if len(self._sums) > _MOST_SUMS:
            del self._sums[next(iter(self._sums))]
        return self._sums[indices]

    def follow(self, index: int, change: Callable[[AnySketch], None]) -> None:
        """Make the change that a bucket has just taken, in every sum that includes the bucket."""
        for indices in [each for each in self._sums if index in each]:
            try:
                change(self._sums[indices])
            except SketchError:
                del self._sums[indices]

    def forget_before(self, oldest: int) -> None:
        self._sums = {run: found for run, found in self._sums.items() if run.start >= oldest}


class Ring:
    """Buckets by their numbers."""

    defers = False  # whether a change leaves closed buckets closed, as a `DeferredSum`
    size_limit = MAX_SKETCH_BYTES

    def __init__(self, kind: type[AnySketch], shape: WindowedSpec, position: int) -> None:
        self._kind, self._shape, self._position = kind, shape, position
        self.buckets: dict[int, Bucket] = {}
        self.retired: dict[int, Bucket] = {}
        self.tally, self._retired_tally = Tally(), Tally()
        self.abandoned: Ring | None = None
        self.digests: dict[int, int] = {}  # see pages.py. A change to a bucket removes its digest.
        self.newest = self.rewound_to = 0
        self.whole_from = 0  # in Unix seconds. A change of window left it without earlier rows.
        self.may_have_expired = False  # Portable bytes do not tell, so after them it is True.
        self.latest = 0  # the bucket that was written last, which the next write is likely to need
        self.jumps = 0  # how many times in a row buckets have left because some were skipped
        # A kind with randomness draws each bucket's from this, so that a replay repeats it.
        self._salt = secrets.randbits(63) if kind.is_random else 0
        self._sums = _Sums()
        self._total = 0
        self._keeps_total = "total" in shape.questions() and not kind.is_random
        self._magnitudes: dict[int, int] = {}  # bounds on the counters of the buckets that changed

    @property
    def tier(self) -> Tier:
        return self._shape.window.tiers[self._position]

    @property
    def nbytes(self) -> int:
        hidden = self._retired_tally.memory + (self.abandoned.nbytes if self.abandoned else 0)
        return _RING_BYTES + self.tally.memory + self._sums.nbytes + hidden

    def measure(self, indices: range | None = None) -> None:
        """Weigh the open buckets again. Even reading a bucket can change its size."""
        for index in list(self.buckets) if indices is None else self.indices_in(indices):
            if index not in self.tally.closed:
                self.tally.note(index, self.buckets[index])

    def oldest(self, newest: int) -> int:
        return self.tier.oldest(newest)

    def blank(self, index: int = 0) -> AnySketch:
        state = int(splitmix64(self._salt ^ index, 1)[0]) if self._kind.is_random else 0
        return self._kind.blank(self._shape.inner, state)

    def indices_in(self, indices: range) -> list[int]:
        """Those of the buckets that were written, oldest first."""
        if len(indices) <= len(self.buckets):
            return [index for index in indices if index in self.buckets]
        return sorted(index for index in self.buckets if index in indices)

    # Reading. The caller must not change what these give.

    def decoded(self, bucket: Bucket) -> AnySketch:
        if isinstance(bucket, DeferredSum):
            return self._worked_out(bucket, self.decoded, self.blank())
        return self._decode(bucket) if isinstance(bucket, ClosedBucket) else bucket

    def _decode(self, bucket: ClosedBucket) -> AnySketch:
        return self._read_bucket(self._envelope_of(bucket.read_part(0)), MAX_SKETCH_BYTES)

    def _worked_out(
        self, bucket: DeferredSum, read: Callable[[Bucket], AnySketch], empty: AnySketch
    ) -> AnySketch:
        """The sum of what `read` gives for each part of the bucket."""
        terms, total = list(bucket.terms), empty
        if terms[0][1] == 1:
            total = read(terms.pop(0)[0])
        total.limited_to(self.size_limit)
        for closed, weight in terms:
            total.merge(read(closed), weight)
        if bucket.rest is not None:
            total.merge(read(bucket.rest))
        return total

    def plain(self, index: int) -> AnySketch:
        """A plain sketch of all the rows of a bucket."""
        spend(self._shape.bucket_bytes() // 8)
        if isinstance(bucket := self.buckets[index], DeferredSum):
            return self._worked_out(bucket, self._plain_of, self.plain_blank())
        return self._plain_of(bucket)

    def _plain_of(self, bucket: Bucket) -> AnySketch:
        return self.decoded(bucket)

    def plain_blank(self) -> AnySketch:
        return self.blank()

    def sum_over(self, indices: range) -> AnySketch:
        """A plain sketch of these buckets, which is kept for the next time."""
        return self._sums.over(indices, self._add_up)

    def _add_up(self, indices: range) -> AnySketch:
        written = self.indices_in(indices)
        total = merge_all(map(self.plain, written)) if written else self.plain_blank()
        self.measure(indices)
        return total

    # Writing.

    def opened(self, index: int) -> AnySketch:
        """What takes a change to a bucket. A new sketch is not in the ring until `_put_changed`."""
        bucket = self.buckets.get(index)
        if bucket is not None and index in self.tally.closed and not self.defers:
            self._put(index, bucket := self.decoded(bucket))
        return self.blank(index) if (rest := rest_of(bucket)) is None else rest

    def _put_changed(self, index: int, opened: AnySketch) -> None:
        terms = terms_of(self.buckets[index]) if index in self.tally.closed else ()
        self._put(index, DeferredSum(terms, opened) if terms else opened)

    def _put(self, index: int, bucket: Bucket) -> None:
        self.buckets[index] = bucket
        self.tally.note(index, bucket)
        self.digests.pop(index, None)

    def check_add(self, index: int, batch: Batch, method: str) -> None:
        """Raise whatever `add` would, so that several tiers can change together or not at all."""
        if index >= self.oldest(self.newest):
            self._check_total(index, batch)
            bucket = self.opened(index)
            if self._may_overflow(index, bucket, batch.gross_weight()):
                getattr(bucket.copy(), method)(batch)

    def _check_total(self, index: int, batch: Batch) -> None:
        if self._keeps_total:
            checked_total(self._total_from(self.oldest(index)) + batch.net_weight())
        if self._keeps_total and batch.gross_weight() > _HUGE_WEIGHT:
            # Weights of both signs can overflow a counter of the sum and not its total.
            newest = max(index, self.newest)
            self._add_up(range(self.oldest(newest), newest + 1)).insert(self._of_sum(batch))

    def _may_overflow(self, index: int, bucket: AnySketch, weight: int) -> bool:
        """Whether that much more weight could overflow a counter. It is taken to be added."""
        if not self._keeps_total:
            return False
        self._magnitudes[index] = (self._magnitudes.get(index) or bucket.magnitude()) + weight
        return self._magnitudes[index] >= _SAFE_MAGNITUDE

    def add(self, index: int, batch: Batch, method: str = "insert") -> None:
        """Count a batch with that method of the bucket's sketch, unless the bucket has expired."""
        if index < self.oldest(self.newest):
            self.may_have_expired = True
            return
        self._check_total(index, batch)
        bucket = self.opened(index)
        self._before_change({index: bucket}, {})
        self._change(bucket, partial(getattr(bucket, method), batch))
        self._put_changed(index, bucket)
        self.latest = index
        if self._keeps_total:
            self._total += batch.net_weight()
            if index in self._magnitudes:
                self._magnitudes[index] += batch.gross_weight()
        self._sums.follow(index, lambda each: getattr(each, method)(self._of_sum(batch)))
        self.advance_to(index)
        if self.abandoned:
            with suppress(SketchError):
                self.abandoned.add(self.abandoned.newest, batch, method)

    def check_merge(self, other: Ring, weight: int) -> Callable[[], None]:
        """Raise if the other ring cannot be merged in. Otherwise return what merges it."""
        oldest = self.oldest(max(self.newest, other.newest))
        kept = sorted(index for index in other.buckets if index >= oldest)
        in_memory = rest_of if self.defers else other.decoded
        parts = {i: part for i in kept if (part := in_memory(other.buckets[i])) is not None}
        if self._keeps_total:
            checked_total(self._total_from(oldest) + weight * other._total_from(oldest))
        targets = {index: self.opened(index) for index in parts}
        self._before_change(targets, parts)
        for index, part in parts.items():
            more = abs(weight) * part.magnitude() if self._keeps_total else 0
            if self._may_overflow(index, targets[index], more) or self._shape.grows():
                targets[index].copy().merge(part, weight)
        return partial(self._merge, other, weight, targets, parts)

    def _merge(
        self, other: Ring, weight: int, targets: dict[int, AnySketch], parts: dict[int, AnySketch]
    ) -> None:
        for index, part in parts.items():
            self._change(targets[index], partial(targets[index].merge, part, weight))
            self._put_changed(index, targets[index])
            self.latest = index
            self._total += weight * self._total_of(part)
            self._sums.follow(index, partial(self._merge_into, part, weight))
        other.measure()
        self.whole_from = max(self.whole_from, other.whole_from)
        is_late = min(other.buckets, default=self.newest) < self.oldest(self.newest)
        self.may_have_expired |= other.may_have_expired or is_late
        self.advance_to(other.newest)
        if self.defers and (self.has_closed or other.has_closed):
            for index in other.tally.closed:
                if index >= self.oldest(self.newest):
                    self._defer(index, [(t, w * weight) for t, w in terms_of(other.buckets[index])])
            return
        with suppress(SketchError):  # a failure here must not undo the visible merge
            self._merge_out_of_sight(other, weight)

    def _defer(self, index: int, terms: list[Term]) -> None:
        ours = self.buckets.get(index)
        bucket = bucket_of([*terms_of(ours), *terms], rest_of(ours))
        self._put(index, self.blank(index) if bucket is None else bucket)
        self._total += sum(closed.total * weight for closed, weight in terms)
        self._sums = _Sums()

    def _merge_out_of_sight(self, other: Ring, weight: int) -> None:
        """Merge into the hidden buckets as well.

        If a wrong clock took this ring ahead, the other's buckets only seem too old for it.
        """
        if self.abandoned and other.buckets:
            whole = type(self)(self._kind, self._shape, self._position)
            whole.fill(
                {self.abandoned.newest: merge_all(map(other.decoded, other.buckets.values()))}
            )
            self.abandoned.check_merge(whole, weight)()
        if other.newest < self.oldest(self.newest):
            for index, part in other.buckets.items():
                bucket = self.decoded(self.retired[index]) if index in self.retired else None
                bucket = self.blank(index) if bucket is None else bucket
                bucket.merge(other.decoded(part), weight)
                self._put_retired(index, bucket)

    def fill(self, buckets: Mapping[int, Bucket], newest: int = 0) -> None:
        """Replace the ring's buckets."""
        self.buckets, self.tally, self._sums, self._magnitudes = {}, Tally(), _Sums(), {}
        self.digests = {}
        for index, bucket in buckets.items():
            self._put(index, bucket)
        self._total = sum(map(self._total_of, buckets.values()))
        self.newest = self.latest = max(newest, max(buckets, default=0))
        self.may_have_expired = self.newest > 0

    def _before_change(self, targets: dict[int, AnySketch], incoming: dict[int, AnySketch]) -> None:
        """Called before buckets change: by an insert, or by a merge of the `incoming` buckets."""

    def _change(self, bucket: AnySketch, change: Callable[[], object]) -> None:
        change()

    def _of_sum(self, part: Any) -> Any:
        """A batch or a bucket, as the sums take it."""
        return part

    def _merge_into(self, part: AnySketch, weight: int, target: AnySketch) -> None:
        target.merge(self._of_sum(part), weight)

    def _total_of(self, bucket: Bucket) -> int:
        if isinstance(bucket, ClosedBucket):
            return bucket.total
        if isinstance(bucket, DeferredSum):
            rest = 0 if bucket.rest is None else self._total_of(bucket.rest)
            return rest + sum(closed.total * weight for closed, weight in bucket.terms)
        return int(bucket.total().estimate) if self._keeps_total else 0

    def _total_from(self, oldest: int) -> int:
        """The weight in the buckets from `oldest` on."""
        if oldest <= self.oldest(self.newest):
            return self._total
        leaving = self.indices_in(range(self.oldest(self.newest), oldest))
        return self._total - sum(self._total_of(self.buckets[index]) for index in leaving)

    def total_over(self, indices: range) -> int:
        """The weight in those buckets. It reads none, and goes through only the others."""
        later = self.indices_in(range(indices.stop, self.newest + 1))
        return self._total_from(indices.start) - sum(self._total_of(self.buckets[i]) for i in later)

    # Time.

    def advance_to(self, newest: int) -> None:
        """If that bucket is the newest yet, retire those that then lie outside the window."""
        if newest > self.newest:
            self._retire(
                self.indices_in(range(self.oldest(self.newest), self.oldest(newest))), newest
            )

    def _retire(self, leaving: list[int], newest: int) -> None:
        """Hide the buckets that are leaving, and drop as many earlier ones as memory demands.

        As a rule the ring holds at most one bucket more than the window, and the retired buckets
        take no more memory than the window has taken. A clock may jump ahead again before it is
        put right, so a few jumps in a row drop nothing for memory, and add a bucket each. A window
        that jumps more often than that is merely seldom written, and goes back to the rule.
        """
        is_jump = bool(leaving) and newest > self.newest + 1
        if leaving:
            self.may_have_expired = True
            self.jumps = self.jumps + 1 if is_jump else 0
        arrived = self.indices_in(range(self.newest + 1, newest + 1))
        taken = self.tally.whole_bytes - sum(self.tally.facts[i].open_bytes for i in arrived)
        spare, room = 1, max(taken, self._retired_tally.whole_bytes)
        earlier = sorted(self.retired)
        for index in leaving:
            self._total -= self._total_of(self.buckets[index])
            self._put_retired(index, self.buckets.pop(index))
            self.tally.note(index, None)
            self._magnitudes.pop(index, None)
            self.digests.pop(index, None)
        if 1 < self.jumps <= _MOST_JUMPS:
            spare, room = self.jumps, self._retired_tally.whole_bytes
        elif is_jump and self.jumps > _MOST_JUMPS:
            room = taken
        for index in earlier:
            surplus = len(self.buckets) + len(self.retired) - self.tier.buckets
            if surplus <= spare and self._retired_tally.whole_bytes <= room:
                break
            del self.retired[index]
            self._retired_tally.note(index, None)
        self.newest = newest
        if self.oldest(newest) > self.rewound_to:
            self.abandoned = None
        self._sums.forget_before(self.oldest(newest))

    def _put_retired(self, index: int, bucket: Bucket) -> None:
        self.retired[index] = bucket
        self._retired_tally.note(index, bucket)

    def succeed(self, old: Ring, buckets: dict[int, Bucket], retired: dict[int, Bucket]) -> None:
        """Fill a new ring with these buckets, at the time that an old one has reached."""
        self._salt, self.defers = old._salt if self._kind.is_random else 0, old.defers
        self.whole_from = old.whole_from
        if old.tier.steps == self.tier.steps:
            self.fill(buckets, old.newest)
            self.latest, self.rewound_to, self.jumps = old.latest, old.rewound_to, old.jumps
            shared = (i for i in old.digests if buckets.get(i) is old.buckets[i])
            self.digests = {index: old.digests[index] for index in shared}
            self.may_have_expired = old.may_have_expired
        else:
            reached = old.tier.steps.start_of(old.newest)
            self.fill(buckets, reached and self.tier.steps.bucket_of(reached))
        for index, bucket in retired.items():
            self._put_retired(index, bucket)

    def rewind(self, present: int) -> None:
        """Go back to an earlier bucket, which takes the counts of those after it."""
        buckets = self.buckets | self.retired
        if joined := sorted(index for index in buckets if index >= present):
            buckets[present] = merge_all([self.decoded(buckets.pop(index)) for index in joined])
        if self.abandoned is None and present < self.oldest(self.newest):
            self.abandoned = copy.deepcopy(self)
        self.rewound_to, self.jumps = present, 0
        # Rows that it lacks from later times are now in the coarser tiers' present buckets.
        coarsest, now = self._shape.window.tiers[-1].steps, self.tier.steps.start_of(present)
        self.whole_from = min(self.whole_from, coarsest.start_of(coarsest.bucket_of(now) + 1))
        self.retired, self._retired_tally = {}, Tally()
        self.fill(buckets, present)
        self._retire(sorted(index for index in buckets if index < self.oldest(present)), present)

    # Closing.

    def with_hidden(self) -> Iterator[Ring]:
        yield self
        if self.abandoned:
            yield self.abandoned

    def closed_buckets(self) -> Iterator[ClosedBucket]:
        every = (*self.buckets.values(), *self.retired.values())
        return (closed for each in every for closed, _ in terms_of(each))

    @property
    def has_closed(self) -> bool:
        return bool(self.tally.closed or self._retired_tally.closed)

    @property
    def busy_bytes(self) -> int:
        """The memory of the bucket that was written last, which is never closed."""
        is_open = self.latest in self.buckets and self.latest not in self.tally.closed
        return self.tally.facts[self.latest].most_bytes if is_open else 0

    @property
    def idle_bytes(self) -> int:
        """The memory of the other open buckets."""
        return self.tally.open_bytes + self._retired_tally.open_bytes - self.busy_bytes

    def close(self, store: BucketStore, room: int | None, hashes: bool = False) -> None:
        """Close the oldest buckets, until the idle ones take at most `room`. None closes all.

        Deferred sums are worked out, and closed buckets of another store are copied to this one.
        With `hashes`, each bucket that closes has the digest of its bytes.
        """
        digests = dict(self.digests)
        for buckets, put in ((self.retired, self._put_retired), (self.buckets, self._put)):
            for index, bucket in sorted(buckets.items()):
                is_busy = buckets is self.buckets and index == self.latest
                if isinstance(bucket, ClosedBucket):
                    if bucket.store != store:
                        key = store.write(list(map(bucket.read_part, range(bucket.parts))))
                        put(index, replace(bucket, store=store, key=key))
                        digests.setdefault(index, bucket.key)
                elif terms_of(bucket) or room is None or (self.idle_bytes > room and not is_busy):
                    put(index, self._closed(whole := self.decoded(bucket), store))
                    if hashes and buckets is self.buckets and index not in digests:
                        digests[index] = digest_of_bytes(whole.payload())
                    del whole  # before the next is decoded
        self.digests = {index: each for index, each in digests.items() if index in self.buckets}

    def _closed(self, bucket: AnySketch, store: BucketStore) -> ClosedBucket:
        parts, in_use = self._parts_of(bucket), bucket.labels_in_use()
        labels = sum(1 << at for at, name in enumerate(bucket.labels) if name in in_use)
        key, total, facts = store.write(parts), self._total_of(bucket), Facts.of(bucket)
        return ClosedBucket(store, key, len(parts), facts, total, labels, self._has_deletes(bucket))

    def _has_deletes(self, bucket: AnySketch) -> bool:
        """Whether a count in one of its groups may be negative."""
        is_weighed = bucket.labels and bucket.linear
        return bool(is_weighed) and bucket.magnitude() != self._total_of(bucket)

    def _parts_of(self, bucket: AnySketch) -> list[bytes]:
        return [bucket.payload()]

    # Encoding.

    def _envelope_of(self, payload: bytes | memoryview) -> Envelope:
        inner = self._shape.inner
        return Envelope(self._kind.code, inner.seed, inner.to_parameters(), payload)

    def _read_bucket(self, envelope: Envelope, room: int) -> AnySketch:
        return self._kind.from_envelope(envelope, room)

    def write(self, out: Writer) -> None:
        """The portable form, which docs/internals/format.md specifies."""
        payloads = {}
        for index, bucket in stoppable(self.buckets.items()):
            payloads[index] = self.decoded(bucket).payload()
            hold(len(payloads[index]))
        self.measure()
        self.write_payloads(out, payloads)

    def write_payloads(self, out: Writer, payloads: Mapping[int, bytes]) -> None:
        """The portable form of a ring that has only these buckets."""
        # A bucket whose inserts were all deleted is left out, as if it had never been written.
        empty = None if self._kind.is_random else self.blank().payload()
        written = sorted((each for each in payloads.items() if each[1] != empty), reverse=True)
        out.varint(self._salt)
        out.varint(self.newest)
        out.varint(len(written))
        for index, payload in written:
            out.varint(self.newest - index)
            out.varint(len(payload))
            out.raw(payload)

    def emptied(self) -> Ring:
        """A ring with no buckets, at the same time and with the same randomness."""
        ring = type(self)(self._kind, self._shape, self._position)
        ring._salt, ring.newest, ring.whole_from = self._salt, self.newest, self.whole_from
        return ring

    def read(self, source: PayloadReader, max_bytes: int) -> None:
        self._salt, newest, count = source.varint(), source.varint(), source.varint()
        require(self._salt < (2**63 if self._kind.is_random else 1), "its salt is out of range")
        require(self.tier.steps.start_of(newest) <= LAST_SECOND, "its time is past the year 9999")
        empty, last_age, buckets = self.blank().payload(), -1, {}
        for _ in range(count):
            age = source.varint()
            require(last_age < age <= newest - self.oldest(newest), "a bucket is out of order")
            payload, last_age = source.raw(source.varint()), age
            require(self._kind.is_random or payload != empty, "it holds an empty bucket")
            buckets[newest - age] = self._read_bucket(self._envelope_of(payload), max_bytes)
            max_bytes -= buckets[newest - age].full_bytes
        self.fill(buckets, newest)
        require(abs(self._total) < 2**63, "its buckets' totals overflow")

    @property
    def is_portable(self) -> bool:
        """Whether `write` tells all of its state, and reads no store."""
        return not (self.retired or self.abandoned or self.has_closed)

    def write_state(self, out: Writer) -> None:
        """All of the ring, with what is hidden. A closed bucket is only named."""
        for number in (self._salt, self.newest, self.latest, self.rewound_to, self.jumps):
            out.varint(number)
        out.varint(self.whole_from)
        out.varint(self.may_have_expired)
        for buckets in (self.buckets, self.retired):
            out.varint(len(buckets))
            for index, bucket in buckets.items():
                out.varint(2 * index + isinstance(bucket, ClosedBucket))
                if isinstance(bucket, ClosedBucket):
                    bucket.write(out)
                else:
                    out.varint(len(payload := self.decoded(bucket).payload()))
                    out.raw(payload)
        out.varint(len(self.digests))
        for index, digest in self.digests.items():
            out.varint(index)
            out.varint(digest)
        self.measure()
        out.varint(self.abandoned is not None)
        if self.abandoned:
            self.abandoned.write_state(out)

    def read_state(self, source: PayloadReader, store: BucketStore | None) -> None:
        self._salt, newest, latest, self.rewound_to, self.jumps = (
            source.varint() for _ in range(5)
        )
        self.whole_from, may_have_expired = source.varint(), bool(source.varint())
        self.fill(dict(self._read_buckets(source, store)), newest)
        self.latest, self.may_have_expired = latest, may_have_expired
        for index, bucket in self._read_buckets(source, store):
            self._put_retired(index, bucket)
        self.digests = {source.varint(): source.varint() for _ in range(source.varint())}
        if source.varint():
            self.abandoned = type(self)(self._kind, self._shape, self._position)
            self.abandoned.read_state(source, store)

    def _read_buckets(
        self, source: PayloadReader, store: BucketStore | None
    ) -> Iterator[tuple[int, Bucket]]:
        for _ in range(source.varint()):
            index, is_closed = divmod(source.varint(), 2)
            if is_closed:
                assert store
                yield index, ClosedBucket.read(source, store)
            else:
                envelope = self._envelope_of(source.raw(source.varint()))
                yield index, self._read_bucket(envelope, MAX_SKETCH_BYTES)

"""A sketch as a sink. Its rows are keys or numbers, with any weights, labels and times."""

import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from app.cli.failure import BAD_USAGE, CommandError
from app.cli.ingest.chunks import Chunk, KeyChunk, LineChunk, SketchChunk
from app.cli.ingest.sink import Arguments, Sink, is_key_reused
from app.cli.options import split_pair
from app.cli.output import note
from app.cli.reading import require_a_use_for_time_options
from app.cli.remote import span_of
from app.readers.cutting import joined, select
from app.readers.picking import Counted, Pick
from app.readers.reader import Reader
from app.readers.table import OWN_TIME
from sketchcore import IncompatibleError, InputError, UnsupportedError
from sketchcore.client import ForbiddenError
from sketchcore.client.batches import key_fields, label_fields
from sketchcore.core.answers import Span
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Batch
from sketchcore.groups.labels import Labelled, label
from sketchcore.kernels.arrays import Int64s
from sketchcore.kinds.quantiles.numbers import Numbers
from sketchcore.revisions.stale import caught_up, relabelled
from sketchcore.windows.covers import Kept
from sketchcore.windows.spec import to_window
from sketchcore.windows.times import to_text

_SKEW_SECONDS = 60  # how far ahead the server takes a write


class _Outside(NamedTuple):
    """Rows whose time is outside the window."""

    cause: str
    rows: int
    first: str


class SketchSink(Sink):
    kind, noun = "sketch", "key"

    def connect(self) -> None:
        name, arguments, timing = self.name, self.arguments, self.arguments.timing
        self.sketch = sketch = self.server.describe(name)
        self.labels, columns = _label_sources(sketch.spec, arguments)
        self._take_spec(sketch.spec)
        self.lacks_time = bool(self.windows) and not arguments.names_time
        # The time of its creation tells this sketch from another server's, whatever the URL.
        self.identity = (name, sketch.created_at, self.labels, timing, arguments.delete)
        if self.lacks_time or timing.time_column:
            # Each bucket's rows have a key of their own, so another window could count some twice.
            self.identity += tuple(self.windows)
        if not (self.lacks_time or timing.time_column):
            require_a_use_for_time_options(timing, bool(arguments.pick.where))
        if timing.time_column and not self.windows:
            remedy = "create one with --window 24x1h"
            raise CommandError(
                f"--time-column fills a window, and {name} has none; {remedy}", BAD_USAGE
            )
        numbers = "quantiles" in sketch.supports
        if numbers and len(arguments.pick.keys) > 1:
            raise CommandError(f"{name} takes one column of numbers; give one --column", BAD_USAGE)
        time_columns = tuple(timing.time_column or ())
        self._pick = replace(arguments.pick, labels=columns, numbers=numbers, time=time_columns)
        # An empty write tries the token and the time. A window refuses a delete with no time.
        deletes = arguments.delete and (timing.fixed_time or not self.windows)
        send = self.server.delete if deletes else self.server.insert
        labels = dict.fromkeys(columns, b"") | self.labels
        send(name, [], labels=labels or None, at=timing.fixed_time)

    def _take_spec(self, spec: dict[str, Any]) -> None:
        self._spec = spec
        self.windows = [spec["window"]] if "window" in spec else []

    def refresh(self) -> None:
        """Follows a PATCH. Rows are read as before, and get the sketch's labels as they go."""
        found = self.server.describe(self.name)
        if found.created_at != self.sketch.created_at:
            return
        for name in sorted({*found.spec.get("labels", ())} - {*self._spec.get("labels", ())}):
            if name not in self.labels and name not in self._pick.labels:
                note(f"{self.name} now has the label {name!r}, which is empty until the next run")
        self._take_spec(found.spec)
        self.lacks_time &= bool(self.windows)

    def _was_patched(self) -> bool:
        before = self._spec
        self.refresh()
        return self._spec != before

    @property
    def pick(self) -> Pick:
        return replace(self._pick, time=(OWN_TIME,)) if self.takes_own_time else self._pick

    def columns(self) -> tuple[Sequence[str], Sequence[str]]:
        return self.pick.columns(), ()

    def read(self, reader: Reader) -> Iterator[LineChunk | KeyChunk]:
        for part in reader.parts(self.pick):
            self.unit = reader.bad_rows.unit
            # Joining packs the keys, which lets go of the rows that were filtered out.
            yield LineChunk(part) if isinstance(part, bytes) else KeyChunk(joined([part]))

    def send(self, request: Chunk, key: str) -> None:
        if isinstance(request, SketchChunk):
            self._merge(request.sketch, key)
            self.applied += len(request)
        elif isinstance(request, LineChunk):
            self._write({None: Batch.of_lines(request.text)}, key)
        else:
            assert isinstance(request, KeyChunk)
            if request.rows.seconds is not None and not self.is_following:
                self.refresh()  # The window decides where rows are cut. A follower has just asked.
            if request.rows.seconds is None or not self.windows:
                self._write({None: request.rows.batch}, key)
            else:
                self._send_by_time(request.rows, key)

    def _merge(self, sketch: AnySketch, key: str) -> None:
        fitted = caught_up(sketch, self._spec)
        try:
            self.server.merge(self.name, sketch if fitted is None else fitted, idempotency_key=key)
        except IncompatibleError:
            if not self._was_patched():
                raise
            self._merge(sketch, key)

    def _write(self, batches: Mapping[int | None, Batch], key: str) -> None:
        try:
            self._call(batches, key)
        except (InputError, UnsupportedError) as error:
            # If some parts have gone in, the same key cannot take them again in another form.
            if is_key_reused(error) or vars(error).get("applied") or not self._was_patched():
                raise
            self._write(batches, key)

    def _call(self, batches: Mapping[int | None, Batch], key: str) -> None:
        """Make one call of the client. `batches` are by their bucket's start, or under None."""
        server, deletes, names = self.server, self.arguments.delete, self._spec.get("labels", ())
        writes = [
            (relabelled(labelled(batch, self.labels), names), self._time_of(batch, start))
            for start, batch in batches.items()
            if len(batch)
        ]
        if not writes:
            return
        if self.is_following:  # only this route takes several buckets, all or none
            entries = [self._entry(*each) for each in writes]
            self.applied += sum(server.batch(entries, idempotency_key=key))
            return
        [(batch, at)] = writes
        send: Callable[..., int] = server.delete if deletes else server.insert
        if isinstance(batch, Numbers):
            send = server.delete_values if deletes else server.insert_values
        self.applied += send(self.name, batch, at=at, idempotency_key=key)

    def _entry(self, batch: Batch, at: int | str | None) -> dict[str, Any]:
        rows = batch.rows if isinstance(batch, Labelled) else batch
        entry: dict[str, Any] = {"name": self.name}
        entry |= {"values": rows} if isinstance(rows, Numbers) else key_fields(rows)
        entry |= label_fields(batch) if isinstance(batch, Labelled) else {}
        entry |= {"delete": True} if self.arguments.delete else {}
        return entry | ({} if at is None else {"at": at})

    def _time_of(self, batch: Batch, start: int | None) -> int | str | None:
        at = self.arguments.timing.fixed_time if start is None else start
        is_negative = batch.weights is not None and (batch.weights < 0).any()
        if at is None and self.windows and (self.arguments.delete or is_negative):
            what = "--delete" if self.arguments.delete else "a negative weight"
            raise CommandError(
                f"in a window, {what} needs the time at which the keys were counted; "
                "give --at TIME or --time-column",
                BAD_USAGE,
            )
        return at if self.windows or "window" not in self.sketch.spec else None

    def _send_by_time(self, rows: Counted, key: str) -> None:
        """Each row goes in the bucket of its own time, and the earliest bucket goes first."""
        assert rows.seconds is not None
        self.is_in_order = False
        window, span = to_window(self.windows[0]), self._span()
        latest = max(span.end - 1, min(time.time(), span.end) + _SKEW_SECONDS)
        # Tiers are chosen as of the newest row, not the clock, so that a repeat cuts rows alike.
        newest = rows.seconds.max(initial=span.start, where=rows.seconds <= latest)
        places, which = np.unique(window.places_of(rows.seconds, newest), return_inverse=True)
        starts = np.array(list(map(window.start_of, places.tolist())), np.int64)[which]
        is_inside = (span.start <= starts) & (starts <= latest)
        # These are found before any row is sent, so that the first bad one is named.
        outside = self._outside(rows.numbers[~is_inside], starts[~is_inside], span)
        order = np.flatnonzero(is_inside)[np.argsort(starts[is_inside], kind="stable")]
        found, firsts = np.unique(starts[order], return_index=True)
        groups = zip(found.tolist(), np.split(order, firsts)[1:], strict=True)
        buckets = {start: select(rows, which) for start, which in groups}
        if self.is_following:
            outside += self._write_buckets(buckets, key)
        else:
            # A bucket's start does not move with the window, so a resumed run repeats these keys.
            for start, bucket in buckets.items():
                outside += self._write_buckets({start: bucket}, f"{key}.{start}")
        for each in outside:  # they are counted last, since a follower may retry the writes
            self.skip(*each)

    def _write_buckets(self, buckets: dict[int, Counted], key: str) -> list[_Outside]:
        """The window may move on meanwhile. Returns the rows that it then no longer takes."""
        try:
            self._write({start: rows.batch for start, rows in buckets.items()}, key)
        except InputError as error:
            span = self._span()
            inside = {at: rows for at, rows in buckets.items() if span.start <= at < span.end}
            if is_key_reused(error) or len(inside) == len(buckets):
                raise
            # The client sends a large bucket in parts, and the first may have gone in.
            applied = vars(error).pop("applied", 0)
            self.applied += applied
            outside = []
            for start in sorted(buckets.keys() - inside.keys()):
                late = buckets[start].numbers[applied:]
                outside += self._outside(late, np.full(len(late), start), span)
            return outside + self._write_buckets(inside, key)
        return []

    def _outside(self, numbers: Int64s, starts: Int64s, span: Span) -> list[_Outside]:
        """Sort rows outside the window into old ones and bad ones, which may stop the run."""
        is_old, found = (starts < span.start) & self.drops_old, []
        for cause, which in (("window", ~is_old), ("old", is_old)):
            if which.any():
                first = (
                    f"{self.unit} {numbers[which][0]}: its time, in the bucket from "
                    f"{to_text(int(starts[which][0]))}, is outside the window, "
                    f"which is now {to_text(span.start)} to {to_text(span.end)}"
                )
                if cause != "old":
                    self.require_skipping(first)
                found.append(_Outside(cause, len(np.unique(numbers[which])), first))
        return found

    def _span(self) -> Span:
        try:
            return span_of(self.server, self.name, self.sketch.supports)
        except ForbiddenError:  # a token that only writes has this machine's clock to go by
            window, now = to_window(self.windows[0]), time.time()
            return Kept(window, [tier.steps.bucket_of(now) for tier in window.tiers]).span


def labelled(batch: Batch, values: dict[str, bytes]) -> Batch:
    """The batch with these labels too, beside any that came from columns."""
    if not values:
        return batch
    if isinstance(batch, Labelled):
        return Labelled(batch.rows, batch.labels | label(batch.rows, values).labels)
    return label(batch, values)


def _label_sources(
    spec: dict[str, Any], arguments: Arguments
) -> tuple[dict[str, bytes], dict[str, str]]:
    """Each label's value or column, from --label, --label-column and --by, or else its name."""
    names: list[str] = spec.get("labels", [])
    values, columns, by = arguments.labels, arguments.label_columns, arguments.by
    for option, texts in (("--label", values), ("--label-column", columns), ("--by", by)):
        if texts and not names:
            raise CommandError(
                f"{option} is for a sketch with labels, and this has none", BAD_USAGE
            )
    fixed = [split_pair(text, "--label", lambda: names) for text in values]
    pairs = [split_pair(text, "--label-column", lambda: names) for text in columns]
    read = [(name, os.fsdecode(column)) for name, column in pairs]
    read += [(column, column) for column in by if column in names]
    given = [name for name, _ in (*fixed, *read)]
    for name in given:
        if name not in names:
            problem = f"there is no label {name!r:.80}; this sketch has {', '.join(names)}"
            raise CommandError(problem, BAD_USAGE)
        if given.count(name) > 1:
            raise CommandError(f"the label {name!r} is given twice; give each once", BAD_USAGE)
    others = [name for name in names if name not in given]
    if unnamed := [column for column in by if column not in names]:
        if len(unnamed) != 1 or len(others) != 1:
            raise CommandError(
                f"say which label --by {unnamed[0]} is for, as in --label-column "
                f"{(others or names)[0]}={unnamed[0]}; this sketch has {', '.join(names)}",
                BAD_USAGE,
            )
        read.append((others.pop(), unnamed[0]))
    if others and not arguments.pick.keys:
        wanted = " ".join(f"--label {name}=VALUE" for name in others)
        raise CommandError(
            f"this sketch has labels. Give them for all the rows, with {wanted}; "
            "or choose the keys with --column, and they are read from the columns of their names",
            BAD_USAGE,
        )
    return dict(fixed), dict(read) | {name: name for name in others}

"""The wrapper that gives any kind labels."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, Self, cast

from sketchcore.core.answers import Estimate, Novelty
from sketchcore.core.base import AnySketch, LinearSketch, SpecT
from sketchcore.core.format import Envelope, PayloadReader, Writer, require
from sketchcore.core.keys import Batch, Keys
from sketchcore.core.spec import MAX_SKETCH_BYTES
from sketchcore.core.weights import Weights, checked_total
from sketchcore.errors import CountOverflowError, FormatError, SpecError, TooLargeError
from sketchcore.groups.dictionary import Slices
from sketchcore.groups.filters import Filter, Where
from sketchcore.groups.labels import Labelled, Labels, in_order, label, require_exactly, select_rows
from sketchcore.groups.membership import most_growth_of, novelty_in
from sketchcore.groups.selection import By, Selection
from sketchcore.groups.spec import GROUPED_CODE, GroupedSpec
from sketchcore.groups.table import Table, read_table, room_for_new_groups, write_table
from sketchcore.kernels.arrays import MAX_COUNT
from sketchcore.windows.covers import BucketRange
from sketchcore.windows.spec import WindowedSpec
from sketchcore.windows.windowed import Windowed

SIZE_LIMIT = 2**31  # so that a 32-bit offset reaches every entry
# Groups are admitted this many rows at a time. Changing it would change the replay of stored logs.
_PIECE = 2**19
_SAFE_WEIGHT = 2**60  # while all the weights together are under this, no counter can overflow


class HasGroups(LinearSketch[SpecT]):
    """What a grouped sketch offers, with or without a window."""

    grouping: GroupedSpec
    size_limit: int  # past this `size`, rows go to the overflow group. It is no part of the bytes.

    @abstractmethod
    def tables(self, ranges: Sequence[BucketRange] | None, where: Filter) -> Iterator[Table]:
        """The tables of some buckets, or of all, oldest first. The caller holds the lock.

        They are decoded one at a time. A bucket may come as several, and groups that do not match
        `where` may be left out.
        """

    def label_columns(
        self, ranges: Sequence[BucketRange] | None, where: Filter
    ) -> Iterator[list[Slices]]:
        """As `tables`, but only the labels of the groups that match."""
        return (table.label_columns(where) for table in self.tables(ranges, where))

    def limited_to(self, size: int, each_bucket: bool = False) -> Self:
        self.size_limit = size
        return self

    def where(self, /, *conditions: Where | None, **more: Keys) -> Selection:
        """The groups that match. See `Selection.where`."""
        return Selection(self).where(*conditions, **more)

    def by(
        self, *labels: str, order: str = "largest", limit: int | None = None, offset: int = 0
    ) -> By:
        """An answer for each combination of these labels' values, or of all the labels'."""
        return Selection(self).by(*labels, order=order, limit=limit, offset=offset)

    def require_labels(self, names: Collection[str]) -> None:
        require_exactly(names, self.labels)

    def labelled(self, items: Any, weights: Weights | None, labels: Labels | None) -> Labelled:
        """Check what `insert` was given, and make a batch of it."""
        pack = self.grouping.coding.kind.pack
        if isinstance(items, Labelled) and labels is None:
            batch = Labelled(pack(items.rows, weights), items.labels, items.combinations)
        else:
            batch = label(pack(items, weights), {} if labels is None else labels)
        require_exactly(batch.labels, self.labels)
        return batch

    def _novelty(self, batch: Batch) -> Novelty:
        columns = in_order(batch, self.labels)
        # A window's closed buckets are cut by the first label, so only some parts are read.
        first = Batch(bytes(columns[0].data), columns[0].spans)
        tables = self.tables(
            None, {0: frozenset(first.key_list())} if self.has_closed_buckets else {}
        )
        return novelty_in(tables, columns, batch.fingerprints(self.seed))


def _of_everything(method: str) -> Callable[..., Any]:
    """A method that puts its question to the plain sketch of all the groups."""

    def ask(self: Grouped, *arguments: Any) -> Any:
        return getattr(self.everything(), method)(*arguments)

    return ask


class Grouped(HasGroups[GroupedSpec]):
    """`Grouped(HyperLogLog(), labels=["page", "country"])`, or `create` with `labels`.

    Its questions are about all the groups together. `where` and `by` ask about some.
    """

    code = GROUPED_CODE
    spec_type = GroupedSpec
    object_bytes = 5000

    def __new__(cls, like: object = None, *arguments: Any, **options: Any) -> Any:
        """Labels over a window give a window of grouped buckets."""
        if not isinstance(like, Windowed):
            return super().__new__(cls)
        buckets = cls(like.bucket_like(), *arguments, **options)
        shape = WindowedSpec.around(buckets.shape, cls.code, like.shape.window)
        return cast(type[Windowed], cls.window_type).of_shape(shape)

    def __init__(
        self, like: AnySketch, labels: Sequence[str], max_groups: int | None = None
    ) -> None:
        """Each group has the spec of `like`, whose counts are not used."""
        if isinstance(like, Grouped):
            raise SpecError("a group cannot hold groups; give all the labels at once")
        self._adopt(GroupedSpec.around(like.shape, labels, max_groups), MAX_SKETCH_BYTES)
        self._clear()

    def _prepare(self) -> None:
        self.grouping, self.labels, self._coding = self.shape, self.shape.labels, self.shape.coding
        self.kind, self.linear = self.shape.kind, self._coding.kind.linear

    def _clear(self) -> None:
        self._table = Table(self._coding, len(self.shape.labels), self.shape.max_groups)
        self._everything: AnySketch | None = None
        self._net = self._gross = 0  # the sum of the weights, and a bound on the sum of their sizes
        self.size_limit = getattr(self, "size_limit", SIZE_LIMIT)

    @property
    def estimators(self) -> tuple[str, ...]:
        return self.shape.inner.estimators

    @property
    def group_count(self) -> int:
        return self._table.count

    @property
    def size(self) -> int:
        """What counts towards `size_limit`: labels, entries and sketches, with no room to grow."""
        return self._table.size

    @property
    def full_bytes(self) -> int:
        return self.size

    def grown_bytes(self) -> int:
        return self._table.size + self._table.overflow.size

    def most_growth_by(self, bucket: int | None, batch: Batch) -> int:
        if not len(batch):
            return 0
        return most_growth_of(self._table, in_order(batch, self.labels), len(batch))

    def labels_in_use(self) -> set[str]:
        values = zip(self.labels, self._table.index.values, strict=True)
        return {name for name, texts in values if texts.text_bytes}

    def _state_bytes(self) -> int:
        return self._table.nbytes + (0 if self._everything is None else self._everything.nbytes)

    @property
    def table(self) -> Table:
        return self._table

    def tables(self, ranges: Sequence[BucketRange] | None, where: Filter) -> Iterator[Table]:
        yield self._table

    @property
    def has_overflowed(self) -> bool:
        return self._table.has_spilled

    @property
    def spills(self) -> int:
        return self._table.spills

    def fullness(self) -> float:
        room = max(room_for_new_groups(self._limit()), 1)
        return min(max(self.size / room, self.group_count / self.grouping.max_groups), 1.0)

    def _magnitude(self) -> int:
        return self._gross

    def everything(self) -> AnySketch:
        """A plain sketch of all the rows, not to be changed. Once made, it follows each write."""
        with self._lock:
            if self._everything is None:
                self._everything = self._table.everything()
            return self._everything

    def insert(
        self, items: Any, weights: Weights | None = None, *, labels: Labels | None = None
    ) -> None:
        """Count rows. Each label has a column with a value for each row, or one value for all."""
        self._apply(self.labelled(items, weights, labels))

    def insert_new(self, items: Keys, *, labels: Labels | None = None) -> Novelty:
        """A row is new if its own group lacks its key."""
        self.require("contains")
        batch = self.labelled(items, None, labels)
        with self._lock:
            found = self.novelty(batch)
            self._apply(batch)
            return found

    def insert_lines(
        self, text: bytes | bytearray | memoryview | str, *, labels: Labels | None = None
    ) -> int:
        batch = self.labelled(Batch.of_lines(text), None, labels)
        self._apply(batch)
        return len(batch)

    def delete(
        self, items: Any, weights: Weights | None = None, *, labels: Labels | None = None
    ) -> None:
        """Undo the `insert` of the same arguments. A group that has nothing left is forgotten."""
        self.require_linear("delete")
        self._apply(self.labelled(items, weights, labels).negated())

    def _add(self, batch: Batch) -> None:
        assert isinstance(batch, Labelled)
        rows, columns = self._coding.encode(batch.rows), in_order(batch, self.labels)
        combinations = batch.combinations
        if rows.weights is not None and not (kept := rows.weights != 0).all():
            rows, columns = rows.select(kept), select_rows(columns, kept, len(rows))
            combinations = None

        def add(table: Table) -> None:
            if len(rows) <= _PIECE and combinations:
                different = [combinations.labels[name] for name in self.labels]
                return table.add(different, rows, self._limit(), combinations.of_rows)
            if len(rows) <= _PIECE:
                return table.add(columns, rows, self._limit())
            for start in range(0, len(rows), _PIECE):
                piece = slice(start, start + _PIECE)
                table.add(select_rows(columns, piece, len(rows)), rows.select(piece), self._limit())

        if len(rows):
            self._change(add, rows.net_weight(), rows.gross_weight())
            if self._everything is not None:
                self._coding.feed(self._everything, rows)

    def _merge(self, other: Self, weight: int) -> None:
        if weight:
            self._change(
                lambda table: table.merge(other._table, weight, self._limit()),
                weight * other._net,
                abs(weight) * other._gross,
            )
            if self._everything is not None and 8 * other.size < self.size:
                self._everything.merge(other._table.everything(), weight)
            else:
                self._everything = None

    def _limit(self) -> int:
        return min(self.size_limit, SIZE_LIMIT)

    def _change(self, change: Callable[[Table], None], net: int, gross: int) -> None:
        """Change the table wholly or not at all. One that might overflow is tried on a copy."""
        if self._coding.grows:
            return self._grow(change, gross)
        if not self._coding.weighted:
            return change(self._table)
        total = checked_total(self._net + net)
        if self._gross + gross < _SAFE_WEIGHT:
            change(self._table)
            self._gross += gross
        else:
            change(table := self._table.copy())
            if (magnitude := table.magnitude()) > MAX_COUNT:
                raise CountOverflowError(
                    "the groups' counts together would leave the signed 64-bit range; "
                    "nothing was changed"
                )
            self._table, self._gross, self._everything = table, magnitude, None
        self._net = total

    def _grow(self, change: Callable[[Table], None], rows: int) -> None:
        """As `_change`, for a kind whose sketches grow without bound.

        Such a sketch keeps all its rows, so a change is refused if the result could not be read
        back.
        """
        if 8 * (self.size + self._table.overflow.size + 16 * rows) < SIZE_LIMIT:
            return change(self._table)
        change(table := self._table.copy())
        if table.size + table.overflow.size > SIZE_LIMIT:
            raise TooLargeError(
                f"the groups would grow past the limit for a sketch, {SIZE_LIMIT:,} bytes; "
                "nothing was changed"
            )
        self._table = table

    def _total(self) -> Estimate:
        if self._coding.kind.is_random:
            return self.everything().total()
        return Estimate.exact(self._net)

    _query = _of_everything("_query")
    _query_with = _of_everything("_query_with")
    _top = _of_everything("_top")
    _distinct = _of_everything("_distinct")
    _f2 = _of_everything("_f2")
    _recover = _of_everything("_recover")
    _quantiles = _of_everything("_quantiles")
    _sum_of_values = _of_everything("_sum_of_values")
    _mean_of_values = _of_everything("_mean_of_values")
    _rank_of_values = _of_everything("_rank_of_values")
    _contains = _of_everything("_contains")

    def _compare(self, other: Self, measure: str) -> Estimate:
        return self.everything().compare(other.everything(), measure)

    def _write(self, out: Writer) -> None:
        write_table(out, self._table)

    def _read(self, source: PayloadReader, max_bytes: int = SIZE_LIMIT) -> None:
        self._clear()
        read_table(source, self._table, min(max_bytes, SIZE_LIMIT))
        if self._coding.weighted:
            self._gross = self._table.magnitude()
            require(self._gross <= MAX_COUNT, "its groups' counts together overflow")
            self._net = self._table.total()

    @classmethod
    def from_envelope(cls, envelope: Envelope, max_bytes: int) -> Self:
        if envelope.kind_code != cls.code:
            raise FormatError("these bytes hold a sketch without labels, or with a window")
        shape = GroupedSpec.from_parameters(envelope.seed, envelope.parameters)
        shape.require_size_within(max_bytes)
        return cls.of_payload(shape, envelope.payload, max_bytes)

    @classmethod
    def of_payload(cls, shape: GroupedSpec, payload: bytes | memoryview, room: int) -> Self:
        sketch, source = cls.of_shape(shape), PayloadReader(payload)
        sketch._read(source, room)
        source.finish()
        return sketch

    @classmethod
    def of_table(cls, shape: GroupedSpec, table: Table) -> Self:
        """A sketch that takes the table for its own. Groups past `max_groups` overflow."""
        sketch = cls.of_shape(shape)
        if table.count > shape.max_groups:
            sketch._table.merge(table, 1, SIZE_LIMIT)
        else:
            sketch._table, table.max_groups = table, shape.max_groups
        if shape.coding.weighted:
            sketch._gross, sketch._net = sketch._table.magnitude(), sketch._table.total()
        return sketch

    def copy(self) -> Self:
        twin = type(self).of_shape(self.shape)
        with self._lock:
            twin._table, twin.size_limit = self._table.copy(), self.size_limit
            twin._net, twin._gross = self._net, self._gross
        return twin

    def __repr__(self) -> str:
        fields = f"labels={list(self.labels)}, max_groups={self.shape.max_groups}"
        return f"Grouped({self._coding.model!r}, {fields})"

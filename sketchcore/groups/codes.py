"""What a small group keeps of each row, for each kind: the least from which its sketch follows.

docs/internals/format.md fixes these choices, since they decide a grouped sketch's bytes.
"""

from __future__ import annotations

import sys
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchcore import kernels
from sketchcore.core.answers import Estimate
from sketchcore.core.base import AnySketch
from sketchcore.core.format import Envelope, PayloadReader, Writer, require
from sketchcore.core.keys import Batch
from sketchcore.core.spec import Spec
from sketchcore.kernels.arrays import Int64s, UInt32s, UInt64s
from sketchcore.kinds.distinct.hyperloglog import HyperLogLog
from sketchcore.kinds.distinct.kmv import KMV
from sketchcore.kinds.heavy.summary import SummarySpec
from sketchcore.kinds.moments.morris import Morris
from sketchcore.kinds.quantiles.ddsketch import DDSketch
from sketchcore.kinds.quantiles.numbers import Numbers, NumberSketch, to_numbers
from sketchcore.kinds.quantiles.tdigest import TDigest

_LONGEST_LIST = 2048  # an insert moves half a list, so lists must stay short
_COUPONS, _REGISTERS = 0, 1  # the forms of a packed hyperloglog
_NIBBLE = 15
_NO_SPANS = np.empty((0, 2), np.uint32)


class CodedRows(Batch):
    """Rows with codes in place of keys. A kind that asks for their fingerprints gets the codes."""

    __slots__ = ("codes",)

    def __init__(self, codes: NDArray[Any], weights: Int64s | None) -> None:
        super().__init__(b"", _NO_SPANS, weights)
        self.codes = codes

    def __len__(self) -> int:
        return len(self.codes)

    def with_weights(self, weights: Int64s | None) -> CodedRows:
        return CodedRows(self.codes, weights)

    def select(self, which: NDArray[Any] | slice) -> CodedRows:
        return CodedRows(self.codes[which], None if self.weights is None else self.weights[which])

    def fingerprints(self, seed: int) -> UInt64s:
        return self.codes.copy()  # a kind may work on its fingerprints in place


class Coding:
    """How the rows of one spec become codes, and codes a sketch.

    In this base class a code is the key's fingerprint, which suits most kinds.
    """

    code_type: type[np.unsignedinteger[Any]] = np.uint64
    keeps_keys = False  # whether the codes stand for keys, which the store must then keep
    is_hash = True  # if not, the codes are small numbers, which are written as differences
    counts_distinct = False  # whether `distinct` of a list follows from its length alone

    def __init__(self, kind: type[AnySketch], shape: Spec) -> None:
        self.kind, self.shape, self.grows = kind, shape, shape.grows()
        self.weighted = "total" in shape.questions()
        self.entry_bytes = np.dtype(self.code_type).itemsize + 8 * self.weighted
        self.most = min(max(self._longest_list(), 1), _LONGEST_LIST)  # entries in a list
        self.distinct_of_lists: dict[int, Estimate] = {}  # a cache, by the length of the list

    def __deepcopy__(self, memo: dict[int, Any]) -> Coding:
        return self

    def _longest_list(self) -> int:
        return self.sketch_bytes // 16

    @cached_property
    def sketch_bytes(self) -> int:
        """What a group with a sketch of its own counts towards the size limit."""
        return self.shape.memory_bytes()

    def size_of(self, sketch: AnySketch) -> int:
        return sketch.full_bytes if self.grows else self.sketch_bytes

    @cached_property
    def model(self) -> Any:
        """An empty sketch, to ask and never to change."""
        return self.blank()

    def blank(self, random_state: int = 0) -> AnySketch:
        return self.kind.blank(self.shape, random_state)

    def encode(self, rows: Batch) -> Batch:
        """The rows as codes. It refuses whatever a plain sketch of the kind would refuse."""
        return CodedRows(rows.fingerprints(self.shape.seed), rows.weights)

    def feed(self, sketch: Any, rows: Any) -> None:
        """Count coded rows in a plain sketch."""
        sketch.insert(rows)

    def are_valid(self, codes: NDArray[Any]) -> bool:
        """Whether rows could have given these codes, which were read from bytes."""
        return True

    # How a closed bucket's part holds lists and sketches. See parts.py.

    def write_lists(self, out: Writer, codes: NDArray[Any], counts: UInt32s) -> None:
        """Write lists of these lengths, whose codes lie end to end."""
        if self.is_hash:
            out.raw(codes.astype(codes.dtype.newbyteorder("<")).tobytes())
        else:
            gaps: NDArray[Any] = np.diff(codes.astype(np.int64), prepend=0)
            out.counters(gaps)

    def read_lists(
        self, source: PayloadReader, counts: UInt32s, is_wanted: NDArray[np.bool_]
    ) -> NDArray[Any]:
        """The codes of the wanted lists, end to end."""
        entries, form = int(counts.sum()), np.dtype(self.code_type).newbyteorder("<")
        require(entries <= source.remaining, "it lists more entries than it holds")
        codes: NDArray[Any]
        if self.is_hash:
            codes = np.frombuffer(source.raw(entries * form.itemsize), form)
        else:
            codes = source.counters(entries).cumsum()
        return of_wanted_lists(codes, counts, is_wanted)

    def packed(self, sketch: Any) -> bytes:
        payload: bytes = sketch.payload()
        return payload

    def unpacked(self, data: memoryview) -> AnySketch:
        envelope = Envelope(self.kind.code, self.shape.seed, self.shape.to_parameters(), data)
        return self.kind.from_envelope(envelope, sys.maxsize)


def of_wanted_lists(
    entries: NDArray[Any], counts: UInt32s, is_wanted: NDArray[np.bool_]
) -> NDArray[Any]:
    """The entries of some of the lists, which have these lengths and lie end to end."""
    return entries if is_wanted.all() else entries[is_wanted.repeat(counts)]


class _EntryCoding(Coding):
    """For a kmv, the code is the hash as the sketch keeps it, without its lowest bit."""

    counts_distinct = True

    def _longest_list(self) -> int:
        return int(self.model.k)

    def encode(self, rows: Batch) -> Batch:
        return CodedRows(rows.fingerprints(self.shape.seed) & ~np.uint64(1), None)

    def are_valid(self, codes: NDArray[Any]) -> bool:
        return not (codes & 1).any()


class _CouponCoding(Coding):
    """For a hyperloglog, the code is a coupon: a register's number and a value for it."""

    code_type = np.uint32
    counts_distinct = True

    @cached_property
    def sketch_bytes(self) -> int:
        return int(2**self.model.precision)

    def _longest_list(self) -> int:
        return max(self.sketch_bytes // 8, 16)

    def encode(self, rows: Batch) -> Batch:
        coupons = np.empty(len(rows), np.uint32)
        for piece in rows.pieces():  # so that their fingerprints stay in the cache
            coupons[piece] = self.model.coupons_of(rows.select(piece))
        return CodedRows(coupons, None)

    def feed(self, sketch: HyperLogLog, rows: CodedRows) -> None:
        sketch.add_coupons(rows.codes.astype(np.uint64))

    def are_valid(self, codes: NDArray[Any]) -> bool:
        return HyperLogLog.are_coupons(codes)

    def write_lists(self, out: Writer, codes: NDArray[Any], counts: UInt32s) -> None:
        out.varint(len(data := kernels.active.encode_coupons(codes, counts)))
        out.raw(data)

    def read_lists(
        self, source: PayloadReader, counts: UInt32s, is_wanted: NDArray[np.bool_]
    ) -> UInt32s:
        data, coupons = source.raw(source.varint()), np.empty(counts[is_wanted].sum(), np.uint32)
        is_whole = kernels.active.decode_coupons(data, counts, is_wanted, coupons)
        require(is_whole, "its coupons are cut short")
        return coupons

    def packed(self, sketch: HyperLogLog) -> bytes:
        """Registers go two to a byte, and the few that need more than four bits follow.

        Compressed, that is nearly as small as the portable code, and many times as quick to read.
        """
        if (registers := sketch.registers()) is None:
            return bytes([_COUPONS]) + sketch.payload()
        first, second = np.minimum(registers, _NIBBLE).reshape(2, -1)
        pairs, high = first | second << 4, registers[registers >= _NIBBLE]
        return b"".join([bytes([_REGISTERS]), pairs.tobytes(), high.tobytes()])

    def unpacked(self, data: memoryview) -> AnySketch:
        source = PayloadReader(data)
        if source.varint() == _COUPONS:
            return super().unpacked(source.raw(source.remaining))
        pairs = np.frombuffer(source.raw(self.sketch_bytes // 2), np.uint8)
        registers = np.concatenate([pairs & _NIBBLE, pairs >> 4], dtype=np.uint8)
        if source.remaining:
            high = (registers == _NIBBLE).nonzero()[0]
            registers[high] = np.frombuffer(source.raw(len(high)), np.uint8)
        source.finish()
        return HyperLogLog.of_registers(self.model.shape, registers)


class DDSketchCells(Coding):
    """For a ddsketch, the code is the number of the counter that the value falls in."""

    code_type = np.uint32
    is_hash = False

    def encode(self, rows: Batch) -> Batch:
        return CodedRows(self.model.cells_of(self.kind.pack(rows)), rows.weights)

    def feed(self, sketch: DDSketch, rows: CodedRows) -> None:
        sketch.add_to_cells(rows.codes, rows)

    def are_valid(self, codes: NDArray[Any]) -> bool:
        return int(codes.max(initial=0)) < self.sketch_bytes // 8


class _ValueCoding(Coding):
    """The code is the bits of the value itself, as a ddsketch with extremes needs."""

    def encode(self, rows: Batch) -> Batch:
        # Adding zero turns -0.0 into 0.0.
        return CodedRows((to_numbers(rows).values + 0.0).view(np.uint64), rows.weights)

    def feed(self, sketch: NumberSketch[Any], rows: CodedRows) -> None:
        sketch.insert(Numbers(np.ascontiguousarray(rows.codes).view(np.float64), rows.weights))

    def are_valid(self, codes: NDArray[Any]) -> bool:
        return bool(np.isfinite(codes.view("<f8")).all() and (codes != 2**63).all())


class ExactValues(_ValueCoding):
    """For a tdigest. A list is no longer than the digest holds exactly, so both answer alike."""

    def _longest_list(self) -> int:
        return int(self.model.shape.capacity())


class _TotalCoding(Coding):
    """For a morris, one entry holds the exact total, so no group needs random counters."""

    code_type = np.uint32
    is_hash = False

    def _longest_list(self) -> int:
        return 1

    def encode(self, rows: Batch) -> Batch:
        return CodedRows(np.zeros(len(rows), np.uint32), rows.weights)

    def are_valid(self, codes: NDArray[Any]) -> bool:
        return not codes.any()


class _KeyCoding(Coding):
    """The code is the key's number in a dictionary that the groups share."""

    code_type = np.uint32
    keeps_keys = True
    is_hash = False

    def _longest_list(self) -> int:
        if isinstance(self.shape, SummarySpec):
            return self.shape.counters()
        return self.sketch_bytes // 32

    def encode(self, rows: Batch) -> Batch:
        rows.require_keys_within(getattr(self.shape, "max_key_bytes", 2**32), "max_key_bytes")
        return rows


_CODINGS: dict[type[AnySketch], type[Coding]] = {
    HyperLogLog: _CouponCoding,
    KMV: _EntryCoding,
    DDSketch: DDSketchCells,
    TDigest: ExactValues,
    Morris: _TotalCoding,
}


def coding_of(kind: type[AnySketch], shape: Spec) -> Coding:
    if getattr(shape, "extremes", None):
        return _ValueCoding(kind, shape)
    names_keys = not {"top", "recover"}.isdisjoint(shape.questions())
    return _CODINGS.get(kind, _KeyCoding if names_keys else Coding)(kind, shape)

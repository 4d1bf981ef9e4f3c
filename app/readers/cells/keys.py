"""Makes keys and labels from a file's cells: trims, masks and joins them, and checks their size."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.readers.cells.addresses import Networks
from app.readers.cells.arrays import (
    Mask,
    matching,
    nulls_in,
    of_texts,
    pa,
    packed,
    pc,
    rewritten,
    text_at,
    to_arrow,
    to_mask,
)
from app.readers.cells.faults import Fault, faults_at
from app.readers.cells.texts import Coded, as_text, coded
from app.readers.options import RAISE_LIMIT, FileError, ReadOptions
from app.readers.table import Column
from sketchcore.core.inputs import Texts
from sketchcore.kernels.arrays import Spans

_MOST_JOINED_BYTES = 2**29


class KeyCells(NamedTuple):
    data: bytes
    spans: Spans
    faults: list[Fault]


class KeyReader:
    def __init__(
        self,
        names: Sequence[str],
        options: ReadOptions,
        of_events: bool,
        note: Callable[[str], None],
    ) -> None:
        self._names, self._options, self._of_events = names, options, of_events
        self._networks = None if options.mask is None else Networks(options.mask, note)
        self._limit = options.max_key_bytes
        self._unseen = set(names)  # the columns that no row has had, which may be misspelt

    def read(self, columns: Sequence[Column]) -> KeyCells:
        parts, faults = [], []
        for name, column in zip(self._names, columns, strict=True):
            cells = coded(column, only_used=self._networks is not None)
            texts, inexact = as_text(cells.values, "key", name)
            parts.append(Coded(self.cleaned(texts), cells.codes))
            faults += cells.spread_faults(inexact)
            if column.null_count < len(column):
                self._unseen.discard(name)
        absent = None
        if any(part.values.null_count for part in parts):
            absent = np.logical_or.reduce([part.spread(nulls_in(part.values)) for part in parts])
            for fault in faults:
                absent &= ~fault.where
        if self._networks:
            parts = self._masked(self._networks, parts, faults)
        keys = parts[0] if len(parts) == 1 else Coded(self._joined(parts))
        texts = packed(keys.values)
        name = self._names[0]
        found = _too_large(texts, self._limit, "key", name, RAISE_LIMIT)
        if not self._options.keep_empty:
            found += faults_at(_blanks(keys.values, texts), "key", self._emptiness, name)
            faults += [] if absent is None else faults_at(absent, "key", self._emptiness, name)
        faults += keys.spread_faults(found)
        return KeyCells(texts.data, _spread(keys, texts.spans), faults)

    def cleaned(self, texts: Column) -> Column:
        trim, lower = self._options.trim, self._options.lower
        if not (trim or lower):
            return texts

        def clean(text: str) -> str:
            text = text.strip() if trim else text
            return text.lower() if lower else text

        try:
            texts = texts.cast(pa.string())
        except pa.ArrowInvalid:
            return rewritten(texts, ~nulls_in(texts), clean)
        cleaned = pc.utf8_trim_whitespace(texts) if trim else texts
        if not lower:
            return cleaned
        if packed(texts).data.isascii():
            return pc.ascii_lower(cleaned)
        # Arrow lowers each letter by itself, which is wrong for these two.
        return rewritten(texts, matching(texts, "[Σİ]"), clean, pc.utf8_lower(cleaned))

    def _masked(self, networks: Networks, parts: list[Coded], faults: list[Fault]) -> list[Coded]:
        """Masks the cells that are addresses. Each row must have one in some column."""
        masked, lacking, filled = [], [], []
        for part in parts:
            found = networks.of(part.values).view(part.values.type)
            masked.append(Coded(pc.coalesce(found, part.values), part.codes))
            lacking.append(part.spread(nulls_in(found)))
            filled.append(part.spread(_lengths(packed(part.values).spans) > 0))

        def problem(at: int) -> str:
            texts, codes = parts[0]
            text = text_at(texts, at if codes is None else codes[at])
            return f"the key {text!r:.60} is not an IP address, which --mask needs"

        where = np.logical_and.reduce(lacking) & np.logical_or.reduce(filled)
        faults += faults_at(where, "key", problem, self._names[0])
        return masked

    def _joined(self, parts: list[Coded]) -> Column:
        """Joins the columns of a key with tabs.

        Only a row with a tab in a cell is escaped. That row has more tabs than any other, so no two
        rows can give the same key.
        """
        texts = [packed(part.values) for part in parts]
        sizes = np.sum(
            [part.spread(_lengths(each.spans)) for part, each in zip(parts, texts, strict=True)], 0
        )
        if sizes.sum() > _MOST_JOINED_BYTES:
            raise FileError("the keys of one batch of rows come to over 512 MiB")
        empty, tab = of_texts(["", "\t"], pa.binary())
        cells = [pc.coalesce(part.decoded().view(pa.binary()), empty) for part in parts]
        joined = pc.binary_join_element_wise(*cells, tab)
        if not any(b"\t" in each.data for each in texts):
            return joined
        tabbed = np.logical_or.reduce([to_mask(pc.match_substring(each, "\t")) for each in cells])
        escaped = [pc.replace_substring_regex(each, r"[\\\t]", r"\\\0") for each in cells]
        return pc.if_else(to_arrow(tabbed), pc.binary_join_element_wise(*escaped, tab), joined)

    def _emptiness(self, _: int) -> str:
        if unseen := [name for name in self._names if name and name in self._unseen]:
            return f"the key is empty, and no row so far has a {unseen[0]!r:.60}"
        return "the key is empty (--keep-empty counts it)"


def read_labels(column: Column, name: str, limit: int) -> KeyCells:
    cells = coded(column, only_used=False)
    values, faults = as_text(cells.values, "label", name)
    texts = packed(values)
    faults += _too_large(texts, limit, "label", name)
    return KeyCells(texts.data, _spread(cells, texts.spans), cells.spread_faults(faults))


def _spread(cells: Coded, spans: Spans) -> Spans:
    if cells.codes is None:
        return spans
    # As words, since picking rows of a table is several times slower.
    return cells.spread(spans.view(np.uint64)[:, 0]).view(np.uint32).reshape(-1, 2)


def _lengths(spans: Spans) -> NDArray[Any]:
    return spans[:, 1] - spans[:, 0]


def _blanks(values: Column, texts: Texts) -> Mask:
    blank: Mask = texts.spans[:, 0] == texts.spans[:, 1]
    if b" " in texts.data or b"\t" in texts.data:
        firsts = np.frombuffer(texts.data, np.uint8).take(texts.spans[:, 0], mode="clip")
        if (suspects := (firsts <= ord(" ")) & ~blank).any():
            blank[suspects] = matching(values.filter(to_arrow(suspects)), r"^[ \t]*$")
    return blank


def _too_large(texts: Texts, limit: int, what: str, name: str, hint: str = "") -> list[Fault]:
    if len(texts.data) <= limit:
        return []
    lengths = _lengths(texts.spans)

    def problem(at: int) -> str:
        return f"the {what} has {lengths[at]:,} bytes, and the limit is {limit:,}{hint}"

    return faults_at(lengths > limit, "too_large", problem, name)

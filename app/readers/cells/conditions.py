"""Tests a file's rows against the conditions of --where, a whole column at a time.

Cells are compared as text, and also by value where the condition names a number or a time.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

from app.readers.cells.arrays import (
    Mask,
    distinct,
    matching,
    nulls_in,
    of_texts,
    pa,
    packed,
    pc,
    to_arrow,
    to_mask,
    to_texts,
)
from app.readers.cells.faults import Fault
from app.readers.cells.lists import elements_of, is_list
from app.readers.cells.numbers import NumberReader, read_written
from app.readers.cells.texts import as_text, coded
from app.readers.cells.time_parser import file_time_parser
from app.readers.cells.times import TimeReader
from app.readers.options import FileError
from app.readers.table import Column, Reading
from sketchcore.conditions import CODE, NUMBER, ORDERS, Condition
from sketchcore.timestamps.forms import fields_of
from sketchcore.timestamps.parser import UnclearTimeError

_FEW = 16


class Filter:
    """Tests one condition, over one pass through a file."""

    def __init__(
        self, condition: Condition, reading: Reading, of_events: bool, note: Callable[[str], None]
    ) -> None:
        self.condition = condition
        self._name, self._sign, self._values = condition.name, condition.operator, condition.values
        self._reading, self._of_events, self._note = reading, of_events, note
        self._numbers = NumberReader(self._name, "number", reading, of_events, note)
        self._wanted = condition.quantities

    def test(self, column: Column) -> tuple[Mask, list[Fault]]:
        """Gives where it holds, and the cells that cannot be compared. In a list, one will do."""
        if is_list(column):
            elements, owners = elements_of(column)
            found, faults = self._of_cells(elements)
            holds = np.bincount(owners[found], minlength=len(column)) > 0
            faults = [_of_owners(fault, owners, holds) for fault in faults]
        else:
            holds, faults = self._of_cells(column)
        return ~holds if self.condition.is_negated else holds, faults

    def _of_cells(self, column: Column) -> tuple[Mask, list[Fault]]:
        cells = coded(column)
        if self._sign in ORDERS:
            holds, faults = self._in_order(cells.values)
            if self._of_events:  # an event may lack any field
                present = ~nulls_in(cells.values)
                faults = [fault._replace(where=fault.where & present) for fault in faults]
        else:
            texts, faults = as_text(cells.values, "key", self._name)
            if texts.null_count:
                texts = pc.coalesce(texts, of_texts([""], texts.type)[0])
            if self.condition.is_pattern:
                holds = matching(texts, self._values[0])
            else:
                holds = self._equal(cells.values, texts, faults)
        return cells.spread(holds), cells.spread_faults(faults)

    def _equal(self, values: Column, texts: Column, faults: list[Fault]) -> Mask:
        if self._of_events and len(texts) <= _FEW:
            return np.array([self.condition.equals(text) for text in to_texts(texts)], bool)
        holds = to_mask(pc.is_in(texts.view(pa.binary()), of_texts(self._values, pa.binary())))
        if self._wanted:
            holds |= self._equal_numbers(texts, faults)
        elif not self._of_events and all(map(_is_instant, self._values)):
            seconds, _ = self._times.parsed([values])
            holds |= np.isin(seconds, self._moments)
        return holds

    def _equal_numbers(self, texts: Column, faults: list[Fault]) -> Mask:
        """Compares by value, so that 200.0 is 200. A cell that is no number is only unequal."""
        # A whole number has one plain spelling, which needs no parsing.
        whole = [
            str(int(each)) for each in self._wanted if abs(each) < 10**40 and each == int(each)
        ]
        holds = to_mask(pc.is_in(texts.view(pa.binary()), of_texts(whole, pa.binary())))
        if packed(texts).data.isdigit():
            return holds
        values, codes = distinct(texts)
        spelt = matching(values, r"^[^a-zA-Z/]*\d([^a-zA-Z/]*|[.,\d]*[eE][+-]?\d+)$")
        spelt &= ~matching(values, rf"^({CODE}|\d+$)")
        if self._of_events:
            equal = np.zeros(len(values), bool)
            equal[spelt] = list(
                map(self.condition.equals, to_texts(values.filter(to_arrow(spelt))))
            )
            return holds | equal.take(codes)
        candidates = values.filter(to_arrow(spelt))
        parsed = self._numbers.values(candidates)
        near = np.isin(parsed.values, [float(each) for each in self._wanted])
        near[near] = [each in self._wanted for each in _decimals(parsed.exact, near)]
        equal = np.zeros(len(values), bool)
        equal[spelt] = near
        # A cell that cannot be read is a fault only if some reading of it would be equal.
        for fault in parsed.faults:
            doubted = fault.where.copy()
            doubted[doubted] = [
                any(Decimal(way) in self._wanted for way in read_written(text).plain.values())
                and text not in self._values
                for text in to_texts(candidates.filter(to_arrow(doubted)))
            ]
            if doubted.any():
                places = np.where(spelt, spelt.cumsum() - 1, len(doubted))[codes]
                faults.append(fault._replace(where=np.append(doubted, False)).spread(places))
        return holds | equal.take(codes)

    def _in_order(self, values: Column) -> tuple[Mask, list[Fault]]:
        compare, [bound] = ORDERS[self._sign], self._values
        if pa.types.is_temporal(values.type) or not re.fullmatch(NUMBER, bound):
            seconds, faults = self._times.parsed([values])
            return compare(seconds, self._moments[0]), faults
        parsed = self._numbers.values(values)
        holds = compare(parsed.values, float(bound))
        # Floats cannot tell long ids apart.
        if abs(float(bound)) >= 2**53 and (tied := parsed.values == float(bound)).any():
            holds[tied] = [compare(each, Decimal(bound)) for each in _decimals(parsed.exact, tied)]
        if parsed.missing is not None and parsed.missing.any():
            self._note(f"rows with no number do not meet --where {self.condition}")
        return holds, parsed.faults

    @cached_property
    def _moments(self) -> list[float]:
        options = self._reading.options
        moments = []
        for value in self._values:
            for time_format in dict.fromkeys([options.time_format, None]):
                is_number = re.fullmatch(NUMBER, value)
                parser = file_time_parser(
                    time_format if is_number or "%" in (time_format or "") else None,
                    options.timezone,
                    self._note,
                    written_at=self._reading.written_at,
                    assume_utc=not self._of_events,
                    year=options.year,
                )
                try:
                    moments.append(parser.seconds(value))
                    break
                except (ValueError, UnclearTimeError) as error:
                    problem = str(error)
            else:
                raise FileError(f"--where {self.condition}: {problem}")
        return moments

    @cached_property
    def _times(self) -> TimeReader:
        options, fields = self._reading.options, fields_of(self._values[0]) or {}
        # A bound with no zone is on the same clock as cells with none, whichever that is.
        if not (self._of_events or fields.keys() & {"offset", "zone", "region", "late_offset"}):
            options = replace(options, assume_utc=True)
        reading = replace(self._reading, options=options, note=self._note)
        return TimeReader([self._name], reading, self._of_events)


def _is_instant(text: str) -> bool:
    return bool(re.match("[0-9]{4}-[0-9]{2}-[0-9]{2}", text) and fields_of(text))


def _decimals(exact: Column, where: Mask) -> list[Decimal]:
    texts, _ = as_text(exact.filter(to_arrow(where)), "number", "")
    return [Decimal(text) for text in to_texts(texts)]


def _of_owners(fault: Fault, owners: Any, holds: Mask) -> Fault:
    """Makes an element's fault its row's, unless another element meets the condition."""
    places = np.full(len(holds), len(owners))
    places[owners[fault.where]] = np.flatnonzero(fault.where)
    places[holds] = len(owners)
    return fault._replace(where=np.append(fault.where, False)).spread(places)

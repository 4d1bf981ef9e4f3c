"""Reads lines of key=value pairs, perhaps after a prefix such as syslog's or Heroku's.

Each line may have other keys. An access log may end in such pairs too, and so shares `Pairs`.
"""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from app.readers.cells.arrays import Mask
from app.readers.formats.logs.lines import (
    ALL,
    FirstNote,
    SplitFields,
    Substrings,
    leading_times,
    numbered_fields,
    numbered_lines,
    rows_of,
    starts_with_a_time,
    time_among,
)
from app.readers.names import ask_for_a_column, is_number, listed, places_of
from app.readers.options import FileError
from app.readers.table import OWN_TIME, Reading, Rows
from sketchcore.kernels.arrays import Int64s

KEY = re.compile(r"[\w@][\w.@/:\[\]-]{0,199}(?==)")
_SAMPLED_FIELDS = 2000
_MOST_NAMES = 200
_ESCAPE = re.compile(rb'(?:\\u[0-9a-fA-F]{4})+|\\["\\nrt]')


def _time_key(lines: Substrings, reading: Reading) -> str | None:
    """Gives the key that holds the time, or None if the time starts each line."""
    if reading.options.are_records or any(map(starts_with_a_time, lines[:20])):
        return None
    return time_among(keys_in(lines.split(ALL, quoted=True)), reading)


def logfmt_rows(blocks: Iterator[bytes], reading: Reading) -> Iterator[Rows]:
    batches = numbered_lines(blocks, reading)
    if (first := next(batches, None)) is None:
        return
    if not reading.wanted:
        ask_for_a_column(keys_in(first[1].split(ALL, quoted=True)))
    reading.blank = "-"
    keys = {name: name for name in reading.wanted if name != OWN_TIME and not is_number(name)}
    if OWN_TIME in reading.wanted and (time_key := _time_key(first[1], reading)):
        keys[OWN_TIME] = time_key
    pairs = Pairs(reading, list(keys.values()))
    for numbers, lines in chain([first], batches):
        columns = numbered_fields(lines, reading.wanted)
        if keys:
            values = pairs.columns(numbers, fields_of(lines))
            columns |= {name: values[key] for name, key in keys.items()}
        if OWN_TIME in reading.wanted and OWN_TIME not in keys:
            columns[OWN_TIME] = leading_times(lines)
        yield rows_of(reading, numbers, columns)
    pairs.finish()


def fields_of(lines: Substrings) -> SplitFields:
    """Split at blanks, but not within quotes, nor within a list such as `0.002, 2.000 : 0.5`.

    nginx writes such a list, with or without quotes, where it tried several servers.
    """
    fields = lines.split(ALL, quoted=True)
    every = fields.every
    is_colon = (every.lengths == 1) & every.ends_with(b":")
    has_comma = every.ends_with(b",")
    if not (is_colon.any() or has_comma.any()):
        return fields
    has_comma &= _is_of_a_number(every.bytes_at(every.ends - 2))
    is_item = _is_of_a_number(every.bytes_at(every.starts))
    is_item[is_item] = every[is_item].split(2, ord("=")).counts == 1
    is_item[fields.firsts[fields.counts > 0]] = False
    goes_on = np.zeros(len(every), np.bool_)  # whether the next field is more of this one
    goes_on[:-1] = (has_comma | is_colon)[:-1] & is_item[1:]
    is_colon[fields.firsts[fields.counts > 0]] = False
    goes_on[:-1] |= (is_colon & goes_on)[1:]
    is_start = np.append(True, ~goes_on[:-1])
    joined = every[is_start].between(every.starts[is_start], every.ends[~goes_on])
    before = np.append(0, is_start.cumsum())
    firsts = before[fields.firsts]
    return SplitFields(joined, firsts, before[fields.firsts + fields.counts] - firsts)


def _is_of_a_number(codes: NDArray[np.uint8]) -> Mask:
    """Whether each byte is a digit, or the `-` that stands for no number."""
    found: Mask = (codes - np.uint8(ord("0")) < 10) | (codes == ord("-"))
    return found


def keys_in(fields: SplitFields) -> list[str]:
    """Gives the keys of the first lines."""
    keys = (KEY.match(field) for field in fields.every[:_SAMPLED_FIELDS])
    return list(dict.fromkeys(key[0] for key in keys if key))


def _meaning(escape: re.Match[bytes]) -> bytes:
    with suppress(UnicodeEncodeError):  # half of a surrogate pair stays as it is written
        return str(json.loads(b'"%b"' % escape[0])).encode()
    return escape[0]


def _unescaped(values: Substrings) -> Substrings:
    quoted, values = values.quoted, values.unquoted()
    rows = np.flatnonzero(quoted & (values.split(2, ord("\\")).counts > 1))
    if not len(rows):
        return values
    cells = [_ESCAPE.sub(_meaning, values.text[a:b]) for a, b in values[rows].spans.tolist()]
    return values.patched(rows, Substrings.of(cells))


class Pairs:
    """Finds the values of some keys, block by block. Messages also offer the `others`."""

    def __init__(
        self, reading: Reading, columns: Sequence[str], others: Sequence[str] = ()
    ) -> None:
        self._reading = reading
        self._keys = {column: column for column in columns}
        self._unseen = dict.fromkeys(columns)
        self._names = dict.fromkeys(others)
        self._blocks = 0
        self._repeated = FirstNote(reading, "repeats a key; on such lines its last value counts")

    def columns(self, numbers: Int64s, fields: SplitFields) -> dict[str, Substrings]:
        found = {column: self._values(numbers, fields, key) for column, key in self._keys.items()}
        self._unseen = {name: None for name in self._unseen if not found[name].present.any()}
        if self._unseen and not self._reading.options.are_records:
            keys = keys_in(fields)
            if len(self._names) < _MOST_NAMES:
                self._names |= dict.fromkeys(keys)
            for column in list(self._unseen):
                if len(places := places_of(column, keys)) == 1:
                    self._keys[column] = keys[places[0]]
                    found[column] = self._values(numbers, fields, keys[places[0]])
                    del self._unseen[column]
        # A rare key may yet come, so that is no error before the end.
        if not self._blocks and (missing := self._missing()):
            self._reading.note(f"up to line {numbers[-1]}, {missing}")
        self._blocks += 1
        return found

    def finish(self) -> None:
        if self._blocks and (missing := self._missing()):
            raise FileError(missing)

    def _missing(self) -> str | None:
        for column in self._unseen:
            if column not in self._reading.optional:
                return f"there is no column {column!r}; the columns are {listed(self._names)}"
        return None

    def _values(self, numbers: Int64s, fields: SplitFields, key: str) -> Substrings:
        """Gives each line's value of the key. A key with no value is "true"."""
        name, every = key.encode(errors="surrogateescape"), fields.every
        values = Substrings(every.text, np.zeros((len(numbers), 2), np.uint32))
        places = np.flatnonzero(every.starts_with(name[:1]))
        places = places[every[places].starts_with(name)]
        named, rows = every[places], np.searchsorted(fields.firsts, places, "right") - 1
        bare = named.lengths == len(name)
        if bare.any():
            # On a line with no pair at all, it is only a word of prose.
            pairs = np.concatenate([[0], np.cumsum(every.split(2, ord("=")).counts > 1)])
            is_flag = np.zeros(len(numbers), np.bool_)
            is_flag[rows[bare]] = True
            is_flag &= pairs[fields.firsts + fields.counts] > pairs[fields.firsts]
            values = values.filled(is_flag, b"true")
        valued = ~bare & (named.bytes_at(named.starts + len(name)) == ord("="))
        named, rows = named[valued], rows[valued]
        is_last = np.diff(rows, append=-1) != 0
        self._repeated.tell(numbers[rows], ~is_last)
        written = named.between(named.starts + len(name) + 1, named.ends)[is_last]
        return values.patched(rows[is_last], _unescaped(written))

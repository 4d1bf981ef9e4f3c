"""Columns from fields that are written as key=value, where each line may have other keys."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from app.readers.cells.arrays import Mask
from app.readers.formats.logs import FirstNote
from app.readers.formats.slices import ALL, Fields, Slices
from app.readers.names import listed, places_of
from app.readers.options import FileError
from app.readers.table import Reading
from sketchcore.kernels.arrays import Int64s

KEY = re.compile(r"[\w@][\w.@/:\[\]-]{0,199}(?==)")
_SAMPLED_FIELDS = 2000
_MOST_NAMES = 200
_ESCAPE = re.compile(rb'(?:\\u[0-9a-fA-F]{4})+|\\["\\nrt]')


def fields_of(lines: Slices) -> Fields:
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
    return Fields(joined, firsts, before[fields.firsts + fields.counts] - firsts)


def _is_of_a_number(codes: NDArray[np.uint8]) -> Mask:
    """Or of the `-` that stands for none."""
    found: Mask = (codes - np.uint8(ord("0")) < 10) | (codes == ord("-"))
    return found


def keys_in(fields: Fields) -> list[str]:
    """Those of the first lines."""
    keys = (KEY.match(field) for field in fields.every[:_SAMPLED_FIELDS])
    return list(dict.fromkeys(key[0] for key in keys if key))


def _meaning(escape: re.Match[bytes]) -> bytes:
    with suppress(UnicodeEncodeError):  # half of a surrogate pair stays as it is written
        return str(json.loads(b'"%b"' % escape[0])).encode()
    return escape[0]


def _unescaped(values: Slices) -> Slices:
    quoted, values = values.quoted, values.unquoted()
    rows = np.flatnonzero(quoted & (values.split(2, ord("\\")).counts > 1))
    if not len(rows):
        return values
    cells = [_ESCAPE.sub(_meaning, values.text[a:b]) for a, b in values[rows].spans.tolist()]
    return values.patched(rows, Slices.of(cells))


class Pairs:
    """`others` are the format's own columns, for messages."""

    def __init__(
        self, reading: Reading, columns: Sequence[str], others: Sequence[str] = ()
    ) -> None:
        self._reading = reading
        self._keys = {column: column for column in columns}
        self._unseen = dict.fromkeys(columns)
        self._names = dict.fromkeys(others)
        self._blocks = 0
        self._repeated = FirstNote(reading, "repeats a key; on such lines its last value counts")

    def columns(self, numbers: Int64s, fields: Fields) -> dict[str, Slices]:
        found = {column: self._values(numbers, fields, key) for column, key in self._keys.items()}
        self._unseen = {name: None for name in self._unseen if not found[name].present.any()}
        if self._unseen:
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

    def _values(self, numbers: Int64s, fields: Fields, key: str) -> Slices:
        name, every = key.encode(errors="surrogateescape"), fields.every
        values = Slices(every.text, np.zeros((len(numbers), 2), np.uint32))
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

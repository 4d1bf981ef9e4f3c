"""Finds the records that are bad as a stream's events, whatever their format.

An event must have one of the fields that the views read, and damage harms it only in such a field.
So a byte that is not text is first replaced with `DAMAGE_MARK`, and after parsing only the wanted
columns are searched for that mark.
"""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from app.readers.blocks import Block
from app.readers.cells.arrays import nulls_in, packed, pc, to_mask
from app.readers.cells.lists import elements_of
from app.readers.cells.texts import as_text, coded
from app.readers.names import listed
from app.readers.table import Column, Reading, Rows
from app.readers.text import DAMAGE_MARK, MARK_DAMAGE, find_stray
from sketchcore.kernels.arrays import Int64s

_MARK = DAMAGE_MARK.encode()


def with_strays_marked(blocks: Iterable[Block], fields: Sequence[str]) -> Iterator[Block]:
    """Marks stray bytes for `checked_text`. A line stays a bad one if it may hide a field."""
    parts = {part.encode() for field in fields for part in field.split(".") if not part.isascii()}
    names = [_in_any_code_page(part) for part in parts]
    for block in blocks:
        if block.strays:
            lines = block.text.splitlines(keepends=True)
            strays = []
            for place in block.strays:
                if _may_hide_a_field(lines[place].rstrip(b"\r\n"), names):
                    strays.append(place)
                else:
                    lines[place] = lines[place].decode(errors=MARK_DAMAGE).encode()
            block = block._replace(text=b"".join(lines), strays=strays)
        yield block


def _in_any_code_page(name: bytes) -> re.Pattern[bytes]:
    """Matches the name with any bytes in place of its letters that are not ASCII."""
    letters = rb"[\x80-\xff]++".join(map(re.escape, re.split(rb"[\x80-\xff]+", name)))
    return re.compile(rb"(?<![\w\x80-\xff])%b(?![\w\x80-\xff])" % letters)


def _may_hide_a_field(line: bytes, names: list[re.Pattern[bytes]]) -> bool:
    """Whether it is full of NULs, as UTF-16 is, or seems to name a field in another encoding."""
    if 0 in (line[0], line[-1]) and 3 * line.count(0) > len(line):
        return True
    return any(find_stray(found) is not None for name in names for found in name.findall(line))


def refuse_unrelated(numbers: Int64s, reading: Reading) -> None:
    """Reports the records that have none of the views' fields, not even as a null."""
    if reading.options.takes_any_event:
        return
    problem = (
        f"it has none of the fields that the stream counts, {listed(reading.options.view_fields)}"
        + reading.options.wording.other_column
    )
    reading.bad_rows.add(numbers, "no_fields", problem)


def checked_text(batches: Iterator[Rows], reading: Reading) -> Iterator[Rows]:
    """Tells `reading.bad_rows` of the bad events among rows of text, and leaves them in."""
    for rows in batches:
        for name, column in rows.columns.items():
            problem = (
                f"{name!r} has a stray byte or control character; "
                f"if the text is not UTF-8, give {reading.options.wording.encoding}NAME"
            )
            reading.bad_rows.add_not_text(rows.numbers[_damaged(column)], problem, name)
        if reading.options.format == "logfmt":  # it cannot write a null, so the key is absent
            absent = [nulls_in(rows.columns[name]) for name in reading.options.view_fields]
            refuse_unrelated(rows.numbers[np.logical_and.reduce(absent)], reading)
        yield rows


def _damaged(column: Column) -> Int64s:
    """Gives the places of the rows whose cell has the mark."""
    elements, owners = elements_of(column)
    cells = coded(elements)
    texts, _ = as_text(cells.values, "malformed", "")
    data = packed(texts).data
    if _MARK[:1] not in data or _MARK not in data:  # a search for one byte is far quicker
        return owners[:0]
    return np.unique(owners[cells.spread(to_mask(pc.match_substring(texts, DAMAGE_MARK)))])

"""The rows of a file for `total`, which alone of the questions needs no keys."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from app.cli.output import note
from app.records.names import is_number
from app.records.options import FileError
from sketchcore.keys import Batch

if TYPE_CHECKING:
    from app.records.picking import Counted, Pick
    from app.records.reader import Reader

_TABLE = re.compile(r"(^|\.)(csv|tsv|xlsx)(\.(gz|zstd?|bz2|xz))*$", re.IGNORECASE)
_SAME_KEY = "\0key"  # a column that no file has


def parts_to_total(reader: Reader, pick: Pick) -> Iterator[bytes | Counted]:
    wanted = [column for column in pick.columns() if column]
    if not wanted and _TABLE.search(reader.options.format or reader.path):
        wanted = ["1"]  # any column shows how many rows there are
    if wanted and not pick.keys:
        yield from _under_one_key(reader, pick, wanted)
        return
    may_surprise = pick.weight is None
    for part in reader.parts(pick):
        if may_surprise:
            batch = Batch.of_lines(part) if isinstance(part, bytes) else part.batch
            keys = batch.select(slice(20)).key_list()
            if keys and all(is_number(key.decode(errors="replace")) for key in keys):
                note("counting rows, not adding up their numbers; --weight-column adds a column up")
            may_surprise = not keys
        yield part


def _under_one_key(reader: Reader, pick: Pick, wanted: list[str]) -> Iterator[Counted]:
    import pyarrow

    from app.records.picking import Picker

    pickers: list[tuple[object, Picker]] = []  # one for each file of an archive
    has_rows = False
    for rows, reading in reader.rows(wanted):
        if not pickers or pickers[-1][0] is not reading:
            reading.options = replace(reading.options, mask=None)
            pickers.append((reading, Picker(replace(pick, keys=(_SAME_KEY,)), reading)))
        count = len(rows.numbers)
        ones = [None, pyarrow.py_buffer(b"1" * count)]
        keys = pyarrow.Array.from_buffers(pyarrow.binary(1), count, ones).cast(pyarrow.binary())
        counted = pickers[-1][1].pick(rows._replace(columns=rows.columns | {_SAME_KEY: keys}))
        skipped = reader.skipped
        reader.refuse((), "key", "")  # settles the rows that the picker found
        has_rows = has_rows or len(counted.batch) > 0 or count > reader.skipped - skipped
        yield counted
    for _, picker in pickers:
        picker.finish()
    if reader.skipped and not has_rows:
        raise FileError(f"{reader.path}: every row is a bad one")

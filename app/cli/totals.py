"""The rows of a file for `total`, which alone of the questions needs no keys."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from app.cli.output import note
from app.readers.names import is_number
from sketchcore.core.keys import Batch

if TYPE_CHECKING:
    from app.readers.picking import Counted, Pick
    from app.readers.reader import Reader


def parts_to_total(reader: Reader, pick: Pick) -> Iterator[bytes | Counted]:
    may_surprise = pick.weight is None
    for part in reader.parts(replace(pick, only_rows=not pick.keys)):
        if may_surprise:
            batch = Batch.of_lines(part) if isinstance(part, bytes) else part.batch
            keys = batch.select(slice(20)).key_list()
            if keys and all(is_number(key.decode(errors="replace")) for key in keys):
                note("counting rows, not adding up their numbers; --weight-column adds a column up")
            may_surprise = not keys
        yield part

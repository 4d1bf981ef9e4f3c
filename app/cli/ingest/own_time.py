"""Whether a file's rows have a time of their own, at which they then go into a window."""

import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import IO, Any

from app.cli.failure import BAD_USAGE, CommandError
from app.cli.output import note
from app.readers.cells.times import TimeReader
from app.readers.options import FileError, ReadOptions
from app.readers.reader import Reader
from app.readers.table import OWN_TIME, Reading, Rows

_EARLIEST = 10**9  # in 2001. A column `time` with smaller numbers holds durations
_DATE_OR_CLOCK = re.compile(r"\d[-/.]\w+[-/.]\d|\d:\d\d")
_SAMPLED_CELLS = 100


class UnclearOwnTimeError(CommandError):
    """The rows have a time, but it takes an option to read it."""

    def __init__(self, problem: str) -> None:
        super().__init__(f"{problem}. Or --at now counts every row as of now", BAD_USAGE)


def has_own_time(
    name: str,
    start: IO[bytes],
    options: ReadOptions,
    wanted: Sequence[str],
    optional: Sequence[str] = (),
) -> bool | None:
    """By the first rows, of which these columns will be read. None if there is no row yet."""
    lenient = replace(options, skip_bad_rows=True, is_excerpt=True)
    reader = Reader(name, lenient, stream=start)
    found: Any = reader.converted([*wanted, OWN_TIME], optional, partial(_judged, name))
    try:
        with closing(found):
            is_timed: bool | None = next(found, None)
    except FileError as error:
        if "give it twice" in str(error):  # several columns are named as times
            raise UnclearOwnTimeError(str(error)) from None
        return False  # any other fault is told when the rows are read
    # The lines in a container's log have their wrapper's time, and stay whole.
    if is_timed and not wanted and reader.format != "lines":
        raise UnclearOwnTimeError(
            f"{name}: its lines have times, but whole lines are counted without them; give --column"
        )
    if is_timed:
        note(f"{name}: each row counts at its own time; --at now counts them all as of now")
    return is_timed


def _judged(name: str, batches: Iterator[Rows], reading: Reading) -> Iterator[bool]:
    reading.takes_gaps = True
    for rows in batches:
        others = [cells for column, cells in rows.columns.items() if column != OWN_TIME]
        if len(rows.numbers) and others and all(each.null_count == len(each) for each in others):
            yield False  # asking for a time has changed the format, as for a stream of whole lines
        elif len(times := rows.columns[OWN_TIME]):
            seconds, faults = TimeReader([OWN_TIME], reading).parsed([times])
            is_timed = bool((seconds >= _EARLIEST).any())
            unclear = next((each for each in faults if each.is_unclear), None)
            cells = times[:_SAMPLED_CELLS].to_pylist()
            if unclear and (is_timed or any(_DATE_OR_CLOCK.search(str(c)) for c in cells)):
                first = int(unclear.where.argmax())
                where = f"{name}: {reading.bad_rows.unit} {rows.numbers[first]}"
                raise UnclearOwnTimeError(f"{where}: {unclear.problem(first)}")
            yield is_timed
        elif len(reading.bad_rows.settle()):
            yield False

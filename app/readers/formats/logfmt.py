"""Lines of key=value pairs, perhaps after a prefix such as syslog's or Heroku's."""

import re
from collections.abc import Iterator
from itertools import chain

from app.readers.formats import logs
from app.readers.formats.pairs import KEY, Pairs, fields_of, keys_in
from app.readers.formats.slices import ALL, Slices
from app.readers.names import ask_for_a_column, is_number
from app.readers.table import OWN_TIME, Reading, Rows

_QUOTED = re.compile(r'"(?>(?:[^"\\]|\\.)*)"?')


def _is_pairs(line: str) -> bool:
    words = _QUOTED.sub("", line).split()
    pairs = sum(bool(KEY.match(word)) for word in words)
    return pairs >= 2 and pairs * 2 >= len(words) - 5 * logs.starts_with_a_time(line)


def resembles_logfmt(sample: list[str]) -> bool:
    lines = logs.filled_lines(sample)
    if not lines or lines[0].startswith(("{", '"')):
        return False
    # A table may hold pairs in a cell.
    start = re.split("[ =]", lines[0])[0]
    if re.search("[,;|\t]", start if logs.starts_with_a_time(lines[0]) else lines[0].split("=")[0]):
        return False
    return sum(map(_is_pairs, lines)) * 2 > len(lines)


def _time_key(lines: Slices, reading: Reading) -> str | None:
    """None if the time starts each line."""
    if any(map(logs.starts_with_a_time, lines[:20])):
        return None
    return logs.time_among(keys_in(lines.split(ALL, quoted=True)), reading)


def logfmt_rows(blocks: Iterator[bytes], reading: Reading) -> Iterator[Rows]:
    batches = logs.numbered_lines(blocks, reading)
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
        columns = logs.numbered_fields(lines, reading.wanted)
        if keys:
            values = pairs.columns(numbers, fields_of(lines))
            columns |= {name: values[key] for name, key in keys.items()}
        if OWN_TIME in reading.wanted and OWN_TIME not in keys:
            columns[OWN_TIME] = logs.leading_times(lines)
        yield logs.rows_of(reading, numbers, columns)
    pairs.finish()

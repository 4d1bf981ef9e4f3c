"""What JSON records need in order to be a stream's events."""

import re

import numpy as np

from app.readers.cells.arrays import Mask, matching, packed, rewritten
from app.readers.table import Column
from app.readers.text import DAMAGE_MARK
from sketchcore.kernels.arrays import Spans
from sketchcore.streams.definition import MOST_ZEROS, number_text

# A string that never closes matches too, or else each quote inside it would start another search.
_STRING = re.compile(rb'"[^"\\]*(?:\\.[^"\\]*)*"?', re.DOTALL)
_PLAIN = rb'[^"\\\x00-\x1f]*'
_VALID_STRING = re.compile(rb'"%b(?:\\(?:["\\/bfnrt]|u[0-9a-fA-F]{4})%b)*"' % (_PLAIN, _PLAIN))
_MARKED = f'"{DAMAGE_MARK}"'.encode()
_MAY_BE_RESPELT = rf"[eE]|\.[0-9]*0$|^-0$|0\.000000|0{{{MOST_ZEROS}}}$"


def with_damage_marked(data: bytes, spans: Spans, is_broken: Mask) -> tuple[bytes, Spans]:
    """In the broken records, a mark replaces each string with a control character or bad escape.

    The new records are put after the data, and their spans lead there.
    """

    def marked(string: re.Match[bytes]) -> bytes:
        return string[0] if _VALID_STRING.fullmatch(string[0]) else _MARKED

    records = [_STRING.sub(marked, data[start:end]) for start, end in spans[is_broken].tolist()]
    edges, spans = np.cumsum([len(data), *map(len, records)]), spans.copy()
    spans[is_broken] = np.column_stack([edges[:-1], edges[1:]])
    return b"".join([data, *records]), spans


def numbers_by_value(cells: Column, data: bytes, spans: Spans) -> Column:
    """Respells the cells that are numbers at their `spans`. Strings stay as they are written."""
    firsts = np.frombuffer(data, np.uint8).take(spans[:, 0])
    is_number = ((firsts - ord("0") < 10) | (firsts == ord("-"))) & (spans[:, 1] != 0)
    if not is_number.any():
        return cells
    if packed(cells).data.isdigit() and (spans[:, 1] - spans[:, 0]).max() <= MOST_ZEROS:
        return cells  # the usual ids and statuses, for which the pattern would be slow
    return rewritten(cells, is_number & matching(cells, _MAY_BE_RESPELT), number_text)

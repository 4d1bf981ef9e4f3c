"""JSON Lines: one value a line."""

import re
from collections.abc import Iterator

import numpy as np

from app.readers.formats.json.names import parsed
from app.readers.formats.json.records import Records
from app.readers.options import FileError
from app.readers.table import Reading, Rows
from sketchcore import kernels

_SPREAD = re.compile(rb"\s*[\[{][ \t]*[\r\n]|\s*\[\s*\{[^\r\n]*,[ \t]*[\r\n]")
_RETURN_IN_AN_EVENT = re.compile(rb"\r(?<!\}\r)(?![\r\n{]|\Z)")


def resembles_json_lines(sample: list[str]) -> bool:
    """Most lines are whole objects, or half are, after a banner."""
    lines = [text for line in sample if (text := line.strip(" \t\r\n\ufeff"))]
    objects = sum(line.startswith("{") and isinstance(parsed(line), dict) for line in lines)
    is_cut = len(lines) > 1 and lines[-1].startswith("{")  # as a sample's last line may be
    return objects > 0 and 2 * objects >= len(lines) - is_cut and lines[0] not in ("[", "{")


def json_lines_rows(blocks: Iterator[bytes], reading: Reading) -> Iterator[Rows]:
    reading.bad_rows.unit = "line"
    records, line = Records(reading), reading.options.first_line
    for block in blocks:
        if line == 1 and not reading.options.as_sent:
            _refuse_a_document(block)
        if b"\r" in block:
            if reading.options.view_fields:  # JSON takes a tab as it does a CR, but no line ends
                block = _RETURN_IN_AN_EVENT.sub(b"\t", block)
            block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        spans = np.empty((kernels.active.count_lines(block), 2), np.uint32)
        if not len(spans):
            line += len(block)
            continue
        kernels.active.split_lines(block, spans)
        # Whatever lies between the lines is line ends.
        lengths = (spans[:, 1] - spans[:, 0]).cumsum(dtype=np.int64)
        yield records.rows(block, spans, line + (spans[:, 1] - lengths))
        line += len(block) - int(lengths[-1])
    records.finish()


def _refuse_a_document(block: bytes) -> None:
    """Skipping its bad lines would count the few that happen to be whole."""
    sample = block[: 2**15].decode(errors="replace").split("\n") if _SPREAD.match(block) else []
    if sample and not resembles_json_lines(sample[1:] if len(sample) > 5 else sample):
        raise FileError("its JSON is spread over lines, not one object a line; use --format json")

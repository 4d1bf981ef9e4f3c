"""Reads bytes as a file, for tests of the formats."""

import io
from types import SimpleNamespace

from app.readers.options import ReadOptions
from app.readers.picking import Pick
from app.readers.reader import Reader


def _reader(data, notes, options):
    data = data.encode() if isinstance(data, str) else data
    return Reader("file", ReadOptions(**options), notes.append, stream=io.BytesIO(data))


def cells_of(data, *wanted, optional=(), **options):
    """What a format gives. `cells` are those of the first column."""
    read = SimpleNamespace(numbers=[], columns={name: [] for name in wanted or [""]}, notes=[])
    reader = _reader(data, read.notes, options)
    for rows, reading in reader.rows(wanted, optional):
        reading.bad_rows.settle()
        read.numbers += rows.numbers.tolist()
        for name, cells in read.columns.items():
            rows.columns[name].validate(full=True)
            cells += rows.columns[name].to_pylist()
    read.cells, read.skipped = next(iter(read.columns.values())), reader.skipped
    return read


def keys_of(data, column, time=(), **options):
    """What a sketch is given."""
    batches = _reader(data, [], options).batches(Pick((column,), time=time))
    return [bytes(b.data[start:end]).decode() for b in batches for start, end in b.spans.tolist()]

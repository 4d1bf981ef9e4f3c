import gzip
import io
import pickle
import zipfile

import pyarrow
import pyarrow.parquet
import pytest
import zstandard

from app.readers import blocks
from app.readers.options import FileError, ReadOptions
from app.readers.picking import Pick
from app.readers.reader import Reader

TABLE = "page,hits\n007,3\ncafé,1\n"
WEIGHTED = {"column": "page", "weight_column": "hits"}


@pytest.fixture
def read(tmp_path):
    def read(data, name="keys.csv", **options):
        path = tmp_path / name
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        column, weight = options.pop("column", None), options.pop("weight_column", None)
        pick = Pick((column,) if column else (), weight)
        reader = pickle.loads(pickle.dumps(Reader(str(path), ReadOptions(**options))))
        return [
            (key.decode(), weight)
            for batch in reader.batches(pick)
            for key, weight in zip(batch.key_list(), batch.weight_array(), strict=True)
        ]

    return read


def zipped(data):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("keys.csv", data)
        archive.writestr("__MACOSX/._keys.csv", b"\xff")
    return file.getvalue()


def parquet():
    file = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table({"Page": ["007", "café"], "hits": [3.0, 1]}), file)
    return file.getvalue()


PACKERS = [gzip.compress, zstandard.compress, zipped]
SAVED = [
    *(TABLE.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-32")),
    *(TABLE.replace("\n", end) for end in ("\r\n", "\r", "\n,\n\n")),
    *(TABLE.replace(",", delimiter) for delimiter in (";", "\t", ", ")),
    *(pack(TABLE.encode()) for pack in PACKERS),
    'Report, May\n\n PAGE ;Hits;note\n007;3,0;"a\nb"\ncafé;1.0;\n',
    '{"page": "007", "hits": 3.0}\n\n{"Page": "café", "hits": "1"}',
    parquet(),
]


@pytest.mark.parametrize("data", SAVED, ids=range(len(SAVED)))
def test_a_table_reads_the_same_however_it_was_saved(read, data):
    assert read(data, "export", **WEIGHTED) == [("007", 3), ("café", 1)]


@pytest.mark.parametrize("pack", PACKERS)
def test_an_archive_that_is_cut_short_is_an_error(read, pack):
    with pytest.raises(FileError, match="cut short"):
        read(pack(TABLE.encode())[:-5], **WEIGHTED)


@pytest.mark.parametrize("row", ["a,1.000", "a,1.5", ",1", "a", "a,1,2", '"a"b,1', "page,hits"])
def test_a_bad_row_stops_with_its_line_or_is_skipped(read, row):
    with pytest.raises(FileError, match=r"keys\.csv: line 4: .*--skip-bad-rows"):
        read(f"{TABLE}{row}\nz,1\n", **WEIGHTED)
    assert len(read(f"{TABLE}{row}\nz,1\n", skip_bad_rows=True, **WEIGHTED)) == 3


def test_an_open_quote_cannot_swallow_rows(read):
    with pytest.raises(FileError, match=r"line 4.*--no-quotes"):
        read(f'{TABLE}"a,1\nb,1\n', skip_bad_rows=True, **WEIGHTED)


def test_json_numbers_stay_as_written(read):
    assert read('{"a": {"b": 1.50}}', "keys.jsonl", column="a.b") == [("1.50", 1)]


@pytest.mark.parametrize("size", range(4, 12))
def test_block_edges_change_neither_keys_nor_line_numbers(read, monkeypatch, size):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", size)
    text = "é€\r\nab\r\ufeffc\n\nlast\r\n"
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        keys = [key for key, _ in read(text.encode(encoding), "keys")]
        assert keys == ["é€", "ab", "\ufeffc", "last"]
    with pytest.raises(FileError, match=r"line 6 .*--encoding"):
        read(text.encode() + b"caf\xe9\n", "keys")


def test_a_table_is_not_taken_for_lines_in_silence(read):
    for name in ("keys.csv", "keys.txt"):
        with pytest.raises(FileError, match=r"--column.*--format lines"):
            read(TABLE, name)

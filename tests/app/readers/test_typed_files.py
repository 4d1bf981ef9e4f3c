"""Parquet, Arrow and xlsx."""

import io
import random
import uuid
import zipfile
from datetime import date, datetime
from decimal import Decimal

import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest

from app.readers.guesses import xlsx
from app.readers.options import FileError
from tests.support.reading import cells_of, keys_of

ONE = uuid.UUID(int=2**100 + 5)
NESTED = pa.table(
    {
        "a.b": [{"c": "1"}, {"c": "2"}, None],
        "User": [{"age": 1, "id": "a"}, None, {"age": 3, "id": "b"}],
        "items": [[{"n": 1, "id": "x"}, {"n": 2, "id": "y"}], [], None],
        "grid": [[["p"], ["q", "r"]], [[]], [["s"]]],
        "tags": pa.array(
            [[("k.8", "u"), ("j", "v")], None, [("j", "w")]], pa.map_(pa.utf8(), pa.utf8())
        ),
    }
)


def parquet(table, **options):
    pyarrow.parquet.write_table(table, file := io.BytesIO(), **options)
    return file.getvalue()


def arrow(table, new=pa.ipc.new_stream, compression=None):
    options = pa.ipc.IpcWriteOptions(compression=compression)
    with new(file := io.BytesIO(), table.schema, options=options) as writer:
        writer.write_table(table)
    return file.getvalue()


def arrow_file(table, compression="zstd"):
    return arrow(table, pa.ipc.new_file, compression)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("save", [parquet, arrow, arrow_file])
def test_paths(save):
    expected = {
        "a.b.c": ["1", "2", None],
        "user.id": ["a", None, "b"],
        "items.id": [["x", "y"], [], None],
        "items[].id": [["x", "y"], [], None],
        "items[1].id": ["y", None, None],
        "items.0.id": ["x", None, None],
        "grid": [["p", "q", "r"], [], ["s"]],
        "tags.k.8": ["u", None, None],
        "tags.j": ["v", None, "w"],
        "absent": [None] * 3,
    }
    assert cells_of(save(NESTED), *expected, optional=["absent"]).columns == expected
    assert cells_of(save(NESTED), "absent", optional=["absent"]).cells == [None] * 3
    with pytest.raises(FileError, match=r"the columns are 'a\.b\.c', 'User\.age', 'User\.id'"):
        cells_of(save(NESTED), "User")


@pytest.mark.parametrize("save", [parquet, arrow])
@pytest.mark.parametrize(
    ("column", "key"),
    [
        (pa.array([2**64 - 1], "uint64"), str(2**64 - 1)),
        (pa.array([Decimal("1.50")]), "1.50"),
        (pa.array([date(2025, 3, 1)]), "2025-03-01"),
        (pa.array([7.0]), "7"),
        (pa.array([True]), "true"),
        (pa.array(["a"]).dictionary_encode(), "a"),
        (pa.array([ONE.bytes], pa.uuid()), str(ONE)),
    ],
)
def test_types(save, column, key):
    assert keys_of(save(pa.table({"k": column})), "k") == [key]


def test_parquet_of_other_writers():
    table = pa.table({"k": [["a"], ["b"]], "t": [datetime(9999, 1, 1), datetime(2025, 1, 1)]})
    old = {"use_deprecated_int96_timestamps": True, "use_compliant_nested_type": False}
    read = cells_of(parquet(table, store_schema=False, row_group_size=1, **old), "k", "t")
    assert (read.columns, read.numbers) == (table.to_pydict(), [1, 2])
    ids = pa.table({"k": pa.array([ONE.bytes], pa.uuid())})
    if int(pa.__version__.split(".")[0]) >= 21:  # earlier ones do not write Parquet's UUID type
        assert keys_of(parquet(ids, store_schema=False), "k") == [str(ONE)]


def test_a_time_out_of_range_is_a_bad_row():
    data = parquet(pa.table({"k": ["a", "b"], "t": pa.array([10**15, 2**63 - 1], "timestamp[us]")}))
    with pytest.raises(FileError, match="row 2"):
        keys_of(data, "k", time=("t",), timezone="UTC")


def test_columns_that_are_not_wanted_are_not_read():
    table = pa.table({"k": ["a", "b"] * 500, "other": ["Rome"] * 1000})
    data = parquet(table, compression="none", write_page_checksum=True).replace(b"Rome", b"Roma")
    assert keys_of(data, "k") == ["a", "b"] * 500
    with pytest.raises(FileError, match="checksum"):
        keys_of(data, "other")


@pytest.mark.parametrize("save", [lambda table: arrow(table, compression="lz4"), arrow_file])
@pytest.mark.parametrize(
    "column",
    [
        pa.array(["x" * 1000] * 1000),
        pa.array(["x" * 1000] * 1000).dictionary_encode(),
        pa.RunEndEncodedArray.from_arrays([1000], ["x" * 1000]),
        pa.nulls(10**6),
    ],
)
def test_arrow_is_limited_by_what_it_unpacks_to(save, column):
    data = save(pa.table({"k": column}))
    assert len(data) < 20_000
    with pytest.raises(FileError, match="unpacks to over 500,000"):
        cells_of(data, "k", max_unpacked_bytes=500_000)


def test_arrow_streams_in_turn_are_all_read_and_a_cut_or_invalid_one_is_refused():
    data = arrow(pa.table({"k": ["Oslo", "Rome"]}))
    assert keys_of(data * 2, "k") == ["Oslo", "Rome"] * 2
    for bad in (data[:-12], data.replace(b"Rome", b"Rom\xff")):
        with pytest.raises(FileError, match=r"cut short|UTF8"):
            keys_of(bad, "k")


@pytest.mark.long
@pytest.mark.parametrize("save", [arrow, arrow_file, parquet])
def test_damage_gives_only_file_errors(save):
    chance, data, refused = random.Random(1), save(NESTED), 0
    for _ in range(150):
        damaged = bytearray(data)
        damaged[chance.randrange(8, len(data))] = chance.choice([0, 1, 127, 255])
        try:
            cells_of(bytes(damaged), "items.id", "tags.j", "user.id", max_unpacked_bytes=10**6)
        except FileError:
            refused += 1
    assert refused > 10


def test_a_sheet_with_a_title_dates_and_numbers():
    rows = [
        ["Sales"],
        [],
        ["Id", "When"],
        [7.0, date(2025, 3, 1)],
        [],
        ["007", datetime(2025, 3, 1, 9)],
    ]
    read = cells_of(workbook(Empty=[], March=rows), "id", "when")
    assert read.columns == {"id": ["7", "007"], "when": ["2025-03-01", "2025-03-01 09:00:00"]}
    assert read.numbers == [4, 6]
    assert "'March'" in read.notes[0] and "row 3" in read.notes[1]


def test_sheets_are_chosen_and_errors_are_bad_rows():
    data = workbook(A=[["k"], ["a"]], B=[["k"], [1.234], ["#N/A"], [1e17]])
    assert cells_of(data, sheet="A", header=True).cells == ["a"]
    for sheet in ("b", "2"):
        read = cells_of(data, "k", sheet=sheet, skip_bad_rows=True)
        assert (read.cells, read.skipped) == (["1.234"], 2)
    with pytest.raises(FileError, match="the sheets are 'A', 'B'"):
        cells_of(data, "k", sheet="C")


@pytest.mark.long
def test_a_far_cell_is_cheap_and_a_large_or_damaged_workbook_is_refused(monkeypatch):
    data = workbook(A=[["k"], ["a"], *[[]] * 5000, {"A": "b", "XFD": "far"}])
    assert cells_of(data, "k").cells == ["a", "b"]
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(cut := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name)[: -30 if "sheet1" in name else None])
    with pytest.raises(FileError, match="cannot be read as an xlsx"):
        cells_of(cut.getvalue(), "k")
    monkeypatch.setattr(xlsx, "_LARGEST_REST", 1000)
    with pytest.raises(FileError, match="unpacks to over"):
        cells_of(data, "k")

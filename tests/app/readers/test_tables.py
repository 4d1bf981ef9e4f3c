"""CSV, encodings and pipes, as the reader gives them before any cell is read."""

import csv
import io
import os
import random
import select
import tracemalloc

import pytest

from app.readers import blocks
from app.readers.formats import delimited
from app.readers.options import LONGEST_LINE, FileError, ReadOptions
from app.readers.reader import Reader


def read(data, *wanted, name="t.csv", optional=(), **options):
    """The rows, each as its line and cells; the notes; and the reader."""
    notes, found = [], []
    stream = io.BytesIO(data.encode() if isinstance(data, str) else data)
    reader = Reader(name, ReadOptions(**options), notes.append, stream=stream)
    for rows, reading in reader.rows(wanted, optional):
        reading.bad_rows.settle()
        cells = [rows.columns[column].to_pylist() for column in wanted or [""]]
        found += zip(rows.numbers.tolist(), *cells, strict=True)
    return found, " ".join(notes), reader


def keys(*arguments, **options):
    return [row[1] for row in read(*arguments, **options)[0]]


@pytest.mark.parametrize("seed", range(30))
def test_rows_and_their_lines_are_those_that_were_written(seed, monkeypatch):
    rng = random.Random(seed)
    monkeypatch.setattr(blocks, "BLOCK_BYTES", rng.choice([7, 90, 700, 2**20]))
    monkeypatch.setattr(delimited, "_SMALLEST_SPLIT", 200)
    delimiter, end = rng.choice(",;\t"), rng.choice(["\n", "\r\n", "\r"])
    cells = rng.sample(["", " ", "a", "b", "é€", 'x"y', "x\ny", "\n\n", delimiter, "007", "NA"], 5)
    odd = rng.sample(["", " ", delimiter * 2, "short", delimiter.join("abc"), '"x"y'], seed % 4)
    text, expected, bad = delimiter.join("abc") + "\n", [], 0
    for _ in range(120):
        if odd and rng.random() < 0.05:
            text += (line := rng.choice(odd)) + "\n"
            bad += bool(line.strip(" " + delimiter))
            continue
        row, out = rng.choices(cells, k=3), io.StringIO()
        quoting = rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL])
        csv.writer(out, delimiter=delimiter, lineterminator="\n", quoting=quoting).writerow(row)
        if "".join(row).strip():
            expected.append((text.count("\n") + 1, *(c.replace("\n", end) for c in row[1:])))
        text += out.getvalue()
    for cut_block in (delimited.cut_block, lambda *_: None):  # with the kernel, and by `csv` alone
        monkeypatch.setattr(delimited, "cut_block", cut_block)
        found, _, reader = read(text.replace("\n", end), "b", "c", skip_bad_rows=True)
        assert (found, reader.skipped) == (expected, bad)


@pytest.mark.parametrize(
    ("rows", "cells"),
    [('1,"a\nb"\n', ["a\nb"]), ("1,a\r\r\n", ["a"]), ("1,a,\n", ["a"]), ('5" disk,a\n', ["a"])],
)
def test_the_kernel_reads_what_programs_commonly_write(rows, cells, monkeypatch):
    monkeypatch.delattr(delimited.TableParser, "_row_by_row")
    assert keys("n,page\n" + rows * 3, "page", quotes=True) == cells * 3


@pytest.mark.parametrize("repeats", [1, 300])
@pytest.mark.parametrize(
    ("top", "rows", "said"),
    [
        ("sep=;\nn;page\n", "1;a,b\n", ""),
        ("Report\n\nn,page\n", '1,"a,b"\n,\n', "header is on line 3"),
        ("# made by x\n" * 500 + "#page\tn\n", "a,b\t1\n", "header is on line 501"),
        ("n;page;\n", "1;a,b\n", ""),
        ("n;page\n", "1;a,b;\n", ""),
        ("n; page\n", "1; a,b\n", ""),
        ("size;page\n", '5" disk;a,b\n', ""),
    ],
    ids=range(7),
)
def test_what_surrounds_a_table_is_not_counted(top, rows, said, repeats):
    found, notes, _ = read(top + rows * repeats, "page")
    assert [key for _, key in found] == ["a,b"] * repeats
    assert found[0][0] == top.count("\n") + 1
    assert said in notes and bool(said) == bool(notes)


@pytest.mark.parametrize("gap", [",", " ", "\t"])
def test_the_row_names_of_r_shift_no_column(gap):
    text = '"page" "n"\n"1" "a" 5\n"2" "b" 6\n'.replace(" ", gap)
    found, notes, _ = read(text, "page", "n")
    assert found == [(2, "a", "5"), (3, "b", "6")] and "row's name" in notes


@pytest.mark.parametrize("repeats", [1, 300])
def test_an_empty_cell_is_a_row_in_a_table_of_one_column(repeats):
    assert keys("k\n" + 'a\n""\n\n' * repeats, "k") == ["a", ""] * repeats


@pytest.mark.parametrize("repeats", [0, 300])
@pytest.mark.parametrize("cell", ["High Street\nYork", "High Street\nYork, UK", "Flat 2\nYork,UK"])
def test_an_address_of_several_lines_is_one_field(repeats, cell):
    assert keys("id,title\n" + "0,x\n" * repeats + f'1,"{cell}"\n', "title")[-1] == cell


def test_a_column_that_may_be_absent_is_null():
    assert read("a,b\n1,2\n", "a", "z", optional=["z"])[0] == [(2, "1", None)]


def test_a_line_over_the_limit_is_a_bad_row_and_is_not_held():
    data = b"k\na\n" + b"x" * (10 * LONGEST_LINE) + b"\nb\n"
    with pytest.raises(FileError, match="line 3: it is over 4,194,304 bytes"):
        read(data, "k")
    tracemalloc.start()
    found = read(data, "k", skip_bad_rows=True)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == [(2, "a"), (4, "b")] and peak < 7 * LONGEST_LINE


@pytest.mark.parametrize("top", ["", "a,b\n1,2\n"])
def test_millions_of_columns_are_refused(top):
    with pytest.raises(FileError, match="over 100,000 columns"):
        read(top + ("," * 2_000_000 + "\n") * 2, "a")


def test_skipping_every_row_is_a_failure():
    options = ReadOptions(skip_bad_rows=True, max_key_bytes=2)
    with pytest.raises(FileError, match="every row is a bad one; the first is line 1"):
        list(Reader("t", options, stream=io.BytesIO(b"abc\ndef\n")).parts())


def test_whole_lines_keep_their_numbers():
    assert read("a\r\n\r\n \t\nb c\rd", name="t")[0] == [(1, "a"), (4, "b c"), (5, "d")]


@pytest.mark.parametrize(
    ("writes", "wanted"), [([b"a\n", b"b\r"], []), ([b"k,n\na,1\n", b"b,2\n"], ["k"])]
)
def test_a_pipe_gives_each_row_while_it_is_still_open(writes, wanted):
    source, sink = os.pipe()
    batches = Reader(f"/dev/fd/{source}", ReadOptions()).rows(wanted)
    for data, key in zip(writes, "ab", strict=True):
        os.write(sink, data)
        assert next(batches)[0].columns["".join(wanted)].to_pylist() == [key]
    os.close(sink)
    assert not list(batches)
    os.close(source)


def test_an_interrupt_comes_after_what_had_arrived(monkeypatch):
    source, sink = os.pipe()
    os.write(sink, b"a\nb\nhalf")

    def wait(*_):
        if not next(is_first, False):
            raise KeyboardInterrupt
        return [source], [], []

    is_first = iter([True])
    monkeypatch.setattr(select, "select", wait)
    parts = Reader(f"/dev/fd/{source}", ReadOptions()).parts()
    assert next(parts) == b"a\nb\n"
    with pytest.raises(KeyboardInterrupt):
        next(parts)
    os.close(sink)
    os.close(source)


def test_a_stored_file_comes_in_the_same_lines_wherever_its_blocks_end(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 5000)
    rng, path = random.Random(0), tmp_path / "lines"
    lines = [f"{n} é" + "x" * rng.choice([0, 9, 300, 6000]) for n in range(200)]
    for end, encoding in [("\n", "utf-8"), ("\r\n", "utf-16"), ("\r", "utf-8")]:
        path.write_bytes(end.join(lines).encode(encoding))
        with path.open("rb") as file:
            found = [
                numbered
                for block in blocks.read_blocks(file, ReadOptions(), print)
                for numbered in enumerate(block.text.decode().splitlines(), block.first_line)
            ]
        assert found == list(enumerate(lines, 1))


def test_rows_that_start_as_comments_do_are_rows():
    assert keys("#tag,n\n" + "#a,1\n" * 200, "tag") == ["#a"] * 200
    assert keys("# page,n\npage,n\na,1\n", "n") == ["1"]


def test_hostile_bytes_give_rows_or_an_error():
    rng = random.Random(0)
    pieces = [b"a", b",", b'"', b"\n", b"\r", b" ", b"\0", b"\xff", b"\xef\xbb\xbf", b"a,b\n", b"#"]
    outcomes = set()
    for _ in range(400):
        data = rng.choice([b"", b"a,b\n", b"a\n"]) + b"".join(rng.choices(pieces, k=12))
        try:
            found = read(data, rng.choice("a1"), format="csv", skip_bad_rows=True)[0]
        except FileError:
            outcomes.add("refused")
        else:
            outcomes.add("read")
            assert all(0 < line <= len(data.splitlines()) for line, _ in found)
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize(
    ("text", "column", "form"),
    [
        ("192.0.2.1 GET /a\n192.0.2.2 GET /b\n", "1", "fields"),
        ("      5 home\n     12 cart\n", "2", "fields"),
        ("Visits in May\nAnn Lee,New York\nBo Ek,San Jose\n", "2", "csv"),
        ("city\nNew York\nSan Jose\n", "city", "csv"),
        ('starting up\n{"page":"a"}\n{"page":"a"}\n', "page", "jsonl"),
        ('{"page":"a","tags":[]}\n', "page", "jsonl"),
        ('{"Records":[{"page":"a"}]}\n', "page", "json"),
        ('[\n "a",\n "b"\n]\n', None, "json"),
        ("[1] started\n[2] started\n", None, "lines"),
    ],
)
def test_a_format_is_found_from_the_content(text, column, form):
    options = {"skip_bad_rows": True, "no_header": bool(column and column.isdigit())}
    _, _, reader = read(text, *filter(None, [column]), name="t", **options)
    assert reader.format == form

"""JSON Lines, JSON documents, and paths into them."""

import json

import pytest

from app.readers import blocks
from app.readers.formats import json as json_format
from app.readers.options import FileError
from app.readers.table import OWN_TIME
from tests.support.reading import cells_of, keys_of

RECORDS = [{"page": f'p{n % 3}"]', "n": n, "more": {"page": []}} for n in range(30)]
PAGES = [record["page"] for record in RECORDS]


def lines(*texts, wanted=("k",), **options):
    return cells_of("\n".join(texts), *wanted, format="jsonl", **options)


def test_values_stay_as_written_whatever_their_types():
    values = ["1.50", "1.5", "-0", "1E3", "true", "9" * 5000]
    read = lines(*(f'{{"k": {v}, "other": NaN}}' for v in [*values, '"x"', "null"]))
    assert read.cells == [*values, "x", None]


def test_escapes_are_undone_and_the_last_of_two_names_counts():
    assert lines(r'{"k": 1, "\u006b": "\ud83d\ude00\t\u00e9"}').cells == ["😀\té"]
    assert lines(r'{"k": "caf\udce9"}').cells == [b"caf\xe9"]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("line", "problem"),
    [
        ("Starting up", "not one whole JSON"),
        ('{"k": "a"', "not one whole JSON"),
        ('{"k": "a"}{"k": "b"}', "not one whole JSON"),
        ('{"k": "a", "n": 01}', "not one whole JSON"),
        ('{"k": "a", "n": ' + "[" * 300 + "]" * 300 + "}", "over 256 deep"),
        ('{"_k": "a"}', "no field 'k', only '_k'"),
        ('{"K2": "a"}', "no field 'k'"),
        ("7", "not a JSON object"),
        ('{"k": {"a": 1}}', "is an object"),
        ('{"k": NaN}', "NaN"),
        (r'{"k": "\ud800"}', "surrogate"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_line_is_told_by_its_number(monkeypatch, end, line, problem):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 16)
    text = end.join(['{"k": "a"}', "", " ", line, '{"k": "b"}'])
    with pytest.raises(FileError, match=f"line 4: .*{problem}"):
        cells_of(text, "k", format="jsonl")
    read = cells_of(text, "k", format="jsonl", skip_bad_rows=True)
    assert (read.cells, read.numbers, read.skipped) == (["a", "b"], [1, 5], 1)


def test_a_name_is_matched_loosely_but_never_as_a_private_one():
    assert lines('{"User": {"First_Name": "a"}}', wanted=["user.firstname"]).cells == ["a"]
    with pytest.raises(FileError, match="no field 'id'; the fields are '_id'"):
        lines('{"_id": 1}', wanted=["id"], skip_bad_rows=True)


def test_an_optional_field_is_null_and_a_time_is_found_by_its_name():
    read = lines('{"ts": 5}', '{"ts": 6, "k": 1}', wanted=["k", OWN_TIME], optional=["k"])
    assert read.columns == {"k": [None, "1"], OWN_TIME: ["5", "6"]}


@pytest.mark.parametrize(
    ("path", "cells"),
    [
        ("a.b.c", ["1", "2", "3"]),
        ("items.0.id", ["x", None, "z"]),
        ("items[1].id", ["y", None, None]),
        ("items[].id", [["x", "y"], [], ["z"]]),
        ("items.id", [["x", "y"], [], ["z"]]),
        ("tags", [["p", "q"], ["r"], ["s", "t"]]),
    ],
)
def test_paths(path, cells):
    records = [
        {"a.b": {"c": 1}, "items": [{"id": "x"}, {"id": "y"}], "tags": ["p", "q"]},
        {"a": {"b.c": 2}, "items": [], "tags": "r"},
        {"a.b.c": 3, "a": {"b": {"c": 4}}, "items": [{"id": "z"}], "tags": [["s"], ["t"]]},
    ]
    assert lines(*map(json.dumps, records), wanted=[path]).cells == cells


@pytest.mark.parametrize("block_bytes", [7, 2**20])
@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize(
    "documents",
    [
        [RECORDS],
        [RECORDS[:9], [], RECORDS[9:]],
        RECORDS,
        [{"count": 30, "links": [{"rel": "next"}], "Records": RECORDS, "z": {}}],
        [{"hits": {"hits": RECORDS[:9]}}, {"hits": {"hits": RECORDS[9:]}}],
    ],
)
def test_documents(monkeypatch, block_bytes, indent, documents):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", block_bytes)
    text = "\n".join(json.dumps(each, indent=indent) for each in documents)
    read = cells_of(text, "page", format="json")
    assert (read.cells, read.numbers) == (PAGES, list(range(1, 31)))
    assert read.notes == []


def test_arrays_of_values_and_of_rows():
    assert cells_of('["a", 1.50,\n true]', format="json").cells == ["a", "1.50", "true"]
    assert cells_of('[["a", 1], ["b", 2]]', "1", format="json").cells == ["a", "b"]
    with pytest.raises(FileError, match=r"--column, from 'page', 'n', 'more.page'"):
        cells_of(json.dumps(RECORDS), format="json")


def test_a_wrapper_is_not_guessed_where_that_is_in_doubt():
    with pytest.raises(FileError, match=r"'old.id', 'new.id'"):
        cells_of('{"old": [{"id": 1}], "new": [{"id": 2}]}', "id", format="json")


def test_only_a_record_is_limited_and_not_the_document(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 64)
    monkeypatch.setattr(blocks, "LONGEST_LINE", 200)
    monkeypatch.setattr(json_format, "LONGEST_VALUE", 500)
    assert keys_of(json.dumps({"Records": RECORDS}), "page", format="json") == PAGES
    with pytest.raises(FileError, match="over 500 bytes"):
        keys_of(json.dumps([{"page": "x" * 2000}], indent=1) + "\n" * 2000, "page", format="json")


@pytest.mark.parametrize(
    "text", ['[\n{"k":1},\n{"k":2}', '[\n{"k":1},\n{"k"', '[\n{"k":1}\n{"k":2}]']
)
def test_a_damaged_document_is_refused_even_when_skipping(text):
    with pytest.raises(FileError, match=r"(line 3|at its end): it cannot be read as JSON"):
        cells_of(text, "k", format="json", skip_bad_rows=True)


def test_bad_records_on_one_line_are_each_counted():
    read = cells_of('[{"k":1},{"j":2},{"k":3,},{"k":4}]', "k", format="json", skip_bad_rows=True)
    assert (read.cells, read.skipped) == (["1", "4"], 2)


def test_lines_and_documents_given_as_each_other():
    with pytest.raises(FileError, match="--format json"):
        lines("[", '{"k": 1},', '{"k": 2}', "]", skip_bad_rows=True)
    read = cells_of('{"k": 1}\n{"k": \n{"k": 3}\n', "k", format="json", skip_bad_rows=True)
    assert read.numbers == [1, 3]


@pytest.mark.parametrize("remark", ["// saved today", "```json"])
def test_a_remark_above_a_document_is_named(remark):
    with pytest.raises(FileError, match="starts with a comment or a fence"):
        cells_of(f"{remark}\n{json.dumps(RECORDS, indent=1)}", "page", skip_bad_rows=True)

"""The body of a request is read with none of the command line's guesses."""

import gzip

import pytest

from app.readers.bodies import BodyReader
from app.readers.options import FileError


def pages_in(data, form, charset=None):
    fields, pages = ["page"], []
    reader = BodyReader(
        form,
        fields,
        view_fields=fields,
        key_fields=fields,
        charset=charset,
        skips=False,
        max_unpacked_bytes=1000,
    )
    for rows in reader.rows(data):
        reader.bad_rows.settle()
        pages += rows.columns["page"].to_pylist()
    return pages


@pytest.mark.parametrize(
    ("data", "form", "pages"),
    [
        (b"page,n\na,1\nb,2\nTotal,3\n", "csv", ["a", "b", "Total"]),
        (b"n;page\n1;a,b\n", "csv", ["a,b"]),
        (b'n,page\n1,"a\n2,b\n3,c"\n', "csv", ["a\n2,b\n3,c"]),
        (b'{"Page": "a", "page": null}\n{"page": 4.20e1}\n', "jsonl", [None, "42"]),
        (b'{"page": "a", "items": [{"page": "b"}]}', "json", ["a"]),
    ],
)
def test_a_body_is_taken_as_it_was_sent(data, form, pages):
    assert pages_in(data, form) == pages


@pytest.mark.parametrize(
    ("data", "form", "charset", "problem"),
    [
        (gzip.compress(b"page\na\n", mtime=0), "csv", None, "header|UTF-8"),
        (b"Report\npage,n\na,1\n", "csv", None, "first line is not a CSV header"),
        (b"page,page\na,b\n", "csv", None, "columns 1 and 2 are each 'page'"),
        (b'page,n\n"a"b,1\n', "csv", None, "quotes are broken"),
        (b"page\n\xff\n", "csv", None, "charset=NAME"),
        (b"page\na\n", "csv", "klingon", "charset=windows-1252"),
        (b'{"Page": "a"}\n', "jsonl", None, "none of the fields"),
        (b'{"Records": [{"page": "a"}]}', "json", None, "none of the fields"),
        (b'["a"]', "json", None, "not a JSON object"),
    ],
    ids=range(9),
)
def test_a_refusal_names_no_flag(data, form, charset, problem):
    with pytest.raises(FileError, match=problem) as refusal:
        pages_in(data, form, charset)
    assert "--" not in str(refusal.value)

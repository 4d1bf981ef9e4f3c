"""Text is in the encoding that a mark or the user names, or else UTF-8. Nothing is guessed."""

import io
import json

import pytest

from app.readers import blocks
from app.readers.options import FileError, ReadOptions
from app.readers.picking import Pick
from app.readers.reader import Reader
from tests.support.checks import assert_problem

INSERT = "/v1/sketches/hits/insert"
WEB = "/v1/streams/web"
WIDE = ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


def read(data, *columns, name="keys", notes=None, **options):
    on_note = None if notes is None else notes.append
    reader = Reader(name, ReadOptions(**options), on_note, stream=io.BytesIO(data))
    return [key.decode() for batch in reader.batches(Pick(columns)) for key in batch.key_list()]


@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        ("cp1250", "Łódź"),
        ("cp1254", "İzmir"),
        ("mac-roman", "Zürich"),
        ("cp1252", "£3"),
        ("koi8-r", "Москва"),
        ("cp932", "さいたま"),
    ],
)
@pytest.mark.parametrize("above", [0, 2000])
def test_a_code_page_is_refused_until_it_is_named(encoding, word, above, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 4096)
    cells = ["plain"] * above + [word, word]
    objects = [json.dumps({"k": cell}, ensure_ascii=False) for cell in cells]
    for name, columns, text, line in [
        ("keys", (), "\n".join(cells), above + 1),
        ("keys.csv", ("k",), "\r\n".join(["k", *cells]), above + 2),
        ("keys.jsonl", ("k",), "\n".join(objects), above + 1),
        ("keys.json", ("k",), "[\n" + ",\n".join(objects) + "\n]", above + 2),
    ]:
        with pytest.raises(FileError, match=rf"line {line} is not valid UTF-8.*--encoding"):
            read(text.encode(encoding), *columns, name=name)
        assert read(text.encode(encoding), *columns, name=name, encoding=encoding) == cells


@pytest.mark.parametrize("skips", [False, True])
@pytest.mark.parametrize("name", ["keys", "keys.csv"])
@pytest.mark.parametrize("column", ["Město", "n"])
def test_a_header_that_is_not_text_is_the_cause_that_is_named(column, name, skips):
    data = "Město;n\nPraha;1\nBrno;2\n".encode("cp1250")
    with pytest.raises(FileError, match=r"line 1 is not valid UTF-8.*--encoding"):
        read(data, column, name=name, skip_bad_rows=skips)


def test_skipping_tells_how_many_lines_were_not_text():
    data, notes = "k,n\nshort\nŁódź,1\nRadom,2\nKraków,3\n".encode("cp1250"), []
    assert read(data, "k", name="keys.csv", notes=notes, skip_bad_rows=True) == ["Radom"]
    assert "skipped 3 bad rows" in notes[-2]
    assert "not being text: 2;" in notes[-1] and "--encoding" in notes[-1]


@pytest.mark.parametrize(
    ("encoding", "stray"),
    [("utf-8", b"\xc3"), ("cp1250", b"\x81"), ("cp932", b"\x81"), ("utf-16-le", b"\0\xd8")],
)
def test_a_line_that_is_not_text_costs_only_itself_in_any_encoding(encoding, stray):
    data = "a\n§\nb".encode(encoding) + stray + "\n°\n".encode(encoding)
    with pytest.raises(FileError, match=rf"line 3.* not valid {encoding.upper()}.*--skip-bad-rows"):
        read(data, encoding=encoding)
    assert read(data, encoding=encoding, skip_bad_rows=True) == ["a", "§", "°"]


def test_a_line_is_never_skipped_out_of_the_middle_of_a_key():
    options = {"name": "keys.csv", "skip_bad_rows": True}
    with pytest.raises(FileError, match=r"line 3 is not valid UTF-8.*--encoding"):
        read(b'k,n\n"a\n\xff\nb",1\nc,2\n', "k", **options)
    data = b'k,n\n"a\nb",1\n5" nail,2\n"\xff",3\nc,4\n'
    assert read(data, "k", **options) == ["a\nb", '5" nail', "c"]


@pytest.mark.parametrize("size", range(4, 9))
def test_line_ends_stay_as_written_wherever_a_block_ends(size, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", size)
    data = b'"k"\r\n"a\r\nb"\r\nc\r\rd\r'
    found = list(blocks.read_blocks(io.BytesIO(data), ReadOptions(), print))
    assert [line for block in found for line in block.text.splitlines(True)] == data.splitlines(
        True
    )


@pytest.mark.parametrize("encoding", WIDE)
@pytest.mark.parametrize("text", ["a", "ab\ncd\n", "ab\r\ncd", "\n".join(["Москва", "Казань"])])
def test_wide_text_without_a_mark_is_refused_until_it_is_named(api, encoding, text):
    data = text.encode(encoding)
    with pytest.raises(FileError, match=r"line [12] is not valid UTF-8.*--encoding utf-16-le"):
        read(data)
    with pytest.raises(FileError, match=f"--encoding {encoding[:6]}-le or {encoding[:6]}-be"):
        read(data, encoding=encoding[:6])
    assert read(data, encoding=encoding) == text.split()
    assert_problem(api.post(INSERT, content=data), 400, "malformed_body", "charset=utf-16-le")


@pytest.mark.parametrize("encoding", WIDE)
@pytest.mark.parametrize(
    "text", ['{"k": "a"}\n{"k": "b"}\n', '[{"k": "a"}, {"k": "b"}]', "k\na\nb"]
)
def test_wide_events_without_a_mark_are_told_of_charset(api, encoding, text):
    api.put(WEB, json={"views": {"keys": {"field": "k", "spec": {"kind": "kmv"}}}})
    for query in ("", "?on_error=skip"):
        reply = api.post(f"{WEB}/events{query}", content=text.encode(encoding))
        assert "charset=utf-16-le" in reply.text and not reply.json().get("applied")
        assert query or reply.is_client_error
    named = {"Content-Type": f"text/plain; charset={encoding}"}
    reply = api.post(f"{WEB}/events", content=text.encode(encoding), headers=named)
    assert reply.json()["applied"] == 2


@pytest.mark.parametrize("text", ["path,Größe\n/a,1\n", '{"path": "/a", "Größe": 1}\n'])
def test_a_field_whose_name_is_in_a_code_page_is_not_taken_to_be_absent(api, text):
    views = {
        name: {"field": field, "spec": {"kind": "kmv"}}
        for name, field in [("pages", "path"), ("sizes", "Größe")]
    }
    api.put(WEB, json={"views": views})
    reply = api.post(f"{WEB}/events", content=text.encode("cp1252"))
    assert reply.is_client_error and "line 1" in reply.text and "charset=" in reply.text
    harmless = '{"path": "/a", "Größe": 1, "agent": "%b"}'.encode() % b"\xff"
    assert api.post(f"{WEB}/events", content=harmless).json()["views"] == {"pages": 1, "sizes": 1}


def test_other_nuls_and_noncharacters_are_text(api):
    keys = ["a\0b", "\0" * 9 + "after a hole", "\ufdd0\ufdef"]
    for encoding in ("utf-8", "utf-16"):
        data = "\n".join(keys).encode(encoding)
        assert read(data) == keys
        assert api.post(INSERT, content=data).json() == {"applied": 3}
    assert read(b"\0a\0\n", encoding="binary") == ["\0a\0"]

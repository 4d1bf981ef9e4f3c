"""Each kind of packing is undone, or refused by its name, in a file and in a body."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
import zlib

import pyarrow as pa
import pytest
import zstandard

from app.readers.options import FileError, ReadOptions
from app.readers.reader import Reader
from tests.support.checks import assert_problem

HITS = "/v1/sketches/hits"
LINES = b"k\na\nb\n"


def tarred(mode, form=tarfile.PAX_FORMAT):
    file, entry = io.BytesIO(), tarfile.TarInfo("keys.txt")
    entry.size = len(LINES)
    with tarfile.open(fileobj=file, mode=mode, format=form) as archive:
        archive.addfile(entry, io.BytesIO(LINES))
    return file.getvalue()


def zipped():
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("keys.txt", LINES)
    return file.getvalue()


def read(data):
    reader = Reader("keys", ReadOptions(), stream=io.BytesIO(data))
    return [key for batch in reader.batches() for key in batch.key_list()]


ONLY_AS_FILES = [("bzip2", bz2.compress(LINES)), ("xz", lzma.compress(LINES)), ("zip", zipped())]
NEVER = [
    ("tar", tarred("w")),
    ("tar", tarred("w:gz")),
    ("tar", zstandard.compress(tarred("w", tarfile.GNU_FORMAT))),
    ("lz4", pa.compress(LINES, "lz4", asbytes=True)),
    ("lzma", lzma.compress(LINES, lzma.FORMAT_ALONE)),
]


def cases(packed):
    return pytest.mark.parametrize(("name", "data"), packed, ids=[name for name, _ in packed])


@cases(ONLY_AS_FILES + NEVER)
def test_a_body_that_is_not_unpacked_is_refused_by_name(api, name, data):
    api.put("/v1/streams/web", json={"views": {"keys": {"field": "k", "spec": {"kind": "kmv"}}}})
    for url in (f"{HITS}/insert", "/v1/streams/web/events?on_error=skip"):
        for headers in ({}, {"Content-Type": "application/octet-stream; charset=binary"}):
            reply = api.post(url, content=data, headers=headers)
            assert_problem(reply, 415, "unsupported_encoding", f"packed with {name}")
    assert api.get(f"{HITS}/total").json()["estimate"] == 0


@cases(ONLY_AS_FILES)
def test_a_file_is_unpacked(name, data):
    assert read(data) == LINES.split()


@cases(NEVER)
def test_a_file_that_is_not_unpacked_is_refused_by_name(name, data):
    with pytest.raises(FileError, match=f"{name}.*unpack it"):
        read(data)


def test_zstd_may_begin_with_a_frame_to_skip(api):
    data = b"\x50\x2a\x4d\x18\4\0\0\0size" + zstandard.compress(LINES)  # as pzstd writes
    assert read(data) == LINES.split()
    assert api.post(f"{HITS}/insert", content=data).json() == {"applied": 3}


def test_raw_keys_may_begin_as_an_archive_does(api):
    raw = {"Content-Type": "text/plain; charset=binary"}
    for key in (b"PK\3\4", b"\x50\x2a\x4d\x18"):
        for body in (key, gzip.compress(key)):
            assert api.post(f"{HITS}/insert", content=body, headers=raw).json() == {"applied": 1}


def test_a_deflated_body_of_many_pieces_is_whole(api):
    body = zlib.compress((b"k" * 1023 + b"\n") * 3072)
    reply = api.post(f"{HITS}/insert", content=body, headers={"Content-Encoding": "deflate"})
    assert reply.json() == {"applied": 3072}

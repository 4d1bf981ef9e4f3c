"""Input that would give a wrong answer with no error, were it taken as it comes."""

import math
import time
import uuid
from pathlib import Path

import httpx
import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

import sketchcore
from app.readers.cells.times import TimeParser
from sketchcore.client import Client

SPEC = {"kind": "count_min", "window": {"bucket_seconds": 600, "buckets": 6}}


def save_window(path, lead):
    sketch = sketchcore.create(SPEC)
    sketch.clock = lambda: time.time() + lead
    sketch.insert("a")
    Path(path).write_bytes(sketch.to_bytes())


@pytest.mark.parametrize(
    "files", ["now.skc ahead.skc", "ahead.skc now.skc", "new.skc ahead.skc now.skc"]
)
def test_merge_refuses_a_clock_ahead_and_writes_nothing(sketchd, tmp_path, files):
    save_window("now.skc", 0)
    save_window("ahead.skc", 86_400)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    paths = " ".join(f"./{name}" for name in files.split())
    assert "in the future" in sketchd(f"merge {paths}", 2).err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_dates_digits_are_refused_over_http_and_by_the_client(shared_server):
    with Client(shared_server.url) as client:
        name = client.create(uuid.uuid4().hex, SPEC).name
        client.insert(name, "a")
        url = f"{shared_server.url}/v1/sketches/{name}"
        for pattern in ("%Y%m%d", "%Y%m%d%H%M", "%Y%m%d%H%M%S"):
            digits = time.strftime(pattern)
            for reply in (
                httpx.get(f"{url}/total?from={digits}", trust_env=False),
                httpx.get(f"{url}/total?to={digits}", trust_env=False),
                httpx.post(f"{url}/insert?at={digits}", content="a", trust_env=False),
            ):
                assert (reply.status_code, "RFC 3339" in reply.text) == (422, True)
            with pytest.raises(sketchcore.InputError, match="RFC 3339"):
                client.total(name, start=digits)
        assert client.total(name, start=0).estimate == 1
        assert client.total(name, last=np.int64(1800)).estimate == 1


def test_a_time_column_takes_a_leap_second():
    assert int(TimeParser(None, None).seconds("2016-12-31 23:59:60 UTC")) == 1_483_228_799


def counts(sketchd, options="", **columns):
    pyarrow.parquet.write_table(pa.table(columns), "t.parquet")
    answer = sketchd(f"top ./t.parquet -c id --json --skip-bad-rows {options}")
    return {row["item"]: row["estimate"] for row in answer["results"]}


def test_whole_floats_are_the_keys_that_their_integers_are(sketchd):
    ids = [12345678901.0, 12345678901.0, 2.0**53 - 1, -0.0, 1.5, None, math.nan]
    assert counts(sketchd, id=ids) == {"12345678901": 2, str(2**53 - 1): 1, "0": 1, "1.5": 1}


@pytest.mark.parametrize(
    ("cell", "type_", "problem"),
    [
        (2.0**53, "float64", "lost digits"),
        (-1e300, "float64", "lost digits"),
        (math.inf, "float64", "lost digits"),
        (2.0**24, "float32", "lost digits"),
        (math.nan, "float64", "is empty"),
    ],
)
def test_a_float_that_is_no_exact_key_or_weight_is_a_bad_row(sketchd, cell, type_, problem):
    column = pa.array([7.0, cell], type_)
    assert counts(sketchd, id=column) == {"7": 1}
    refusal = sketchd("top ./t.parquet -c id", 2).err
    assert "row 2" in refusal and problem in refusal
    assert counts(sketchd, "--weight-column n", id=["a", "b"], n=column) == {"a": 7}


def test_a_large_float_is_still_a_value(sketchd):
    pyarrow.parquet.write_table(pa.table({"ms": [1e18]}), "t.parquet")
    name = uuid.uuid4().hex
    sketchd(f"create {name} kind=ddsketch")
    assert sketchd(f"ingest {name} t.parquet -c ms --json")["applied"] == 1


@pytest.mark.skipif(not hasattr(pa, "uuid"), reason="this pyarrow has no UUID type")
def test_a_uuid_column_counts_as_its_text(sketchd):
    one = uuid.UUID(int=2**100 + 5)
    assert counts(sketchd, id=pa.array([one.bytes, None, one.bytes], pa.uuid())) == {str(one): 2}


@pytest.mark.parametrize("dictionary", [False, True])
def test_a_page_that_fails_its_checksum_is_refused(sketchd, dictionary):
    path = Path("t.parquet")
    pyarrow.parquet.write_table(
        pa.table({"id": ["Oslo", "Rome"]}),
        path,
        compression="none",
        use_dictionary=dictionary,
        write_statistics=False,
        write_page_checksum=True,
    )
    assert "Rome" in sketchd("top ./t.parquet -c id").out
    path.write_bytes(path.read_bytes().replace(b"Rome", b"Roma"))
    refused = sketchd("top ./t.parquet -c id --skip-bad-rows", 2)
    assert (refused.out, "checksum" in refused.err) == ("", True)

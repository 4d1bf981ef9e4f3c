"""A tdigest takes numbers wherever a ddsketch does."""

import json
import subprocess
import sys

import pytest

from sketchcore.client import Client
from tests.support.resp import served

VALUES = [199] * 90 + [201] * 10
WINDOW = {"bucket_seconds": 3600, "buckets": 3}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with served(data_dir=tmp_path_factory.mktemp("server")) as running:
        yield running


def test_a_stream_and_its_buffer_count_numbers_by_label_and_time(server):
    spec = {"kind": "tdigest", "labels": ["page"], "window": WINDOW}
    http, events = server.http, [{"ms": value, "page": "/a"} for value in VALUES]
    http.put("/v1/streams/w", json={"views": {"ms": {"field": "ms", "spec": spec}}})
    http.post("/v1/streams/w/events", json=events).raise_for_status()
    http.post("/v1/streams/w/events", json=events[:1]).raise_for_status()
    with Client(str(http.base_url)) as client, client.buffered_stream("w") as buffer:
        for event in events[1:]:
            buffer.insert(event)
    (row,) = http.get("/v1/sketches/w:ms/rank?value=200&where=page:/a").json()["results"]
    assert (row["lower"], row["upper"]) == (0.9, 0.9)
    points = http.get("/v1/sketches/w:ms/series?measure=sum").json()["results"]
    assert sum(point["estimate"] for point in points) == 2 * sum(VALUES)


@pytest.mark.long
def test_the_command_line_reads_a_column_of_numbers(tmp_path):
    (path := tmp_path / "times.csv").write_text("ms\n" + "".join(f"{v}\n" for v in VALUES))
    command = ["rank", "--value", "200", str(path), "-c", "ms", "--spec", "tdigest", "--json"]
    found = json.loads(subprocess.check_output([sys.executable, "-m", "sketchd", *command]))
    assert found["results"] == [{"value": 200, "estimate": 0.9, "lower": 0.9, "upper": 0.9}]

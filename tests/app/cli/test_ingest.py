import io
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from app.cli.ingest import chunks
from app.readers.picking import Counted
from sketchcore.client import Client
from sketchcore.core.keys import Batch
from sketchcore.groups.labels import label

ROWS = "page,user,land,ms\n/a, Ann ,no,5\n/a,BO,se,70\n/b,ann,no,90\n/c,cy,,1\n"


@pytest.fixture
def client(shared_server):
    with Client(shared_server.url) as client:
        yield client


def test_rows_are_filtered_joined_and_cleaned(sketchd, client):
    Path("rows.csv").write_text(ROWS)
    sketchd("create picked space_saving")
    sketchd("ingest picked rows.csv -c page -c user --trim --lower --where ms>2")
    found = {each["item"] for each in sketchd("top --sketch picked --json")["results"]}
    assert found == {"/a\tann", "/a\tbo", "/b\tann"}


@pytest.mark.parametrize(
    ("name", "labels", "options"),
    [
        ("same", "land", ""),
        ("renamed", "country", "--label-column country=land"),
        ("by", "country,day", "--by land --label day=mon"),
    ],
)
def test_labels_are_read_from_columns(sketchd, name, labels, options):
    Path("rows.csv").write_text(ROWS)
    sketchd(f"create lands-{name} ddsketch --labels {labels}")
    sketchd(f"ingest lands-{name} rows.csv -c ms {options}")
    for land, count in {"no": 2, "se": 1, "": 1}.items():
        asked = f"total lands-{name} --where {labels.split(',')[0]}={land} --json"
        assert sketchd(asked)["estimate"] == count


def test_unclear_labels_and_options_are_refused(sketchd):
    Path("rows.csv").write_text(ROWS)
    sketchd("create unclear --labels a,b")
    for options, words in {
        "--by land": "--label-column a=land",
        "--label a=1 --label-column a=land": "twice",
        "--label c=1": "no label 'c'",
        "--label a=1": "no column 'b'",
        "--state s": "goes with --follow",
        "- --follow": "takes a file",
        "--follow --resume 01": "no --resume",
        "--time-column t --resume time-0123456789abcdef": "earlier release",
    }.items():
        assert words in sketchd(f"ingest unclear -c page rows.csv {options}", code=2).err


def requests_of(parts):
    cutter, pieces = chunks.Cutter(), []
    for part in parts:
        cutter.add(chunks.KeyChunk(part))
        pieces += cutter.full_requests()
    return [*pieces, cutter.take(cutter.size)] if cutter.size else pieces


def test_requests_do_not_depend_on_how_rows_arrive(monkeypatch):
    monkeypatch.setattr(chunks, "MOST_KEYS", (40, 150))
    rng = random.Random(1)
    keys = [str(n) * rng.randrange(1 + n // 100 * 3) for n in range(300)]
    batch = label(Batch.of(keys, range(300)), {"a": keys[::-1], "b": "x"})
    outcomes = []
    for step in (1, 7, 300):
        spans = [slice(at, at + step) for at in range(0, 300, step)]
        pieces = requests_of(Counted(batch.select(s), np.arange(300)[s], None) for s in spans)
        batches = [each.rows.batch for each in pieces]
        assert [key.decode() for each in batches for key in each.key_list()] == keys
        assert np.concatenate([each.weights for each in batches]).tolist() == list(range(300))
        labels = [key.decode() for b in batches for key in Batch(*b.labels["a"]).key_list()]
        assert labels == keys[::-1]
        outcomes.append([len(each) for each in batches])
    assert outcomes[0] == outcomes[1] == outcomes[2] and outcomes[0][0] == 40


@pytest.mark.long
@pytest.mark.parametrize(
    ("how", "header", "options"), [(signal.SIGINT, "", ""), (signal.SIGTERM, "k\n", "-c k")]
)
def test_a_pipe_is_sent_as_it_trickles_and_resumes(shared_server, client, how, header, options):
    name = f"trickle-{how}"
    client.create(name, kind="count_min")
    command = [sys.executable, "-m", "sketchd", "ingest", name, "--url", shared_server.url]
    command += options.split()
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as process:
        assert isinstance(process.stdin, io.TextIOWrapper)
        for count, text in enumerate([f"{header}a\n", "b\n"], 1):
            print(text, end="", file=process.stdin, flush=True)
            deadline = time.monotonic() + 60
            while client.total(name).estimate < count:
                assert time.monotonic() < deadline
                time.sleep(0.05)
        print("c\nhal", end="", file=process.stdin, flush=True)
        process.send_signal(how)
        said = process.stderr.read()
    assert process.returncode == 130 and "3 keys went in" in said
    assert client.total(name).estimate == 3

    def resumed(text):
        again = [*command, "--resume", said.split()[-1]]
        return subprocess.run(again, input=header + text, text=True, capture_output=True)

    assert "differs" in resumed("x\ny\nz\nhalf\n").stderr
    for _ in range(2):
        assert "Counted 4 keys" in resumed("a\nb\nc\nhalf\n").stdout
    assert client.total(name).estimate == 4

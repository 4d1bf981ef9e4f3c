"""`quantiles` and `total` take a sketch or a file of data, and never mistake them in silence."""

import io
import socket
import sys
from pathlib import Path

import pytest


@pytest.fixture
def pipe_in(monkeypatch):
    def pipe_in(data):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(data))))

    return pipe_in


def test_a_name_on_the_server_outranks_a_file_with_a_note(sketchd):
    Path("twofold").write_text("a\nb\n")
    assert vars(sketchd("total twofold")) == {"out": "2\t2\t2\n", "err": ""}
    sketchd("create twofold")
    said = sketchd("total twofold")
    assert said.out == "0\t0\t0\n" and "./twofold" in said.err
    assert vars(sketchd("total @twofold")) == {"out": "0\t0\t0\n", "err": ""}
    for words in ("./twofold", "twofold --format lines"):
        assert vars(sketchd(f"total {words}")) == {"out": "2\t2\t2\n", "err": ""}
    assert "no file options" in sketchd("total @twofold -c 1", 2).err


def test_a_server_that_is_down_is_not_replaced_by_a_file_in_silence(sketchd):
    for name in ("sizes", "sizes.txt"):
        Path(name).write_text("5\n")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = f"--url http://127.0.0.1:{deaf.getsockname()[1]}"
        assert "./sizes" in sketchd(f"quantiles sizes {url}", 4).err
        assert "reading the file" in sketchd(f"quantiles sizes.txt {url}").err
        assert sketchd(f"quantiles ./sizes {url}").err == ""


def test_sum_mean_and_rank_are_alike_of_data_a_saved_sketch_and_the_server(sketchd):
    Path("ms.txt").write_text("100\n200\n600\n")
    sketchd("sum ./ms.txt --spec extremes=true --save ms.sketch")
    sketchd("create figures ddsketch extremes=true")
    sketchd("merge figures ms.sketch")
    for question, truth in (("sum", 900), ("mean", 300), ("rank --value 300", 2 / 3)):
        for source in ("./ms.txt", "ms.sketch", "@figures"):
            answer = sketchd(f"{question} {source} --json")
            (row,) = answer.get("results", [answer])
            assert row["estimate"] == pytest.approx(truth, rel=0.01)
    assert sketchd("rank ms.sketch --value 600 --value -1").out == "600\t1\t1\t1\n-1\t0\t0\t0\n"


def test_a_path_or_a_pipe_is_known_by_its_content(sketchd, pipe_in):
    Path("sizes").write_text("5\n7\n9\n11\n13\n")
    answer = sketchd("quantiles ./sizes 0.5 --save kept --json")
    assert answer["total"] == 5 and sketchd("quantiles ./kept 0.5 --json") == answer
    for name in ("sizes", "kept"):
        pipe_in(Path(name).read_bytes())
        assert sketchd("quantiles - 0.5 --json") == answer
    pipe_in(Path("sizes").read_bytes())
    assert sketchd("quantiles 0.5 --format lines --json") == answer
    assert "write - before" in sketchd("quantiles 0.5", 3).err
    pipe_in(b"")
    assert "empty" in sketchd("total -", 2).err
    Path("text.sketch").write_text("5\n")
    assert sketchd("total text.sketch", 2).out == ""


def test_keys_to_ask_about_are_read_as_a_file_is(sketchd, pipe_in):
    Path("keys").write_text("ann\nann\n")
    sketchd("top keys --save keys.sketch")
    pipe_in(b"id,name\n1,ANN\n")
    assert sketchd("query keys.sketch -c name --lower").out == "2\t2\t2\tann\n"

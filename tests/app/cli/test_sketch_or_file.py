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


def test_a_file_that_exists_is_the_file_and_an_at_sign_is_the_server(sketchd):
    sketchd("create twofold.txt space_saving")
    assert sketchd("total twofold.txt").out == "0\t0\t0\n"
    Path("twofold.txt").write_text("a\nb\n")
    for words in ("twofold.txt", "./twofold.txt", "twofold.txt --format lines"):
        assert vars(sketchd(f"total {words}")) == {"out": "2\t2\t2\n", "err": ""}
    assert vars(sketchd("total @twofold.txt")) == {"out": "0\t0\t0\n", "err": ""}
    assert "no file options" in sketchd("total @twofold.txt -c 1", 2).err
    for command in ("query {} a", "info {}", "export {} out", "merge out.sketch {}"):
        assert "@twofold.txt" in sketchd(command.format("twofold.txt"), 2).err
    for option in ("--last 1h", "--site a"):
        assert "@NAME" in sketchd(f"total twofold.txt {option}", 2).err
    sketchd("ingest @twofold.txt twofold.txt twofold.txt")
    for words in ("@twofold.txt", "--sketch @twofold.txt"):
        assert sketchd(f"top {words}").out == "2\t2\t2\ta\n2\t2\t2\tb\n"
    sketchd("drop @twofold.txt")
    Path("folder").mkdir()
    sketchd("total folder", 3)


def test_a_file_is_read_with_no_request(sketchd):
    Path("sizes").write_text("5\n")
    sketchd("top sizes --save saved")
    commands = ["total sizes", "quantiles sizes", "sum sizes", "mean sizes", "rank sizes --value 5"]
    commands += ["total saved", "query saved 5", "info saved", "export saved copy"]
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setblocking(False)
        for command in commands:
            sketchd(f"{command} --url http://127.0.0.1:{listener.getsockname()[1]}")
        with pytest.raises(BlockingIOError):
            listener.accept()


def test_a_file_is_not_changed_in_place_of_the_sketch_of_its_name(sketchd):
    Path("keys").write_text("a\n")
    sketchd("create namesake")
    sketchd("export namesake namesake")
    sketchd("total keys --save one.sketch")
    for command in ("merge namesake one.sketch", "export namesake namesake"):
        assert "@namesake" in sketchd(command, 2).err
    sketchd("merge @namesake one.sketch")
    assert sketchd("total namesake").out == "0\t0\t0\n"
    sketchd("export @namesake namesake")
    assert sketchd("total namesake").out == "1\t1\t1\n"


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

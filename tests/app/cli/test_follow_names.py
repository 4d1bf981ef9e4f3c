"""`--follow` with patterns and links, and from the state files of the latest release."""

import json
import os
import random
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from app.cli.process import ServerProcess
from benchmarks.release import LATEST
from sketchcore.client import Client
from tests.app.cli import test_follow
from tests.app.cli.test_follow import append, total, wait_for
from tests.app.cli.test_watching import read_until, running
from tests.support.following import pack, point, rotate_as_kubelet, rotate_by_number
from tests.support.release import release

follow = test_follow.follow


@pytest.fixture
def follow_names(sketchd, follow):
    return lambda words, code=0: sketchd(f"ingest {words} --follow", code)


def test_the_names_may_differ_from_run_to_run(sketchd, follow_names):
    """As when the shell expands a pattern."""
    sketchd("create by-day")
    runs = ["1.log", "1.log 2.log", "2.log 3.log", "4.log 3.log", "*.log", "5.log"]
    for day, names in enumerate(runs, 1):
        append(f"day {day}\n", f"{min(day, 5)}.log")
        said = follow_names(f"by-day {names}")
        assert ("in quotes" in said.err) == (" " in names)
        assert total(sketchd, "by-day") == day


def test_a_file_is_known_under_the_name_that_compression_gave_it(sketchd, follow_names):
    sketchd("create packed-day")
    append("a\n", "1.log")
    follow_names("packed-day 1.log")
    append("b\n", "1.log")
    pack("1.log")
    append("c\n", "2.log")
    follow_names("packed-day 1.log.gz 2.log")
    assert total(sketchd, "packed-day") == 3


def test_files_that_were_followed_apart_are_not_counted_again_together(sketchd, follow_names):
    sketchd("create apart")
    for name in ("a.log", "b.log"):
        append("k\n", name)
        follow_names(f"apart {name}")
    assert "followed apart" in follow_names("apart *.log", 2).err
    assert "itself be followed" in follow_names("apart * --state s", 2).err
    assert total(sketchd, "apart") == 2


def test_each_file_has_its_own_header_and_line_numbers(sketchd, follow_names):
    sketchd("create headed")
    append("k,n\na,1\n", "1.csv")
    append("n,k\n2,a\n", "2.csv")
    follow_names("headed *.csv -c k --weight-column n")
    append("x,a\n", "2.csv")
    assert "2.csv: line 3" in follow_names("headed *.csv -c k --weight-column n", 2).err
    assert total(sketchd, "headed") == 3


def test_a_containers_split_line_waits_for_its_rest(sketchd, follow_names):
    sketchd("create pod-paths")
    Path("pod").mkdir()
    point("web.log", "pod/0.log")
    out = "2025-03-04T10:00:00Z stdout"
    append(f'{out} F {{"path":"/a"}}\n{out} P {{"pa\n', "web.log")
    assert follow_names("pod-paths web.log -c path --json")["applied"] == 1
    append(f'{out} F th":"/a"}}\n', "web.log")
    rotate_as_kubelet("pod/0.log", 1)
    append(f'{out} F {{"path":"/b"}}\n', "web.log")
    assert follow_names("pod-paths web.log -c path --json") == {"applied": 2}


# The release's command, which is told to stop once it has caught up.
UNTIL_CAUGHT_UP = """
from app.cli import ingest_follow as follower, main
run = follower._Follower.run
follower._LAST_SECONDS = 60
follower._Follower.run = lambda self: (self._stop.handle(), run(self))
main()
"""
OLD_LOGS = {
    "plain": ("app.log", "app.log"),
    "wider": ("app.log", "app.log*"),
    "link": ("link.log", "link.log"),
    "lost": ("link.log", "link.log"),
    "daily": ("link.log", "link.log"),
    "pattern": ("*.log", "*.log"),
}


@pytest.mark.long
@pytest.mark.parametrize("case", OLD_LOGS)
def test_a_state_of_the_release_goes_on_with_each_line_once(case, sketchd, follow_names):
    (old_name, new_name), written = OLD_LOGS[case], []
    Path("data").mkdir()
    target = "data/day-1.log" if old_name == "link.log" else "app.log"

    def write():
        written.extend(lines := [f"line {len(written) + n}\n" for n in range(100)])
        append("".join(lines), target)

    def rotate(number):
        nonlocal target
        if case == "daily":
            target = f"data/day-{number + 1}.log"
            Path(target).touch()
            point("link.log", target)
        elif old_name == "link.log":
            rotate_as_kubelet(target, number)
        elif case != "pattern":
            rotate_by_number(target, "gzip")

    def follow_as_released():
        words = ["ingest", f"old-{case}", old_name, "--follow", "--url", os.environ["SKETCHD_URL"]]
        release(LATEST).python("-c", UNTIL_CAUGHT_UP, *words)

    sketchd(f"create old-{case}")
    if old_name == "link.log":
        point("link.log", target)
    if case != "pattern":
        append("from before\n", target)
        os.rename(target, "data/day-0.log") if case == "daily" else rotate(0)
    write()
    follow_as_released()
    if case == "lost":  # the release loses sight of a file that it has counted
        rotate(1)
        write()
        follow_as_released()
    for number in range(1 + (case == "lost"), 4):
        write()
        rotate(number)
    write()
    for _ in range(2):
        assert "where it left off" in follow_names(f"old-{case} {new_name}").err
        assert total(sketchd, f"old-{case}") == len(written)


@pytest.mark.long
def test_a_pattern_of_links_counts_each_line_once_through_kills(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, pods, written = random.Random(25), [], [0]
    done, turn = threading.Event(), threading.Lock()

    def write():
        while not done.wait(0.01):
            with turn:
                for pod in pods:
                    append("".join(f"{written[0] + n}\n" for n in range(10)), pod)
                    written[0] += 10

    def change(number):
        with turn:
            for pod in rng.sample(pods, len(pods) // 2):
                rotate_as_kubelet(pod, number)
            Path(f"pods/{number}").mkdir(parents=True)
            pods.append(f"pods/{number}/0.log")
            Path(pods[-1]).touch()
            point(f"containers/{number}.log", pods[-1])

    with ServerProcess(tmp_path / "data") as server, Client(server.url) as client:
        client.create("hits", kind="count_min")
        command = [sys.executable, "-m", "sketchd", "ingest", "hits", "containers/*.log"]
        command += ["--follow", "--state", "state", "--url", server.url]
        change(0)
        writer, process = threading.Thread(target=write), subprocess.Popen(command)
        writer.start()
        try:
            for number in (1, 3):
                before = written[0]
                wait_for(lambda before=before: client.total("hits").estimate > before)
                change(number)
                process.kill()
                process.wait()
                change(number + 1)
                process = subprocess.Popen(command)
            done.set()
            writer.join()
            wait_for(lambda: client.total("hits").estimate >= written[0])
            process.terminate()
            assert process.wait(60) == 0
        finally:
            done.set()
            process.kill()
            process.wait()
        assert client.total("hits").estimate == written[0]


@pytest.mark.long
@pytest.mark.parametrize("is_quoted", [True, False])
def test_top_follows_several_tables(tmp_path, is_quoted):
    days = [tmp_path / f"access.{day}.csv" for day in (1, 2)]
    for each in days[: 2 - is_quoted]:
        each.write_text("k,n\n")
    append("a,1\n", days[0])
    names = [tmp_path / "access.*.csv"] if is_quoted else days
    with running(*names, "-c", "k", "--follow", "--json", stdout=subprocess.PIPE) as process:
        read_until(process.stdout.fileno(), b'"total":1')
        append("k,n\n" * is_quoted + "a,2\n", days[1])
        append("b,3\n", days[0])
        read_until(process.stdout.fileno(), b'"total":3')
        process.terminate()
        last = json.loads(process.communicate(timeout=60)[0].splitlines()[-1])
    assert {each["item"]: each["estimate"] for each in last["results"]} == {"a": 2, "b": 1}

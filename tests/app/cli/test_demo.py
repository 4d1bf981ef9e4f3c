import re
import signal
import subprocess
import sys
from functools import partial

import httpx
import pytest

from tests.support.checks import eventually


def demo(*files):
    command = [sys.executable, "-m", "app", "demo", *files]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


@pytest.mark.long
def test_the_demo_adds_three_sites_to_the_exact_table(tmp_path):
    text = tmp_path / "text.txt"
    text.write_text("The cat saw the naïve dog, twice over: the end. " * 100, encoding="utf-16")
    result = demo(text)
    assert result.returncode == 0, result.stderr
    assert "Read 1,000 words" in result.stdout
    assert re.search(r"reset a count of 8 distinct words.* just the 5 that came", result.stdout)
    assert "byte for byte" in result.stdout
    assert ["the", "270", "270", "270", "270", "yes"] in map(str.split, result.stdout.splitlines())


def test_the_demo_names_a_file_that_it_cannot_read(tmp_path):
    result = demo(tmp_path / "absent.txt")
    assert result.returncode == 2
    assert result.stderr.count("\n") == 1
    assert "absent.txt" in result.stderr


@pytest.mark.long
def test_the_demo_can_stay_and_keep_counting_until_interrupted(tmp_path):
    text = tmp_path / "text.txt"
    text.write_text("one two three " * 100)
    command = [sys.executable, "-m", "app", "demo", "--stay", text]
    # A background job inherits an ignored SIGINT.
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True, preexec_fn=heed) as process,
        httpx.Client(timeout=60) as http,  # Four servers are slow on a busy machine.
    ):
        try:
            url = next(m[1] for line in process.stdout if (m := re.search(r"Watch at (\S+)", line)))
            assert "<title>sketchd</title>" in http.get(url).text
            sketches = f"{url}v1/sketches"
            eventually(lambda: http.get(f"{sketches}/vocabulary/distinct").json()["estimate"] == 3)
            eventually(lambda: http.get(f"{sketches}/words/total").json()["estimate"] > 2000)
            assert process.stdout.readline().endswith(f"Dashboard: {url}#/streams/web\n")

            def ask(question, **params):
                return http.get(f"{sketches}/{question}", params=params).raise_for_status().json()

            def goes_on(name):
                before = ask(f"{name}/total")["estimate"]
                eventually(lambda: ask(f"{name}/total")["estimate"] > before)

            days = [day["estimate"] for day in ask("web:pages/series", step="1d")["results"]]
            days = [day for day in days if day][1:-1]
            assert len(days) >= 90
            assert sum(days[-14:]) > 1.5 * sum(days[:14])
            assert len(days) - days.index(max(days)) in range(36, 41)  # the sale
            assert 0.8 < ask("web:pages")["usage"]["fullest"] < 1
            for view in http.get(f"{url}v1/streams/web").json()["views"].values():
                assert view["spec"]["labels"] == ["path", "region"]  # so a filter narrows them all
            goes_on("web:pages")

            http.delete(f"{url}v1/streams/web").raise_for_status()
            http.delete(f"{sketches}/skew").raise_for_status()
            for _ in range(4):  # The sites hear of the drops within a push or two.
                goes_on("words")
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 0
        finally:
            process.terminate()
    with pytest.raises(httpx.ConnectError):
        httpx.get(url)

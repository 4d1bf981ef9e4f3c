"""Answers before the input has ended."""

import json
import os
import pty
import select
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from sketchcore import SpaceSaving

TOP = [sys.executable, "-m", "sketchd", "top"]


@contextmanager
def running(*words, **options):
    with subprocess.Popen([*TOP, *map(str, words)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def read_until(descriptor, text):
    seen = b""
    while text not in seen:
        assert select.select([descriptor], [], [], 60)[0], seen
        more = os.read(descriptor, 65_536)
        assert more, seen
        seen += more
    return seen


def test_an_interrupt_lets_the_insert_finish_and_prints_what_was_read(sketchd, monkeypatch):
    insert = SpaceSaving.insert_lines

    def interrupted(self, text):
        signal.raise_signal(signal.SIGINT)
        return insert(self, text)

    monkeypatch.setattr(SpaceSaving, "insert_lines", interrupted)
    Path("keys").write_text("a\na\n")
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        said = sketchd("top keys keys --save part.sketch", 130)
    finally:
        signal.signal(signal.SIGINT, before)
    assert said.out == "2\t2\t2\ta\n" and "so far" in said.err
    assert not Path("part.sketch").exists()


@pytest.mark.long
def test_following_into_a_pipe_outlasts_rotation(tmp_path):
    log, saved = tmp_path / "log", tmp_path / "saved"
    log.write_text("level=info n=1\n")
    words = (log, "-c", "level", "--follow", "--json", "--save", saved)
    with running(*words, stdout=subprocess.PIPE) as process:
        read_until(process.stdout.fileno(), b'"total":1')
        log.rename(tmp_path / "log.1")
        log.write_text("level=warn n=2\n")
        read_until(process.stdout.fileno(), b'"total":2')
        process.terminate()
        last = json.loads(process.communicate(timeout=60)[0].splitlines()[-1])
    assert (process.returncode, last["interrupted"], last["total"]) == (130, True, 2)
    assert saved.exists()


@pytest.mark.long
def test_following_on_a_terminal_redraws(tmp_path):
    log = tmp_path / "log"
    log.write_text("first\n")
    ours, theirs = pty.openpty()
    with running(log, "--follow", stdout=theirs, env=os.environ | {"TERM": "xterm"}) as process:
        read_until(ours, b"first")
        with log.open("a") as file:
            file.write("second\n")
        assert b"\x1b[2K" in read_until(ours, b"second")  # erases the earlier table
        process.terminate()
        assert b"\x1b[?25h" in read_until(ours, b"Total 2.")  # gives the cursor back
    os.close(ours)
    os.close(theirs)

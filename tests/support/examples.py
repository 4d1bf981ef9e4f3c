"""Runs the examples in a page of the docs, against a server of the test's own."""

import doctest
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLE_URL = "localhost:8000"


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def run_console_examples(text, spawn, tmp_path, monkeypatch):
    for program in ("curl", *["redis-cli"] * ("$ redis-cli" in text)):
        if not shutil.which(program):
            pytest.skip(f"{program} is not installed")
    server = spawn("data", "--redis-port", "0")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    monkeypatch.setenv("SKETCHD_URL", server.url)
    for block in blocks(text, "console"):
        for example in re.split(r"^\$ ", block.replace("\\\n", ""), flags=re.MULTILINE)[1:]:
            command, _, shown = example.partition("\n")
            command = command.replace(EXAMPLE_URL, f"127.0.0.1:{server.port}")
            command = command.replace("-p 6379", f"-p {server.redis_port}")
            done = subprocess.run(
                command, shell=True, cwd=tmp_path, capture_output=True, text=True, timeout=60
            )
            assert done.returncode == 0, done.stderr
            pattern = ".*".join(re.escape("".join(part.split())) for part in shown.split("..."))
            assert re.fullmatch(pattern, "".join(done.stdout.split())), (command, done.stdout)


def run_python_examples(text, spawn, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = "\n".join(blocks(text, "pycon"))
    if EXAMPLE_URL in text:
        text = text.replace(EXAMPLE_URL, f"127.0.0.1:{spawn('data').port}")
    examples = doctest.DocTestParser().get_doctest(text, {}, "page", None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failed, attempted = runner.run(examples)
    assert attempted and not failed

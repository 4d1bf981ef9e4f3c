"""Runs the examples in a page of the docs, against a server of the test's own."""

import doctest
import itertools
import os
import re
import select
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from shlex import quote

import pytest

from benchmarks.postgres_server import free_port
from tests.support.checks import eventually
from tests.support.paths import ROOT

EXAMPLE_URL = "localhost:8000"

_PORT = re.compile(r"(localhost:|127\.0\.0\.1:|-port |-p |PORT=)(80\d\d|63\d\d)\b")


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def syntax_errors(script):
    """What bash says of a script without running it. An open here-document is only a warning."""
    return subprocess.run(["bash", "-n"], input=script, capture_output=True, text=True).stderr


def console_examples(text):
    """Each command and the output shown for it. A command ends where bash would run it."""
    for block in blocks(text, "console"):
        lines = block.splitlines(keepends=True)
        while lines:
            assert lines[0].startswith("$ "), f"this line has no prompt: {lines[0]}"
            command, shown = lines.pop(0).removeprefix("$ "), ""
            while command.endswith("\\\n") or syntax_errors(command):
                assert lines, f"this command never ends: {command}"
                command += lines.pop(0)
            while lines and not lines[0].startswith("$ "):
                shown += lines.pop(0)
            yield command, shown


def is_shown(printed, shown):
    """White space is ignored, and `...` stands for any text."""
    pattern = ".*".join(re.escape("".join(part.split())) for part in shown.split("..."))
    return re.fullmatch(pattern, "".join(printed.split()))


class Terminal:
    """One bash, which keeps its variables, directory and jobs from one command to the next."""

    def __init__(self, folder, env):
        self._files = Path(tempfile.mkdtemp(prefix="terminal-", dir=folder.parent))
        self._numbers = itertools.count()
        self._bash = subprocess.Popen(
            ["bash"],
            cwd=folder,
            env=env,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,
        )

    def run(self, command, seconds=60):
        """What the command printed. It must succeed."""
        script = self._files / str(next(self._numbers))
        script.write_text(command)
        out, err = script.with_suffix(".out"), script.with_suffix(".err")
        line = "source {} </dev/null >{} 2>{}; echo $?\n"
        self._bash.stdin.write(line.format(*(quote(str(f)) for f in (script, out, err))).encode())
        assert select.select([self._bash.stdout], [], [], seconds)[0], f"it hangs: {command}"
        assert self._bash.stdout.readline() == b"0\n", (command, err.read_text())
        return out.read_text()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        # The process group is this bash's own, and holds the jobs that it left running.
        os.killpg(self._bash.pid, signal.SIGKILL)
        self._bash.communicate()


def _port_served(command):
    """The port of the server that a command starts in the background, if it starts one."""
    if "sketchd serve" in command and command.rstrip().endswith("&"):
        named = re.search(r"--port (\d+)", command)
        return named[1] if named else "8000"


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _follow(examples, terminal, ports):
    def on_free_ports(text):
        return _PORT.sub(lambda found: f"{found[1]}{ports[found[2]]}", text)

    patient_until = 0
    for command, shown in examples:
        served = _port_served(command)
        command, shown = on_free_ports(command), on_free_ports(shown)
        while not is_shown(printed := terminal.run(command), shown):
            assert time.monotonic() < patient_until, (command, printed)
        if served:
            # A reader waits for the line which says that the server is listening.
            eventually(partial(_listens, ports[served]), 60)
        # What a reader sleeps for can take longer on a busy machine, so the next command repeats.
        patient_until = time.monotonic() + 30 if command.startswith("sleep ") else 0


def run_console_examples(text, spawn, tmp_path, monkeypatch, terminal=None):
    """Runs a page in one bash. A server is on port 8000, unless the page starts its own there."""
    for program in ("curl", *["redis-cli"] * ("$ redis-cli" in text)):
        if not shutil.which(program):
            pytest.skip(f"{program} is not installed")
    examples = list(console_examples(text))
    ports = defaultdict(free_port)
    if not any(_port_served(command) == "8000" for command, _ in examples):
        server = spawn("data", "--redis-port", "0")
        ports |= {"8000": server.port, "6379": server.redis_port}
    with ExitStack() as stack:
        if terminal is None:
            # A reader stands in a clone, with its environment active.
            for folder in ("scripts", "deploy"):
                (tmp_path / folder).symlink_to(ROOT / folder)
            monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
            terminal = stack.enter_context(Terminal(tmp_path, os.environ))
        terminal.run(
            f"export SKETCHD_PORT={ports['8000']} SKETCHD_URL=http://127.0.0.1:{ports['8000']}"
            f" XDG_STATE_HOME={quote(str(tmp_path / 'state'))}"
        )
        _follow(examples, terminal, ports)


def run_python_examples(text, spawn, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = "\n".join(blocks(text, "pycon"))
    if EXAMPLE_URL in text:
        text = text.replace(EXAMPLE_URL, f"127.0.0.1:{spawn('data').port}")
    examples = doctest.DocTestParser().get_doctest(text, {}, "page", None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failed, attempted = runner.run(examples)
    assert attempted and not failed

"""A server in a child process on loopback, for the demo, the tests and the benchmarks."""

import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from app.errors import StartupError

_LISTENING = re.compile(r"listening on (https?://[^\s\"]+:(\d+))")

_TAKING_COMMANDS = re.compile(r"Redis commands on [^\s\"]+:(\d+)")


class ServerProcess:
    """It takes a free port at its first start, and the same one at each restart."""

    module = "sketchd"

    def __init__(self, data_dir: Path, *options: str, env: Mapping[str, str] | None = None) -> None:
        self.data_dir = data_dir
        self.options = list(options)
        self.url = ""
        self.port = self.redis_port = 0
        self._log_path = data_dir.with_name(f"{data_dir.name}.log")
        # The user's own settings must not turn this server into, say, a site of their real host.
        inherited = {k: v for k, v in os.environ.items() if not k.upper().startswith("SKETCHD_")}
        self._env = inherited | dict(env or {})
        self._process: subprocess.Popen[bytes] | None = None

    @property
    def pid(self) -> int:
        assert self._process
        return self._process.pid

    def log(self) -> str:
        """What the latest run has written."""
        return self._log_path.read_text(errors="replace")

    def launch(self) -> Self:
        """Start without waiting, so that several servers can start at once."""
        # -P keeps modules in the working directory from being taken for ours.
        command = [sys.executable, "-P", "-m", self.module, "serve"]
        command += ["--data-dir", str(self.data_dir)]
        again = ["--redis-port", str(self.redis_port)] if self.redis_port else []
        with self._log_path.open("wb") as log:
            self._process = subprocess.Popen(
                [*command, "--port", str(self.port), *self.options, *again],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=self._env,
            )
        return self

    def wait_until_ready(self, seconds: float = 60) -> Self:
        assert self._process
        deadline = time.monotonic() + seconds
        while not (found := _LISTENING.search(self.log())):
            if self._process.poll() is not None or time.monotonic() > deadline:
                self.kill()
                raise StartupError(f"the server did not start: {self.log().strip()}")
            time.sleep(0.02)
        self.url, self.port = found[1], int(found[2])
        if found := _TAKING_COMMANDS.search(self.log()):
            self.redis_port = int(found[1])
        return self

    def start(self) -> Self:
        return self.launch().wait_until_ready()

    def stop(self) -> int:
        """Send SIGTERM, and return the exit code."""
        return self._end(signal.SIGTERM)

    def kill(self) -> None:
        self._end(signal.SIGKILL)

    def _end(self, how: signal.Signals) -> int:
        if self._process is None:
            return 0
        self._process.send_signal(how)
        try:
            return self._process.wait(30)
        except subprocess.TimeoutExpired:
            self._process.kill()
            return self._process.wait()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()

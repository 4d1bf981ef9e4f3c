"""librdkafka's mock cluster on loopback, and `sketchd ingest` as a process that reads from it."""

import os
import signal
import subprocess
import sys
import time

from benchmarks.kafka_cluster import MockCluster

__all__ = ["QUICK", "ConsumerProcess", "MockCluster", "wait_until"]

# The mock makes a group wait for a whole session at each rebalance, so sessions are short here.
QUICK = ("--kafka-option=session.timeout.ms=2000", "--kafka-option=heartbeat.interval.ms=200")


def wait_until(holds, seconds=25, explain=lambda: ""):
    deadline = time.monotonic() + seconds
    while not holds():
        assert time.monotonic() < deadline, explain()
        time.sleep(0.05)


class ConsumerProcess:
    """It may be started again after it ends. All its runs write to the file at `log_path`."""

    def __init__(self, log_path, server_url, stream, topic_url, group, *options):
        self._log_path, self._process = log_path, None
        self._command = [sys.executable, "-P", "-m", "sketchd", "ingest", "--url", server_url]
        self._command += ["--stream", stream, topic_url, "--group", group, *QUICK, *options]

    def start(self):
        env = {k: v for k, v in os.environ.items() if not k.startswith("SKETCHD_")}
        with self._log_path.open("ab") as log:
            self._process = subprocess.Popen(
                self._command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=env
            )
        return self

    def log(self):
        return self._log_path.read_text(errors="replace")

    @property
    def is_running(self):
        return self._process is not None and self._process.poll() is None

    def send_signal(self, how):
        self._process.send_signal(how)

    def wait(self, seconds=40):
        """Returns the exit code."""
        wait_until(lambda: not self.is_running, seconds, self.log)
        return self._process.returncode

    def stop(self):
        self.send_signal(signal.SIGTERM)
        return self.wait()

    def kill(self):
        if self._process is not None:
            self._process.kill()
            self._process.wait()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()

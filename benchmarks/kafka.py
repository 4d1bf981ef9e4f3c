"""One consumer of a Kafka topic, beside posting the same events. The broker is a mock."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from itertools import count
from pathlib import Path

from app.cli.process import ServerProcess
from benchmarks.harness import Comparison, check, interleave
from benchmarks.kafka_cluster import MockCluster
from benchmarks.streams import VIEWS, events_of, posting
from benchmarks.wire import TOKEN
from sketchcore.client import Client

_EVENTS, _A_REQUEST = 600_000, 10_000
_PARTITIONS = 12  # The mock keeps only 5 MiB of each.
_ROUNDS = 5
_LONGEST_SECONDS = 120


def _consuming(server: ServerProcess, address: str, size: int) -> Callable[[], float]:
    """A run is timed from its first commit to its last, which leaves out the command's start."""
    groups = count()
    command = [sys.executable, "-P", "-m", "sketchd", "ingest", "--stream", "web", address]
    command += ["--url", server.url, "--token", TOKEN]

    def reached(client: Client, least: int) -> tuple[int, float]:
        """Waits until so many events are counted, and gives how many are, and when."""
        deadline = time.perf_counter() + _LONGEST_SECONDS
        while True:
            places = client.positions("web").positions.values()
            if (counted := sum(int(place.partition("@")[0]) for place in places)) >= least:
                return counted, time.perf_counter()
            check(time.perf_counter() < deadline, "the consumer's positions")
            time.sleep(0.02)

    def run() -> float:
        with Client(server.url, token=TOKEN) as client:
            client.create_stream("web", {"time": "ts", "views": VIEWS})
            own = [*command, "--group", f"group{next(groups)}"]
            quiet = subprocess.DEVNULL
            with subprocess.Popen(own, stdout=quiet, stderr=quiet) as process:
                try:
                    first, start = reached(client, 1)
                    _, end = reached(client, _EVENTS)
                finally:
                    process.terminate()
            check(client.total("web:bytes").estimate == size, "the consumer's bytes")
            client.drop_stream("web")
        return (_EVENTS - first) / (end - start)

    return run


def beside_posting(words: list[str]) -> list[Comparison]:
    events = events_of(words, _EVENTS)
    requests = [events[at : at + _A_REQUEST] for at in range(0, _EVENTS, _A_REQUEST)]
    with (
        tempfile.TemporaryDirectory() as folder,
        ServerProcess(Path(folder) / "data", "--token", TOKEN) as server,
        MockCluster() as cluster,
    ):
        cluster.create("web", _PARTITIONS)
        for partition in range(_PARTITIONS):
            values = (json.dumps(each).encode() for each in events[partition::_PARTITIONS])
            cluster.produce("web", values, partition)
        consuming = _consuming(server, cluster.url("web"), sum(each["size"] for each in events))
        ours, plain = interleave(_ROUNDS, consuming, posting(server.port, requests, 1))
    return [
        Comparison("Events from Kafka, one consumer", "Posted, 10,000 a request", ours, plain, 0.5)
    ]

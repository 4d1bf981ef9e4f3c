"""Cuts the power under a busy server: `python -m tests.faults.power`, as root on Linux.

The data is on ext4 in a loop device. A copy of the device's file holds what the file system sent to
its disk, and nothing that was only in the page cache. Each round starts from the last one's copy.
"""

import argparse
import random
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import httpx

import sketchcore
from app.cli.process import ServerProcess
from tests.faults.writers import client
from tests.support.checks import sketch_of
from tests.support.resp import Wire

TINY = {"kind": "count_min", "width": 8, "depth": 1}


class Inserts:
    """Lines of one key, to a sketch that all such writers share."""

    def __init__(self, key, times):
        self.key, self.times = key, times

    def send(self, http, _number):
        lines = "\n".join([self.key] * self.times)
        http.post("/v1/sketches/s/insert", content=lines).raise_for_status()

    def kept(self, http):
        return exported(http).query(self.key).estimate // self.times


class KeyedInserts(Inserts):
    """Each has an idempotency key. After a cut, the latest that were kept are sent again."""

    def send(self, http, number):
        lines, key = "\n".join([self.key] * self.times), f"{self.key}-{number}"
        headers = {"Idempotency-Key": key}
        http.post("/v1/sketches/s/insert", content=lines, headers=headers).raise_for_status()

    def kept(self, http):
        kept = super().kept(http)
        for number in range(max(kept - 20, 0), kept):
            self.send(http, number)
        assert super().kept(http) == kept, "a write was kept without its receipt"
        return kept


class Batches:
    """Writes to several names at once. With `creates`, one of them is new each time."""

    def __init__(self, label, times, creates=False):
        self.label, self.times, self.creates = label, times, creates

    def send(self, http, number):
        middle = f"{self.label}:middle:{number if self.creates else 0}"
        writes = [
            {"name": f"{self.label}:first", "items": ["a"]},
            {"name": middle, "items": ["a"] * self.times},
            {"name": f"{self.label}:last", "items": ["a"]},
        ]
        http.post("/v1/batch", json={"writes": writes, "create": TINY}).raise_for_status()

    def kept(self, http):
        first, middle, last = (self._total(http, part) for part in ("first", "middle", "last"))
        assert first * self.times == middle == last * self.times, (
            f"a batch of {self.label} was kept in part: {first}, {middle / self.times}, {last}"
        )
        return first

    def _total(self, http, part):
        reply = http.get("/v1/merged/total", params={"prefix": f"{self.label}:{part}"})
        return 0 if reply.status_code == 404 else reply.raise_for_status().json()["estimate"]


class Commands(Batches):
    """The same over the Redis port, as one MULTI/EXEC."""

    def send(self, wire, number):
        middle = f"{self.label}:middle:{number if self.creates else 0}"
        counts = {f"{self.label}:first": 1, middle: self.times, f"{self.label}:last": 1}
        new = list(counts) if number == 0 else [middle] * self.creates
        commands = [("CMS.INITBYDIM", name, 8, 1) for name in new]
        commands += [("CMS.INCRBY", name, *["a", 1] * times) for name, times in counts.items()]
        replies = wire.pipeline([("MULTI",), *commands, ("EXEC",)])[-1]
        assert replies[-1] == [number + 1], replies


class Increments(Inserts):
    """A single Redis command, to the sketch that the inserts share."""

    def send(self, wire, _number):
        reply = wire("CMS.INCRBY", "s", self.key, self.times)
        assert isinstance(reply[0], int), reply


# One key, lines that are logged, and so many that a snapshot is taken.
INSERTS = [Inserts("one", 1), Inserts("some", 1000), Inserts("many", 20_000)]
BATCHES = [Batches("small", 1), Batches("large", 20_000), Batches("creating", 5, creates=True)]
INSERTS += [Increments("command", 1), KeyedInserts("keyed", 2)]
BATCHES += [Commands("exec", 1), Commands("exec-creating", 5, creates=True)]
WRITERS = INSERTS + BATCHES


def run(*command):
    subprocess.run(command, check=True)


@contextmanager
def mounted(disk, place):
    run("mount", "-o", "loop", disk, place)
    try:
        yield
    finally:
        run("umount", place)


def exported(http):
    return sketchcore.from_bytes(http.get("/v1/sketches/s/export").content)


def write_until_cut_off(server, writer, before):
    """The number of writes that were acknowledged."""
    is_redis = isinstance(writer, Commands | Increments)
    with Wire(server.redis_port) if is_redis else client(server.url) as connection:
        for acknowledged in range(100_000):
            try:
                writer.send(connection, before + acknowledged)
            except (httpx.TransportError, ConnectionError):
                return acknowledged
    raise AssertionError("the server was never killed")


def check(http, acknowledged):
    """The number of each writer's writes that were kept."""
    kept = {writer: writer.kept(http) for writer in WRITERS}
    assert all(0 <= kept[writer] - acknowledged[writer] <= 1 for writer in WRITERS), (
        f"{list(acknowledged.values())} were acknowledged, and {list(kept.values())} kept"
    )
    assert exported(http) == sketch_of({each.key: kept[each] * each.times for each in INSERTS})
    return kept


def main(root, cuts, chance):
    disk, after_cut, place = root / "disk", root / "after-cut", root / "mounted"
    place.mkdir()
    run("mkfs.ext4", "-q", disk, "64M")
    counts = dict.fromkeys(WRITERS, 0)
    for cut in range(cuts + 1):
        with mounted(disk, place), ServerProcess(place / "data", "--redis-port", "0") as server:
            with client(server.url) as http:
                if cut == 0:
                    http.put("/v1/sketches/s", json={"kind": "count_min"}).raise_for_status()
                counts = check(http, counts)
            if cut == cuts:
                break
            writers = chance.sample(WRITERS, chance.randint(1, len(WRITERS)))
            with ThreadPoolExecutor(len(writers)) as pool:
                writing = {
                    w: pool.submit(write_until_cut_off, server, w, counts[w]) for w in writers
                }
                time.sleep(chance.uniform(0.3, 1.5))
                server.kill()
                run("cp", "--sparse=always", disk, after_cut)
            for writer, acknowledged in writing.items():
                counts[writer] += acknowledged.result()
        after_cut.replace(disk)
    print(
        f"{cuts} cuts during {sum(counts.values()):,} writes, "
        f"{sum(counts[each] for each in BATCHES):,} of them batches or EXECs across names; "
        "each acknowledged write was kept, whole"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cuts", type=int, default=40)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory:
        main(Path(directory), options.cuts, random.Random(options.seed))

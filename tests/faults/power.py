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
from tests.support.checks import sketch_of

# One key, lines that are logged, and so many that a snapshot is taken.
BATCHES = [["one"], ["some"] * 1000, ["many"] * 20_000]


def run(*command):
    subprocess.run(command, check=True)


@contextmanager
def mounted(disk, place):
    run("mount", "-o", "loop", disk, place)
    try:
        yield
    finally:
        run("umount", place)


def write_until_cut_off(url, batch):
    """The number of writes that were acknowledged."""
    with httpx.Client(trust_env=False) as http:
        for acknowledged in range(100_000):
            try:
                http.post(f"{url}/insert", content="\n".join(batch)).raise_for_status()
            except httpx.TransportError:
                return acknowledged
    raise AssertionError("the server was never killed")


def check(url, acknowledged):
    """The number of writes of each batch that were kept."""
    found = sketchcore.from_bytes(httpx.get(f"{url}/export", trust_env=False).content)
    kept = [found.query(batch[0]).estimate // len(batch) for batch in BATCHES]
    assert all(0 <= k - a <= 1 for k, a in zip(kept, acknowledged, strict=True)), (
        f"{acknowledged} were acknowledged, and {kept} kept"
    )
    assert found == sketch_of({b[0]: k * len(b) for b, k in zip(BATCHES, kept, strict=True)})
    return kept


def main(root, cuts, chance):
    disk, after_cut, place = root / "disk", root / "after-cut", root / "mounted"
    place.mkdir()
    run("mkfs.ext4", "-q", disk, "64M")
    counts = [0] * len(BATCHES)
    for cut in range(cuts + 1):
        with mounted(disk, place), ServerProcess(place / "data") as server:
            url = f"{server.url}/v1/sketches/s"
            if cut == 0:
                httpx.put(url, json={"kind": "count_min"}, trust_env=False).raise_for_status()
            counts = check(url, counts)
            if cut == cuts:
                break
            # A writer that is alone is committed on the event loop, and several in a thread.
            writers = chance.sample(range(len(BATCHES)), chance.randint(1, len(BATCHES)))
            with ThreadPoolExecutor() as pool:
                writing = {w: pool.submit(write_until_cut_off, url, BATCHES[w]) for w in writers}
                time.sleep(chance.uniform(0.3, 1.5))
                server.kill()
                run("cp", "--sparse=always", disk, after_cut)
            for writer, acknowledged in writing.items():
                counts[writer] += acknowledged.result()
        after_cut.replace(disk)
    print(f"{cuts} cuts during {sum(counts):,} writes; each acknowledged write was kept, whole")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cuts", type=int, default=40)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory:
        main(Path(directory), options.cuts, random.Random(options.seed))

"""What the cache charges is what sketches take, and what they free goes back to the system."""

import gc
import os
import platform
import subprocess
import sys
import time
import tracemalloc

import numpy as np
import pytest

import sketchcore
from tests.support.paths import ROOT

HOLES = """
import mmap
from app.ledger import heap

def resident():
    return int(open("/proc/self/statm").read().split()[1]) * mmap.PAGESIZE

heap.keep_small()
blocks = [b"x" * 2**20 for _ in range(64)]
del blocks[::2]
before = resident()
heap.release_free_pages(2**25)
print(before - resident())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's heap is managed")
def test_free_pages_between_blocks_in_use_are_released():
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    assert int(subprocess.check_output([sys.executable, "-c", HOLES], env=env)) > 30 * 2**20


@pytest.mark.parametrize("kind", ["hyperloglog", "ddsketch", "count_min"])
def test_a_window_of_groups_is_charged_what_it_has_allocated(kind):
    spec = {"kind": kind, "labels": ["page", "land"], "window": {"tiers": ["48x1h", "9x1d"]}}
    chance = np.random.default_rng(0)

    def filled(hours):
        sketch = sketchcore.create(spec)
        for hour in range(hours):
            labels = {name: chance.zipf(1.5, 10_000) % 99 for name in spec["labels"]}
            items = chance.integers(1, 10**6, 10_000)
            sketch.insert(items, labels=labels, at=time.time() - 3600 * hour)
        return sketch

    filled(1)  # so that what all sketches share is not measured
    tracemalloc.start()
    try:
        sketch = filled(8)
        gc.collect()
        allocated, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert 0.9 < sketch.nbytes / allocated < 1.1

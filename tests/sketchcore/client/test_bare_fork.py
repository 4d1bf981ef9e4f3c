"""A fork by a program in C, which runs none of Python's hooks."""

import subprocess
import sys

import pytest

SCRIPT = """
import ctypes, os, sys
from sketchcore.client import Client

hits = Client(sys.argv[1]).buffered(sys.argv[2], interval=1e6)
hits.insert("parent")
hits.flush()
hits.insert("parent")
uses = [
    lambda: hits.insert("child"),
    lambda: hits.insert("child", 2),
    lambda: hits.insert(["child"]),
    lambda: hits.insert_lines("child"),
    lambda: hits.flush(),
    lambda: hits.close(),
    lambda: sys.exit(hits.stats.accepted),
]
for use in uses:
    if ctypes.PyDLL(None).fork() == 0:
        use()
        sys.exit()
    assert os.wait()[1] == 0
"""


@pytest.mark.long
def test_each_first_use_in_a_child_notices_the_fork(server, direct, name):
    subprocess.run([sys.executable, "-c", SCRIPT, server.url, name], check=True, timeout=120)
    assert direct.query(name, ["parent", "child"]).estimate.tolist() == [2, 5]

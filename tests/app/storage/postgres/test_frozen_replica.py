import os
import signal
import threading

import psycopg
import pytest

from tests.faults.proxy import FAULTS, Link
from tests.support.checks import eventually
from tests.support.postgres_pair import sessions
from tests.support.replicas import (
    assert_one_untroubled_site,
    create,
    holds,
    insert,
    retried,
    site_options,
    wait_for_sketch,
)

pytestmark = pytest.mark.long


class Gate(Link):
    """A link that holds pushes back while it is shut."""

    def __init__(self, target):
        super().__init__(0, target, len(FAULTS))
        self.faulty = False
        self.is_open, self.has_held = threading.Event(), threading.Event()
        self.is_open.set()

    def carry(self, request):
        if request.method == "PUT" and not self.is_open.is_set():
            self.has_held.set()
            self.is_open.wait(180)
        return super().carry(request)


def test_a_replica_frozen_in_a_push_and_a_write_is_replaced_within_a_minute(
    postgres, database_url, start_replicas, spawn, stack, background
):
    host = spawn("host")
    create(host)
    gate = Gate(host.port)
    stack.callback(gate.close)
    stack.callback(gate.is_open.set)
    (frozen,) = start_replicas(database_url, 1, *site_options(gate))
    wait_for_sketch(frozen)
    gate.is_open.clear()
    insert(frozen, "a")
    assert gate.has_held.wait(60)
    with psycopg.connect(database_url) as blocker:
        # This stops a write half way, when it already has its sketch to itself.
        blocker.execute("LOCK sketchd.log IN ACCESS EXCLUSIVE MODE")
        interrupted = background(insert, frozen, "b", retried, key="b")
        holders = "SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND granted"
        stopped = f"wait_event = 'relation' AND pid IN ({holders})"
        eventually(lambda: sessions(postgres, stopped), 60)
        os.kill(frozen.pid, signal.SIGSTOP)

    (other,) = start_replicas(database_url, 1, *site_options(host))
    for letter in "bc":
        background(insert, other, letter, retried, key=letter)
    eventually(lambda: holds(host, "abc"), 60)

    # Its stale push and its write now go on, and must change nothing.
    gate.is_open.set()
    os.kill(frozen.pid, signal.SIGCONT)
    interrupted.result(90)
    insert(frozen, "d", retried, key="d")
    eventually(lambda: holds(host, "abcd"), 60)
    assert other.stop() == 0
    insert(frozen, "e")
    eventually(lambda: holds(host, "abcde"), 60)
    assert_one_untroubled_site(host, [frozen])

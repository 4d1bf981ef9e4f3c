"""Clients write through three replicas while these are killed and PostgreSQL crashes.

REPLICA_FAULT_ROUNDS=10 lengthens the run.
"""

import itertools
import os
import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

import sketchcore
from tests.faults.promises import Write
from tests.faults.writers import client
from tests.support.checks import eventually

# Each round kills every replica once and crashes the database once.
ROUNDS = int(os.environ.get("REPLICA_FAULT_ROUNDS", "1"))
KINDS = ("count_min", "kmv", "space_saving")
# Small batches go to the log, and large ones make a snapshot and trim it.
BATCH_SIZES = (1, 5, 20, 20, 200, 6000)


class Client:
    def __init__(self, label, urls):
        self.writes = []  # acknowledged
        self.seen = Counter()
        self._label, self._urls = label, urls
        self._random = random.Random(label)
        self._routes = random.Random(f"{label}/routes")
        self._marks = 0

    def run(self, stop):
        with client("") as self._http:
            for number in itertools.count():
                if stop.is_set():
                    return
                write = self._invent(number)
                self._write(write, f"{self._label}-{number}")
                self._mark_and_read_back(f"{self._label}-{number}")

    def _invent(self, number):
        draw = self._random
        kind = draw.choice(KINDS)
        items = [f"{self._label}-{number}"]
        items += [f"key-{draw.randrange(10**5)}" for _ in range(draw.choice(BATCH_SIZES))]
        verb = "delete" if kind == "count_min" and draw.random() < 0.3 else "insert"
        return Write(kind, verb, items, [draw.randint(1, 9) for _ in items])

    def _write(self, write, key):
        request = {
            "json": {"items": write.items, "weights": write.weights},
            "headers": {"Idempotency-Key": key},
        }
        # A kill seldom falls between commit and reply, so some replies are treated as lost.
        for _ in range(self._random.choice((1, 1, 2))):
            url, reply = self._call("POST", f"{write.name}/{write.verb}", self._urls, **request)
            assert reply == {"applied": len(write.items)}
        self.writes.append(write)
        return url

    def _mark_and_read_back(self, key):
        """Only this client writes to its own sketch, so it knows the exact total."""
        writer = self._write(Write(self._label, "insert", ["mark"], [1]), key)
        self._marks += 1
        others = [url for url in self._urls if url != writer]
        _, total = self._call("GET", f"{self._label}/total", others)
        assert total["estimate"] == self._marks

    def _call(self, method, route, urls, **options):
        deadline = time.monotonic() + 60
        while time.monotonic() < deadline:
            url = self._routes.choice(urls)
            try:
                reply = self._http.request(method, f"{url}/v1/sketches/{route}", **options)
            except httpx.TransportError:
                self.seen["replica away"] += 1
            else:
                if reply.status_code != 503:
                    assert reply.is_success, reply.text
                    return url, reply.json()
                self.seen["database away"] += 1
            time.sleep(0.01)
        raise AssertionError(f"{method} {route} never succeeded")


def cause_faults(replicas, postgres, clients, running):
    def wait_for(count, more):
        target = count() + more
        eventually(lambda: count() >= target or any(run.done() for run in running), 60)

    def writes():
        return sum(len(each.writes) for each in clients)

    draw = random.Random(1)
    for _ in range(ROUNDS):
        for victim in draw.sample(replicas, len(replicas)):
            wait_for(writes, draw.randint(20, 60))
            victim.kill()
            victim.launch()
        # A replica refuses to start while the database is away.
        for replica in replicas:
            replica.wait_until_ready()
        wait_for(writes, draw.randint(20, 60))
        postgres.crash()
        try:
            wait_for(lambda: sum(each.seen["database away"] for each in clients), 1)
        finally:
            postgres.start()
    wait_for(writes, 40)


@pytest.mark.long
def test_every_write_counts_once_through_killed_replicas_and_a_database_crash(
    spawn, postgres, database_url
):
    env = {"SKETCHD_DATABASE_URL": database_url}
    launched = [spawn(name, env=env, wait=False).launch() for name in "abc"]
    replicas = [replica.wait_until_ready() for replica in launched]
    urls = [replica.url for replica in replicas]
    labels = [f"client-{number}" for number in range(4)]
    with client(urls[0]) as http:
        for name in (*KINDS, *labels):
            spec = {"kind": name if name in KINDS else "count_min"}
            http.put(f"/v1/sketches/{name}", json=spec).raise_for_status()

    clients, stop = [Client(label, urls) for label in labels], threading.Event()
    with ThreadPoolExecutor(len(clients)) as pool:
        running = [pool.submit(each.run, stop) for each in clients]
        try:
            cause_faults(replicas, postgres, clients, running)
        finally:
            stop.set()
        for run in running:
            run.result()

    expected = {kind: sketchcore.create({"kind": kind}) for kind in KINDS}
    writes = [write for each in clients for write in each.writes if write.name in KINDS]
    for write in writes:
        getattr(expected[write.name], write.verb)(write.items, write.weights)
    seen = sum((each.seen for each in clients), Counter())
    print(f"{len(writes)} batches, {dict(seen)}")
    assert seen["replica away"] and seen["database away"]
    assert len({(write.name, write.verb) for write in writes}) == len(KINDS) + 1

    with client("") as http:
        for url in urls:
            eventually(lambda url=url: http.get(f"{url}/readyz").is_success)
        for kind in KINDS:
            replies = [http.get(f"{url}/v1/sketches/{kind}/export") for url in urls]
            exports = {reply.raise_for_status().content for reply in replies}
            assert len(exports) == 1, f"the replicas disagree on {kind}"
            if kind == "space_saving":  # its bytes depend on the order of the writes
                total = sketchcore.from_bytes(exports.pop()).total()
                assert total.estimate == expected[kind].total().estimate
            else:
                assert exports == {expected[kind].to_bytes()}, kind

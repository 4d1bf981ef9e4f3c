"""Kills two Kafka consumers and their server: `python -m tests.faults.kafka --kills 50`.

The broker is librdkafka's mock. A producer goes on throughout, and a proxy drops, repeats and holds
back the consumers' requests. At the end each view must have the bytes that it has in a server which
was sent every record once.
"""

import argparse
import json
import random
import signal
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from app.cli.process import ServerProcess
from app.storage.backup import restore_directory
from sketchcore.client import Client
from tests.faults.proxy import FaultyProxy
from tests.support.kafka import ConsumerProcess, MockCluster, wait_until

TOPIC, PARTITIONS = "clicks", 6
VIEWS = {
    # Each record has an id of its own, so losing or repeating any one changes these bytes.
    "ids": {"field": "id", "spec": {"kind": "count_min"}},
    "users": {"field": "user", "spec": {"kind": "hyperloglog", "labels": ["page"]}},
    "pages": {"field": "page", "weight": "ms", "spec": {"kind": "count_min"}},
    "latency": {"field": "ms", "spec": {"kind": "ddsketch"}},
}
BAD = [b"{not json", b'{"id": "\xff"}', b"[1, 2", b'{"id": "x", "page": "/", "ms": "slow"}']
_PATIENCE_SECONDS = 120


class Producer:
    """The mock keeps 5 MiB of each partition, which is half an hour of these records."""

    def __init__(self, cluster, seed):
        self.good, self.tally, self.ends = [], Counter(), [0] * PARTITIONS
        self.stop = threading.Event()
        self._cluster, self._chance = cluster, random.Random(seed)

    def run(self):
        while not self.stop.wait(0.02):
            partition = self._chance.randrange(PARTITIONS)
            values = [self._record() for _ in range(self._chance.randint(1, 16))]
            self._cluster.produce(TOPIC, values, partition)
            self.ends[partition] += len(values)

    def _record(self):
        chance = self._chance
        self.tally[sort := chance.choices(["good", "bad", "tombstone"], [96, 2, 2])[0]] += 1
        if sort != "good":
            return chance.choice(BAD) if sort == "bad" else None
        event = {"id": len(self.good), "user": chance.randrange(10**5)}
        event |= {"page": f"/{chance.randrange(20)}", "ms": chance.randint(1, 900)}
        self.good.append(event)
        return json.dumps(event).encode()


class Scene:
    """The processes, and what can befall them. Each fault returns how many it has killed."""

    def __init__(self, root, cluster, seed, stack):
        self.chance, self._root = random.Random(seed), root
        self.server = ServerProcess(root / "server")
        stack.callback(self.server.kill)
        self.client = stack.enter_context(Client(self.server.start().url))
        self.client.create_stream("web", {"views": VIEWS})
        self.proxy = stack.enter_context(FaultyProxy(seed, one_in=20))
        self.link = self.proxy.link("consumers", self.server.port)
        source = self.link.url, "web", cluster.url(TOPIC), "sketchd", "--skip-bad-rows"
        self.consumers = [
            stack.enter_context(ConsumerProcess(root / f"{name}.log", *source)) for name in "ab"
        ]

    def offsets(self):
        """A source ends in its partition, and a place starts with its offset."""
        found = self.client.positions("web").positions.items()
        stored = {int(source.split("/")[-1]): int(place.split("@")[0]) for source, place in found}
        return [stored.get(partition, 0) for partition in range(PARTITIONS)]

    def logs(self):
        return "\n".join(each.log()[-2000:] for each in self.consumers)

    def wait_for(self, holds):
        def check():
            assert all(each.is_running for each in self.consumers), self.logs()
            return holds()

        wait_until(check, _PATIENCE_SECONDS, self.logs)

    def wait_for_progress(self):
        """Every partition must move, so that the next fault falls on consumers at work."""
        before = self.offsets()
        self.wait_for(lambda: all(map(int.__gt__, self.offsets(), before)))

    def kill_consumer(self):
        (victim := self.chance.choice(self.consumers)).kill()
        victim.start()
        return 1

    def kill_server(self):
        self.server.kill()
        self.server.start()
        return 1

    def kill_both(self):
        """The consumer never learns what became of its last write."""
        self.server.kill()
        self.kill_consumer()
        self.server.start()
        return 2

    def leave_and_rejoin(self):
        leaver = self.chance.choice(self.consumers)
        assert leaver.stop() in (0, -signal.SIGTERM), self.logs()  # It may still be starting.
        leaver.start()
        return 0

    def freeze(self):
        """The other takes over its partitions, and then it wakes with records that are counted."""
        (sleeper := self.chance.choice(self.consumers)).send_signal(signal.SIGSTOP)
        self.wait_for_progress()
        self.wait_for_progress()  # The first may have been a write that was on its way.
        sleeper.send_signal(signal.SIGCONT)
        return 0

    def hold_write(self):
        """The write arrives once its consumer has given up on it, and has sent the records anew."""
        self.link.reorders_next_post = True
        self.wait_for(lambda: not self.link.reorders_next_post)
        self.wait_for_progress()
        self.link.release(everything=True)
        return 0

    def restore(self):
        """The consumers go on running, ahead of what the server comes back with."""
        folder = Path(tempfile.mkdtemp(dir=self._root))
        (backup := folder / "backup").write_bytes(self.client.backup())
        self.wait_for_progress()
        self.server.kill()
        self.server.data_dir = folder / "data"
        restore_directory(backup, self.server.data_dir)
        self.server.start()
        return 1


FAULTS = ["kill_consumer", "kill_server", "kill_both", "restore"]
FAULTS += ["freeze", "leave_and_rejoin", "hold_write"]


def exports(client):
    return {view: client.export_bytes(f"web:{view}") for view in VIEWS}


def clean_pass(root, events):
    with ServerProcess(root / "clean") as server, Client(server.url) as client:
        client.create_stream("web", {"views": VIEWS})
        client.send_events("web", events)
        return exports(client)


def run(root, kills, seed, faults=FAULTS):
    """It goes through the faults in whole rounds, each in a new order, until the kills are made."""
    tally = Counter()
    with ExitStack() as stack:
        cluster = stack.enter_context(MockCluster())
        cluster.create(TOPIC, PARTITIONS)
        scene, producer = Scene(root, cluster, seed, stack), Producer(cluster, seed)
        producing = stack.enter_context(ThreadPoolExecutor(1)).submit(producer.run)
        stack.callback(producer.stop.set)
        waiting = []
        while waiting or tally["kills"] < kills:
            waiting = waiting or scene.chance.sample(faults, len(faults))
            scene.wait_for_progress()
            time.sleep(scene.chance.uniform(0, 1))
            tally[fault := waiting.pop()] += 1
            tally["kills"] += getattr(scene, fault)()
        producer.stop.set()
        producing.result()
        scene.proxy.heal()
        scene.wait_for(lambda: scene.offsets() == producer.ends)
        assert scene.proxy.release_all() == 0
        counted, sent = scene.client.total("web:ids").estimate, len(producer.good)
        assert counted == sent, f"{counted:,} events were counted, of {sent:,}"
        found, clean = exports(scene.client), clean_pass(root, producer.good)
        assert not (wrong := [view for view in VIEWS if found[view] != clean[view]]), wrong
        tally["assignments"] = sum(each.log().count("has partitions") for each in scene.consumers)
        tally["conflicts"], tally["mishaps"] = scene.link.statuses[409], scene.link.fired.total()
    return tally + producer.tally


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1)
    options, began = parser.parse_args(), time.monotonic()
    with tempfile.TemporaryDirectory() as directory:
        tally = run(Path(directory), options.kills, options.seed)
    print(
        f"{tally['kills']} kills in {time.monotonic() - began:.0f} seconds left the views exact, "
        f"with {tally['good']:,} events, {tally['bad']:,} bad records and "
        f"{tally['tombstone']:,} tombstones. The consumers took {tally['assignments']} "
        f"assignments, the proxy made {tally['mishaps']} faults, and the server refused "
        f"{tally['conflicts']} stale writes. The other faults were",
        ", ".join(f"{tally[fault]} of {fault}" for fault in FAULTS),
    )

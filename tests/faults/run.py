"""Counts through a tree of real servers that are killed and reset, on a bad network.

python -m tests.faults.run --kills 200 --seed 1
"""

import argparse
import itertools
import random
import shutil
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import httpx

from app.cli.process import ServerProcess
from app.storage.sqlite.storage import SQLiteStorage
from tests.faults import erasures
from tests.faults.promises import (
    ALL_SPECS,
    GROUPED,
    RESET_SPECS,
    STREAM,
    TREE_SPECS,
    VIEWS,
    broken_promises,
    wrong_groups,
)
from tests.faults.proxy import FaultyProxy, deal
from tests.faults.resets import Resets
from tests.faults.writers import Writer, batch_line, client
from tests.support.buckets import assert_buckets_are_held
from tests.support.checks import eventually
from tests.support.logs import logged_errors

# Each server's host. A site comes before its host, which is the order in which they settle.
TREE = {"north": "region", "south": "region", "west": "host", "region": "host", "host": None}

_WRITERS_PER_SERVER = 2
_PUSH_INTERVAL = "0.1"
# So little that the windows close their buckets.
_LIMITS = ("--max-memory-bytes", str(2**25), "--max-sketch-bytes", str(2**20))
_WATCHED = ("inserts_only", "space_saving")
_NAMES = TREE_SPECS.keys() | erasures.NAMES.keys()
_LEAST_ERASURES = 3  # one of groups, one of days, and one of both
_LINK_GROUPS = ("push", "write")


@dataclass
class Report:
    seed: int
    kills: Counter = field(default_factory=Counter)
    writes: Counter = field(default_factory=Counter)
    fired: dict = field(default_factory=dict)
    resets: Counter = field(default_factory=Counter)
    events: int = 0
    erasures: int = 0
    closed_buckets: Counter = field(default_factory=Counter)
    samples: int = 0
    batches: int = 0
    batches_in_doubt: int = 0
    seconds: float = 0
    failures: list = field(default_factory=list)

    def __str__(self):
        def listed(counts):
            return ", ".join(f"{name} {count:,}" for name, count in sorted(counts.items()))

        lines = [
            f"seed {self.seed}, {self.seconds:.0f} s",
            f"{self.kills.total()} kills: {listed(self.kills)}",
            f"{self.writes.total():,} writes to {len(TREE_SPECS)} sketches: {listed(self.writes)}",
            f"{self.resets.total()} resets at the host: {listed(self.resets)}",
            f"{self.erasures} erasures at the host, among {self.events:,} events of a stream",
            f"closed buckets at the end: {listed(self.closed_buckets)}",
            batch_line(self.batches, self.batches_in_doubt),
            *(f"faults on {group} links: {listed(fired)}" for group, fired in self.fired.items()),
            f"{self.samples:,} samples of the host's totals on the way",
            *(f"FAILED: {failure}" for failure in self.failures),
        ]
        return "\n".join(lines if self.failures else [*lines, "every write counted exactly once"])


class Scenario:
    def __init__(self, directory, proxy, seed, idempotent):
        self.report = Report(seed)
        self._proxy = proxy
        self._random = random.Random(seed)
        self._stop = threading.Event()
        self._servers, self._links_to = {}, {name: [] for name in TREE}
        for name, host in TREE.items():
            options = list(_LIMITS)
            if host:
                options += ["--upstream", self._link(f"push {name}", host).url, "--site-id", name]
                options += ["--push-interval", _PUSH_INTERVAL]
            self._servers[name] = ServerProcess(directory / name, *options)
        self._writers = {}
        for name in TREE:
            link = self._link(f"write {name}", name)
            for number in range(_WRITERS_PER_SERVER):
                writer = Writer(f"{name}{number}", seed, idempotent, TREE_SPECS, has_history=True)
                self._writers[writer] = link.url
        self._watch_link = self._link("watch", "host")
        self._watch_link.faulty = False
        self._resets = [Resets(name, partial(self._keys_sent, name)) for name in RESET_SPECS]
        self._erasures = erasures.Erasures(seed, self._events_sent)

    def run(self, kills):
        with ExitStack() as stack:
            for server in self._servers.values():
                stack.callback(server.kill)
            self._start(TREE)
            self._create_sketches()
            self._write_through(kills)
            self.report.fired = {group: self._proxy.fired(group) for group in _LINK_GROUPS}
            self._proxy.heal()
            self._settle()
            self._check_host("once settled")
            # The stalest requests of all arrive last, and must change nothing.
            assert self._proxy.release_all() == 0, "a server did not answer a late request"
            self._settle()
            self._check_host("after the late requests")
            self._check_sites()
            self._kill(["host"])
            self._start(["host"], connect=False)
            self._check_host("from its disk alone")
            self._kill(TREE)
        for name, server in self._servers.items():
            with closing(SQLiteStorage(server.data_dir)) as storage:
                self.report.closed_buckets[name] = assert_buckets_are_held(storage)

    def _link(self, label, server):
        self._links_to[server].append(link := self._proxy.link(label))
        return link

    def _start(self, names, connect=True):
        for name in names:
            # A new port each time, since another program may have taken the old one.
            self._servers[name].port = 0
            self._servers[name].launch()
        for name in reversed(list(names)):
            port = self._servers[name].wait_until_ready().port
            for link in self._links_to[name] if connect else []:
                link.target = port

    def _kill(self, names):
        for name in names:
            server = self._servers[name]
            server.kill()
            for link in self._links_to[name]:
                link.target = None
            # A later round can mend what an error left behind, so only the log would show it.
            for line in server.log().splitlines():
                if logged_errors(line) or "kept as" in line or "started over" in line:
                    self.report.failures.append(f"{name} logged: {line}")

    def _ask(self, server, path, method="GET", **options):
        with client(self._servers[server].url) as http:
            return http.request(method, path, **options).raise_for_status()

    def _create_sketches(self):
        self._ask("host", f"/v1/streams/{STREAM}", "PUT", json={"views": VIEWS})
        self._ask("host", f"/v1/streams/{erasures.STREAM}", "PUT", json=erasures.DEFINITION)
        for name, spec in TREE_SPECS.items():
            self._ask("host", f"/v1/sketches/{name}", "PUT", json=spec)
        for server in TREE:
            eventually(lambda server=server: self._names_at(server) == _NAMES)
            eventually(
                lambda server=server: len(self._ask(server, "/v1/streams").json()["streams"]) == 2
            )

    def _names_at(self, server):
        return {each["name"] for each in self._ask(server, "/v1/sketches").json()["sketches"]}

    def _sent(self, name):
        return [write for writer in self._writers for write in writer.sent[name]]

    def _keys_sent(self, name):
        return [key for write in self._sent(name) for key in write.items]

    def _events_sent(self):
        return [event for writer in self._writers for event in writer.history]

    def _write_through(self, kills):
        with ThreadPoolExecutor(len(self._writers) + 3) as pool:
            tasks = [pool.submit(each.run, url, self._stop) for each, url in self._writers.items()]
            tasks += map(pool.submit, (self._watch, self._keep_resetting, self._keep_erasing))
            try:
                victims = deal(self._random, list(TREE))
                while not any(task.done() for task in tasks):
                    time.sleep(self._random.uniform(0.1, 0.8))
                    left = kills - self.report.kills.total()
                    if not left:
                        break
                    together = min(left, self._random.randint(1, 3))
                    names = list(dict.fromkeys(itertools.islice(victims, together)))
                    self._kill(names)
                    self.report.kills.update(names)
                    self._start(names)
                eventually(lambda: self._every_fault_fired() or any(t.done() for t in tasks), 120)
            finally:
                self._stop.set()
        for task in tasks:
            task.result()
        self.report.events, self.report.erasures = len(self._events_sent()), self._erasures.count
        self.report.batches = sum(writer.batches for writer in self._writers)
        self.report.batches_in_doubt = sum(writer.batches_in_doubt for writer in self._writers)
        self.report.writes.update(write.verb for name in TREE_SPECS for write in self._sent(name))

    def _every_fault_fired(self):
        fired = all(all(self._proxy.fired(group).values()) for group in _LINK_GROUPS)
        has_erased = self._erasures.count >= _LEAST_ERASURES
        return fired and has_erased and len(self.report.resets) == len(RESET_SPECS)

    def _keep_erasing(self):
        with client(self._watch_link.url) as http:
            while not self._stop.wait(1):
                self._erasures.erase_if_due(http)

    def _keep_resetting(self):
        with client(self._watch_link.url) as http:
            for each in itertools.cycle(self._resets):
                if self._stop.wait(0.2):
                    return
                if each.reset_if_due(http):
                    self.report.resets[each.name] += 1

    def _watch(self):
        """With no deletes, the host's total never passes what was sent, and never falls."""
        highest = dict.fromkeys(_WATCHED, 0)
        with client(self._watch_link.url) as http:
            while highest and not self._stop.wait(0.1):
                for name in list(highest):
                    try:
                        reply = http.get(f"/v1/sketches/{name}/total").raise_for_status()
                    except httpx.TransportError:
                        continue
                    total = reply.json()["estimate"]
                    sent = sum(sum(write.weights) for write in self._sent(name))
                    self.report.samples += 1
                    before, highest[name] = highest[name], total
                    if not before <= total <= sent:
                        del highest[name]
                        self.report.failures.append(
                            f"{name} went from {before} to {total} when {sent} had been sent"
                        )
        self._stop.wait()

    def _status(self, site):
        return self._ask(site, "/v1/upstream").json()

    def _settle(self):
        """Wait, from the leaves up, until each site has had a whole round with nothing to push."""
        for site in filter(TREE.get, TREE):
            rounds = {}

            def is_idle(site=site, rounds=rounds):
                status = self._status(site)
                # The first two check-ins may belong to rounds that began before now.
                contacts = rounds.setdefault(status["pushes"], set())
                if not status["waiting"]:
                    contacts.add(status["contact_at"])
                return len(contacts) >= 4

            eventually(is_idle, 90)

    def _check_host(self, when):
        for name in ALL_SPECS:
            data = self._ask("host", f"/v1/sketches/{name}/export").content
            writes = self._sent(name)
            broken = broken_promises(name, data, writes) if writes else ["it had no writes"]
            if name in GROUPED:
                broken = [*broken, *wrong_groups(name, partial(self._ask_by, name), writes)]
            self.report.failures += [f"{name}, {when}: {each}" for each in broken]
        for each in self._resets:
            data = self._ask("host", f"/v1/sketches/{each.name}/export").content
            self.report.failures += [f"{each.name}, {when}: {wrong}" for wrong in each.wrong(data)]
        for name in erasures.NAMES:
            data = self._ask("host", f"/v1/sketches/{name}/export").content
            wrongs = self._erasures.wrong(name, data)
            self.report.failures += [f"{name}, {when}: {wrong}" for wrong in wrongs]

    def _ask_by(self, name, question, labels):
        every_group = {"by": labels, "limit": 10_000}
        return self._ask("host", f"/v1/sketches/{name}/{question}", params=every_group).json()

    def _check_sites(self):
        for server, host in TREE.items():
            if others := self._names_at(server) ^ _NAMES:
                self.report.failures.append(f"{server} gained or lost {sorted(others)}")
            status = self._status(server) if host else {}
            for trouble in filter(status.get, ("error", "problems", "set_aside")):
                self.report.failures.append(f"{server} reports {trouble}: {status[trouble]}")


def run(directory, kills, seed, idempotent=True):
    started = time.monotonic()
    with FaultyProxy(seed) as proxy:
        scenario = Scenario(directory, proxy, seed, idempotent)
        scenario.run(kills)
    scenario.report.seconds = time.monotonic() - started
    return scenario.report


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--without-idempotency-keys", action="store_true", help="to see the test fail"
    )
    options = parser.parse_args()
    if options.kills < 0:
        parser.error("--kills cannot be negative")
    directory = Path(tempfile.mkdtemp(prefix="sketchd-faults-"))
    report = run(directory, options.kills, options.seed, not options.without_idempotency_keys)
    print(report)
    if report.failures:
        sys.exit(f"the servers' data and last logs are kept in {directory}")
    shutil.rmtree(directory)


if __name__ == "__main__":
    main()

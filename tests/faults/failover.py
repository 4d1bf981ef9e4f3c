"""Counts through replicas while PostgreSQL fails over to its synchronous standby, again and again.

python -m tests.faults.failover --failovers 50 --seed 1
"""

import argparse
import random
import shutil
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from app.cli.process import ServerProcess
from tests.faults.promises import SPECS, broken_promises
from tests.faults.proxy import deal
from tests.faults.writers import Writer, batch_line
from tests.support.checks import eventually
from tests.support.postgres_pair import PostgresPair
from tests.support.replicas import call, get, retried, succeeded, wait_for_sketch

# What comes before the primary's last crash and the promotion.
PRELUDES = ("nothing", "standby down", "standby down and primary restarted", "replica killed")

_REPLICAS = 2
_WRITERS = 8
_PATIENCE = 120
_LARGE_BATCH = 6000  # so that snapshots replace the log on the way


@dataclass
class Report:
    seed: int
    failovers: Counter = field(default_factory=Counter)
    writes: int = 0
    retries: Counter = field(default_factory=Counter)
    batches: int = 0
    batches_in_doubt: int = 0
    seconds: float = 0
    failures: list = field(default_factory=list)

    def __str__(self):
        def listed(counts):
            return ", ".join(f"{name} {count:,}" for name, count in sorted(counts.items()))

        lines = [
            f"seed {self.seed}, {self.seconds:.0f} s",
            f"{self.failovers.total()} failovers, after: {listed(self.failovers)}",
            f"{self.writes:,} writes to {len(SPECS)} sketches; sent again: {listed(self.retries)}",
            batch_line(self.batches, self.batches_in_doubt),
            *(f"FAILED: {failure}" for failure in self.failures),
        ]
        return "\n".join(lines if self.failures else [*lines, "every write counted exactly once"])


class ReplicaWriter(Writer):
    """Sends each try to any replica, as a load balancer would."""

    def __init__(self, label, seed, replicas, idempotent):
        super().__init__(label, seed, idempotent)
        self.retries = Counter()
        self._replicas = replicas
        self._routes = random.Random(f"{seed}/{label}/routes")

    def invent(self, name, number):
        write = super().invent(name, number)
        if name != "inserts_only" or self._random.random() < 0.5:
            return write
        more = [f"many-{self._random.randrange(10**4)}" for _ in range(_LARGE_BATCH)]
        return write._replace(items=write.items + more, weights=write.weights + [1] * len(more))

    def _try(self, http, method, path, **request):
        reply = super()._try(
            http, method, self._routes.choice(self._replicas).url + path, **request
        )
        if reply is None:
            self.retries["replica away"] += 1
        elif reply.status_code == 503:
            self.retries["database away"] += 1
        elif reply.is_success and method == "POST" and self._routes.random() < 0.1:
            self.retries["reply ignored"] += 1
        else:
            return reply
        return None


class Scenario:
    """The replicas are also one site, so the counts must be exact at their host too."""

    def __init__(self, directory, pair, stack, seed, idempotent):
        self.report = Report(seed)
        self._pair = pair
        self._random = random.Random(seed)
        self._host = ServerProcess(directory / "host")
        stack.callback(self._host.kill)
        self._host.start()
        for name, spec in SPECS.items():
            succeeded(call(self._host, "PUT", name=name, json=spec))
        options = ["--upstream", self._host.url, "--site-id", "group", "--push-interval", "1"]
        env = {"SKETCHD_DATABASE_URL": pair.url}
        self._replicas = [
            ServerProcess(directory / f"replica-{number}", *options, env=env)
            for number in range(_REPLICAS)
        ]
        for replica in self._replicas:
            stack.callback(replica.kill)
        self._writers = [
            ReplicaWriter(f"writer{number}", seed, self._replicas, idempotent)
            for number in range(_WRITERS)
        ]

    def run(self, failovers):
        self._start(self._replicas)
        for name in SPECS:
            wait_for_sketch(self._replicas[0], name)
        self._write_through(failovers)
        self._check_replicas("at the end")
        self._check_host()
        self._kill(self._replicas)
        self._pair.fail_over()
        self._start(self._replicas)
        self._check_replicas("from the last standby alone")

    def _start(self, replicas):
        for replica in replicas:
            replica.launch()
        for replica in replicas:
            replica.wait_until_ready()

    def _kill(self, replicas):
        for replica in replicas:
            replica.kill()
            for line in replica.log().splitlines():
                if "Traceback" in line or "kept as" in line or "started over" in line:
                    self.report.failures.append(f"{replica.data_dir.name} logged: {line}")

    def _write_through(self, failovers):
        stop = threading.Event()
        with ThreadPoolExecutor(_WRITERS) as pool:
            self._tasks = [pool.submit(writer.run, "", stop) for writer in self._writers]
            try:
                preludes = deal(self._random, PRELUDES)
                for _ in range(failovers):
                    self._let_each_write(self._random.randint(2, 6))
                    self._fail_over(next(preludes))
                self._let_each_write(len(SPECS))
            finally:
                stop.set()
        for task in self._tasks:
            task.result()
        self.report.writes = sum(writer.acknowledged for writer in self._writers)
        self.report.batches = sum(writer.batches for writer in self._writers)
        self.report.batches_in_doubt = sum(writer.batches_in_doubt for writer in self._writers)
        self.report.retries = sum((writer.retries for writer in self._writers), Counter())

    def _wait(self, condition):
        def holds():
            for task in self._tasks:
                if task.done():
                    task.result()
            return condition()

        eventually(holds, _PATIENCE)

    def _let_each_write(self, more):
        targets = {writer: writer.acknowledged + more for writer in self._writers}
        self._wait(lambda: all(each.acknowledged >= targets[each] for each in targets))

    def _let_writes_pile_up(self):
        self._wait(self._pair.waiting_for_standby)
        time.sleep(self._random.uniform(0.1, 0.4))

    def _fail_over(self, prelude):
        standby_is_down = prelude.startswith("standby down")
        if standby_is_down:
            self._pair.standby.crash()
            self._let_writes_pile_up()
        if prelude.endswith("primary restarted"):
            # The waiting commits become visible, and their retries find receipts.
            self._pair.restart_primary()
            self._let_writes_pile_up()
        killed = [self._random.choice(self._replicas)] if prelude == "replica killed" else []
        self._kill(killed)
        self._pair.fail_over(standby_is_down)
        self._start(killed)
        self.report.failovers[prelude] += 1

    def _broken(self, name, data):
        writes = [write for writer in self._writers for write in writer.sent[name]]
        return list(broken_promises(name, data, writes)) if writes else ["it had no writes"]

    def _check_replicas(self, when):
        for name in SPECS:
            exports = {retried(each, "GET", "/export", name).content for each in self._replicas}
            broken = self._broken(name, *exports) if len(exports) == 1 else ["the replicas differ"]
            self.report.failures += [f"{name}, {when}: {each}" for each in broken]

    def _check_host(self):
        deadline = time.monotonic() + (0 if self.report.failures else _PATIENCE)
        for name in SPECS:
            while True:
                broken = self._broken(name, retried(self._host, "GET", "/export", name).content)
                if not broken or time.monotonic() > deadline:
                    break
                time.sleep(0.5)
            self.report.failures += [f"{name}, at the host: {each}" for each in broken]
        if aside := succeeded(get(self._replicas[0], "/v1/upstream")).json()["set_aside"]:
            self.report.failures.append(f"counts were set aside: {aside}")


def run(directory, failovers, seed, idempotent=True):
    started = time.monotonic()
    with PostgresPair() as pair, ExitStack() as stack:
        scenario = Scenario(directory, pair, stack, seed, idempotent)
        scenario.run(failovers)
    scenario.report.seconds = time.monotonic() - started
    return scenario.report


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--failovers", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--without-idempotency-keys", action="store_true", help="to see the test fail"
    )
    options = parser.parse_args()
    if options.failovers < 0:
        parser.error("--failovers cannot be negative")
    directory = Path(tempfile.mkdtemp(prefix="sketchd-failover-"))
    report = run(directory, options.failovers, options.seed, not options.without_idempotency_keys)
    print(report)
    if report.failures:
        sys.exit(f"the servers' last logs are kept in {directory}")
    shutil.rmtree(directory)


if __name__ == "__main__":
    main()

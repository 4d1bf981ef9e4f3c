"""Kills servers under Redis commands: `python -m tests.faults.redis_kills --kills 200`.

Half of the kills are of a server on SQLite, and half of one of two replicas on PostgreSQL.
"""

import argparse
import math
import random
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import sketchcore
from app.cli.process import ServerProcess
from benchmarks.postgres_server import PostgresServer
from tests.faults.redis_senders import DAY, SHARED, STYLES, Sender, State, check, creation
from tests.faults.writers import client
from tests.support.checks import eventually
from tests.support.postgres_pair import sessions
from tests.support.resp import Error, Wire

_CONNECTIONS = 20


def exports(server):
    with client(server.url) as http:
        listed = http.get("/v1/sketches", params={"limit": 1000}).json()["sketches"]
        paths = {each["name"]: f"/v1/sketches/{each['name']}/export" for each in listed}
        return {name: http.get(path).raise_for_status().content for name, path in paths.items()}


def states(server):
    found = exports(server)
    with Wire(server.redis_port) as wire:
        ttls = wire.pipeline([("TTL", name) for name in found])
    days = [None if ttl == -1 else math.ceil(ttl / DAY) for ttl in ttls]
    return dict(zip(found, map(State, found.values(), days), strict=True))


def set_up(server, senders):
    """The states, and an empty sketch of each family."""
    names = SHARED + [name for sender in senders for name in sender.names]
    with Wire(server.redis_port) as wire:
        replies = wire.pipeline([creation(name) for name in names])
    assert Error not in map(type, replies), replies
    found = states(server)
    return found, {name.split(":")[0]: sketchcore.from_bytes(found[name].export) for name in names}


def kill_under_load(servers, victim, senders, styles, seconds):
    stop = threading.Event()
    with ThreadPoolExecutor(len(senders)) as pool:
        running = []
        for number, sender in enumerate(senders):
            sender.units, sender.acknowledged = [], 0
            server, style = servers[number % len(servers)], styles[number]
            running.append((server, pool.submit(sender.run, server.redis_port, style, stop)))
        try:
            eventually(
                lambda: (
                    all(sender.acknowledged for sender in senders)
                    or any(run.done() for _, run in running)
                ),
                120,
            )
            time.sleep(seconds)
            victim.kill()
            time.sleep(0.1)  # the other replica goes on, past any locks that the victim held
        finally:
            stop.set()
        for server, run in running:
            assert not run.result() or server is victim, "a living server dropped a connection"


def kill_repeatedly(servers, kills, seed, wait_until_gone=lambda _: None):
    chance, tally = random.Random(seed), Counter()
    senders = [Sender(f"c{number}", seed) for number in range(_CONNECTIONS)]
    before, empties = set_up(servers[0], senders)
    for kill in range(kills):
        # Creates, snapshots and expiries empty the journal, so every other kill is without them.
        some = STYLES[:3] if kill % 2 else STYLES
        styles = chance.sample(some * _CONNECTIONS, _CONNECTIONS)
        victim = chance.choice(servers)
        kill_under_load(servers, victim, senders, styles, chance.uniform(0, 0.6))
        wait_until_gone(victim)
        after = states(victim.start())
        kept = check(senders, empties, before, after)
        for other in set(servers) - {victim}:
            assert states(other) == after, "the replicas disagree"
        before = after
        for sender, count in zip(senders, kept, strict=True):
            answered = sender.units[: sender.acknowledged]
            tally["commands"] += sum(map(len, answered))
            tally["transactions"] += sum(len(unit) > 1 for unit in answered)
            tally["unanswered"] += len(sender.units) - len(answered)
            tally["kept"] += count - len(answered)
    return tally


def on_sqlite(root, kills, seed):
    with ServerProcess(root / "alone", "--redis-port", "0") as server:
        return kill_repeatedly([server], kills, seed)


def on_postgres(root, kills, seed):
    with ExitStack() as stack:
        postgres, replicas = stack.enter_context(PostgresServer()), []
        for role in ("first", "second"):
            postgres.sql(f"CREATE ROLE {role} SUPERUSER LOGIN")
            env = {"SKETCHD_DATABASE_URL": postgres.url().replace("//postgres@", f"//{role}@")}
            replicas.append(ServerProcess(root / role, "--redis-port", "0", env=env))
            stack.callback(replicas[-1].kill)
            replicas[-1].launch()

        def wait_until_gone(victim):
            """PostgreSQL may still be running a COMMIT that it was sent."""
            eventually(lambda: not sessions(postgres, f"usename = '{victim.data_dir.name}'"), 60)

        ready = [replica.wait_until_ready() for replica in replicas]
        return kill_repeatedly(ready, kills, seed, wait_until_gone)


RUNS = {"SQLite": on_sqlite, "PostgreSQL": on_postgres}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    shares = options.kills - options.kills // 2, options.kills // 2
    for (storage, run), kills in zip(RUNS.items(), shares, strict=True):
        began = time.monotonic()
        with tempfile.TemporaryDirectory() as directory:
            tally = run(Path(directory), kills, options.seed)
        print(
            f"{storage}: {kills} kills in {time.monotonic() - began:.0f} seconds lost none of "
            f"{tally['commands']:,} acknowledged commands, with {tally['transactions']:,} EXECs; "
            f"of {tally['unanswered']:,} commands and EXECs with no reply, {tally['kept']:,} "
            "were kept, each once and whole"
        )

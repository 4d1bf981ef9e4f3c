import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from sketchcore.client import Client
from tests.support.checks import sketch_of
from tests.support.logs import logged_errors

pytestmark = pytest.mark.long

SMALL = {"kind": "count_min", "width": 64, "depth": 3}


@pytest.fixture
def replicas(own_postgres, start_replicas):
    servers = start_replicas(own_postgres.url(), 2)
    yield servers
    assert own_postgres.errors() == []
    for server in servers:
        assert logged_errors(server.log()) == []


@pytest.fixture
def clients(replicas, stack):
    """With no retries, so that a 503 fails the test."""
    return [stack.enter_context(Client(each.url, retries=0, timeout=90)) for each in replicas]


def all_at_once(*tasks):
    with ThreadPoolExecutor(len(tasks)) as pool:
        for running in [pool.submit(*task) for task in tasks]:
            running.result()


@pytest.mark.parametrize(
    ("sizes", "rounds"), [((3, 3), 60), ((250, 250), 8), ((250, 3), 15)], ids=str
)
def test_opposite_orders_meet_no_deadlock_and_no_read_sees_half(clients, sizes, rounds):
    """The batches also race to create their names, and each sums to nothing."""
    counts = {f"s:{number:03}": 0 for number in range(max(sizes))}
    clients[0].create("s:none", SMALL)
    tasks, writers_left = [], threading.Semaphore(0)

    def write(client, writes):
        try:
            for _ in range(rounds):
                client.batch(writes, create=SMALL)
        finally:
            writers_left.release()

    def read():
        for _ in range(4):
            while not writers_left.acquire(timeout=0.01):
                for client in clients:
                    assert client.merged(prefix="s:").total().estimate == 0

    for client, size, step in zip(clients, sizes, (1, -1), strict=True):
        names = list(counts)[:: len(counts) // size][:size][::step]
        weights = [1] * (size - 1) + [1 - size]
        writes = [
            {"name": name, "items": "x", "weights": weight}
            for name, weight in zip(names, weights, strict=True)
        ]
        tasks += [(write, client, writes)] * 2
        for each in writes:
            counts[each["name"]] += 2 * rounds * each["weights"]
    all_at_once(*tasks, (read,))
    for client in clients:
        assert {name: client.total(name).estimate for name in counts} == counts


@pytest.mark.parametrize("size", [2, 250])
def test_repeats_count_once_across_replicas_and_a_kill(replicas, clients, size):
    writes = [{"name": f"s:{number}", "items": "x"} for number in range(size)]
    keys = [f"batch-{number}" for number in range(10)]

    def send(client):
        for key in keys:
            assert client.batch(writes, create=SMALL, idempotency_key=key) == [1] * size

    all_at_once(*[(send, client) for client in clients * 2])
    replicas[0].kill()
    send(clients[1])
    replicas[0].start()
    send(clients[0])
    for client in clients:
        assert client.merged(prefix="s:").export() == sketch_of("x", len(keys) * size, **SMALL)

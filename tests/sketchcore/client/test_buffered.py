import asyncio
import subprocess
import sys
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

import sketchcore
from sketchcore.client import (
    AsyncClient,
    Client,
    ClosedError,
    NotFoundError,
    UnavailableError,
    UndeliveredError,
)
from tests.support.checks import eventually, sketch_of
from tests.support.kinds import fit, stream

NEVER = 3600


def test_every_way_of_counting_reaches_the_host(direct, name):
    local = sketch_of([])
    with direct.buffered(name, interval=NEVER) as hits:
        for target in (hits, local):
            for key in ("a", "é", b"\xff", "", 7, 10**30, bytearray(b"b")):
                target.insert(key)
                target.insert(key, 3)
                target.delete(key)
            target.insert({"c": 2**40})
            target.delete(["c"], [5])
            target.insert_lines("d\ne\n")
        assert (hits.stats.pending, direct.total(name).estimate) == (25, 0)
    assert direct.export(name) == local
    assert (hits.stats.delivered, hits.stats.pending) == (25, 0)
    with pytest.raises(ClosedError):
        hits.insert("a")


@pytest.mark.parametrize("kind", sketchcore.KINDS)
def test_every_kind_is_created_and_counted(direct, name, kind):
    keys, _ = stream(2, like={"kind": kind})
    local = sketch_of(keys, kind=kind)
    with direct.buffered(f"{name}-new", spec={"kind": kind}) as hits:
        for position, key in enumerate(keys):
            hits.insert(key)
            if position == 300:
                hits.flush()
    held = direct.export(hits.name)
    if local.shape.merges_exactly():
        assert held == local
    elif kind == "morris":
        assert len(keys) / 2 < held.total().estimate < len(keys) * 2  # 20 deviations each way
    else:
        assert held.total() == local.total()


@pytest.mark.parametrize("kind", [k for k, each in sketchcore.KINDS.items() if each.linear])
def test_a_delete_undoes_an_insert_from_an_earlier_increment(direct, name, kind):
    a, b = fit({"kind": kind}, ["a", "b"])
    with direct.buffered(f"{name}-new", spec={"kind": kind}) as hits:
        hits.insert([a, b])
        hits.flush()
        hits.delete(a)
    local = sketch_of(b, kind=kind)
    assert direct.export(hits.name) == local
    if "query" in local.supports:
        assert direct.query(hits.name, "b") == local.query("b")


def test_a_bad_key_is_refused_at_its_own_call(direct, name):
    with direct.buffered(f"{name}-a", spec={"kind": "sparse_recovery", "max_key_bytes": 4}) as hits:
        hits.insert("good")
        for key in (None, 1.5, True, "\ud800", "longer", "ééé", 12345, ["a", None]):
            with pytest.raises(sketchcore.SketchError):
                hits.insert(key)
    assert direct.recover(hits.name).results == (("good", 1),)
    with direct.buffered(f"{name}-b", spec={"kind": "space_saving"}) as hits:
        hits.insert("good")
        for arguments in (("a", -1), ("a", 0.5), ("a", 2**63), ("k" * 8193,)):
            with pytest.raises(sketchcore.SketchError):
                hits.insert(*arguments)
        with pytest.raises(sketchcore.UnsupportedError):
            hits.delete("good")
    assert direct.total(hits.name).estimate == 1


def test_a_key_that_overflows_later_is_reported(direct, name):
    with pytest.raises(UndeliveredError) as caught, direct.buffered(name, interval=NEVER) as hits:
        hits.insert("a", 2**63 - 2)
        hits.insert("a")
        hits.insert("a")
    assert (caught.value.count, direct.total(name).estimate) == (1, 2**63 - 1)


def test_threads_racing_with_close_lose_nothing_that_was_accepted(direct, name):
    hits = direct.buffered(name, interval=0.005)

    def count(key):
        for accepted in range(10**8):
            try:
                hits.insert(key) if key < "c" else hits.insert(key, 1)
            except ClosedError:
                return accepted

    with ThreadPoolExecutor(3) as pool:
        counts = pool.map(count, "abc")
        try:
            eventually(lambda: hits.stats.delivered > 50_000)
        finally:
            hits.close(60)
        assert direct.export(name) == sketch_of(list("abc"), list(counts))


def test_lost_replies_count_once(client, network, name):
    with client.buffered(name, interval=0.01) as hits:
        for key in range(5):
            network.faults += ["lose reply", "down", "lose reply"]
            hits.insert(key)
            eventually(lambda: not hits.stats.pending)
    assert client.export(name) == sketch_of(range(5))


@pytest.mark.long
def test_counts_survive_a_host_that_is_down_on_entry_or_killed(spawn):
    host = spawn("host")
    host.kill()
    with Client(host.url, retries=0) as client:
        with pytest.raises(UnavailableError):
            client.buffered("hits")
        with client.buffered("hits", spec={"kind": "count_min"}, interval=0.001) as hits:
            hits.insert("early")
            with pytest.raises(UnavailableError, match="1 keys"):
                hits.flush(0.05)
            host.start()
            hits.flush()
            for key in range(100_000):
                hits.insert(key)
                if key == 50_000:
                    host.kill()
            host.start()
        assert client.export("hits") == sketch_of(["early", *range(100_000)])


def test_a_hung_host_blocks_no_insert_and_closing_hands_back_the_counts(client, network, name):
    hits = client.buffered(name, interval=0.01)
    release = threading.Event()
    network.faults = [lambda: release.wait(60)]
    hits.insert("first")
    eventually(lambda: not network.faults)
    tracemalloc.start()
    for key in range(100_000):
        hits.insert(str(key))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 2_000_000  # the keys themselves would take 6 MB
    with pytest.raises(UndeliveredError) as caught:
        hits.close(0.05)
    release.set()
    assert caught.value.count == hits.stats.undelivered == 100_001
    assert [each.outcome_unknown for each in caught.value.increments] == [True, False]
    for each in caught.value.increments:
        client.merge(name, each.sketch, idempotency_key=each.idempotency_key)
    assert client.export(name) == sketch_of(["first", *range(100_000)])


def test_counts_wait_for_a_dropped_sketch_and_follow_a_new_spec(direct, name):
    with direct.buffered(name, interval=NEVER) as hits:
        direct.drop(name)
        hits.insert("kept")
        with pytest.raises(NotFoundError):
            hits.flush()
        direct.create(name, kind="count_min")
        hits.flush()
        assert direct.export(name) == sketch_of("kept")

        direct.drop(name)
        direct.create(name, kind="kmv")
        hits.insert("old")
        with pytest.raises(UndeliveredError, match="another kind") as caught:
            hits.flush()
        assert [each.sketch for each in caught.value.increments] == [sketch_of("old")]
        hits.insert("new")
    assert direct.export(name) == sketch_of("new", kind="kmv")


@pytest.mark.parametrize("fault", ["lose reply", "down"])
def test_only_an_increment_in_doubt_expires(client, network, name, fault, monkeypatch):
    monkeypatch.setattr("sketchcore.client.sender.KEY_LIFE_SECONDS", 0)
    hits = client.buffered(name, interval=NEVER)
    network.faults = [fault]
    hits.insert("a")
    if fault == "down":
        hits.close()
    else:
        with pytest.raises(UndeliveredError, match="too late") as caught:
            hits.close()
        assert caught.value.outcome_unknown
    assert len(network.requests) == (3 if fault == "down" else 2)
    assert client.total(name).estimate == 1


def test_an_interrupt_is_not_masked(client, network, name, caplog):
    with pytest.raises(KeyboardInterrupt), client.buffered(name, timeout=0.05) as hits:
        network.state = "down"
        hits.insert("a")
        raise KeyboardInterrupt
    assert "1 keys were not delivered" in caplog.text


FORKS = """
import multiprocessing, os, sys
from sketchcore.client import Client

client = Client(sys.argv[1])
hits = client.buffered(sys.argv[2], interval=3600)
hits.insert("sent")
hits.flush()
hits.insert(["folded"])
hits.insert("pending")

def work():
    hits.insert("worker")
    for _ in range(20):
        assert client.health().status == "ok"

if os.fork() == 0:
    hits.insert("child")
    sys.exit()
os.wait()
workers = [multiprocessing.get_context("fork").Process(target=work) for _ in range(2)]
for worker in workers:
    worker.start()
for _ in range(20):
    assert client.describe(hits.name).name == hits.name
for worker in workers:
    worker.join()
    assert worker.exitcode == 0
"""


def test_forked_children_deliver_their_own_counts_without_closing(server, direct, name):
    subprocess.run([sys.executable, "-c", FORKS, server.url, name], check=True, timeout=60)
    expected = ["sent", "folded", "pending", "child", "worker", "worker"]
    assert direct.export(name) == sketch_of(expected)


@pytest.mark.parametrize("make_transport", [lambda: None, httpx.AsyncHTTPTransport])
def test_the_async_client_buffers_too(server, name, make_transport):
    async def main():
        async with AsyncClient(server.url, transport=make_transport()) as client:
            async with client.buffered(name, interval=NEVER) as hits:
                hits.insert("a")
                await hits.flush()
                assert (await client.total(name)).estimate == 1
                hits.insert("b")
            return await client.export(name)

    assert asyncio.run(main()) == sketch_of(["a", "b"])


@pytest.mark.parametrize(("behind", "kept"), [(1800, 3), (7200, 0)])
def test_counts_that_a_slow_clock_puts_outside_the_window_are_not_called_delivered(
    direct, name, monkeypatch, behind, kept
):
    name, true_time = f"{name}-window", time.time
    direct.create(name, kind="count_min", window={"bucket_seconds": 60, "buckets": 60})
    monkeypatch.setattr(time, "time", lambda: true_time() - behind)
    hits = direct.buffered(name, interval=NEVER)
    hits.insert(["a", "b", "c"])
    if kept:
        hits.close()
    else:
        with pytest.raises(UndeliveredError, match=r"3 keys .* seconds behind the server's"):
            hits.close()
    assert direct.total(name).estimate == kept
    assert (hits.stats.delivered, hits.stats.undelivered) == (kept, 3 - kept)

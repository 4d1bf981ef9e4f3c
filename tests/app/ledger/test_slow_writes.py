"""A slow write holds up no other name, and one tenant's writes hold up no other tenant."""

import asyncio
import threading
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest

from app.errors import OverloadedError, StorageError
from app.ledger.named import NamedSketch
from app.ledger.writes import Action
from app.service.server import running
from app.service.sketches.counting import KeyWrite
from app.service.sketches.revising import finish_erasing
from app.service.sketches.specs import recipe_of
from app.settings import Settings
from app.storage import open_storage
from app.storage.records import Change
from app.storage.sqlite import scrub
from app.telemetry.metrics import Metrics
from app.tenants import REQUESTER, Quota, Tenant
from sketchcore.core.keys import Batch
from tests.app.ledger.test_group_commit import Disk, insert, total

SMALL = {"kind": "count_min", "width": 64, "depth": 2}
MANY_COUNTERS_A_KEY = {"kind": "ams", "variant": "classic", "width": 1024, "depth": 5}
LARGE = {"kind": "count_min", "width": 2**17, "depth": 4}
KEYS = [f"key {number}" for number in range(300)]


class Hold:
    """Keeps the threads that call it waiting, until `go` is set."""

    def __init__(self):
        self.go, self.held = threading.Event(), []

    def __call__(self, *_):
        self.held.append(None)
        assert self.go.wait(30)
        return {}

    def at(self, monkeypatch, method, name):
        real = getattr(NamedSketch, method)

        def holding(named, *arguments):
            if named.name == name:
                self()
            return real(named, *arguments)

        monkeypatch.setattr(NamedSketch, method, holding)

    async def has(self, count):
        while len(self.held) < count:
            await asyncio.sleep(0.002)


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.long)])
def serve(request, tmp_path):
    where = {"data_dir": tmp_path}
    if request.param == "postgres":
        where = {"database_url": request.getfixturevalue("database_url")}

    @asynccontextmanager
    async def server_with(specs, **limits):
        settings, hold = Settings(**where, **limits), Hold()
        async with running(settings, open_storage(settings), Metrics()) as server:
            for name, spec in specs.items():
                await server.sketches.create(name, spec)
            try:
                async with asyncio.timeout(20):
                    yield server, hold
            finally:
                hold.go.set()

    return server_with


def tenants(server, count):
    return [Tenant(str(each), Quota.among_several(server.settings)) for each in range(count)]


def start(tenant, function, *arguments, **options):
    async def as_tenant():
        REQUESTER.set(SimpleNamespace(tenant=tenant, charge=int, has_gone=bool))
        return await function(*arguments, **options)

    return asyncio.ensure_future(as_tenant())


@pytest.mark.parametrize("spec", [MANY_COUNTERS_A_KEY, LARGE], ids=["long-log", "large"])
def test_a_slow_load_holds_up_only_the_writes_to_its_sketch(serve, monkeypatch, spec):
    async def run():
        async with serve({"slow": spec, "a": SMALL, "b": SMALL}) as (server, hold):
            await insert(server, "slow", [str(each) for each in range(len(KEYS))], key="k")
            await insert(server, "slow", KEYS * (1 if spec is MANY_COUNTERS_A_KEY else 200))
            for name in ("slow", "a"):
                server.ledger.cache.put(name, None)
            hold.at(monkeypatch, "replay", "slow")
            order = []
            writes = [
                server.ledger.write(Action(names, lambda _, at=at: order.append(at) or {}))
                for at, names in enumerate([["slow"], ["a"], ["slow", "b"], ["b"], ["slow"]])
            ]
            await writes[1]
            await hold.has(1)
            await insert(server, "a", "x")
            assert order == [1]
            hold.go.set()
            await asyncio.gather(*writes)
            assert order == [1, 0, 2, 3, 4]

    asyncio.run(run())


def test_a_write_that_only_seems_small_shares_no_commit_with_another_tenants(serve):
    async def run():
        async with serve({"slow": SMALL, "a": SMALL}) as (server, hold):
            first, second = tenants(server, 2)

            async def write_slowly():
                return await server.ledger.write(Action(["slow"], hold))

            slow = start(first, write_slowly)
            light = start(second, insert, server, "a", "x")
            create = start(second, server.sketches.create, "b", SMALL)
            await asyncio.gather(light, create, hold.has(1))
            assert not slow.done()
            hold.go.set()
            await slow

    asyncio.run(run())


@pytest.mark.parametrize("state", ["cached", "stored", "missing"])
def test_a_small_body_that_is_much_work_holds_up_no_other_name(serve, monkeypatch, state):
    async def run():
        async with serve({"a": SMALL}) as (server, hold):
            if state != "missing":
                await server.sketches.create("slow", MANY_COUNTERS_A_KEY)
            if state == "stored":
                server.ledger.cache.put("slow", None)
            hold.at(monkeypatch, "apply", "slow")
            recipe = recipe_of(MANY_COUNTERS_A_KEY, server.settings)
            keys = KeyWrite("slow", Batch.of(KEYS), create=recipe)
            slow = asyncio.ensure_future(server.counting.count(keys))
            await asyncio.ensure_future(insert(server, "a", "x"))
            await hold.has(1)
            hold.go.set()
            assert await slow == {"applied": len(KEYS)}

    asyncio.run(run())


def test_small_sketches_that_are_loaded_or_created_share_a_commit(serve):
    async def run():
        async with serve({str(each): SMALL for each in range(20)}) as (server, _):
            for name in range(20):
                server.ledger.cache.put(str(name), None)
            disk, recipe = Disk(server.ledger.storage), recipe_of(SMALL, server.settings)
            writes = [KeyWrite(str(name), Batch.of(["x"]), create=recipe) for name in range(40)]
            await asyncio.gather(*map(server.counting.count, writes))
            assert len(disk.commits) == 1

    asyncio.run(run())


def test_a_tenants_commits_keep_to_its_quota_and_keep_no_name_from_others(serve):
    async def run():
        async with serve({"shared": SMALL}) as (server, hold):
            greedy, other = tenants(server, 2)
            names = [*map(str, range(30)), "shared"]
            write = server.ledger.write
            slow = [start(greedy, write, Action([name], hold, alone=True)) for name in names]
            await hold.has(greedy.quota.threads)
            behind = start(greedy, insert, server, "shared", "y")
            await start(other, insert, server, "shared", "x")
            await start(other, insert, server, "shared", ["k" * 8000] * 40)
            assert await start(other, total, server, "shared") == 41
            await server.probes.check_storage()
            assert len(hold.held) == greedy.quota.threads and not behind.done()
            hold.go.set()
            await asyncio.gather(*slow, behind)
            assert (greedy.commits, await total(server, "shared")) == (0, 42)

    asyncio.run(run())


def test_group_commits_and_probes_go_on_when_tenants_have_all_they_may(serve):
    async def run():
        async with serve({"a": SMALL}) as (server, hold):
            write, many = server.ledger.write, tenants(server, 6)
            slow = [
                start(tenant, write, Action([f"{tenant.name}-{each}"], hold, alone=True))
                for tenant in many
                for each in range(4)
            ]
            await hold.has(6 if server.ledger.storage.is_shared else 18)
            await start(many[0], insert, server, "a", "x")
            await write(Action(["a"], lambda _: {}, alone=True))
            await server.ledger.commit(Change(settings=[("some", "thing")]))
            await server.probes.check_storage()
            assert not any(each.done() for each in slow)
            hold.go.set()
            await asyncio.gather(*slow)

    asyncio.run(run())


@pytest.mark.parametrize("are_stored", [False, True])
def test_writes_under_way_share_the_memory_for_what_they_load_or_create(serve, are_stored):
    async def run():
        specs = dict.fromkeys("abcd" if are_stored else "", LARGE) | {"small": SMALL}
        async with serve(specs, max_memory_bytes=10 * 2**20) as (server, hold):
            if server.settings.database_url and not are_stored:
                pytest.skip("on PostgreSQL, creates take turns under the lock for their count")
            greedy, other = tenants(server, 2)
            recipe = recipe_of(LARGE, Settings())

            def write_to(names, then):
                def apply(transaction):
                    for name in () if are_stored else names:
                        transaction.create(name, recipe.empty(), recipe.spec)
                    return then()

                return start(greedy, server.ledger.write, Action(names, apply, alone=True))

            for name in "abcd":
                server.ledger.cache.put(name, None)
            slow = write_to("ab", hold)
            await hold.has(1)
            with pytest.raises(OverloadedError, match="writes under way"):
                await write_to("cd", dict)
            await start(other, insert, server, "small", "x")
            hold.go.set()
            await slow
            await write_to("cd", dict)

    asyncio.run(run())


def test_only_the_tenant_whose_sketches_fill_the_memory_is_refused(serve):
    async def run():
        specs = {"large": LARGE, "a": SMALL, "b": SMALL}
        async with serve(specs, max_memory_bytes=2**23) as (server, hold):
            greedy, other = tenants(server, 2)
            slow = start(greedy, server.ledger.write, Action(["large"], hold, alone=True))
            await hold.has(1)
            server.ledger.cache.leave_room_for(2**22)
            with pytest.raises(OverloadedError, match="max_memory_bytes"):
                await start(greedy, insert, server, "a", "x")
            await start(other, insert, server, "b", "x")
            assert await start(other, total, server, "b") == 1
            hold.go.set()
            await slow
            await start(greedy, insert, server, "a", "x")

    asyncio.run(run())


@pytest.mark.parametrize("serve", ["sqlite"], indirect=True)
def test_erasures_wait_for_a_scrub_in_no_thread_and_its_failure_is_not_storages(serve, monkeypatch):
    async def run():
        async with serve({"a": SMALL}) as (server, hold):

            def failing(*_):
                hold()
                raise OSError("no room")

            monkeypatch.setattr(scrub, "rewrite", failing)
            await server.ledger.commit(Change(settings=[("some", "thing")], erases=True))
            waits = [asyncio.ensure_future(finish_erasing(server.ledger)) for _ in range(40)]
            await hold.has(1)
            await server.ledger.commit(Change(settings=[("other", "thing")]))
            waits.pop().cancel()
            await insert(server, "a", "x")
            assert not any(each.done() for each in waits)
            hold.go.set()
            for failure in await asyncio.gather(*waits, return_exceptions=True):
                assert isinstance(failure, StorageError) and "no room" in str(failure)
            assert not server.ledger.committer.is_failing

    asyncio.run(run())

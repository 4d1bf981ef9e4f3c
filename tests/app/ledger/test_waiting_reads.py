"""Reads that wait for a name or a thread, and reads that hand over a sketch which is not cached."""

import asyncio

import pytest

import sketchcore
from app.errors import DeadlineError, OverloadedError
from app.ledger.writes import Action
from app.sites.messages import Push
from sketchcore.core.work import spend
from tests.app.ledger.test_group_commit import total
from tests.app.ledger.test_slow_writes import SMALL, serve, start, tenants  # noqa: F401


@pytest.mark.parametrize("cause", ["deadline", "stop"])
def test_a_read_that_waits_for_a_long_write_is_still_stopped(serve, cause):  # noqa: F811
    async def run():
        seconds = 0.05 if cause == "deadline" else 60
        async with serve({"a": SMALL}, max_question_seconds=seconds) as (server, hold):
            write = server.ledger.write(Action(["a"], hold, alone=True))
            await hold.has(1)
            read = start(*tenants(server, 1), total, server, "a")
            await asyncio.sleep(0)
            if cause == "stop":
                server.ledger.refuse_tenants()
            with pytest.raises(DeadlineError if cause == "deadline" else OverloadedError):
                await read
            assert not write.done()

    asyncio.run(run())


@pytest.mark.parametrize("serve", ["sqlite"], indirect=True)
def test_a_tenant_gets_a_thread_when_others_have_all_the_rest(serve):  # noqa: F811
    async def run():
        async with serve({"a": SMALL}) as (server, hold):
            last, *others = tenants(server, 5)
            held = [start(each, asyncio.to_thread, hold) for each in others * 5]
            await hold.has(16)
            assert await start(last, server.ledger.read, "a", lambda named: named.name) == "a"
            hold.go.set()
            await asyncio.gather(*held)

    asyncio.run(run())


async def push(server, name, keys, epoch="e"):
    sketch = sketchcore.create(SMALL)
    sketch.insert(list(keys))
    await server.sites.push(name, Push("north", epoch, len(keys)), sketch, sketch.to_bytes(), None)


def until_released(hold):
    hold.held.append(None)
    while not hold.go.wait(0.002):
        spend()


@pytest.mark.parametrize("written", ["b", "c"], ids=["in-hand", "not-yet-reached"])
def test_a_merged_read_misses_pushes_to_sketches_that_it_does_not_cache(serve, written):  # noqa: F811
    async def run():
        async with serve(dict.fromkeys("abc", SMALL), max_memory_bytes=3000) as (server, hold):
            for name in "abc":
                await push(server, name, "x")
                server.ledger.cache.put(name, None)

            def ask(sketches):
                totals = []
                for named in sketches:
                    if named.name == "b":
                        until_released(hold)
                    totals.append(named.view().total().estimate)
                return totals

            read = asyncio.ensure_future(server.ledger.read_all("abc", ask))
            await hold.has(1)
            await push(server, written, "xyz")
            hold.go.set()
            assert await read == [1, 1, 1]
            assert await total(server, written) == 3

    asyncio.run(run())


@pytest.mark.parametrize("serve", ["sqlite"], indirect=True)
def test_a_sites_answer_is_never_half_of_a_retired_site(serve, monkeypatch):  # noqa: F811
    async def run():
        async with serve({"a": SMALL}) as (server, hold):
            for epoch in "ef":
                await push(server, "a", "x", epoch)
            storage = server.ledger.storage
            full_share = storage.full_share

            def pausing(sketch_id, site, epoch):
                if epoch == "f" and not hold.held:
                    until_released(hold)
                return full_share(sketch_id, site, epoch)

            monkeypatch.setattr(storage, "full_share", pausing)
            read = asyncio.ensure_future(server.ledger.read("a", lambda n: n.view_of("north")))
            await hold.has(1)
            await server.sites.retire("a", "north", None)
            hold.go.set()
            assert await read is None

    asyncio.run(run())

import asyncio
import time
from functools import partial

import pytest

from app.redis.slices import Slices
from app.settings import Settings
from app.tenants import Quota, Tenant


def tenant(quota):
    return Tenant("t", quota(Settings()))


def test_a_tenant_with_many_connections_gets_one_slice_in_each_round():
    async def run():
        slices, given = Slices(asyncio.get_running_loop()), []
        tenants = {"a": tenant(Quota.whole), "b": tenant(Quota.whole)}
        for connection in ("a1", "a2", "a3", "b1"):
            slices.wait(tenants[connection[0]], partial(given.append, connection))
        rounds = []
        for _ in range(4):
            await asyncio.sleep(0)
            rounds.append(given[:])
            given.clear()
        return rounds

    assert asyncio.run(run()) == [["a1", "b1"], ["a2"], ["a3"], []]


@pytest.mark.parametrize(("quota", "rests"), [(Quota.whole, False), (Quota.among_several, True)])
def test_only_a_tenant_with_rivals_rests_after_a_long_slice(quota, rests):
    async def run():
        slices, one, next_began = Slices(asyncio.get_running_loop()), tenant(quota), asyncio.Event()
        slices.wait(one, partial(time.sleep, 0.2))
        slices.wait(one, next_began.set)
        for _ in range(3):
            await asyncio.sleep(0)
        assert (next_began.is_set(), slices.must_wait(one)) == (not rests, rests)
        await next_began.wait()

    asyncio.run(run())

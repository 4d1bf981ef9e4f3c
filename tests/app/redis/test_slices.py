import asyncio
from functools import partial

from app.redis.slices import Slices


def test_a_tenant_with_many_connections_gets_one_slice_in_each_round():
    async def run():
        slices, given = Slices(asyncio.get_running_loop()), []
        for connection in ("a1", "a2", "a3", "b1"):
            slices.wait(connection[0], partial(given.append, connection))
        rounds = []
        for _ in range(4):
            await asyncio.sleep(0)
            rounds.append(given[:])
            given.clear()
        return rounds

    assert asyncio.run(run()) == [["a1", "b1"], ["a2"], ["a3"], []]

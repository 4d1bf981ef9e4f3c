import asyncio
import time
from datetime import UTC, datetime

from sketchcore.client import AsyncClient

DAY = 86_400
WINDOW = {"window": {"tiers": ["30x1d"]}, "labels": ["page"]}


def test_operands_take_the_clients_own_forms(client, server):
    name = "across-users"
    client.create(name, kind="kmv", **WINDOW)
    client.insert(name, list("abc"), labels={"page": b"\xff"}, at=time.time() - 10 * DAY)
    client.insert(name, list("bcde"), labels={"page": "/"})
    old = {"name": name, "where": {"page": b"\xff"}, "to": datetime.now(UTC)}
    recent = {"name": name, "start": time.time() - 3 * DAY}
    found = client.sets({"difference": [recent, old]})
    assert [each.estimate for each in found.stages] == [4, 2] and len(found.spans) == 2
    assert client.compare(old, recent, "difference").estimate == 1
    assert client.distinct(name, last=7 * DAY, against="7d").estimate == 1

    async def ask():
        async with AsyncClient(server.url) as later:
            return await later.sets({"difference": [recent, old]})

    assert asyncio.run(ask()) == found


def test_what_changed(client):
    name = "across-hits"
    client.create(name, kind="space_saving", **WINDOW)
    client.insert(name, list("aaab"), labels={"page": "/a"}, at=time.time() - 10 * DAY)
    span = {"last": 7 * DAY, "against": "7d"}
    top = client.top(name, 1, **span)
    assert (top[0][:2], top.unlisted) == (("a", -3), 1)
    assert client.merged(name).top(1, **span) == top
    assert client.total(name, by="page", **span)[0].answer.estimate == -4

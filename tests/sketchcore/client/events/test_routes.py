import asyncio
import uuid
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import httpx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from sketchcore import InputError
from sketchcore.client import AsyncClient, Client, NotFoundError

VIEWS = {
    "users": {"field": "user", "spec": {"kind": "count_min"}},
    "latency": {"field": "ms", "spec": {"kind": "ddsketch"}},
}
COLUMNS = {"user": [7, None, 7, 8], "ms": [1.5, 2.0, None, 4.0]}
ROWS = [dict(zip(COLUMNS, row, strict=True)) for row in zip(*COLUMNS.values(), strict=True)]


@pytest.fixture
def web(direct):
    return direct.create_stream(uuid.uuid4().hex, {"views": VIEWS}).name


@pytest.mark.parametrize(
    "events",
    [
        ROWS,
        iter(ROWS),
        pd.DataFrame(COLUMNS),
        pl.DataFrame(COLUMNS),
        pa.table(COLUMNS),
        b"user,ms\n7,1.5\n,2\n7,\n8,4\n",
    ],
    ids=lambda events: type(events).__module__ + type(events).__name__,
)
def test_every_form_of_events_gives_the_same_keys(server, web, events):
    with Client(server.url, batch_size=3) as client:
        sent = client.send_events(web, events)
        assert (sent.applied, sent.skipped, sent.views["latency"]) == (4, 0, 3)
        assert client.query(f"{web}:users", ["7", "8"]).estimate.tolist() == [2, 1]


def test_values_that_json_lacks_have_their_usual_text(direct, web):
    users = [uuid.uuid4(), 2**70, Decimal("1.50"), np.int64(3), b"ann"]
    direct.send_events(web, [{"user": each, "at": datetime.now(UTC)} for each in users])
    texts = [*map(str, users[:2]), "1.5", "3", "ann"]
    assert direct.query(f"{web}:users", texts).estimate.tolist() == [1] * 5
    with pytest.raises(InputError, match=r"events\[1\].*timedelta"):
        direct.send_events(web, [{"ms": 1}, {"ms": timedelta(1)}])
    assert direct.total(f"{web}:latency").estimate == 0


def test_skipped_events_add_up_over_requests_and_a_refusal_says_how_far_it_got(server, web):
    events = [{"ms": 1}, {"ms": "slow"}] * 3
    with Client(server.url, batch_size=2) as client:
        sent = client.send_events(web, events, on_error="skip")
        assert (sent.applied, sent.skipped, [each.count for each in sent.reasons]) == (3, 3, [3])
        with pytest.raises(InputError, match="slow") as refusal:
            client.send_events(web, [{"ms": 1}, {"ms": 1}, *events])
        assert refusal.value.applied == 2
        with pytest.raises(NotFoundError):
            client.send_events("nowhere", [])


@pytest.mark.parametrize("events", [ROWS, pa.table(COLUMNS)], ids=["dicts", "arrow"])
def test_halved_retried_and_repeated_events_count_once(client, network, web, events):
    for _ in range(2):
        network.faults = [httpx.Response(413), "lose reply"]
        assert client.send_events(web, events, idempotency_key=web).applied == 4
    assert client.total(f"{web}:users").estimate == 3


def test_the_async_client_has_streams_too(server):
    async def tour(name):
        async with AsyncClient(server.url) as client:
            made = await client.create_stream(name, {"views": VIEWS})
            assert await client.list_streams(name) == [made]
            assert (await client.send_events(name, ROWS[0])).views == {"users": 1, "latency": 1}
            await client.drop_view(name, "users")
            assert list((await client.describe_stream(name)).views) == ["latency"]
            await client.drop_stream(name)
            assert await client.list_streams(name) == []

    asyncio.run(tour(uuid.uuid4().hex))

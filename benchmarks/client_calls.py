"""What a call of the Python client costs its caller, beside a bare httpx post of the same key.

Only this process's CPU time is counted, so neither the server nor its disk hides the client's work.
"""

import asyncio
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import httpx

import sketchcore
from app.cli.process import ServerProcess
from benchmarks.harness import ROUNDS, Comparison, check, interleave
from sketchcore.client import AsyncClient, Client

CALLS = 500
TARGET = 0.75
_TOKEN = "benchmark"
_NAME = "words"
_ROUTE = f"/v1/sketches/{_NAME}/insert"
_HEADERS = {"Authorization": f"Bearer {_TOKEN}", "Content-Type": "text/plain"}


def _rate(client: Client, words: list[str], insert_each: Callable[[], int]) -> float:
    """Calls for each second of CPU. `insert_each` gives the sum of the server's replies."""
    expected = sketchcore.create(client.reset(_NAME).spec)
    expected.insert(words)
    start = time.process_time()
    applied = insert_each()
    seconds = time.process_time() - start
    check(applied == len(words), "the number of keys applied")
    check(client.export(_NAME) == expected, "the server's table")
    return len(words) / seconds


def beside_httpx(words: list[str]) -> list[Comparison]:
    words = words[:CALLS]
    with (
        tempfile.TemporaryDirectory() as directory,
        ServerProcess(Path(directory, "host"), "--token", _TOKEN) as server,
        Client(server.url, token=_TOKEN) as client,
        httpx.Client(headers=_HEADERS, trust_env=False) as bare,
        asyncio.Runner() as loop,
    ):
        client.create(_NAME, kind="count_min")
        url = server.url + _ROUTE
        async_client = AsyncClient(server.url, token=_TOKEN)
        async_bare = httpx.AsyncClient(headers=_HEADERS, trust_env=False)

        def insert() -> int:
            return sum(client.insert(_NAME, word) for word in words)

        def post() -> int:
            return sum(bare.post(url, content=word).json()["applied"] for word in words)

        async def insert_async() -> int:
            return sum([await async_client.insert(_NAME, word) for word in words])

        async def post_async() -> int:
            replies = [(await async_bare.post(url, content=word)).json() for word in words]
            return sum(reply["applied"] for reply in replies)

        contenders = [
            insert,
            post,
            lambda: loop.run(insert_async()),
            lambda: loop.run(post_async()),
        ]
        try:
            rates = interleave(ROUNDS, *(partial(_rate, client, words, c) for c in contenders))
        finally:
            loop.run(async_client.aclose())
            loop.run(async_bare.aclose())
    ours, theirs, ours_async, theirs_async = rates
    work = "`{}.insert`, one key a call, by the caller's CPU".format
    return [
        Comparison(work("Client"), "httpx `post`", ours, theirs, TARGET),
        Comparison(work("AsyncClient"), "httpx's async `post`", ours_async, theirs_async, TARGET),
    ]

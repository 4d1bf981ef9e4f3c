import asyncio
import time

import httpx
import pytest

from sketchcore import IncompatibleError, InputError, TooLargeError
from sketchcore.client import AsyncClient, Merged, NotFoundError
from sketchcore.client.merged import MAX_URL_CHARACTERS
from tests.support.checks import sketch_of
from tests.support.kinds import SHAPES, stream

COUNT_MIN = {"kind": "count_min"}
LABELS = ("count_min_tracked", "ams", "kmv", "sparse_recovery", "ddsketch", "bloom_small")


@pytest.mark.parametrize("label", LABELS)
def test_answers_equal_those_of_the_librarys_merge(direct, name, label):
    spec, names = SHAPES[label], [f"{name}:a", f"{name}:b"]
    keys, weights = stream(1, 20, spec)
    local, other = sketch_of(keys, weights, **spec), sketch_of(*stream(2, 20, spec), **spec)
    direct.import_(names[0], local)
    direct.import_(names[1], other)
    local.merge(other)
    for merged in (direct.merged(names * 2), direct.merged(prefix=f"{name}:")):
        assert merged.export() == local
        assert merged.export_bytes() == local.to_bytes()
        for question in {"total", "top", "distinct", "f2", "recover"} & set(local.supports):
            assert getattr(merged, question)() == getattr(local, question)()
        if "query" in local.supports:
            assert merged.query(keys) == local.query(keys)
            assert merged.query(b"\xff\xfe") == local.query(b"\xff\xfe")
            assert len(merged.query([])) == 0
        if "quantiles" in local.supports:
            assert merged.quantiles([1e-9, 0.5]) == local.quantiles([1e-9, 0.5])
            assert merged.rank([-1, 1e21]) == local.rank([-1, 1e21])
            assert (merged.sum(), merged.mean()) == (local.sum(), local.mean())
        if "contains" in local.supports:
            assert list(merged.contains([*keys, "no"])) == list(local.contains([*keys, "no"]))


def test_it_has_every_question_that_the_server_has(server):
    paths = httpx.get(f"{server.url}/openapi.json").json()["paths"]
    served = {path.removeprefix("/v1/merged/") for path in paths if "/merged/" in path}
    assert served == {each for each in dir(Merged) if each[0] != "_"} - {"export_bytes"}


def test_windows_take_a_span_and_the_async_client_does_the_same(server, name):
    spec = COUNT_MIN | {"window": {"bucket_seconds": 3600, "buckets": 24}}
    writes = [
        {"name": f"{name}:old", "items": b"\xff&", "at": time.time() - 5 * 3600},
        {"name": f"{name}:new", "items": b"\xff&", "weights": 2},
    ]

    async def ask():
        async with AsyncClient(server.url) as client:
            await client.batch(writes, create=spec)
            merged = client.merged(prefix=f"{name}:")
            return await merged.query(b"\xff&", last=3600), await merged.series(b"\xff&")

    recent, series = asyncio.run(ask())
    assert recent.estimate == 2 and recent.span
    assert [point.answer.estimate for point in series if point.answer.estimate] == [1, 2]


def test_names_work_up_to_the_limit_of_a_url(client, network, name):
    names = [f"{name}:{number:090}" for number in range(510)]
    fitting = (MAX_URL_CHARACTERS - len("/v1/merged/total")) // len(f"&name={names[0]}")
    client.batch([{"name": each, "items": "a"} for each in names], create=COUNT_MIN | {"width": 8})
    assert client.merged(names[:fitting]).total().estimate == fitting
    network.requests.clear()
    with pytest.raises(TooLargeError, match=r"65,000.*prefix"):
        client.merged(names[: fitting + 1]).total()
    assert network.requests == []


def test_more_keys_than_a_url_holds_are_asked_in_parts(client, network, name):
    keys = [f"{number} &é" * 20 for number in range(600)]
    client.insert(name, keys, range(600))
    network.requests.clear()
    assert client.merged(name).query(keys) == sketch_of(keys, range(600)).query(keys)
    assert len(network.requests) > 1


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"names": ["a"], "prefix": "a"},
        {"names": []},
        {"names": ["a&prefix="]},
        {"names": {"a": -1}},
        {"names": 7},
        {"prefix": "a*"},
    ],
)
def test_a_bad_choice_of_sketches_is_refused_at_once(direct, arguments):
    with pytest.raises(InputError):
        direct.merged(**arguments)


def test_refusals_have_the_usual_types(direct, name):
    other = direct.create(f"{name}:kmv", kind="kmv").name
    with pytest.raises(IncompatibleError, match=other):
        direct.merged([name, other]).total()
    with pytest.raises(NotFoundError, match="not-there"):
        direct.merged([name, "not-there"]).total()

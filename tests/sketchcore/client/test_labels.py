"""Labelled writes, `where` and `by` through the client, beside the library's own answers."""

import asyncio
import uuid

import httpx
import numpy as np
import pyarrow as pa
import pytest

import sketchcore
from sketchcore import InputError, UnsupportedError
from sketchcore.client import AnswerWarning, AsyncClient, Client, UndeliveredError

WINDOW = {"window": {"bucket_seconds": 86400, "buckets": 2}}
KEYS = [1, 2, 2, 3, 2, 3, 4]
LABELS = {"page": ["/a", "/a", b"\xff", "/b:c", "/a", "", "/b:c"], "app": "é"}


def made(client, kind, **fields):
    spec = {"kind": kind, "labels": ["page", "app"]} | fields
    return client.create(uuid.uuid4().hex, spec).name, sketchcore.create(spec)


@pytest.mark.parametrize(
    ("kind", "fields", "question", "arguments"),
    [
        ("count_min", {}, "total", ()),
        ("hyperloglog", {}, "distinct", ()),
        ("space_saving", {}, "top", (2,)),
        ("ddsketch", {}, "rank", ([2, 30],)),
        ("ddsketch", {}, "mean", ()),
        ("ddsketch", {}, "quantiles", ([0.5, 0.9],)),
        ("sparse_recovery", {}, "recover", ()),
        ("count_min", {}, "query", (2,)),
        ("count_min", {}, "query", ([1, 2, 3, 4],)),
        ("bloom", {}, "contains", ([1, 2, 3, 9],)),
        ("count_min", WINDOW, "series", (2,)),
    ],
)
def test_answers_are_the_librarys(client, kind, fields, question, arguments):
    client.batch_size = 3
    name, local = made(client, kind, **fields)
    insert = client.insert_values if kind == "ddsketch" else client.insert
    assert insert(name, KEYS, labels=LABELS) == 7
    local.insert(KEYS, labels=LABELS)
    ask, where = getattr(client, question), {"page": ["/a", b"\xff"]}
    assert ask(name, *arguments, where=where) == getattr(local.where(where), question)(*arguments)
    expected = getattr(local.by("page"), question)(*arguments)
    found = ask(name, *arguments, by="page")
    assert found == expected and found.to_dict() == expected.to_dict()
    paged = getattr(client.merged([name]), question)(*arguments, by="page", limit=2, offset=1)
    assert list(paged) == expected[1:3] and paged.group_count == 4
    assert client.export_bytes(name, where=where) == local.where(where).to_bytes()


def test_labels_stay_with_their_rows_through_halving_and_in_a_batch(client, network):
    name, local = made(client, "count_min")
    table = pa.table({"page": np.arange(300) % 150, "app": ["web"] * 300})
    network.faults = [httpx.Response(413), None, httpx.Response(413)]
    client.insert(name, iter(range(300)), labels=table)
    client.batch([{"name": name, "items": KEYS, "labels": LABELS}] * 2)
    client.delete_lines(name, "\n".join(map(str, KEYS)), labels=LABELS)
    local.insert(range(300), labels=table)
    local.insert(KEYS, labels=LABELS)
    assert client.export(name) == local
    assert len(client.total(name, by="page")) == 154
    assert client.compare(name, name, "inner_product", where={"page": b"\xff"}).estimate == 1

    async def ask():
        async with AsyncClient(client.url) as other:
            return await other.total(name, by=["app"], order="labels")

    assert asyncio.run(ask()) == local.by("app", order="labels").total()


def test_a_mistake_sends_nothing(client, network):
    client.batch_size = 2
    with pytest.raises(InputError, match="8 rows but 7 values"):
        client.insert("any", iter(range(8)), labels=LABELS)
    for scope in ({"where": {"page": []}}, {"where": 5}, {"limit": 3}, {"by": []}):
        with pytest.raises(InputError):
            client.total("any", **scope)
    assert not network.requests


def test_few_groups_are_listed_though_the_sketch_has_too_many_for_a_reply(direct):
    name, _ = made(direct, "space_saving")
    direct.insert(name, range(2000), labels={"page": range(2000), "app": "web"})
    assert direct.top(name, 1000, by="app").values == {"app": ["web"]}


def test_warnings_reach_the_caller(direct):
    name, _ = made(direct, "bloom", max_groups=1)
    with pytest.warns(AnswerWarning, match="overflow group"):
        direct.insert(name, KEYS, labels=LABELS)
    assert direct.describe(name).usage.fullest == 1
    with pytest.warns(AnswerWarning, match="overflow group"):
        assert direct.contains(name, 4, where={"page": "/b:c"})
    with pytest.raises(sketchcore.TooLargeError, match="overflow group"):
        direct.export(name, where={"page": "/b:c"})


@pytest.mark.parametrize("fields", [{}, WINDOW])
@pytest.mark.parametrize("kind", ["count_min", "ddsketch", "hyperloglog"])
def test_a_buffer_counts_labelled_rows_once(client, network, kind, fields):
    name, local = made(client, kind, **fields)
    with client.buffered(name) as buffer:
        network.faults = ["lose reply"]
        for each in (buffer, local):
            labels = {"app": "é"}
            for key, labels["page"] in zip(KEYS, LABELS["page"], strict=True):
                each.insert(key, labels=labels)
            each.insert(KEYS, labels=LABELS)
            if local.linear and fields:  # a delete in a window needs a time, which a buffer lacks
                for keys, labels in ((KEYS, LABELS), (1, {"page": "/a", "app": "é"})):
                    with pytest.raises(InputError, match="needs at"):
                        each.delete(keys, labels=labels)
            elif local.linear:
                each.delete(KEYS, labels=LABELS)
                each.delete(1, labels={"page": "/a", "app": "é"})
        for bad in (None, {"page": "/a"}, {"page": None, "app": ""}, {"page": "\ud800", "app": ""}):
            with pytest.raises(InputError):
                buffer.insert(1, labels=bad)
    assert buffer.stats.delivered == buffer.stats.accepted
    assert client.export(name).where() == local.where()


def test_a_buffer_refuses_labels_that_the_sketch_lacks(direct, name):
    with direct.buffered(name) as buffer, pytest.raises(UnsupportedError, match="labels"):
        buffer.insert("a", labels={"page": "/a"})


def test_only_the_host_decides_which_groups_overflow(direct):
    name, _ = made(direct, "count_min", max_groups=4)
    direct.insert(name, ["a"] * 4, labels={"page": range(4), "app": ""})
    with direct.buffered(name, interval=100) as buffer:
        buffer.insert(["a"] * 12, labels={"page": range(11, -1, -1), "app": ""})
    assert direct.total(name).estimate == 16
    found = direct.total(name, by=["page", "app"])
    assert found.to_dict()["upper"] == [8, 2, 2, 2, 2]
    assert [group.is_overflow for group in found] == [True, False, False, False, False]


def test_every_sketch_of_an_undelivered_buffer_is_handed_back(network):
    network.state = "down"
    spec = {"kind": "count_min", "labels": ["page"], "max_groups": 2}
    buffer = Client("http://localhost", transport=network).buffered("s", spec=spec, timeout=0.05)
    for page in range(100):
        buffer.insert("a", labels={"page": page})
    with pytest.raises(UndeliveredError) as raised:
        buffer.close()
    assert sum(each.sketch.total().estimate for each in raised.value.increments) == 100


def test_a_series_takes_steps_and_ranks_as_in_the_library(direct):
    name, local = made(direct, "ddsketch", window={"tiers": ["48x1h", "30x1d"]})
    for insert in (local.insert, lambda *rows, **more: direct.insert_values(name, *rows, **more)):
        insert(KEYS, labels=LABELS, at=local.span().start + 20 * 86400)
    asked = {"measure": "rank", "value": 2, "step": "1d", "rolling": "7d"}
    points = direct.series(name, **asked)
    assert [p.answer[0] for p in points] == [p.answer[0] for p in local.series(**asked)]
    assert sum(point.answer.total for point in points) == 7 * len(KEYS)


def test_events_can_count_in_some_views_alone(direct):
    name, view = uuid.uuid4().hex, {"field": "k", "spec": {"kind": "count_min"}}
    direct.create_stream(name, {"views": dict.fromkeys("abc", view)})
    assert direct.send_events(name, {"k": 1}, views=["a", "c"]).views == {"a": 1, "b": 0, "c": 1}


def test_conditions_reach_the_server(client):
    name, local = made(client, "count_min")
    client.insert(name, KEYS, labels=LABELS)
    local.insert(KEYS, labels=LABELS)
    for where, total in [
        ("page~^/b:", 2),
        (["page!=/a", "page!=", "app=é"], 3),
        (sketchcore.Condition("page", "!=", ["/a", b"\xff"]), 3),
        ([sketchcore.Condition("page", "=", ["/a", "/b:c"]), "page!~c$"], 3),
    ]:
        assert client.total(name, where=where).estimate == total
        assert local.where(where).total().estimate == total
    with pytest.raises(InputError, match="exact values"):
        client.reset(name, where="page~a")
    assert client.total(name).estimate == 7

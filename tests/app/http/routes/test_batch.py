"""POST /v1/batch: what it takes, what it refuses, and who may call it."""

import gzip
import json
import time

import pytest
import zstandard

from tests.support.checks import assert_problem, sketch_of

COUNT_MIN = {"kind": "count_min"}
TOKENS = "r read; w write; c create; cw create,write; a create,write prefix=a; b write prefix=b"


def batch(api, *writes, headers=None, **fields):
    return api.post("/v1/batch", json={"writes": writes, **fields}, headers=headers)


def write(name="hits", **fields):
    return {"name": name, "items": ["a"], **fields}


def total(api, name="hits", **query):
    return api.get(f"/v1/sketches/{name}/total", params=query).json()["estimate"]


def names(api):
    return [each["name"] for each in api.get("/v1/sketches").json()["sketches"]]


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def test_each_form_of_write_counts_as_an_insert_would(api):
    reply = batch(
        api,
        write(items=["a", 7, 2**70], weights=[5, 1, 1]),
        write(items=None, items_base64=["/w=="], at=None, delete=None, create=None),
        write(delete=True),
        write("ms", items=None, values=[1.5, 2], create={"kind": "ddsketch"}),
        write("empty", items=[]),
        create={"kind": "kmv"},
    )
    assert reply.json() == {"applied": [3, 1, 1, 2, 0]}
    expected = sketch_of(["a"] * 4 + [7, 2**70, b"\xff"])
    assert api.get("/v1/sketches/hits/export").content == expected.to_bytes()
    assert total(api, "ms") == 2
    assert api.get("/v1/sketches/empty").json()["spec"]["kind"] == "kmv"
    assert batch(api).json() == {"applied": []}


def test_a_time_is_a_number_or_text(api):
    then = int(time.time()) // 3600 * 3600 - 7200
    times = (then, then + 0.5, str(then), time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(then)))
    spec = COUNT_MIN | {"window": {"bucket_seconds": 3600, "buckets": 9}}
    batch(api, write("w"), *(write("w", at=at) for at in times), create=spec).raise_for_status()
    assert (total(api, "w"), total(api, "w", to=then + 3600)) == (5, 4)


@pytest.mark.parametrize(
    ("bad", "status", "words"),
    [
        ("hits", 422, "not an object"),
        ({"items": ["a"]}, 422, "no name"),
        (write("a b"), 422, "'a b'"),
        (write("hits\n"), 422, "a name is"),
        (write("x" * 129), 422, "a name is"),
        (write(7), 422, "a name is"),
        (write(item="a"), 422, "'item' is an unknown field"),
        ({"name": "hits"}, 422, "give one of"),
        (write(values=[1]), 422, "give one of"),
        (write(items="a"), 422, "not an array"),
        (write(items=[1.5]), 422, "position 0"),
        (write(weights=[1, 2]), 422, "weight"),
        (write(delete="false"), 422, "true or false"),
        (write(at=True), 422, "at is"),
        (write(at=1), 400, "window"),
        (write(create="kmv"), 422, "create is a spec"),
        (write(create={"kind": "kvm"}), 422, "create: "),
        (write("none"), 404, "none"),
    ],
)
def test_a_bad_write_is_named_and_nothing_is_applied(api, bad, status, words):
    refused = batch(api, write("new", create=COUNT_MIN), bad, write())
    detail = refused.json()["detail"]
    assert (refused.status_code, detail[:9]) == (status, "writes[1]")
    assert words in detail
    assert "new" not in names(api)
    assert total(api) == 0


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        ("", 400, "JSON"),
        ('{"writes": [', 400, "JSON"),
        ("[]", 422, "not an object"),
        ("{}", 422, "writes is not an array"),
        ('{"writes": [], "items": []}', 422, "unknown field"),
        ('{"writes": [], "create": {}}', 422, "create: "),
    ],
)
def test_a_bad_body_is_refused(api, body, status, words):
    refused = api.post("/v1/batch", content=body)
    assert refused.status_code == status
    assert words in refused.json()["detail"]


def test_limits_hold_for_the_whole_batch(make_api):
    api = make_api(max_batch_writes=2, max_keys=3, max_key_bytes=4, max_body_bytes=300)
    for writes, limit in [
        (["not looked at"] * 3, "max_batch_writes"),
        ([write(items=["a", "b"])] * 2, "max_keys"),
        ([write(items=["abcde"])], "max_key_bytes"),
        ([write(items=["a" * 300])], "max_body_bytes"),
    ]:
        assert_problem(batch(api, *writes, create=COUNT_MIN), 413, "too_large", limit)
    assert names(api) == []
    assert batch(api, write(), write(items=["abcd", "b"]), create=COUNT_MIN).is_success


@pytest.mark.parametrize(
    "encode",
    [gzip.compress, zstandard.compress, lambda text: text.decode().encode("utf-16")],
    ids=["gzip", "zstd", "utf-16"],
)
def test_a_body_may_be_compressed_or_in_another_encoding(api, encode):
    body = json.dumps({"writes": [write(items=["é"])]}, ensure_ascii=False).encode()
    assert api.post("/v1/batch", content=encode(body)).json() == {"applied": [1]}
    assert api.get("/v1/sketches/hits/export").content == sketch_of(["é"]).to_bytes()


def test_a_repeat_gets_the_first_reply(api):
    key = {"Idempotency-Key": "k"}
    for _ in range(2):
        assert batch(api, write(), write(), headers=key).json() == {"applied": [1, 1]}
    reused = batch(api, write("other"), create=COUNT_MIN, headers=key)
    assert_problem(reused, 422, "idempotency_key_reused", "Idempotency-Key")
    assert total(api) == 2


def test_scopes_and_prefixes(make_api):
    api = make_api(token="root", tokens=TOKENS)
    api.headers.update(bearer("root"))
    batch(api, write("a"), write("b"), create=COUNT_MIN).raise_for_status()
    for token, writes, fields, words in [
        ("r", [write("a")], {}, "write"),
        ("c", [write("a")], {"create": COUNT_MIN}, "write"),
        ("w", [write("a")], {"create": COUNT_MIN}, "create"),
        ("w", [write("a"), write("a1", create=COUNT_MIN)], {}, "create"),
        ("a", [write("a"), write("b")], {}, "writes[1]"),
        ("a", [write("a"), write("b1")], {"create": COUNT_MIN}, "start with 'a'"),
    ]:
        refused = batch(api, *writes, headers=bearer(token), **fields)
        assert_problem(refused, 403, "forbidden", words)
    assert (names(api), total(api, "a"), total(api, "b")) == (["a", "b"], 1, 1)
    assert batch(api, write("c"), create=COUNT_MIN, headers=bearer("cw")).is_success
    for token in "ab":  # tokens with different prefixes share no idempotency key
        assert batch(api, write(token), headers=bearer(token) | {"Idempotency-Key": "k"}).is_success
        assert total(api, token) == 2


def test_an_empty_batch_is_answered(api):
    assert api.post("/v1/batch", json={"writes": []}).json() == {"applied": []}

import datasketches
import httpx
import pytest

from sketchcore.core.format import MEDIA_TYPE
from tests.support.checks import assert_problem, sketch_of
from tests.support.theta import texts, their_sketch

USERS, HITS = "/v1/sketches/users", "/v1/sketches/hits"
COUNTS = [0, 1, 1000, 30_000]
TYPES = ["application/octet-stream", "application/x-www-form-urlencoded", MEDIA_TYPE]
HEADERS = [{}, *({"content-type": each} for each in TYPES)]
SMALL = their_sketch(texts(0, 10)).serialize()


def as_theta(api, **parameters):
    return api.get(f"{USERS}/export", params={"format": "theta", **parameters})


@pytest.mark.parametrize("count", COUNTS)
def test_datasketches_reads_an_export_and_finds_its_own_keys_in_it(api, count):
    api.put(USERS, json={"kind": "kmv", "k": 3000}).raise_for_status()
    api.post(f"{USERS}/insert", json={"items": texts(0, count)}).raise_for_status()
    reply = as_theta(api)
    assert reply.headers["content-type"] == "application/octet-stream"
    read = datasketches.compact_theta_sketch.deserialize(reply.content)
    assert read.get_estimate() == pytest.approx(api.get(f"{USERS}/distinct").json()["estimate"])
    assert list(read) == list(their_sketch(texts(0, count)))[:3000]


@pytest.mark.parametrize("count", COUNTS)
def test_an_import_keeps_every_entry_whatever_its_content_type(api, count):
    data = their_sketch(texts(0, count), 13, ordered=False).serialize()
    statuses = [api.put(USERS, content=data, headers=each).status_code for each in HEADERS]
    assert statuses == [201, 200, 200, 200]
    assert as_theta(api).content == their_sketch(texts(0, count), 13).serialize()


@pytest.mark.parametrize(("count", "headers"), list(zip(COUNTS, HEADERS, strict=True)))
def test_a_merge_takes_the_targets_k_confidence_and_seed(api, count, headers):
    spec = {"kind": "kmv", "k": 2000, "confidence": 0.9, "seed": 5}
    api.put(USERS, content=sketch_of(texts(500, 900), **spec).to_bytes()).raise_for_status()
    data = their_sketch(texts(0, count), seed=5).serialize()
    api.post(f"{USERS}/merge", content=data, headers=headers).raise_for_status()
    both = sketch_of(texts(500, 900) + texts(0, count), **spec)
    assert api.get(f"{USERS}/export").content == both.to_bytes()


@pytest.mark.long
def test_a_merge_of_a_smaller_sample_survives_a_crash(spawn):
    server, data = spawn("node"), their_sketch(texts(0, 5000), 6).serialize()
    httpx.put(server.url + USERS, json={"kind": "kmv"}).raise_for_status()
    httpx.post(f"{server.url}{USERS}/merge", content=data).raise_for_status()
    server.kill()
    assert httpx.get(f"{spawn('node').url}{USERS}/export?format=theta").content == data


def test_a_window_exports_as_one_sketch_and_takes_no_theta(api):
    window = {"bucket_seconds": 3600, "buckets": 3}
    api.put(USERS, json={"kind": "kmv", "window": window}).raise_for_status()
    api.post(f"{USERS}/insert", json={"items": texts(0, 10)}).raise_for_status()
    assert as_theta(api).content == as_theta(api, last=3600).content == SMALL
    assert_problem(api.post(f"{USERS}/merge", content=SMALL), 409, "incompatible", "has a window")


def test_other_kinds_neither_give_nor_take_theta(api):
    assert_problem(api.get(f"{HITS}/export?format=theta"), 400, "unsupported", "kmv")
    assert_problem(api.post(f"{HITS}/merge", content=SMALL), 409, "incompatible", "count_min")


@pytest.mark.parametrize(
    ("data", "status", "code", "word"),
    [
        (their_sketch(["a"], seed=5).serialize(), 409, "incompatible", "seed"),
        (SMALL[:1] + b"\2" + SMALL[2:], 422, "invalid_sketch", "version 2"),
        (datasketches.kll_ints_sketch().serialize(), 422, "invalid_sketch", "family"),
        (SMALL[:-1], 422, "invalid_sketch", "should have"),
    ],
    ids=["seed", "version", "family", "length"],
)
def test_bad_bytes_are_refused_and_change_nothing(api, data, status, code, word):
    assert_problem(api.put(USERS, content=data), status, code, word)
    assert api.put(USERS, content=SMALL).status_code == 201
    assert_problem(api.post(f"{USERS}/merge", content=data), status, code, word)
    assert as_theta(api).content == SMALL


def test_an_import_keeps_to_the_size_limit(make_api):
    data = their_sketch(texts(0, 10_000), 14).serialize()
    assert_problem(make_api(max_sketch_bytes=200_000).put(USERS, content=data), 413, "too_large")


@pytest.mark.parametrize("headers", HEADERS)
def test_theta_bytes_are_not_counted_as_keys(api, headers):
    forms = [their_sketch(texts(0, n), 5) for n in (0, 1, 9, 200)]
    for data in (each.serialize(compress) for each in forms for compress in (False, True)):
        reply = api.post(f"{HITS}/insert", content=data, headers=headers)
        assert_problem(reply, 422, "invalid_input", "merge")
    assert api.get(f"{HITS}/total").json()["estimate"] == 0


def test_text_that_starts_like_theta_is_still_keys(api):
    for text, charset in (("\1\3\3 and more", "utf-8"), ("\u0301\u0303text", "utf-16-le")):
        headers = {"content-type": f"text/plain; charset={charset}"}
        reply = api.post(f"{HITS}/insert", content=text.encode(charset), headers=headers)
        assert reply.json() == {"applied": 1}


def test_imports_of_default_sketches_merge_and_compare_whatever_their_entries(api):
    parts = {"a": their_sketch(texts(0, 20_000)), "b": their_sketch(texts(10_000, 45_000))}
    parts["few"] = their_sketch(texts(45_000, 45_100))
    imported = [api.put(f"/v1/sketches/{n}", content=p.serialize()) for n, p in parts.items()]
    sizes = [reply.json()["spec"]["k"] for reply in imported]
    assert len(set(sizes)) == 3
    both = api.post("/v1/compare", json={"left": "a", "right": "b", "measure": "intersection"})
    assert both.json()["lower"] <= 10_000 <= both.json()["upper"]
    merged = api.get("/v1/merged/distinct?name=a&name=b&name=few").json()
    assert merged["lower"] <= 45_100 <= merged["upper"]
    sources = [{"name": "b"}, {"name": "few"}]
    api.post("/v1/sketches/a/merge", json={"sources": sources}).raise_for_status()
    assert api.get("/v1/sketches/a/distinct").json()["estimate"] == merged["estimate"]
    api.post("/v1/sketches/few/merge", json={"sources": [{"name": "a"}]}).raise_for_status()
    expected = sketch_of(texts(0, 45_100), kind="kmv")
    assert api.get("/v1/sketches/few/export").content == expected.to_bytes()


def test_an_empty_sketch_of_another_seed_changes_nothing(api):
    ours = sketch_of(texts(0, 50), kind="kmv", seed=7).to_bytes()
    api.put(USERS, content=ours).raise_for_status()
    api.post(f"{USERS}/merge", content=their_sketch([], seed=5).serialize()).raise_for_status()
    assert api.get(f"{USERS}/export").content == ours

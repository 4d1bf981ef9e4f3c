import httpx
import pytest

from sketchcore.client import Client
from tests.support.checks import assert_problem, sketch_of
from tests.support.hll import contents, their_hll
from tests.support.theta import texts, their_sketch

USERS, HITS = "/v1/sketches/users", "/v1/sketches/hits"
SPEC = {"kind": "hyperloglog", "precision": 12, "hash": "datasketches"}
WINDOW = {"window": {"bucket_seconds": 3600, "buckets": 3}}
SMALL = their_hll(texts(0, 10)).serialize_compact()


def as_hll(api, format="hll", **parameters):
    return api.get(f"{USERS}/export", params={"format": format, **parameters})


@pytest.mark.parametrize(("count", "bits"), [(0, 8), (100, 6), (400, 8), (5000, 4)])
def test_an_import_is_exported_in_every_width(api, count, bits):
    data = their_hll(texts(0, count), bits=bits).serialize_updatable()
    assert [api.put(USERS, content=data).status_code for _ in range(2)] == [201, 200]
    for width, format in enumerate(("hll_4", "hll_6", "hll")):
        exported = as_hll(api, format).content
        assert exported[7] >> 2 == width and contents(exported) == contents(data)


def test_a_merge_folds_to_the_target(api):
    spec = SPEC | {"precision": 10, "confidence": 0.9}
    api.put(USERS, content=sketch_of(texts(0, 900), **spec).to_bytes()).raise_for_status()
    data = their_hll(texts(500, 3000), 13, 4).serialize_compact()
    api.post(f"{USERS}/merge", content=data).raise_for_status()
    assert api.get(f"{USERS}/export").content == sketch_of(texts(0, 3000), **spec).to_bytes()
    merged = api.get("/v1/merged/export", params={"name": "users", "format": "hll"})
    assert merged.content == as_hll(api).content


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ({"kind": "hyperloglog", "precision": 12}, '"hash": "datasketches"'),
        (SPEC | {"seed": 5}, "the seed"),
        (SPEC | WINDOW, "has a window"),
        (SPEC | {"labels": ["page"]}, "has labels"),
        ({"kind": "kmv"}, "is a kmv"),
    ],
)
def test_a_merge_that_would_mislead_is_refused(api, spec, words):
    api.put(USERS, json=spec).raise_for_status()
    assert_problem(api.post(f"{USERS}/merge", content=SMALL), 409, "incompatible", words)
    assert api.get(f"{USERS}/distinct").json()["estimate"] == 0


def test_bad_bytes_and_other_sketches_are_refused(api):
    assert_problem(api.put(USERS, content=SMALL[:-1]), 422, "invalid_sketch", "should have")
    api.put(USERS, json={"kind": "hyperloglog"}).raise_for_status()
    assert_problem(as_hll(api), 409, "incompatible", "hash")
    assert_problem(api.get(f"{HITS}/export?format=hll"), 400, "unsupported", "count_min")


def test_a_label_of_a_window_exports(api):
    api.put(USERS, json=SPEC | WINDOW | {"labels": ["page"]}).raise_for_status()
    for page, count in (("a", 10), ("b", 2000)):
        body = {"items": texts(0, count), "labels": {"page": page}}
        api.post(f"{USERS}/insert", json=body).raise_for_status()
    assert contents(as_hll(api, where="page:a", last=7200).content) == contents(SMALL)
    assert contents(as_hll(api).content) == contents(their_hll(texts(0, 2000)).serialize_compact())


def test_hll_bytes_are_not_counted_as_keys(api):
    empty = their_hll([]).serialize_compact()
    reply = api.post(f"{HITS}/insert", content=empty, headers={"content-type": "text/plain"})
    assert_problem(reply, 422, "invalid_input", "merge route")


def test_compressed_theta_is_imported_and_merged(api):
    part, whole = their_sketch(texts(0, 50)), their_sketch(texts(0, 900))
    api.put(USERS, content=part.serialize(compress=True)).raise_for_status()
    api.post(f"{USERS}/merge", content=whole.serialize(compress=True)).raise_for_status()
    assert as_hll(api, "theta").content == whole.serialize()


@pytest.mark.long
def test_the_clients_merge_of_early_registers_survives_a_crash(spawn):
    server, data = spawn("node"), their_hll(texts(0, 400)).serialize_compact()
    with Client(server.url) as client:
        client.import_("users", SMALL)
        client.merge("users", data)
        before = client.export_bytes("users", format="hll")
    server.kill()
    assert httpx.get(f"{spawn('node').url}{USERS}/export?format=hll").content == before
    assert contents(before) == contents(data)


@pytest.mark.parametrize("count", [0, 300])
def test_a_coarser_sketch_merges_until_it_has_registers(api, count):
    spec = SPEC | {"precision": 14}
    api.put(USERS, content=sketch_of(texts(0, 9000), **spec).to_bytes()).raise_for_status()
    expected = sketch_of(texts(0, 9000 + count), **spec).to_bytes()
    few = their_hll(texts(9000, 9000 + count)).serialize_compact()
    api.put("/v1/sketches/few", content=few).raise_for_status()
    assert api.get("/v1/merged/export?name=few&name=users").content == expected
    for body in ({"content": few}, {"json": {"sources": [{"name": "few"}]}}):
        api.post(f"{USERS}/merge", **body).raise_for_status()
        assert api.get(f"{USERS}/export").content == expected
    many = their_hll(texts(0, 5000)).serialize_compact()
    refused = api.post(f"{USERS}/merge", content=many)
    assert_problem(refused, 409, "incompatible", '"precision": 12')
    assert api.get(f"{USERS}/export").content == expected


@pytest.mark.parametrize("precisions", [(10, 13), (13, 10)])
def test_imports_of_two_precisions_are_asked_together_at_the_lower(api, precisions):
    for name, start, lg_k in zip("ab", (0, 2000), precisions, strict=True):
        data = their_hll(texts(start, start + 4000), lg_k).serialize_compact()
        api.put(f"/v1/sketches/{name}", content=data).raise_for_status()
    before = api.get("/v1/sketches/a/export").content
    whole = sketch_of(texts(0, 6000), **SPEC | {"precision": 10})
    assert api.get("/v1/merged/export?name=a&name=b").content == whole.to_bytes()
    union = api.post("/v1/compare", json={"left": "a", "right": "b", "measure": "union"})
    assert union.json()["estimate"] == whole.distinct().estimate
    assert api.get("/v1/sketches/a/export").content == before

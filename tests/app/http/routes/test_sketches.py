import pytest

import sketchcore
from tests.support.checks import assert_problem, sketch_of

HITS = "/v1/sketches/hits"


def test_creating_again_is_200_for_the_same_spec_and_409_for_another(make_api):
    api = make_api()
    created = api.put(HITS, json={"kind": "count_min", "epsilon": 0.01})
    assert created.status_code == 201
    spec = created.json()["spec"]
    assert spec == {"kind": "count_min", "width": 272, "depth": 5, "seed": 9001}
    again = api.put(HITS, json=spec)
    assert (again.status_code, again.json()) == (200, created.json())
    described = api.get(HITS).json()
    assert described.pop("usage") and described == created.json()
    assert_problem(api.put(HITS, json=spec | {"seed": 1}), 409, "incompatible", "seed")


@pytest.mark.parametrize(
    ("spec", "word"),
    [
        ({}, "kind"),
        ({"kind": "countmin"}, "count_min"),
        ({"kind": "count_min", "wdith": 5}, "wdith"),
        ({"kind": "count_min", "epsilon": 0.1, "width": 5}, "not both"),
        ({"kind": "count_min", "seed": 2**32}, "seed"),
        ({"kind": "count_min", "width": "5"}, "width"),
    ],
)
def test_a_bad_spec_names_its_fault(api, spec, word):
    assert_problem(api.put("/v1/sketches/new", json=spec), 422, "invalid_spec", word)
    assert_problem(api.get("/v1/sketches/new"), 404, "not_found", "new")


@pytest.mark.parametrize("name", ["-a", "a b", "a" * 129, "a%0A", "é"])
def test_a_bad_name_is_refused(api, name):
    assert_problem(
        api.put(f"/v1/sketches/{name}", json={"kind": "count_min"}), 422, "invalid_input"
    )
    assert_problem(api.post(f"/v1/sketches/{name}/insert", content="a"), 422, "invalid_input")


def test_a_huge_sketch_is_refused_on_create_import_merge_and_push(api):
    spec = {"kind": "count_min", "width": 2**23, "depth": 3}
    data = sketchcore.create(spec).to_bytes()
    for response in (
        api.put("/v1/sketches/big", json=spec),
        api.put("/v1/sketches/big", content=data),
        api.post(f"{HITS}/merge", content=data),
        api.put(f"{HITS}/sites/a?epoch=e&version=1", content=data),
    ):
        assert_problem(response, 413, "too_large", "134,217,728")


def test_listing_pages_through_a_prefix(api):
    names = ["a:1", "a:2", "a:3", "a_", "b"]
    for name in reversed(names):
        api.put(f"/v1/sketches/{name}", json={"kind": "count_min", "width": 4})
    first = api.get("/v1/sketches?prefix=a:&limit=2").json()
    second = api.get(f"/v1/sketches?prefix=a:&limit=2&after={first['next']}").json()
    assert [s["name"] for s in first["sketches"] + second["sketches"]] == names[:3]
    assert second["next"] is None


def test_a_dropped_name_starts_from_nothing(api):
    api.post(f"{HITS}/insert", content="a")
    assert api.delete(HITS).status_code == 204
    assert_problem(api.delete(HITS), 404, "not_found")
    assert_problem(api.post(f"{HITS}/insert", content="a"), 404, "not_found")
    api.put(HITS, json={"kind": "count_min"})
    assert api.get(f"{HITS}/total").json()["estimate"] == 0


def test_reset_is_as_new(api):
    api.post(f"{HITS}/insert", content="a")
    assert api.post(f"{HITS}/reset").status_code == 200
    assert api.get(f"{HITS}/export").content == sketch_of([]).to_bytes()


def test_an_import_never_replaces_or_ignores_counts(api):
    data = sketch_of(["a", "b"]).to_bytes()
    assert api.put("/v1/sketches/copy", content=data).status_code == 201
    exported = api.get("/v1/sketches/copy/export")
    assert exported.content == data
    assert exported.headers["content-type"] == "application/vnd.sketchcore"
    assert api.put("/v1/sketches/copy", content=data).status_code == 200
    assert_problem(api.put(HITS, content=data), 409, "conflict", "merge")
    assert_problem(api.put("/v1/sketches/cut", content=data[:-1]), 422, "invalid_sketch")


def test_weights_meet_their_own_sources(api):
    api.put("/v1/sketches/a", content=sketch_of(["a"]).to_bytes())
    api.put("/v1/sketches/b", content=sketch_of(["b"]).to_bytes())
    api.post(f"{HITS}/merge", content=sketch_of(["c"]).to_bytes())
    sources = [{"name": "b", "weight": -2}, {"name": "a", "weight": 3}, {"name": "hits"}]
    assert api.post(f"{HITS}/merge", json={"sources": sources}).status_code == 200
    assert api.get(f"{HITS}/export").content == sketch_of(["a", "b", "c"], [3, -2, 2]).to_bytes()


def test_a_merge_with_one_bad_source_changes_nothing(api):
    api.put("/v1/sketches/good", content=sketch_of(["a"]).to_bytes())
    api.put("/v1/sketches/narrow", json={"kind": "count_min", "width": 7})
    refused = api.post(f"{HITS}/merge", json={"sources": [{"name": "good"}, {"name": "narrow"}]})
    assert_problem(refused, 409, "incompatible", "width")
    assert refused.json()["field"] == "width"
    absent = api.post(f"{HITS}/merge", json={"sources": [{"name": "good"}, {"name": "no"}]})
    assert_problem(absent, 404, "not_found", "'no'")
    assert api.get(f"{HITS}/export").content == sketch_of([]).to_bytes()


def test_unknown_routes_methods_and_parameters_are_problems(api):
    assert_problem(api.get("/v2"), 404, "no_route")
    assert_problem(api.get(f"{HITS}/insert"), 405, "method_not_allowed")
    assert_problem(api.get(f"{HITS}/total?sight=a"), 422, "invalid_input", "sight")
    assert_problem(api.get(f"{HITS}/query"), 422, "invalid_input", "item")


def test_the_schema_describes_every_body_and_reply(api):
    schema = api.get("/openapi.json").json()
    insert = schema["paths"]["/v1/sketches/{name}/insert"]["post"]
    assert set(insert["requestBody"]["content"]) == {"application/json", "text/plain"}
    assert {p["name"] for p in insert["parameters"]} >= {"name", "estimate", "Idempotency-Key"}
    for path in schema["paths"].values():
        for operation in path.values():
            assert "application/problem+json" in operation["responses"]["4XX"]["content"]
            for status, response in operation["responses"].items():
                assert status == "204" or all(m["schema"] for m in response["content"].values())
    for reference in str(schema).split("#/components/schemas/")[1:]:
        assert reference.split("'")[0] in schema["components"]["schemas"]

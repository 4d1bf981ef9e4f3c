"""GET /v1/merged/...: each question, put to several sketches as one."""

import pytest

from tests.support.checks import assert_problem

WINDOW = {"bucket_seconds": 86400, "buckets": 3}
QUESTIONS = {
    "total": ({"kind": "count_min"}, {}),
    "distinct": ({"kind": "hyperloglog"}, {}),
    "f2": ({"kind": "count_sketch"}, {}),
    "top": ({"kind": "space_saving"}, {"k": 2}),
    "sum": ({"kind": "ddsketch"}, {}),
    "mean": ({"kind": "ddsketch"}, {}),
    "rank": ({"kind": "ddsketch"}, {"value": [1, 5]}),
    "quantiles": ({"kind": "ddsketch"}, {"q": [0.1, 0.5]}),
    "recover": ({"kind": "sparse_recovery"}, {}),
    "query": ({"kind": "count_min"}, {"item": ["1", "2"], "estimator": "min"}),
    "contains": ({"kind": "bloom"}, {"item": ["3", "9"]}),
    "series": ({"kind": "count_min", "window": WINDOW}, {"item": "2"}),
    "export": ({"kind": "kmv"}, {"format": "theta"}),
}


def fill(api, spec, **items):
    writes = [{"name": name, "items": list(keys)} for name, keys in items.items()]
    api.post("/v1/batch", json={"writes": writes, "create": spec}).raise_for_status()


def test_every_question_has_a_merged_form_with_its_parameters_and_reply(api):
    paths = api.get("/openapi.json").json()["paths"]
    assert {p.removeprefix("/v1/merged/") for p in paths if "merged" in p} == QUESTIONS.keys()
    for question in QUESTIONS:
        one, merged = (paths[f"/v1/{of}/{question}"]["get"] for of in ("sketches/{name}", "merged"))
        assert merged["responses"]["200"] == one["responses"]["200"]
        own = {parameter["name"] for parameter in one["parameters"]}
        assert {parameter["name"] for parameter in merged["parameters"]} == own | {"prefix"}


@pytest.mark.parametrize("question", QUESTIONS)
def test_the_answer_is_that_of_one_sketch_of_all_the_keys(api, question):
    spec, parameters = QUESTIONS[question]
    fill(api, spec, p1="122", p2="233", q="9", whole="122233")
    for subject in ({"name": ["p1", "p2", "p1"]}, {"prefix": "p"}):
        # Asked on both sides, since a window may move on in between.
        before = api.get(f"/v1/sketches/whole/{question}", params=parameters).raise_for_status()
        merged = api.get(f"/v1/merged/{question}", params=parameters | subject)
        assert merged.content in (before.content, api.get(before.url).content)
        assert merged.headers["content-type"] == before.headers["content-type"]


@pytest.mark.parametrize(
    ("query", "status", "code", "words"),
    [
        ("", 422, "invalid_input", "either name"),
        ("name=hits&prefix=h", 422, "invalid_input", "either name"),
        ("name=hits&name=a+b", 422, "invalid_input", "name.1"),
        ("name=", 422, "invalid_input", "name.0"),
        ("prefix=h*", 422, "invalid_input", "prefix"),
        ("prefix=h&prefix=k", 422, "invalid_input", "prefix"),
        ("name=hits&k=1", 422, "invalid_input", "unknown field"),
        ("name=hits&name=none", 404, "not_found", "none"),
        ("prefix=none", 404, "not_found", "none"),
        ("name=hits&name=k", 409, "incompatible", "'k'"),
    ],
)
def test_a_bad_question_is_refused(api, query, status, code, words):
    fill(api, {"kind": "kmv"}, k="a")
    assert_problem(api.get(f"/v1/merged/total?{query}"), status, code, words)


def test_a_thousand_names_fit_and_one_more_passes_the_limit(make_api):
    api = make_api(max_merged_sketches=1000)
    names = [f"n{number}" for number in range(1001)]
    fill(api, {"kind": "count_min", "width": 4, "depth": 1}, **dict.fromkeys(names, "a"))
    assert api.get("/v1/merged/total", params={"name": names[1:]}).json()["estimate"] == 1000
    for subject in ({"name": names}, {"prefix": ""}):
        refused = api.get("/v1/merged/total", params=subject)
        assert_problem(refused, 413, "too_large", "max_merged_sketches")


def test_a_prefix_is_narrowed_to_the_tokens_or_refused(make_api):
    api = make_api(token="root", tokens="team read prefix=ab")
    api.headers["Authorization"] = "Bearer root"
    fill(api, {"kind": "count_min"}, ab1="x", ab2="xx", ac="xxxx")
    api.headers["Authorization"] = "Bearer team"
    for query, total in [("prefix=", 3), ("prefix=a", 3), ("prefix=ab2", 2), ("name=ab1", 1)]:
        assert api.get(f"/v1/merged/total?{query}").json()["estimate"] == total
    for query in ("prefix=ac", "name=ab1&name=ac", "name=none"):
        assert_problem(api.get(f"/v1/merged/total?{query}"), 403, "forbidden", "'ab'")

"""Every shape answers over HTTP as it does in the library, from sites and after a kill."""

import base64

import httpx
import pytest

import sketchcore
from app.service.sketches import answers
from sketchcore.core.base import MEASURES
from sketchcore.core.keys import Batch
from tests.support.checks import assert_problem, eventually
from tests.support.kinds import SHAPES, fit, stream

S = "/v1/sketches/s"
QUESTIONS = ("total", "top", "distinct", "f2", "recover", "sum", "mean")
ARGUMENTS = {
    "query": {"item": "key-1"},
    "contains": {"item": "key-1"},
    "quantiles": {"q": [0, 0.9]},
}


def body_of(seed, spec):
    keys, weights = stream(seed, like=spec)
    return {"items_base64": [base64.b64encode(key).decode() for key in keys], "weights": weights}


@pytest.mark.parametrize("label", SHAPES)
def test_routes_answer_as_the_library_does(api, label):
    described = api.put(S, json=SHAPES[label]).json()
    sketch = sketchcore.from_bytes(api.get(f"{S}/export").content)
    assert (described["spec"], described["supports"]) == (sketch.spec, list(sketch.supports))
    assert api.post("/v1/plan", json=SHAPES[label]).json()["bytes"] == described["bytes"]
    api.post(f"{S}/insert", json=body_of(1, sketch)).raise_for_status()
    sketch.insert(*stream(1, like=sketch))
    assert api.get(f"{S}/export").content == sketch.to_bytes()

    encoders = {"top": answers.of_top, "recover": answers.of_recovery}
    for question in (*QUESTIONS, "query", "contains", "quantiles", *MEASURES):
        if question in MEASURES:
            response = api.post(
                "/v1/compare", json={"left": "s", "right": "s", "measure": question}
            )
        else:
            response = api.get(f"{S}/{question}", params=ARGUMENTS.get(question))
        if question not in sketch.supports:
            assert_problem(response, 400, "unsupported", sketch.shape.questions()[0])
        elif question == "query":
            assert response.json() == answers.of_query(sketch, Batch.of("key-1"))
        elif question == "contains":
            assert response.json() == answers.of_contains(sketch, Batch.of("key-1"))
        elif question == "quantiles":
            assert response.json() == answers.of_quantiles(sketch.quantiles([0, 0.9]))
        else:
            answer = getattr(sketch, question)(*[sketch] * (question in MEASURES))
            assert response.json() == encoders.get(question, answers.of_estimate)(answer)
    if not sketch.linear:
        assert_problem(api.post(f"{S}/delete", content="a"), 400, "unsupported", "count_min")


@pytest.mark.parametrize("label", SHAPES)
def test_answers_are_valid_json_near_saturation(api, label):
    supports = api.put(S, json=SHAPES[label]).json()["supports"]
    api.post(
        f"{S}/insert", json={"items": fit(SHAPES[label], ["a", "b"]), "weights": [2**62, 2**61]}
    ).raise_for_status()
    for question in {"total", "distinct", "f2"} & set(supports):
        answer = api.get(f"{S}/{question}").json()
        assert 0 < answer["estimate"] <= answer["upper"] < float("inf")


@pytest.mark.long
def test_every_shape_is_pushed_by_a_site_and_survives_a_kill(spawn):
    host = spawn("host")
    with httpx.Client() as http:

        def exports(server, **parameters):
            url = f"{server.url}/v1/sketches"
            return {n: http.get(f"{url}/{n}/export", params=parameters).content for n in SHAPES}

        def write(server, seed=None, line=None):
            for label, spec in SHAPES.items():
                body = {"content": fit(spec, line)} if line else {"json": body_of(seed, spec)}
                http.post(f"{server.url}/v1/sketches/{label}/insert", **body).raise_for_status()

        for label, spec in SHAPES.items():
            http.put(f"{host.url}/v1/sketches/{label}", json=spec).raise_for_status()
        site = spawn("site", "--upstream", host.url, "--site-id", "a", "--push-interval", "0.1")
        eventually(
            lambda: len(http.get(f"{site.url}/v1/sketches").json()["sketches"]) == len(SHAPES)
        )
        for server, seed in ((host, 1), (site, 2), (host, 3), (site, 4)):
            write(server, seed)
            write(server, line="one")
        counted = exports(site)
        eventually(lambda: exports(host, site="a") == counted)
        write(host, line="two")

        before = exports(host)
        for server in (host, site):
            server.kill()
            server.launch()
        assert exports(host.wait_until_ready()) == before
        assert exports(site.wait_until_ready()) == counted


def test_kinds_lists_every_kind_with_a_default_that_can_be_created(api):
    kinds = api.get("/v1/kinds").json()["kinds"]
    assert [kind["kind"] for kind in kinds] == list(sketchcore.KINDS)
    for kind in kinds:
        assert kind["summary"] and kind["default"]["confidence"] >= 0.95
        created = api.put(f"/v1/sketches/{kind['kind']}", json=kind["default"]["spec"])
        assert created.json()["supports"] == kind["supports"]


def test_a_plan_creates_nothing_and_may_be_past_the_limit(api):
    plan = api.post("/v1/plan", json={"kind": "count_min", "epsilon": 1e-7}).json()
    assert plan["bytes"] == 8 * 5 * 27_182_819
    assert len(api.get("/v1/sketches").json()["sketches"]) == 1


def test_the_estimator_is_chosen_by_name(api):
    hits = "/v1/sketches/hits"
    api.post(f"{hits}/insert", content="\n".join(map(str, range(100_000))))
    plain, debiased = (
        api.get(f"{hits}/query?item=7&estimator={name}").json()["results"][0]
        for name in ("min", "debiased")
    )
    assert debiased["estimate"] < plain["estimate"]
    assert_problem(api.get(f"{hits}/query?item=7&estimator=x"), 400, "unsupported", "debiased")


def test_today_minus_yesterday_names_what_changed(api):
    for name, weights in (("yesterday", [5, 900, 7]), ("today", [5, 100, 8]), ("change", [0] * 3)):
        api.put(f"/v1/sketches/{name}", json={"kind": "sparse_recovery"})
        api.post(f"/v1/sketches/{name}/insert", json={"items": list("abc"), "weights": weights})
    sources = [{"name": "today"}, {"name": "yesterday", "weight": -1}]
    api.post("/v1/sketches/change/merge", json={"sources": sources})
    assert api.get("/v1/sketches/change/recover").json() == {
        "complete": True,
        "results": [{"item": "b", "count": -800}, {"item": "c", "count": 1}],
    }

"""A ddsketch's sum, mean, rank and extremes, on the server."""

import pytest

import sketchcore
from app.service.sketches import answers
from tests.support.checks import assert_problem

S = "/v1/sketches/s"


def test_a_sketch_and_a_merge_answer_as_the_library_does(api):
    local = sketchcore.DDSketch()
    api.put(S, json=local.spec)
    for values in ([], [0, -4, 120, 300, 900], [1.7e308] * 2):
        local.insert(values)
        api.post(f"{S}/merge", content=(local - exported(api)).to_bytes()).raise_for_status()
        for path, name in ((S, {}), ("/v1/merged", {"name": "s"})):
            for question in ("sum", "mean"):
                expected = answers.of_estimate(getattr(local, question)())
                assert api.get(f"{path}/{question}", params=name).json().items() >= expected.items()
            found = api.get(f"{path}/rank", params=name | {"value": [300, -1]}).json()
            assert found["results"] == [row._asdict() for row in local.rank([300, -1])]


def exported(api):
    return sketchcore.from_bytes(api.get(f"{S}/export").content)


@pytest.mark.parametrize("query", ["", "value=nan", "value=inf", "value=fast"])
def test_rank_needs_a_finite_value(api, query):
    api.put(S, json={"kind": "ddsketch"})
    assert_problem(api.get(f"{S}/rank?{query}"), 422, "invalid_input", "value")


def test_groups_and_series(api):
    window = {"bucket_seconds": 3600, "buckets": 3}
    api.put(S, json={"kind": "ddsketch", "labels": ["g"], "window": window})
    api.post(f"{S}/insert", json={"values": [10, 30, 25], "labels": {"g": ["a", "a", "b"]}})
    for question, first in (("sum?", "a"), ("mean?", "b"), ("rank?value=15&", "a")):
        assert api.get(f"{S}/{question}by=g").json()["groups"][0]["labels"] == {"g": first}
    series = api.get(f"{S}/series?measure=mean&by=g").json()["groups"][0]["results"]
    assert [round(each["estimate"]) for each in series if each["estimate"] is not None] == [25]


@pytest.mark.parametrize("labels", [None, {"g": "a"}])
def test_extremes_stay_exact_across_pushes_and_true_after_a_reset(api, labels):
    spec = {"kind": "ddsketch", "extremes": True} | ({"labels": ["g"]} if labels else {})
    api.put(S, json=spec)
    site = sketchcore.create(spec)

    def push(version, values):
        site.insert(values, **{"labels": labels} if labels else {})
        url = f"{S}/sites/north?epoch=e&version={version}"
        api.put(url, content=site.to_bytes()).raise_for_status()
        top = api.get(f"{S}/quantiles?q=1").json()["results"][0]
        return top["lower"], top["upper"]

    assert push(1, [n + 0.5 for n in range(3000)]) == (2999.5, 2999.5)
    assert push(2, [5000.5]) == (5000.5, 5000.5)
    api.post(f"{S}/reset").raise_for_status()
    lower, upper = push(3, [5000.25])
    assert lower <= 5000.25 <= upper

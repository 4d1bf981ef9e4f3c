import time

import pytest

import sketchcore
from tests.support.checks import assert_problem, sketch_of

S = "/v1/sketches/s"
WINDOW = {"window": {"bucket_seconds": 60, "buckets": 5}}


@pytest.mark.parametrize("window", [{}, WINDOW])
def test_values_and_lines_are_counted_and_deleted_as_in_the_library(api, window):
    api.put(S, json={"kind": "ddsketch"} | window)
    when = {"at": time.time()} if window else {}
    for route, body in (
        (
            "insert",
            {"json": {"values": [0.1, -2, 0, 1e15, 10**19 * 3], "weights": [1, 2, 1, 1, 1]}},
        ),
        ("insert", {"content": " 7.5 \r\n\n1e3\n"}),
        ("delete", {"content": "1000000000000000"}),
        ("delete", {"json": {"values": [1000]}}),
    ):
        api.post(f"{S}/{route}", params=when, **body).raise_for_status()
    local = sketch_of([0.1, -2, -2, 0, 3e19, 7.5], kind="ddsketch")
    shares = [0, 0.2, 0.4, 0.6, 0.8, 1]
    answer = api.get(f"{S}/quantiles", params={"q": shares}).json()
    assert answer["results"] == [row._asdict() for row in local.quantiles(shares)]
    assert (answer["total"], answer["confidence"]) == (6, 1)


@pytest.mark.parametrize("window", [{}, WINDOW])
@pytest.mark.parametrize(
    "body",
    ["1\nNaN", "1\n1,5", '{"values": [1, NaN]}', '{"values": [1, 1e999]}', '{"values": [1, "2"]}'],
)
def test_a_bad_value_is_refused_whole(api, body, window):
    api.put(S, json={"kind": "ddsketch"} | window)
    assert_problem(api.post(f"{S}/insert", content=body), 422, "invalid_input", "position 1")
    assert api.get(f"{S}/quantiles?q=0.5").json()["results"][0]["estimate"] is None


def test_a_quantile_past_the_range_is_valid_json_with_a_warning(api):
    api.put(S, json={"kind": "ddsketch"})
    api.post(f"{S}/insert", json={"values": [1e300]})
    answer = api.get(f"{S}/quantiles?q=1").json()
    assert answer["results"][0]["upper"] >= 1e300 and "max_value" in answer["warning"]


def test_a_filter_takes_keys_and_not_values(api):
    api.put(S, json={"kind": "bloom"})
    assert_problem(api.post(f"{S}/insert", json={"values": [1]}), 400, "unsupported", "contains")
    api.post(f"{S}/insert", content="a")
    answer = api.post(f"{S}/contains", json={"items": ["a", "b"]}).json()
    assert answer["results"] == [{"item": "a", "present": True}, {"item": "b", "present": False}]
    local = sketchcore.from_bytes(api.get(f"{S}/export").content)
    assert 0 < answer["false_positive_rate"] == local.contains("a").false_positive_rate

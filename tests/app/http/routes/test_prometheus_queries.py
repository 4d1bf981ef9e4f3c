"""The two operations that evaluate PromQL: their parameters, their envelope and who may call."""

import time

import pytest

API = "/prometheus/api/v1"
SPEC = {"kind": "space_saving", "window": {"tiers": ["60x1m"]}}


def error_of(reply):
    body = reply.json()
    assert body.keys() == {"status", "errorType", "error"} and body["status"] == "error"
    return reply.status_code, body["errorType"]


def test_a_query_comes_in_the_url_or_in_a_form(api):
    asked = {"query": "1+1", "time": "4", "match[]": ["a", "b"], "timeout": "1m0s"}
    expected = {"status": "success", "data": {"resultType": "scalar", "result": [4, "2"]}}
    assert api.get(f"{API}/query", params=asked).json() == expected
    assert api.post(f"{API}/query", data=asked).json() == expected
    assert api.post(f"{API}/query", params=asked).json() == expected
    assert api.post(f"{API}/query?query=3", data=asked).json() == expected


def test_a_range_has_a_sample_at_each_step(api):
    asked = {"query": "time()", "start": "1970-01-01T01:00:01.5+01:00", "end": 4, "step": "1s250ms"}
    assert api.get(f"{API}/query_range", params=asked).json()["data"] == {
        "resultType": "matrix",
        "result": [{"metric": {}, "values": [[1.5, "1.5"], [2.75, "2.75"], [4, "4"]]}],
    }
    most = {"query": "1", "start": 0, "end": 11_000, "step": 1}
    assert (
        len(api.get(f"{API}/query_range", params=most).json()["data"]["result"][0]["values"])
        == 11_001
    )


def test_errors_are_in_prometheus_envelope(api):
    good = {"query": "1", "start": 0, "end": 60, "step": 15}
    for change, expected in [
        ({"query": ""}, (400, "bad_data")),
        ({"query": "sum("}, (400, "bad_data")),
        ({"start": "yesterday"}, (400, "bad_data")),
        ({"start": "NaN"}, (400, "bad_data")),
        ({"end": "1e300"}, (400, "bad_data")),
        ({"end": -1}, (400, "bad_data")),
        ({"step": 0}, (400, "bad_data")),
        ({"step": ""}, (400, "bad_data")),
        ({"end": 11_001, "step": 1}, (400, "bad_data")),
        ({"timeout": "soon"}, (400, "bad_data")),
        ({"query": "hits"}, (422, "execution")),
        ({"query": "(" * 10_000 + "1" + ")" * 10_000}, (413, "execution")),
        ({"query": "1" * 10**6}, (413, "execution")),
        ({"query": "sum(rate(hits[5m]))", "timeout": "0"}, (503, "timeout")),
    ]:
        assert error_of(api.post(f"{API}/query_range", data=good | change)) == expected, change
    assert error_of(api.post(f"{API}/query", json=good)) == (400, "bad_data")
    assert error_of(api.get(f"{API}/nothing")) == (404, "not_found")
    assert error_of(api.put(f"{API}/query")) == (405, "bad_data")


@pytest.fixture
def guarded(make_api):
    api = make_api(tokens="all admin; mine read prefix=a:; writer write")
    for name in ("a:hits", "b:hits"):
        path, admin = f"/v1/sketches/{name}", {"Authorization": "Bearer all"}
        api.put(path, json=SPEC, headers=admin).raise_for_status()
        api.post(f"{path}/insert", json={"items": ["x"]}, headers=admin).raise_for_status()
    return lambda token, query: api.get(
        f"{API}/query",
        params={"query": query, "time": time.time() + 1},
        headers={"Authorization": f"Bearer {token}"},
    )


def test_a_token_reads_only_its_prefix_and_learns_nothing_of_the_rest(guarded):
    assert error_of(guarded("wrong", "1")) == (401, "unauthorized")
    assert error_of(guarded("writer", "1")) == (403, "forbidden")
    assert (
        guarded("mine", "sum(increase(a:hits[5m]))").json()["data"]["result"][0]["value"][1] == "1"
    )
    assert guarded("all", "sum(increase(b:hits[5m]))").json()["data"]["result"]
    for form in ("sum(increase({}[5m]))", "histogram_avg(rate({}[5m]))"):
        hidden, missing = (guarded("mine", form.format(name)) for name in ("b:hits", "a:none"))
        assert hidden.content == missing.content and hidden.json()["data"]["result"] == []

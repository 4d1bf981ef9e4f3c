"""The views of one stream stay within memory together."""

import time

import pytest

from tests.support.checks import assert_problem
from tests.support.replicas import succeeded
from tests.support.resp import served

MOST = 2**20
LIMITS = {"max_memory_bytes": MOST, "max_pending_bytes": MOST}
LIMITS |= {"max_sketch_bytes": MOST // 4, "max_body_bytes": MOST // 4}
WEB = "/v1/streams/web"
VIEWS = [f"v{number}" for number in range(10)]
TABLE = {"kind": "count_min", "width": 64, "depth": 2}
LABELLED = TABLE | {"labels": ["p"]}


def define(api, spec, **more):
    views = {view: {"field": view, "spec": spec} for view in VIEWS}
    succeeded(api.put(WEB, json={"views": views, **more}))


def groups(start, count):
    return [f"{number:0100}" for number in range(start, start + count)]


def post(api, views, labels):
    rows = "".join(f"{label}{',k' * len(views)}\n" for label in labels)
    body = f"p,{','.join(views)}\n{rows}"
    return api.post(f"{WEB}/events", content=body, headers={"Content-Type": "text/csv"})


def usages(api):
    return [api.get(f"/v1/sketches/web:{view}").json()["usage"] for view in VIEWS]


@pytest.mark.parametrize("at_once", [1, len(VIEWS)])
def test_groups_overflow_before_the_views_together_pass_the_limit(make_api, at_once):
    api = make_api(**LIMITS)
    define(api, LABELLED)
    for first in range(0, len(VIEWS), at_once):
        for start in range(0, 1200, 200):
            succeeded(post(api, VIEWS[first : first + at_once], groups(start, 200)))
    found = usages(api)
    assert MOST // 2 < sum(each["memory_bytes"] for each in found) < MOST
    assert found[-1]["overflowed_since"] and found[-1]["groups"] < 1200
    for view in VIEWS:
        assert api.get(f"/v1/sketches/web:{view}/total").json()["estimate"] == 1200


def test_a_restart_with_more_memory_finds_the_same_groups_and_admits_more(make_api, tmp_path):
    with served(data_dir=tmp_path / "data", **LIMITS) as server:
        define(server.http, LABELLED)
        for start in range(0, 1200, 50):
            succeeded(post(server.http, VIEWS, groups(start, 50)))
        before = [each["groups"] for each in usages(server.http)]
    api = make_api(data_dir=tmp_path / "data")
    assert [each["groups"] for each in usages(api)] == before
    succeeded(post(api, VIEWS, groups(5000, 1)))
    assert [each["groups"] - 1 for each in usages(api)] == before


def test_views_that_were_filled_directly_are_refused_until_some_are_dropped(make_api):
    api = make_api(**LIMITS)
    define(api, LABELLED)
    for view in VIEWS:
        rows = {"items": ["k"] * 1200, "labels": {"p": groups(0, 1200)}}
        succeeded(api.post(f"/v1/sketches/web:{view}/insert", json=rows))
    refused = post(api, VIEWS[:1], ["new"])
    assert_problem(refused, 413, "too_large", "max_memory_bytes", "drop a view")
    for view in VIEWS[2:]:
        succeeded(api.delete(f"{WEB}/views/{view}"))
    succeeded(post(api, VIEWS[:1], ["new"]))
    assert api.get("/v1/sketches/web:v0/total").json()["estimate"] == 1201


def test_a_write_that_opens_too_many_buckets_in_all_changes_nothing(make_api):
    api = make_api(**LIMITS)
    window = {"bucket_seconds": 3600, "buckets": 24}
    define(api, TABLE | {"width": 1024, "window": window}, time="at")
    events = [dict.fromkeys(VIEWS, "k") | {"at": time.time() - 3600 * age} for age in range(12)]
    refused = api.post(f"{WEB}/events?on_error=skip", json=events)
    assert_problem(refused, 413, "too_large", "in order of time")
    for event in reversed(events):
        succeeded(api.post(f"{WEB}/events", json=event))
    for view in VIEWS:
        assert api.get(f"/v1/sketches/web:{view}/total").json()["estimate"] == 12

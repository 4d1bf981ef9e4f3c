"""Erasures and PATCH, over HTTP."""

import time

import pytest

import sketchcore
from app.service.sketches import filling
from tests.app.ledger.test_history import gauges, place, started  # noqa: F401
from tests.support.checks import assert_problem, eventually

PATH, STREAM = "/v1/sketches/calls", "/v1/streams/web"
DAY = 86_400
TODAY = int(time.time()) // DAY * DAY
SPEC = {"kind": "count_min", "epsilon": 0.1, "labels": ["tenant"], "window": {"tiers": ["9x1d"]}}
ROWS = [(day, tenant) for day in (2, 1) for tenant in ("a", "b")]
KEY = {"Idempotency-Key": "k"}


def fill(api, spec=SPEC):
    api.put(PATH, json=spec).raise_for_status()
    for day, tenant in ROWS:
        url = f"{PATH}/insert?at={TODAY - day * DAY}&label=tenant:{tenant}"
        api.post(url, content=f"{tenant}{day}").raise_for_status()
    return api


def bytes_of(rows, spec=SPEC, **labels):
    sketch = sketchcore.create(spec)
    for day, tenant in rows:
        sketch.insert(f"{tenant}{day}", labels={"tenant": tenant} | labels, at=TODAY - day * DAY)
    return sketch.within().to_bytes()


def held(api):
    return sketchcore.from_bytes(api.get(f"{PATH}/export").content).within().to_bytes()


def total(api, name="calls", **asked):
    return api.get(f"/v1/sketches/{name}/total", params=asked).json()["estimate"]


def test_groups_and_buckets_are_erased_once_and_stay_so(place):  # noqa: F811
    with started(**place) as api:
        url = f"{PATH}/reset?where=tenant:a&to={TODAY - DAY}"
        first = fill(api).post(url, headers=KEY).json()
        assert first["name"] == "calls" and "warning" not in first
        assert held(api) == bytes_of(ROWS[1:])
        api.post(f"{PATH}/insert?at={TODAY - 2 * DAY}&label=tenant:a", content="a2")
        assert api.post(url, headers=KEY).json() == first
        assert_problem(api.post(f"{PATH}/reset", headers=KEY), 422, "idempotency_key_reused")
        api.post(f"{PATH}/reset?from={TODAY - DAY}").raise_for_status()
    with started(**place) as api:
        assert held(api) == bytes_of(ROWS[:2])


def test_a_bad_parameter_erases_nothing(make_api):
    api = fill(make_api())
    api.put(STREAM, json={"views": {"v": {"field": "f", "spec": SPEC}}}).raise_for_status()
    api.post(f"{STREAM}/events", json={"f": "x", "tenant": "a"}).raise_for_status()
    bad = "where where= where=a where=:a where=tenat:a wher=tenant:a from= to= from=%20 =x"
    for query in [*bad.split(), "start=0", "last=60", "view=", f"from={TODAY - DAY + 5}"]:
        for path in (PATH, STREAM):
            assert api.post(f"{path}/reset?{query}").status_code == 422, (path, query)
    assert api.post(f"{STREAM}/reset", json={"where": "tenant:a"}).status_code == 422
    assert api.post(f"{STREAM}/reset?view=w").status_code == 404
    assert (total(api), total(api, "web:v")) == (4, 1)


def test_erased_keys_and_labels_are_in_no_file(make_api, tmp_path):
    def files_with(text):
        return [each.name for each in (tmp_path / "data").iterdir() if text in each.read_bytes()]

    def insert(number, tenant):
        url = f"{PATH}/insert?estimate=true&label=tenant:{tenant}"
        return api.post(url, content=f"key-of-{tenant}", headers={"Idempotency-Key": str(number)})

    api = make_api(data_dir=tmp_path / "data")
    api.put(PATH, json=SPEC | {"kind": "space_saving"}).raise_for_status()
    replies = [insert(n, ["secret", "public"][n % 2]).json() for n in range(10)]
    assert replies[0]["results"][0]["item"] == "key-of-secret"
    assert files_with(b"key-of-secret")
    api.post(f"{PATH}/reset?where=tenant:secret").raise_for_status()
    assert files_with(b"secret") == files_with(b"secret".hex().encode()) == []
    assert insert(0, "secret").json() == replies[0]
    assert total(api) == 5


def test_the_reply_says_that_rows_may_remain_in_the_overflow_group(make_api):
    api = fill(make_api(), SPEC | {"max_groups": 1})
    assert "may remain" in api.post(f"{PATH}/reset?where=tenant:b").json()["warning"]
    assert gauges(api) == [1, 1]
    assert "warning" not in api.post(f"{PATH}/reset?to={TODAY}").json()
    assert gauges(api) == [0, 0]


def test_a_patch_keeps_the_counts(place):  # noqa: F811
    changes = {"labels": ["tenant", "plan"], "window": {"tiers": ["9x1d", "3x1mo"]}}
    with started(**place) as api:
        before = fill(api).get(PATH).json()
        first = api.patch(PATH, json=changes | {"ttl_seconds": 500}, headers=KEY).json()
        assert first["spec"] == sketchcore.create(SPEC | changes).spec | {"ttl_seconds": 500}
        assert first["created_at"] == before["created_at"]
        assert api.patch(PATH, json={"max_groups": 7}).json()["spec"]["ttl_seconds"] == 500
        assert api.patch(PATH, json=changes | {"ttl_seconds": 500}, headers=KEY).json() == first
        assert "ttl_seconds" not in api.patch(PATH, json={"ttl_seconds": None}).json()["spec"]
    with started(**place) as api:
        assert api.get(PATH).json()["spec"]["max_groups"] == 7
        assert held(api) == bytes_of(ROWS, SPEC | changes, plan="")
        assert total(api, where=["tenant:a", "plan:"]) == 2


def test_a_bad_patch_changes_nothing(make_api):
    api = fill(make_api())
    before = api.get(f"{PATH}/export").content
    for changes, word in [
        ({}, "nothing is to change"),
        ({"lables": ["a"]}, "'lables' cannot change"),
        ({"labels": ["a"], "ttl_seconds": 0}, "ttl_seconds"),
        ({"labels": "tenant"}, "labels"),
        ({"window": {"tiers": ["200x1h"]}, "ttl_seconds": 9}, "cannot be filled"),
        ({"max_groups": 1}, "max_groups"),
    ]:
        reply = api.patch(PATH, json=changes)
        assert (reply.status_code, word in reply.json()["detail"]) == (422, True), reply.text
    assert_problem(api.patch(f"{PATH}2", json={"max_groups": 5}), 404, "not_found")
    assert api.get(f"{PATH}/export").content == before
    assert "ttl_seconds" not in api.get(PATH).json()["spec"]


def test_the_gauges_clear_after_a_patch(make_api):
    api = fill(make_api(), SPEC | {"max_groups": 2})
    for changes, expected in [({"max_groups": 9}, 0), ({"max_groups": 2}, 1), ({"labels": []}, 0)]:
        api.patch(PATH, json=changes).raise_for_status()
        assert gauges(api) == [expected, 0]


@pytest.mark.long
def test_the_gauges_clear_when_the_full_bucket_expires(make_api, monkeypatch):
    monkeypatch.setattr(filling, "_PASS_SECONDS", 0.05)
    api = make_api()
    api.put(PATH, json=SPEC | {"max_groups": 1, "window": {"tiers": ["3x1s"]}})
    api.post(f"{PATH}/insert", json={"items": ["x", "y"], "labels": {"tenant": ["a", "b"]}})
    time.sleep(0.2)
    assert gauges(api) == [1, 1]
    eventually(lambda: gauges(api) == [0, 0], 10)


# Streams.

VIEWS = {
    "both": {"field": "f", "spec": SPEC},
    "hours": {"field": "f", "spec": {"kind": "count_min", "window": {"tiers": ["99x1h"]}}},
    "plain": {"field": "f", "spec": {"kind": "count_min"}},
}


@pytest.fixture
def web(make_api):
    api = make_api()
    api.put(STREAM, json={"time": "t", "views": VIEWS}).raise_for_status()
    events = [{"f": "x", "tenant": tenant, "t": TODAY - day * DAY} for day, tenant in ROWS]
    api.post(f"{STREAM}/events", json=events).raise_for_status()
    return api


def totals(api):
    return [total(api, f"web:{view}") for view in VIEWS]


def test_views_that_cannot_tell_the_rows_apart_are_named_and_keep_their_counts(web):
    reply = web.post(f"{STREAM}/reset?to={TODAY - DAY}").json()
    assert (reply["reset"], reply["left_out"]) == (["both", "hours"], {"plain": "has no window"})
    assert "plain" in reply["warning"]
    assert totals(web) == [2, 2, 4]
    refused = web.post(f"{STREAM}/reset?where=tenant:a&view=both&view=plain")
    assert (refused.status_code, totals(web)) == (422, [2, 2, 4])
    assert web.post(f"{STREAM}/reset?where=tenant:a").json()["reset"] == ["both"]
    assert web.post(f"{STREAM}/reset?view=hours").json() == {"reset": ["hours"], "left_out": {}}
    assert totals(web) == [1, 0, 4]
    web.post(f"{STREAM}/reset").raise_for_status()
    assert totals(web) == [0, 0, 0]


def test_if_one_view_refuses_a_span_none_changes(web):
    reply = web.post(f"{STREAM}/reset?to={TODAY - DAY + 3600}&view=hours&view=both")
    assert reply.status_code == 422
    assert "the view 'both'" in reply.text and "would work" in reply.text
    assert totals(web) == [4, 4, 4]


def test_a_view_and_its_definition_change_together(web):
    changes = {"labels": ["plan"]}
    refused = web.patch("/v1/sketches/web:plain", json=changes)
    assert_problem(refused, 409, "conflict", "PATCH /v1/streams/web/views/plain")
    assert web.patch(f"{STREAM}/views/none", json=changes).status_code == 404
    described = web.patch(f"{STREAM}/views/plain", json=changes).json()
    assert described["views"]["plain"]["spec"] == web.get("/v1/sketches/web:plain").json()["spec"]
    assert web.put(STREAM, json=described).status_code == 200
    web.post(f"{STREAM}/events", json={"f": "x", "plan": "pro", "t": TODAY}).raise_for_status()
    assert [total(web, "web:plain", where=f"plan:{each}") for each in ("", "pro")] == [4, 1]

"""A host's sites are listed across its sketches, and retired from all of them."""

import re
from types import SimpleNamespace

import pytest

import sketchcore
from app.ledger import long_reads
from app.service import probes
from app.sites.host import roll
from app.storage import sql
from app.storage.records import Change, Snapshot
from tests.support.checks import assert_problem, eventually
from tests.support.replicas import succeeded

SPECS = [
    {"kind": "count_min", "width": 64, "depth": 2},
    {"kind": "hyperloglog"},
    {"kind": "count_min", "width": 64, "depth": 2, "labels": ["p"]},
]
TEAM = {"Authorization": "Bearer team"}


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.long)])
def start(request, make_api):
    url = request.getfixturevalue("database_url") if request.param == "postgres" else None

    def host(**settings):
        api = make_api(token="root", tokens="team admin prefix=team:", database_url=url, **settings)
        api.headers["Authorization"] = "Bearer root"
        return api

    return host


def push(api, name, site, spec=SPECS[0], epoch="e", version=1):
    succeeded(api.put(f"/v1/sketches/{name}", json=spec))
    sketch = sketchcore.create(spec)
    sketch.insert([site] * version, **({"labels": {"p": "x"}} if "labels" in spec else {}))
    path = f"/v1/sketches/{name}/sites/{site}?epoch={epoch}&version={version}"
    succeeded(api.put(path, content=sketch.to_bytes()))


def check_in(api, site, lag=0):
    return api.post(
        f"/v1/sites/{site}/check-in", json={"server_id": site, "lag_seconds": lag, "scope": {}}
    )


def listed(api, query="", **options):
    page = succeeded(api.get(f"/v1/sites{query}", **options)).json()
    return [(each["site"], each["sketches"]) for each in page["sites"]], page["next"]


def retire(api, site, **options):
    return succeeded(api.delete(f"/v1/sites/{site}", **options)).json()["sketches"]


def test_sites_are_listed_in_pages_and_within_the_tokens_prefix(start, monkeypatch):
    monkeypatch.setattr(sql, "_NAMES_A_STEP", 1)
    api = start()
    for name, site in [("a", "north"), ("team:a", "north"), ("team:b", "west"), ("a", "south")]:
        push(api, name, site)
    push(api, "team:a", "north", epoch="second")
    push(api, "team:c", "north")
    succeeded(check_in(api, "idle"))
    succeeded(check_in(api, "west", lag=500))
    assert listed(api, "?limit=2") == ([("idle", 0), ("north", 3)], "north")
    assert listed(api, "?limit=2&after=north") == ([("south", 1), ("west", 1)], None)
    assert listed(api, "?limit=1", headers=TEAM) == ([("north", 2)], "north")
    assert listed(api, "?after=north", headers=TEAM) == ([("west", 1)], None)
    for headers in ({}, TEAM):
        sites = api.get("/v1/sites", headers=headers).json()["sites"]
        heard = {each["site"]: each["contact_at"] for each in sites}
        assert 400 < heard["north"] - heard["west"] <= 500


def test_listing_the_sites_of_a_prefix_is_stopped_as_a_question_is(start, monkeypatch):
    api = start(max_question_seconds=5)
    succeeded(api.put("/v1/sketches/team:a", json=SPECS[0]))
    with monkeypatch.context() as patch:
        patch.setattr(sql.SQLStorage, "names", None)  # With no sites it reads no names.
        assert listed(api, headers=TEAM) == ([], None)
    for name in ("team:a", "team:b", "team:c"):
        push(api, name, "north")
    steps, names = [], sql.SQLStorage.names

    def three_seconds_a_step(*arguments):
        steps.append(arguments)
        return names(*arguments)

    monkeypatch.setattr(sql, "_NAMES_A_STEP", 1)
    monkeypatch.setattr(sql.SQLStorage, "names", three_seconds_a_step)
    monkeypatch.setattr(long_reads, "time", SimpleNamespace(monotonic=lambda: 3 * len(steps)))
    reply = api.get("/v1/sites", headers=TEAM)
    assert reply.status_code == 422 and "max_question_seconds" in reply.text
    assert len(steps) == 2


def test_a_site_is_retired_from_every_sketch_and_frees_its_place(start, monkeypatch):
    monkeypatch.setattr(roll, "_PAGE", 4)
    monkeypatch.setattr(roll, "_NAMES_A_COMMIT", 3)
    api = start(max_sites=2)
    for number in range(9):
        for site in ("gone", "stays"):
            push(api, f"s{number}", site, SPECS[number % 3])
    succeeded(check_in(api, "gone", lag=5000))
    succeeded(check_in(api, "stays"))
    assert_problem(check_in(api, "new"), 413, "too_large", "max_sites")
    assert [retire(api, "gone"), retire(api, "gone")] == [9, 0]
    assert listed(api) == ([("stays", 9)], None)
    for number in range(9):
        question = "distinct" if number % 3 == 1 else "total"
        answer = api.get(f"/v1/sketches/s{number}/{question}").json()
        assert round(answer["estimate"]) == 1 and answer["stalest_site_seconds"] < 5000
    succeeded(check_in(api, "new"))


def test_a_token_retires_a_site_only_within_its_prefix(start):
    api = start()
    for name in ("a", "team:a"):
        push(api, name, "north")
    succeeded(check_in(api, "north", lag=500))
    succeeded(check_in(api, "idle"))
    assert [retire(api, site, headers=TEAM) for site in ("north", "idle")] == [1, 0]
    assert listed(api) == ([("idle", 0), ("north", 1)], None)
    assert api.get("/v1/sketches/a/total").json()["stalest_site_seconds"] >= 500


def test_a_repeat_with_the_same_key_keeps_what_the_site_pushed_since(start):
    api, key = start(), {"Idempotency-Key": "once"}
    push(api, "a", "north")
    assert retire(api, "north", headers=key) == 1
    push(api, "a", "north", version=3)
    assert retire(api, "north", headers=key) == 1
    assert api.get("/v1/sketches/a/total").json()["estimate"] == 2


def test_a_damaged_sketch_keeps_no_other_from_retiring_the_site(start):
    api = start()
    for name in "abc":
        push(api, name, "north")
    ledger = api.app.server.ledger
    ledger.storage.commit(
        [Change(snapshots=[(ledger.storage.listing("b").id, Snapshot(9, 0, b"x"))])]
    )
    api.portal.call(ledger.cache.put, "b", None)
    assert "'b' is damaged" in api.delete("/v1/sites/north").json()["detail"]
    assert listed(api) == ([("north", 1)], None)


def test_the_last_site_still_hears_of_a_drop_after_it_was_retired(start):
    api = start()
    push(api, "a", "north")
    succeeded(check_in(api, "north"))
    storage = api.app.server.ledger.storage
    sketch_id = storage.listing("a").id
    retire(api, "north")
    succeeded(api.delete("/v1/sketches/a"))
    assert storage.were_dropped([sketch_id]) == [sketch_id]


def test_a_metric_names_the_few_stalest_sites(start, monkeypatch):
    monkeypatch.setattr(probes, "_MOST_NAMED_SITES", 2)
    api = start()
    for site, lag in {"fresh": 0, "late": 100, "later": 200, "latest": 300}.items():
        push(api, "a", site)
        succeeded(check_in(api, site, lag))

    def named():
        return set(re.findall(r'stale_site_seconds\{site="(\w+)"', api.get("/metrics").text))

    assert named() == {"later", "latest"}
    retire(api, "latest")
    retire(api, "late")
    assert named() == {"later"}


@pytest.mark.long
@pytest.mark.parametrize("start", ["postgres"], indirect=True)
def test_another_replica_frees_the_place_too(start):
    first, second = start(max_sites=1), start(max_sites=1)
    succeeded(check_in(second, "gone"))
    retire(first, "gone")
    eventually(lambda: check_in(second, "new").is_success)

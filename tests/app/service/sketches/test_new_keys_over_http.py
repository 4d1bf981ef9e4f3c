from concurrent.futures import ThreadPoolExecutor

import pytest

import sketchcore
from tests.support.checks import assert_problem

S = "/v1/sketches/s"
WINDOW = {"window": {"bucket_seconds": 3600, "buckets": 5}}
LABELS = {"labels": ["app"]}
WRAPPED = pytest.mark.parametrize("more", [{}, WINDOW, LABELS, WINDOW | LABELS])


def insert(api, items, spec=(), app="a", **options):
    body = {"items": list(items)} | ({"labels": {"app": app}} if "labels" in spec else {})
    return api.post(f"{S}/insert?new=true", json=body, **options)


def told(reply):
    return [row["new"] for row in reply.raise_for_status().json()["results"]]


@WRAPPED
def test_each_key_is_new_once_and_a_repeated_request_gets_the_first_reply(api, more):
    api.put(S, json={"kind": "bloom"} | more)
    first, repeat = (insert(api, "aba", more, headers={"Idempotency-Key": "k"}) for _ in range(2))
    assert first.json() == repeat.json()
    assert first.json()["results"][1] == {"item": "b", "new": True}
    assert first.json()["false_positive_rate"] < 1e-9
    assert told(first) == [True, True, False]
    assert told(insert(api, "bc", more)) == [False, True]
    assert told(insert(api, "c", more, app="other")) == ["labels" in more]
    assert told(insert(api, [], more)) == []
    assert api.get(f"{S}/distinct").json()["estimate"] == 3


def test_one_of_many_racing_callers_is_told_new(api):
    api.put(S, json={"kind": "bloom", "grow": True, "capacity": 2, "error_rate": 1e-9})
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda n: told(insert(api, [n // 8]))[0], range(80)))
    assert [sum(answers[at : at + 8]) for at in range(0, 80, 8)] == [1] * 10


@pytest.mark.long
def test_one_racing_caller_is_told_new_across_replicas(make_api, database_url):
    replicas = [make_api(database_url=database_url) for _ in range(2)]
    replicas[0].put(S, json={"kind": "bloom", "grow": True, "capacity": 2, "error_rate": 1e-9})
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(lambda n: told(insert(replicas[n % 2], [n // 4]))[0], range(60)))
    assert [sum(answers[at : at + 4]) for at in range(0, 60, 4)] == [1] * 15
    assert len({each.get(f"{S}/export").content for each in replicas}) == 1


@WRAPPED
@pytest.mark.parametrize("grow", [False, True])
def test_a_key_that_a_site_has_pushed_is_not_new_at_the_host(api, more, grow):
    site = sketchcore.create(spec := {"kind": "bloom", "capacity": 100, "grow": grow} | more)
    site.insert(["a"], **({"labels": {"app": "a"}} if "labels" in more else {}))
    api.put(S, json=spec)
    api.put(f"{S}/sites/north?epoch=e&version=1", content=site.to_bytes()).raise_for_status()
    assert told(insert(api, "ab", more)) == [False, True]
    assert told(insert(api, "bc", more)) == [False, True]


@WRAPPED
def test_a_full_filter_refuses_and_names_grow(api, more):
    api.put(S, json={"kind": "bloom", "capacity": 1000} | more)
    assert sum(told(insert(api, range(1000), more))) > 990
    site = sketchcore.create(api.get(S).json()["spec"])
    site.insert(range(1000, 3000), **({"labels": {"app": "a"}} if "labels" in more else {}))
    api.put(f"{S}/sites/north?epoch=e&version=1", content=site.to_bytes()).raise_for_status()
    before = api.get(f"{S}/export").content
    assert_problem(insert(api, range(-50, 0), more), 413, "too_large", "grow")
    assert api.get(f"{S}/export").content == before


def test_the_default_filter_refuses_before_it_drops_more_keys_than_it_promised(api):
    api.put(S, json={"kind": "bloom"})
    api.post(f"{S}/insert", json={"items": list(range(100_000))}).raise_for_status()
    assert sum(told(insert(api, range(100_000, 101_000)))) > 980
    assert_problem(insert(api, range(200_000, 300_000)), 413, "too_large", "grow")
    assert sum(told(insert(api, range(200_000, 201_000)))) > 980


def test_a_late_group_is_refused_and_not_told_of_another_groups_key(api):
    api.put(S, json={"kind": "bloom", "max_groups": 1} | LABELS)
    assert told(insert(api, "k", LABELS, "a")) == told(insert(api, "k", LABELS, "b")) == [True]
    assert_problem(insert(api, "k", LABELS, "c"), 413, "too_large", "max_groups")
    assert told(insert(api, "kl", LABELS, "a")) == [False, True]


def test_it_needs_the_read_scope_too(make_api):
    api = make_api(tokens="w write; all create,read,write")
    both, writer = ({"Authorization": f"Bearer {token}"} for token in ("all", "w"))
    api.put(S, json={"kind": "bloom"}, headers=both).raise_for_status()
    assert_problem(insert(api, "a", headers=writer), 403, "forbidden", "read")
    assert told(insert(api, "a", headers=both)) == [True]


def test_misuse_is_refused_and_counts_nothing(api):
    api.put(S, json={"kind": "bloom"})
    reply = api.post("/v1/sketches/hits/insert?new=true", content="a")
    assert_problem(reply, 400, "unsupported", "needs a bloom")
    reply = api.post(f"{S}/insert?new=true", json={"items": ["a"], "weights": [0]})
    assert_problem(reply, 422, "invalid_input", "no weights")
    reply = api.post(f"{S}/insert?new=true&estimate=true", content="a")
    assert_problem(reply, 422, "invalid_input", "not both")
    assert api.get("/v1/sketches/hits/total").json()["estimate"] == 0
    assert told(insert(api, "a")) == [True]


@WRAPPED
def test_growth_stops_at_the_size_limit(make_api, more):
    api = make_api(max_sketch_bytes=50_000)
    api.put(S, json={"kind": "bloom", "grow": True, "capacity": 100} | more).raise_for_status()
    for start in range(0, 60_000, 2000):
        before = api.get(f"{S}/export").content
        if not (reply := insert(api, range(start, start + 2000), more)).is_success:
            break
    assert_problem(reply, 413, "too_large", "max_sketch_bytes")
    assert start >= 6000
    assert api.get(f"{S}/export").content == before
    assert told(insert(api, [1, 2], more)) == [False, False]
    assert sketchcore.from_bytes(before, max_bytes=50_000).full_bytes > 20_000


@WRAPPED
def test_replaying_the_log_gives_the_bytes_of_a_grown_filter(make_api, more, tmp_path):
    api = make_api()
    api.put(S, json={"kind": "bloom", "grow": True, "capacity": 5} | more)
    for start in range(0, 900, 150):
        insert(api, range(start, start + 200), more).raise_for_status()
    (copy := tmp_path / "copy").mkdir()
    (copy / "sketchd.db").write_bytes(api.get("/v1/backup").content)
    assert make_api(data_dir=copy).get(f"{S}/export").content == api.get(f"{S}/export").content

import time

import httpx
import pytest

import sketchcore
from tests.support.checks import assert_problem, eventually, sketch_of
from tests.support.cluster import Node

W = "/v1/sketches/w"
DAY = 86_400
WINDOW = {"bucket_seconds": DAY, "buckets": 7}


@pytest.fixture
def now():
    return int(time.time())


@pytest.fixture
def week(api, now):
    api.put(W, json={"kind": "count_min", "window": WINDOW}).raise_for_status()
    for days, body in ((0, "a"), (2, "a\na"), (4, "b")):
        api.post(f"{W}/insert", params={"at": now - days * DAY}, content=body).raise_for_status()
    return api


def test_reads_cover_the_span_asked_for_and_say_which(week, now):
    start = (now // DAY - 2) * DAY
    answer = week.get(
        f"{W}/query", params={"item": "a", "from": start + 5, "to": start + DAY}
    ).json()
    assert (answer["results"][0]["estimate"], answer["from"], answer["to"]) == (
        2,
        start,
        start + DAY,
    )
    assert week.get(f"{W}/total?last={3 * DAY}").json()["estimate"] == 3
    whole = week.get(f"{W}/query?item=a").json()
    assert (whole["total"], whole["to"] - whole["from"]) == (4, 7 * DAY)
    assert week.get(f"{W}/export?last={3 * DAY}").content == sketch_of("a", 3).to_bytes()
    both = week.post(
        f"/v1/compare?last={3 * DAY}", json={"left": "w", "right": "w", "measure": "inner_product"}
    )
    assert both.json()["estimate"] == 9


def test_a_series_has_a_row_for_each_bucket(week, now):
    span = {"from": now - 4 * DAY, "to": now + 1}
    for asked, counts in (({}, [1, 0, 2, 0, 1]), ({"item": "a"}, [0, 0, 2, 0, 1])):
        rows = week.get(f"{W}/series", params=span | asked).json()["results"]
        assert [row["estimate"] for row in rows] == counts
    assert_problem(week.get(f"{W}/series?measure=distinct"), 400, "unsupported")


def test_times_need_a_window_and_must_lie_within_it(week, now):
    assert_problem(
        week.post(f"{W}/insert?at={now - 8 * DAY}", content="a"), 422, "invalid_input", "outside"
    )
    assert_problem(week.get(f"{W}/total?to=5"), 422, "invalid_input", "outside")
    for refused in (
        week.post(f"/v1/sketches/hits/insert?at={now}", content="a"),
        week.get("/v1/sketches/hits/total?last=5"),
        week.get("/v1/sketches/hits/series"),
    ):
        assert_problem(refused, 400, "unsupported", "window")


def test_a_sketch_from_a_clock_far_ahead_cannot_push_buckets_out(week, now):
    ahead = sketchcore.create(week.get(W).json()["spec"])
    ahead.clock = lambda: now + 30 * DAY
    ahead.insert("a")
    for route, method in (("merge", "POST"), ("sites/s?epoch=e&version=1", "PUT")):
        refused = week.request(method, f"{W}/{route}", content=ahead.to_bytes())
        assert_problem(refused, 422, "invalid_input", "clock")
    assert week.get(f"{W}/total").json()["estimate"] == 4


@pytest.mark.long
def test_a_replay_puts_each_write_in_its_own_bucket_however_late(spawn):
    server = spawn("data")
    names = ("count_min", "morris", "space_saving")
    with httpx.Client(base_url=f"{server.url}/v1/sketches/") as http:
        for name in names:
            http.put(name, json={"kind": name, "window": {"bucket_seconds": 1, "buckets": 60}})
            http.post(f"{name}/insert", content="a").raise_for_status()
            http.post(f"{name}/insert?at={time.time() - 5}", json={"items": ["b"], "weights": [9]})
        http.post(f"count_min/delete?at={time.time()}", content="a").raise_for_status()
        before = [http.get(f"{name}/export").content for name in names]
        server.kill()
        time.sleep(1)
        server.start()
        assert [http.get(f"{name}/export").content for name in names] == before


@pytest.mark.parametrize("kind", ["count_min", "space_saving"])
def test_a_site_pushes_its_window(tmp_path, now, kind):
    host = Node(tmp_path / "host").start()
    site = Node(tmp_path / "site", upstream=host.url, site_id="s", push_interval=0.03).start()
    try:
        host.create(kind, window=WINDOW, ttl_seconds=3600)
        host.insert("a")
        site.insert("a")
        site.call("POST", f"/insert?at={now - 3 * DAY}", content="b").raise_for_status()
        host.comes_to_hold("aab")
        assert host.call("GET", f"/total?last={DAY}&site=s").json()["estimate"] == 1
        assert site.call("GET").json()["spec"] == host.call("GET").json()["spec"]
    finally:
        site.stop()
        host.stop()


@pytest.mark.parametrize("database", ["sqlite", "postgres"])
def test_a_sketch_is_dropped_once_unwritten_for_its_time_to_live(
    make_api, request, monkeypatch, database
):
    monkeypatch.setattr("app.service.sketches.expiry._PASS_SECONDS", 0.02)
    shared = (
        {"database_url": request.getfixturevalue("database_url")} if database == "postgres" else {}
    )
    api = make_api(**shared)
    spec = api.put(W, json={"kind": "kmv", "ttl_seconds": 1}).json()["spec"]
    assert (spec["ttl_seconds"], api.put(W, json=spec).status_code) == (1, 200)
    assert_problem(api.put(W, json={"kind": "kmv"}), 409, "incompatible", "ttl_seconds")
    api.put("/v1/sketches/lasting", json={"kind": "kmv"})
    time.sleep(0.4)
    written_at = time.time()
    api.post(f"{W}/merge", json={"sources": [{"name": "lasting"}]}).raise_for_status()
    eventually(lambda: api.get(W).status_code == 404)
    assert time.time() >= written_at + 1
    assert api.get("/v1/sketches/lasting").is_success


def test_a_time_a_little_ahead_cannot_wipe_a_short_window(api, now):
    api.put(W, json={"kind": "count_min", "window": {"bucket_seconds": 1, "buckets": 30}})
    assert_problem(api.post(f"{W}/insert?at={now + 45}", content="a"), 422, "invalid_input")


def test_weights_that_would_overflow_only_the_sum_of_buckets_are_refused(week, now):
    body = {"items": ["x", "y"], "weights": [2**62, -(2**62)]}
    assert week.post(f"{W}/insert?at={now}", json=body).is_success
    assert_problem(week.post(f"{W}/insert?at={now - DAY}", json=body), 422, "overflow")
    assert week.get(f"{W}/total").json()["estimate"] == 4


def test_a_push_that_goes_back_in_time_leaves_the_sum_as_a_restart_would(api):
    spec = api.put(W, json={"kind": "count_min", "window": WINDOW}).json()["spec"]
    empty, written = sketchcore.create(spec), sketchcore.create(spec)
    written.insert("a")
    for version, sketch in enumerate((written, empty), 1):
        api.put(f"{W}/sites/s?epoch=e&version={version}", content=sketch.to_bytes())
    assert api.get(f"{W}/export").content == empty.to_bytes()


def test_a_delete_in_a_window_needs_the_time_of_its_insert(api):
    api.put(W, json={"kind": "count_min", "window": WINDOW}).raise_for_status()
    at, five = time.time(), {"items": ["a"], "weights": [5]}
    api.post(f"{W}/insert", params={"at": at}, json=five).raise_for_status()
    name = W.rpartition("/")[2]
    for path, body in [
        (f"{W}/delete", five),
        (f"{W}/insert", {"items": ["a", "a"], "weights": [-5, 7]}),
        ("/v1/batch", {"writes": [{"name": name} | five, {"name": name, "delete": True} | five]}),
    ]:
        assert_problem(api.post(path, json=body), 422, "invalid_input", "needs at")
    api.post(f"{W}/delete", params={"at": at}, json=five).raise_for_status()
    assert api.get(f"{W}/total").json()["estimate"] == 0

"""A window's old buckets lie on disk, so its memory does not grow with its history."""

import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from fastapi.testclient import TestClient

import sketchcore
from app.http.application import Application
from app.ledger.buckets import StoredBuckets
from app.settings import Settings
from app.storage.backup import back_up_database, restore_database, restore_directory
from sketchcore.client import Client
from tests.support.checks import assert_problem, eventually
from tests.support.resp import Wire, served

DAY = 86_400
PATH = "/v1/sketches/visits"
SPEC = {"kind": "hyperloglog", "labels": ["page"], "window": {"tiers": ["48x1h", "200x1d"]}}
LIMIT = 2**16  # A day takes a fifth of it, so the days together take many times as much.
TODAY = time.time() // DAY * DAY


def started(**settings):
    application = Application(Settings(max_sketch_bytes=LIMIT, **settings))
    return TestClient(application, base_url="http://127.0.0.1")


@pytest.fixture(params=["sqlite", "postgres"])
def place(request, tmp_path):
    if request.param == "postgres":
        return {"database_url": request.getfixturevalue("database_url")}
    return {"data_dir": tmp_path / "data"}


def rows_of(day):
    return [f"{day}-{n}" for n in range(1500)], [f"/{n % 500}" for n in range(1500)]


def fill(api, days, expected=None):
    """Each day is so many days ago."""
    api.put(PATH, json=SPEC).raise_for_status()
    expected = sketchcore.create(SPEC) if expected is None else expected
    for day in days:
        (items, pages), at = rows_of(day), TODAY - day * DAY
        body = {"items": items, "labels": {"page": pages}}
        assert api.post(f"{PATH}/insert", params={"at": at}, json=body).json() == {"applied": 1500}
        expected.insert(items, labels={"page": pages}, at=at)
    return expected


def usage(api):
    return api.get(PATH).json()["usage"]


def stored_keys(api):
    rows = api.app.server.ledger.storage._rows("SELECT DISTINCT bucket_key FROM buckets")
    return len(rows)


def test_memory_stays_level_while_history_grows_and_a_restart_finds_it_all(place):
    with started(**place) as api:
        expected, early = fill(api, range(100, 80, -1)), usage(api)
        fill(api, range(80, 3, -1), expected)
        late = usage(api)
    assert expected.size > 15 * LIMIT
    assert late["memory_bytes"] < 3 * LIMIT and late["disk_bytes"] > 3 * early["disk_bytes"]
    assert (late["groups"], late["overflowed_since"]) == (500, None)
    with started(**place) as api:
        assert api.get(f"{PATH}/export").content == expected.to_bytes()
        assert api.get(f"{PATH}/distinct?where=page:/7").json()["estimate"] == 3 * 97
        points = api.get(f"{PATH}/series?where=page:/7&step=1w&last={60 * DAY}").json()["results"]
        assert [point["estimate"] for point in points[1:-2]] == [21] * (len(points) - 3)
        groups = api.get(f"{PATH}/distinct?by=page&limit=2").json()
        assert (groups["group_count"], groups["groups"][0]["estimate"]) == (500, 3 * 97)
        assert usage(api)["memory_bytes"] < 4 * LIMIT


def test_late_writes_reopen_buckets_and_leave_no_old_copy_behind(place):
    with started(**place) as api:
        expected = fill(api, range(30, 3, -1))
        for _ in range(3):
            for day in range(30, 3, -1):
                body, at = {"items": [f"late-{_}"], "labels": {"page": "/7"}}, TODAY - day * DAY
                api.post(f"{PATH}/insert", params={"at": at}, json=body).raise_for_status()
                expected.insert(body["items"], labels=body["labels"], at=at)
        assert 20 < stored_keys(api) <= 27
    with started(**place) as api:
        assert api.get(f"{PATH}/export").content == expected.to_bytes()


@pytest.mark.parametrize(("method", "path"), [("POST", f"{PATH}/reset"), ("DELETE", PATH)])
def test_a_reset_or_a_drop_removes_the_stored_buckets(place, method, path):
    with started(**place) as api:
        fill(api, range(12, 3, -1))
    with started(**place) as api:
        assert stored_keys(api)
        api.request(method, path).raise_for_status()
        assert stored_keys(api) == 0


def test_buckets_that_expire_leave_the_disk(tmp_path, monkeypatch):
    now = [TODAY]
    monkeypatch.setattr(time, "time", lambda: now[0])
    with started(data_dir=tmp_path) as api:
        api.put(PATH, json=SPEC | {"window": {"tiers": ["10x1d"]}}).raise_for_status()
        for day in range(40):
            now[0] = TODAY + day * DAY
            items, pages = rows_of(day)
            api.post(f"{PATH}/insert", json={"items": items, "labels": {"page": pages}})
        assert api.get(f"{PATH}/distinct?where=page:/7").json()["estimate"] == 30
        assert 5 < stored_keys(api) <= 13


def test_a_replica_reads_buckets_that_another_has_closed_and_replaced(database_url):
    with started(database_url=database_url) as one, started(database_url=database_url) as two:
        expected = fill(one, range(20, 10, -1))
        assert two.get(f"{PATH}/export").content == expected.to_bytes()
        fill(two, range(15, 5, -1), expected)
        fill(one, range(18, 3, -1), expected)
        assert two.get(f"{PATH}/export").content == expected.to_bytes()


def test_reads_beside_writes_never_miss_a_replaced_bucket(tmp_path, monkeypatch):
    """Every window counts as large, so that a write would work on a copy if it might."""
    for module in ("group_commit", "edit"):
        monkeypatch.setattr(f"app.ledger.{module}.LARGE_BYTES", 0)
    read = StoredBuckets.read
    monkeypatch.setattr(StoredBuckets, "read", lambda *call: time.sleep(0.001) or read(*call))
    with started(data_dir=tmp_path) as api, ThreadPoolExecutor(1) as writer:
        fill(api, range(20, 3, -1))
        writing, answers = writer.submit(fill, api, [*range(4, 20)] * 3), []
        while not writing.done():
            answers.append(api.get(f"{PATH}/distinct?where=page:/7").json().get("estimate"))
        writing.result()
    assert set(answers) == {3 * 17}


def test_a_backup_holds_the_closed_buckets_in_either_database(postgres, tmp_path):
    first, second = postgres.new_database(), postgres.new_database()
    with started(database_url=first) as api:
        expected = fill(api, range(15, 3, -1))
    back_up_database(first, backup := tmp_path / "backup.db")
    restore_database(backup, second)
    restore_directory(backup, tmp_path / "data")
    for place in ({"database_url": second}, {"data_dir": tmp_path / "data"}):
        with started(**place) as api:
            assert api.get(f"{PATH}/export").content == expected.to_bytes()


@pytest.mark.parametrize(
    "damage", ["DELETE FROM buckets", "UPDATE buckets SET data = zeroblob(30)"]
)
def test_a_damaged_bucket_is_named_and_never_read_as_empty(tmp_path, damage):
    with started(data_dir=tmp_path) as api:
        fill(api, range(15, 3, -1))
    with closing(sqlite3.connect(tmp_path / "sketchd.db")) as db, db:
        db.execute(damage)
    with started(data_dir=tmp_path) as api:
        assert_problem(api.get(f"{PATH}/distinct"), 500, "damaged", "visits", "bucket")
        late = api.post(f"{PATH}/insert?at={TODAY - 15 * DAY}&label=page:/", content="a")
        assert_problem(late, 500, "damaged")
        assert api.delete(PATH).status_code == 204


def test_a_host_adds_its_sites_pushes_to_its_own_closed_buckets(tmp_path):
    with started(data_dir=tmp_path) as api:
        expected = fill(api, range(20, 10, -1))
        share = sketchcore.create(SPEC)
        for version, day in enumerate((18, 12), 1):
            for sketch in (share, expected):
                sketch.insert(f"far-{day}", labels={"page": "/7"}, at=TODAY - day * DAY)
            push = api.put(f"{PATH}/sites/a?epoch=e&version={version}", content=share.to_bytes())
            push.raise_for_status()
            fill(api, range(day + 1, 3, -1), expected)
            assert api.get(f"{PATH}/export").content == expected.to_bytes()


def test_one_window_merges_into_another_unless_it_is_too_large_to_hold(tmp_path):
    with started(data_dir=tmp_path) as api:
        expected = fill(api, range(15, 3, -1))
        api.put("/v1/sketches/copy", json=SPEC)
        merge = api.post("/v1/sketches/copy/merge", json={"sources": [{"name": "visits"}]})
        assert merge.status_code == 200, merge.text
        api.delete(PATH)
        assert api.get("/v1/sketches/copy/export").content == expected.to_bytes()
    with started(data_dir=tmp_path, max_pending_bytes=LIMIT) as api:
        for path in ("/v1/sketches/copy/export", "/v1/merged/distinct?name=copy"):
            assert_problem(api.get(path), 413, "too_large", "max_pending_bytes", "export a span")
        assert api.get(f"/v1/sketches/copy/export?last={9 * DAY}").status_code == 200


def test_a_write_that_opens_more_buckets_than_memory_holds_changes_nothing(tmp_path, monkeypatch):
    with started(data_dir=tmp_path, max_memory_bytes=4 * LIMIT) as api:
        expected = fill(api, range(40, 3, -1))
        writes = [
            {"name": "visits", "items": ["a"], "labels": {"page": "/"}, "at": TODAY - day * DAY}
            for day in range(4, 40)
        ]
        assert_problem(api.post("/v1/batch", json={"writes": writes}), 413, "too_large", "in order")
        usage(api)  # which loads the sketch again
        increment = sketchcore.create(SPEC)
        for write in writes:
            increment.insert("a", labels=write["labels"], at=write["at"])
        monkeypatch.setattr(StoredBuckets, "read", None)  # A merge is refused before any is read.
        assert_problem(api.post(f"{PATH}/merge", content=increment.to_bytes()), 413, "too_large")
        monkeypatch.undo()
        assert api.get(f"{PATH}/export").content == expected.to_bytes()
        assert api.post("/v1/batch", json={"writes": writes[:3]}).status_code == 200


def test_a_day_of_latency_by_the_minute_is_taken_at_default_settings(api):
    spec = {"kind": "ddsketch", "window": {"bucket_seconds": 60, "buckets": 1440}}
    assert api.put(PATH, json=spec).status_code == 201
    now = time.time()
    writes = [{"name": "visits", "values": [n], "at": now - 60 * n} for n in range(1, 1400)]
    api.post("/v1/batch", json={"writes": writes}).raise_for_status()
    increment = sketchcore.create(spec)
    increment.insert([5])
    api.post(f"{PATH}/merge", content=increment.to_bytes()).raise_for_status()
    assert api.get(f"{PATH}/total").json()["estimate"] == 1400
    assert len(api.get(f"{PATH}/series?q=0.5").json()["results"]) == 1440
    assert usage(api)["memory_bytes"] < 2**25


def gauges(api):
    lines = dict(
        each.split()
        for each in api.get("/metrics").text.splitlines()
        if "_sketches " in each and each[0] != "#"
    )
    return [float(lines[f"sketchd_{name}_sketches"]) for name in ("filling", "overflowed")]


@pytest.mark.parametrize("window", [{}, {"window": {"tiers": ["48x1h", "9x1d"]}}], ids=str)
def test_filling_up_is_seen_coming(place, window, caplog):
    def insert(pages):
        body = {"items": ["a"] * len(pages), "labels": {"page": list(map(str, pages))}}
        return api.post(f"{PATH}/insert", json=body).json()

    with started(**place) as api:
        api.put(PATH, json={"kind": "kmv", "k": 64, "labels": ["page"], "max_groups": 10} | window)
        assert insert(range(5)) == {"applied": 5}
        assert (usage(api)["fullest"], gauges(api)) == (0.5, [0, 0])
        assert insert(range(9)) == {"applied": 9}
        assert (usage(api)["fullest"], gauges(api)) == (0.9, [1, 0])
        assert "visits is 90% of the way" in caplog.text
        assert "overflow group" in insert(range(12))["warning"]
        assert insert(range(3)) == {"applied": 3}
        assert "visits has overflowed" in caplog.text
        since = usage(api)["overflowed_since"]
        assert since == pytest.approx(time.time(), abs=60)
    with started(**place) as api:
        assert gauges(api) == [1, 1]
        assert (usage(api)["fullest"], usage(api)["overflowed_since"]) == (1, since)
        api.post(f"{PATH}/reset")
        eventually(lambda: gauges(api) == [0, 0])
        assert usage(api)["overflowed_since"] is None


def test_usage_is_only_for_a_token_that_may_read(make_api):
    api = make_api(tokens="writer-secret-1234 write,create; reader-secret-1234 read")
    writer, reader = (
        {"Authorization": f"Bearer {who}-secret-1234"} for who in ("writer", "reader")
    )
    api.put(PATH, json=SPEC, headers=writer).raise_for_status()
    assert "usage" not in api.get(PATH, headers=writer).json()
    assert api.get(PATH, headers=reader).json()["usage"]["groups"] == 0


def test_events_can_fill_one_view_alone(api):
    views = {name: {"field": "user", "spec": {"kind": "count_min"}} for name in ("old", "new")}
    api.put("/v1/streams/web", json={"views": views}).raise_for_status()
    for events in ([{"user": "a"}], [{"user": "a"}] * 2000):
        reply = api.post("/v1/streams/web/events?view=new", json=events).json()
        assert reply["views"] == {"old": 0, "new": len(events)}
    totals = [api.get(f"/v1/sketches/web:{view}/total").json()["estimate"] for view in views]
    assert totals == [0, 2001]
    assert_problem(api.post("/v1/streams/web/events?view=x", json=events), 404, "not_found", "'x'")


def test_a_stream_whose_views_pass_the_memory_limit_still_takes_events_and_a_drop(tmp_path):
    views = {f"v{n}": {"field": "user", "spec": {"kind": "count_min"}} for n in range(7)}
    settings = Settings(data_dir=tmp_path, max_memory_bytes=300_000)
    for events in (1, 2, 3):
        with TestClient(Application(settings), base_url="http://127.0.0.1") as api:
            api.put("/v1/streams/web", json={"views": views}).raise_for_status()
            api.post("/v1/streams/web/events", json={"user": "a"}).raise_for_status()
            assert api.get("/v1/sketches/web:v6/total").json()["estimate"] == events
            assert api.app.server.ledger.cache.nbytes <= 300_000
    with TestClient(Application(settings), base_url="http://127.0.0.1") as api:
        assert api.delete("/v1/streams/web").status_code == 204


def test_an_export_larger_than_the_limit_for_a_bucket_can_be_imported(tmp_path):
    with started(data_dir=tmp_path) as api:
        data = fill(api, range(15, 3, -1)).to_bytes()
        assert api.put("/v1/sketches/copy", content=data).status_code == 201
        assert api.get("/v1/sketches/copy/export").content == data
        crowded = sketchcore.create(SPEC)
        crowded.insert(["a"] * 9000, labels={"page": list(range(9000))})
        refusal = api.post(f"{PATH}/merge", content=crowded.to_bytes())
        assert_problem(refusal, 413, "too_large", "max_sketch_bytes")


def test_a_buffer_delivers_old_events_in_more_buckets_than_one_request_may_hold(tmp_path):
    spec = {"kind": "count_min", "window": {"bucket_seconds": 60, "buckets": 1440}}
    definition, now = {"time": "t", "views": {"u": {"field": "user", "spec": spec}}}, time.time()
    with (
        served(data_dir=tmp_path, max_pending_bytes=2**27) as server,
        Client(str(server.http.base_url)) as client,
    ):
        client.create_stream("web", definition)
        with client.buffered_stream("web", interval=60) as events:
            for age in range(1400, 0, -1):
                events.insert({"user": "a", "t": now - 60 * age})
        assert client.total("web:u").estimate == 1400


@pytest.mark.parametrize("days_back", [0, 20])
def test_rename_moves_the_closed_buckets(tmp_path, monkeypatch, days_back):
    now = [TODAY + 5000]
    monkeypatch.setattr(time, "time", lambda: now[0])
    with served(data_dir=tmp_path, max_memory_bytes=2**20) as server, Wire(server.port) as ask:
        server.http.put(PATH, json={"kind": "hyperloglog", "window": {"tiers": ["10x1d"]}})
        for day in range(8, -1, -1):
            server.http.post(f"{PATH}/insert?at={now[0] - day * DAY}", content=str(day))
        now[0] -= days_back * DAY
        assert (ask("RENAME", "visits", "moved"), ask("PFCOUNT", "moved")) == (b"OK", 9)
    with started(data_dir=tmp_path) as api:
        assert api.get("/v1/sketches/moved/distinct").json()["estimate"] == 9


def test_a_site_can_drop_a_window_with_a_damaged_bucket(tmp_path):
    spec = {"kind": "hyperloglog", "window": {"tiers": ["10x1d"]}}
    with served(data_dir=tmp_path / "host") as host:
        link = {"upstream": str(host.http.base_url), "site_id": "a", "push_interval": 0.05}
        with served(data_dir=tmp_path / "site", max_memory_bytes=2**20, **link) as site:
            site.http.put(PATH, json=spec)
            for day in range(8, -1, -1):
                site.http.post(f"{PATH}/insert?at={TODAY - day * DAY}", content=str(day))
            eventually(lambda: host.http.get(f"{PATH}/distinct").json().get("estimate") == 9)
            with closing(sqlite3.connect(tmp_path / "site" / "sketchd.db")) as db, db:
                assert db.execute("DELETE FROM buckets").rowcount
            assert site.http.delete(PATH).status_code == 204

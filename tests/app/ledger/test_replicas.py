import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import psycopg
import pytest

import sketchcore
from app.errors import StartupError
from app.storage import open_postgres
from app.storage.backup import restore_database
from app.storage.postgres.connections import PostgresSession
from tests.support.checks import assert_problem, eventually, sketch_of
from tests.support.cluster import Node

S = "/v1/sketches/s"


@pytest.fixture
def replicas(make_api, database_url):
    return [make_api(database_url=database_url) for _ in range(3)]


def exports(replicas):
    return {replica.get(f"{S}/export").content for replica in replicas}


@pytest.mark.parametrize("spec", [{}, {"track": 3}, {"kind": "space_saving"}, {"kind": "morris"}])
def test_each_change_on_one_replica_is_seen_by_the_next_read_on_all(replicas, spec):
    spec = {"kind": "count_min"} | spec
    one, two = (sketch_of(list(letters), **spec).to_bytes() for letters in ("p", "pq"))
    changes = [
        ("PUT", "", {"json": spec}, 0),
        ("POST", "/insert", {"content": "a\nb"}, 2),
        ("PUT", "/sites/n?epoch=e&version=1", {"content": one}, 3),
        ("POST", "/insert", {"content": "c"}, 4),
        ("PUT", "/sites/n?epoch=e&version=2", {"content": two}, 5),
        ("POST", "/insert", {"content": "large batch\n" * 9000}, 9005),
        ("POST", "/merge", {"content": two}, 9007),
        ("DELETE", "/sites/n", {}, 9005),
        ("POST", "/reset", {}, 0),
    ]
    for writer, (method, route, body, total) in zip(itertools.cycle(replicas), changes):
        writer.request(method, S + route, **body).raise_for_status()
        (exported,) = exports(replicas)
        assert spec["kind"] == "morris" or sketchcore.from_bytes(exported).total().estimate == total
    replicas[0].delete(S)
    assert_problem(replicas[1].get(f"{S}/total"), 404, "not_found")
    replicas[0].put(S, json={"kind": "kmv"})
    assert replicas[2].get(S).json()["spec"]["kind"] == "kmv"


@pytest.mark.parametrize("between", ["insert", "drop", "same key"])
def test_a_replica_that_has_had_a_sketch_to_itself_notices_another(replicas, between):
    alone, other, _ = replicas
    alone.put(S, json={"kind": "count_min"})
    for _ in range(3):
        alone.post(f"{S}/insert", content="a")
    last = {"content": "b", "headers": {"Idempotency-Key": "k"}}
    if between == "drop":
        other.delete(S)
        other.put(S, json={"kind": "count_min"})
        for _ in range(3):  # up to the same version
            other.post(f"{S}/insert", content="c")
    else:
        other.post(f"{S}/insert", **(last if between == "same key" else {"content": "c"}))
    alone.post(f"{S}/insert", **last).raise_for_status()
    expected = {"insert": "aaabc", "drop": "bccc", "same key": "aaab"}[between]
    assert exports(replicas) == {sketch_of(list(expected)).to_bytes()}


def test_racing_creates_pushes_and_repeats_each_happen_once(replicas):
    def race(method, route, **options):
        with ThreadPoolExecutor(6) as pool:
            return list(pool.map(lambda r: r.request(method, S + route, **options), replicas * 2))

    assert sorted(r.status_code for r in race("PUT", "", json={"kind": "count_min"})) == [
        200
    ] * 5 + [201]
    pushes = race("PUT", "/sites/n?epoch=e&version=1", content=sketch_of("p").to_bytes())
    assert sum(push.json()["applied"] for push in pushes) == 1
    race("POST", "/insert", content="once", headers={"Idempotency-Key": "k"})
    race("POST", "/insert", content="six")
    assert exports(replicas) == {sketch_of(["p", "once", "six"], [1, 1, 6]).to_bytes()}
    assert sorted(r.status_code for r in race("DELETE", "")) == [204] + [404] * 5


def test_a_write_that_commits_late_holds_back_later_ones_but_no_read(replicas, monkeypatch):
    slow, quick, reader = replicas
    slow.put(S, json={"kind": "count_min"})
    storage = slow.app.server.ledger.storage
    written, release, commit = threading.Event(), threading.Event(), storage.commit

    def dawdle(changes):
        commit(changes)
        if changes[0].entries:
            written.set()
            release.wait(30)

    monkeypatch.setattr(storage, "commit", dawdle)
    with ThreadPoolExecutor() as pool:
        first = pool.submit(slow.post, f"{S}/insert", content="a")
        assert written.wait(30)
        second = pool.submit(quick.post, f"{S}/insert", content="b")
        eventually(lambda: storage._rows("SELECT 1 FROM pg_locks WHERE NOT granted"))
        assert reader.get(f"{S}/total").json()["estimate"] == 0
        release.set()
        assert first.result().is_success and second.result().is_success
    assert exports(replicas) == {sketch_of(["a", "b"]).to_bytes()}


def test_a_commit_of_unknown_outcome_is_503_and_its_retry_counts_once(replicas, monkeypatch):
    replica = replicas[0]
    replica.put(S, json={"kind": "count_min"})
    commit = PostgresSession.commit

    def lose_the_reply(connection):
        commit(connection)
        connection.close()
        raise psycopg.OperationalError("the connection is lost")

    request = {"content": "a", "headers": {"Idempotency-Key": "k"}}
    with monkeypatch.context() as patch:
        patch.setattr(PostgresSession, "commit", lose_the_reply)
        assert_problem(replica.post(f"{S}/insert", **request), 503, "storage_unavailable")
    assert replica.post(f"{S}/insert", **request).json() == {"applied": 1}
    assert exports(replicas) == {sketch_of("a").to_bytes()}


@pytest.mark.long
def test_while_the_database_is_away_calls_get_503_and_then_recover(replicas, postgres):
    replica, idle, _ = replicas
    replica.put(S, content=sketch_of("a").to_bytes())
    postgres.crash()
    try:
        with ThreadPoolExecutor() as pool:
            calls = [
                partial(replica.get, f"{S}/total"),
                partial(replica.put, f"{S}2", json={"kind": "kmv"}),
                partial(replica.get, "/readyz"),
            ]
            for refused in pool.map(lambda call: call(), calls):
                assert_problem(refused, 503, "storage_unavailable")
        assert replica.get("/healthz").is_success
    finally:
        postgres.start()
    eventually(lambda: replica.get("/readyz").is_success)
    assert idle.post(f"{S}/insert", content="b").is_success
    assert replica.get(f"{S}/total").json()["estimate"] == 2


def test_a_replica_loads_only_the_sketches_that_it_is_asked_about(replicas):
    busy, other, _ = replicas
    for name in "abc":
        busy.put(f"{S}{name}", content=sketch_of(name).to_bytes())
    other.get(f"{S}b/total")
    assert len(other.app.server.ledger.cache) == 1


def test_a_group_of_replicas_is_one_site(tmp_path, database_url):
    host = Node(tmp_path / "host").start()
    link = {"upstream": host.url, "site_id": "group", "push_interval": 0.03}
    group = [Node(tmp_path, database_url=database_url, **link).start() for _ in range(2)]
    try:
        host.create()
        for letter, replica in zip("abcd", itertools.cycle(group)):
            replica.insert(letter)
        host.comes_to_hold("abcd")
        group[0].stop()
        group[1].insert("e")
        host.comes_to_hold("abcde")
        (site,) = host.call("GET", "/sites").json()["sites"]
        assert (site["epochs"], group[1].set_aside()) == (1, [])
    finally:
        for node in (*group, host):
            node.stop()


def test_a_newer_schema_and_a_restore_over_data_are_refused(replicas, database_url, tmp_path):
    replicas[0].put(S, json={"kind": "kmv"})
    (tmp_path / "backup").write_bytes(replicas[1].get("/v1/backup").content)
    with pytest.raises(StartupError, match="already holds data"):
        restore_database(tmp_path / "backup", database_url)
    with psycopg.connect(database_url) as connection:
        connection.execute("UPDATE sketchd.schema_version SET version = 999")
    with pytest.raises(StartupError, match="schema version 999"):
        open_postgres(database_url)


@pytest.mark.parametrize(
    "url",
    [
        "mysql://u:s3cret@h/d",
        "postgresql://u:s3cret@[h",
        "postgresql://u:s3cret@127.0.0.1:{port}/no",
    ],
)
def test_an_unusable_url_is_refused_without_its_password(url, postgres):
    with pytest.raises(StartupError) as refusal:
        open_postgres(url.format(port=postgres.port))
    assert "s3cret" not in str(refusal.value)

"""The Redis port is only a way in: sites, replicas and backups treat its sketches as any other."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from app.redis.names import name_of
from app.storage import backup
from tests.support.checks import eventually, sketch_of
from tests.support.resp import Wire, served

SIZE = {"width": 500, "depth": 4}
ODD_KEYS = [b"", b"{user 1}/\xff\x00", b"long/" + b"\xfe" * 300, b"v" * 129]


@pytest.fixture
def connect(serve):
    with ExitStack() as stack:
        yield lambda server: stack.enter_context(Wire(server.port))


@pytest.fixture
def site_of(serve):
    def start(url, name="north"):
        return serve(upstream=str(url).rstrip("/"), site_id=name, push_interval=0.05)

    return start


@pytest.fixture
def pair(serve, site_of):
    host = serve()
    return host, site_of(host.http.base_url)


def make(ask, key, *options):
    assert ask("CMS.INITBYDIM", key, *SIZE.values(), *options) == b"OK"


def comes_to_hold(http, counts, name="s"):
    expected = sketch_of(counts, **SIZE).to_bytes()
    eventually(lambda: http.get(f"/v1/sketches/{name}/export").content == expected, 60)


def test_every_family_reaches_the_host_once(pair, connect):
    host, site = pair
    at_host, at_site = map(connect, pair)
    at_site.pipeline([("TOPK.RESERVE", "top", 2), ("TDIGEST.CREATE", "times")])
    make(at_site, "s")
    questions = [
        ("PFCOUNT", "seen"),
        ("BF.MEXISTS", "filter", 1, 2, 3, 4),
        ("TOPK.LIST", "top", "WITHCOUNT"),
        ("TDIGEST.RANK", "times", 100),
        ("CMS.QUERY", "s", "a"),
    ]
    for n in (1, 2, 3):
        writes = [("PFADD", "seen", n), ("BF.ADD", "filter", n), ("TOPK.INCRBY", "top", "k", 2)]
        writes += [("MULTI",), ("TDIGEST.ADD", "times", n), ("CMS.INCRBY", "s", "a", 5), ("EXEC",)]
        at_site.pipeline(writes)
        answers = [n, [1] * n + [0] * (4 - n), [b"k", 2 * n], [n], [5 * n]]
        eventually(lambda answers=answers: at_host.pipeline(questions) == answers, 60)
        assert at_site.pipeline(questions) == answers
    comes_to_hold(host.http, {"a": 15})
    assert host.http.get("/v1/sketches/times/total").json()["estimate"] == 3
    status = site.http.get("/v1/upstream").json()
    assert (status["problems"], status["set_aside"]) == ({}, {})


def test_a_hosts_running_counts_and_novelty_include_its_sites(pair, connect):
    at_host, at_site = map(connect, pair)
    make(at_site, "s")
    at_site.pipeline([("CMS.INCRBY", "s", "a", 5), ("PFADD", "seen", "a"), ("BF.ADD", "f", "a")])
    questions = [("CMS.QUERY", "s", "a"), ("PFCOUNT", "seen"), ("BF.EXISTS", "f", "a")]
    eventually(lambda: at_host.pipeline(questions) == [[5], 1, 1], 60)
    assert at_host("CMS.INCRBY", "s", "a", 1, "a", 2) == [6, 8]
    for add in [("PFADD", "seen"), ("BF.ADD", "f")]:
        assert at_host.pipeline([(*add, key) for key in "abb"]) == [0, 1, 0]
    # What the host was told stays, though the site had it first.
    for name in ("s", "seen", "f"):
        pair[0].http.delete(f"/v1/sketches/{name}/sites/north").raise_for_status()
    assert at_host.pipeline(questions) == [[3], 2, 1]


def test_merges_and_negative_increments_at_a_site_and_on_its_host(pair, connect):
    host, _ = pair
    at_host, at_site = map(connect, pair)
    for key in ("s", "t"):
        make(at_site, key)
    at_site.pipeline([("CMS.INCRBY", "s", "a", 10), ("CMS.INCRBY", "t", "b", 3)])
    comes_to_hold(host.http, {"a": 10})
    comes_to_hold(host.http, {"b": 3}, "t")
    assert at_site("CMS.INCRBY", "s", "a", -4, "a", -7) == [6, "CMS: INCRBY underflow"]
    comes_to_hold(host.http, {"a": 6})
    assert at_site("CMS.MERGE", "s", 1, "t", "WEIGHTS", 2) == b"OK"
    comes_to_hold(host.http, {"b": 6})

    assert at_host("CMS.INCRBY", "s", "b", -5, "b", -2) == [1, "CMS: INCRBY underflow"]
    assert at_host("CMS.MERGE", "s", 2, "s", "t", "WEIGHTS", 10, -1) == b"OK"
    assert at_host("CMS.QUERY", "s", "a", "b") == [0, 7]
    assert at_site("CMS.INCRBY", "s", "b", 1) == [7]  # a site sees only its own
    comes_to_hold(host.http, {"b": 8})


def push_odd_keys(at_site, http):
    for count, key in enumerate(ODD_KEYS, 1):
        make(at_site, key)
        at_site("CMS.INCRBY", key, "a", count)
    for count, key in enumerate(ODD_KEYS, 1):
        comes_to_hold(http, {"a": count}, name_of(key))
    assert sorted(at_site("KEYS", "*")) == sorted(ODD_KEYS)


def test_keys_that_are_not_names_are_pushed(pair, connect):
    at_host, at_site = map(connect, pair)
    push_odd_keys(at_site, pair[0].http)
    for keys in (ODD_KEYS, at_host("KEYS", "*")):  # a long one is listed there by its name
        assert sorted(at_host("CMS.QUERY", key, "a") for key in keys) == [[1], [2], [3], [4]]


def test_a_site_keeps_its_notes_when_its_host_resets_a_sketch(pair, connect):
    at_host, at_site = map(connect, pair)
    key = ODD_KEYS[2]
    at_site.pipeline([("BF.RESERVE", key, 0.01, 2, "NONSCALING"), ("BF.ADD", key, "a")])
    eventually(lambda: at_host("BF.EXISTS", key, "a") == 1, 60)
    pair[0].http.post(f"/v1/sketches/{name_of(key)}/reset").raise_for_status()
    eventually(lambda: at_site("BF.EXISTS", key, "a") == 0, 60)
    assert at_site("KEYS", "*") == [key]
    assert at_site("BF.MADD", key, *"abc") == [1, 1, "ERR non scaling filter is full"]


@pytest.fixture
def replicas(database_url, serve):
    return [serve(database_url=database_url) for _ in range(2)]


@pytest.mark.long
def test_replicas_give_distinct_running_counts_and_tell_one_caller_of_a_new_key(replicas, connect):
    wires, rounds = [connect(replica) for replica in replicas * 3], 25
    make(wires[0], "s")

    def call(ask, key):
        commands = [("CMS.INCRBY", "s", "a", 1), ("BF.ADD", "f", key), ("PFADD", f"h{key}", "a")]
        return [ask(*words) for words in commands]

    counts = []
    with ThreadPoolExecutor(len(wires)) as pool:
        for key in range(rounds):
            replies = pool.map(call, wires, [key] * len(wires))
            running, in_filter, in_counter = zip(*replies, strict=True)
            assert sorted(in_filter) == sorted(in_counter) == [0] * (len(wires) - 1) + [1]
            counts += running
    assert sorted(counts) == [[count + 1] for count in range(rounds * len(wires))]


def make_noted(ask):
    make(ask, ODD_KEYS[2], "CELL_SIZE", 1)
    assert ask("CMS.INCRBY", ODD_KEYS[2], "a", 250) == [250]


def assert_noted(ask):
    assert ask("KEYS", "*") == [ODD_KEYS[2]]
    assert ask("CMS.INFO", ODD_KEYS[2])[-4:] == [b"count", 250, b"cell_size", 1]
    assert ask("CMS.INCRBY", ODD_KEYS[2], "a", 6) == ["CMS: INCRBY overflow"]


def test_notes_outlast_a_backup_and_a_restore(serve, connect, tmp_path):
    server = serve()
    make_noted(connect(server))
    (tmp_path / "copy").write_bytes(server.http.get("/v1/backup").raise_for_status().content)
    backup.restore_directory(tmp_path / "copy", tmp_path / "restored")
    assert_noted(connect(serve(data_dir=tmp_path / "restored")))


@pytest.mark.long
def test_notes_reach_another_replica_and_a_restored_database(
    replicas, database_url, postgres, serve, connect, tmp_path
):
    first, second = map(connect, replicas)
    make(second, ODD_KEYS[2])  # which it then has in memory, without CELL_SIZE
    assert first("DEL", ODD_KEYS[2]) == 1
    make_noted(first)
    assert_noted(second)
    backup.back_up_database(database_url, tmp_path / "copy")
    backup.restore_database(tmp_path / "copy", restored := postgres.new_database())
    assert_noted(connect(serve(database_url=restored)))


def test_an_item_that_is_fourth_at_every_site_leads_on_the_host(serve, site_of, connect):
    host = serve()
    for name in ("north", "south"):
        at_site = connect(site_of(host.http.base_url, name))
        at_site("TOPK.RESERVE", "t", 3)
        at_site("TOPK.INCRBY", "t", f"{name}1", 100, f"{name}2", 100, f"{name}3", 100, "x", 90)
        assert b"x" not in at_site("TOPK.LIST", "t")
    at_host = connect(host)
    eventually(lambda: at_host("TOPK.LIST", "t", "WITHCOUNT")[:2] == [b"x", 180], 30)


@pytest.mark.parametrize("depth", [1, pytest.param(2, marks=pytest.mark.long)])
def test_writes_at_a_site_outlast_an_earlier_delete_or_reset_at_the_host(
    serve, connect, tmp_path, depth
):
    """The site hears of it only as it stops, and its keys are ones that it has seen before."""
    host = upstream = serve()
    if depth == 2:
        upstream = serve(upstream=str(host.http.base_url), site_id="region", push_interval=0.05)
    at_host = connect(host)
    directory = tmp_path / "visiting-site"
    link = {"upstream": str(upstream.http.base_url), "site_id": "site", "push_interval": 3600}

    def visit(first, keys):
        with served(data_dir=directory, **link) as site, Wire(site.port) as at_site:
            eventually(lambda: site.http.get("/v1/upstream").json()["contact_at"])
            at_site("TDIGEST.CREATE", "times")
            first()
            at_site.pipeline([("PFADD", "deleted", *keys), ("PFADD", "reset", *keys)])
            assert at_site("TDIGEST.ADD", "times", *keys) == b"OK"

    def counts():
        times = host.http.get("/v1/sketches/times/total").json().get("estimate")
        return [at_host("PFCOUNT", "deleted"), at_host("PFCOUNT", "reset"), times]

    def forget():
        assert at_host.pipeline([("DEL", "deleted"), ("TDIGEST.RESET", "times")]) == [1, b"OK"]
        host.http.post("/v1/sketches/reset/reset").raise_for_status()

    visit(lambda: None, range(5))
    eventually(lambda: counts() == [5, 5, 5])
    visit(forget, range(3))
    eventually(lambda: counts() == [3, 3, 3])

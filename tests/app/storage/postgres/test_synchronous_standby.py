"""With a synchronous standby, nothing is acknowledged that a failover could lose."""

import pytest

from sketchcore.client import Client
from tests.support.checks import assert_problem, eventually, sketch_of
from tests.support.postgres_pair import sessions
from tests.support.replicas import (
    COUNT_MIN,
    assert_one_untroubled_site,
    call,
    create,
    holds,
    insert,
    retried,
    site_options,
    succeeded,
    wait_for_sketch,
)

pytestmark = pytest.mark.long

_BYTES = sketch_of(["a"]).to_bytes()
# Writes whose repeat changes nothing, by the name of their sketch.
_REPEATABLE = {
    "insert": ("POST", "/insert", {"content": "a", "key": "k"}),
    "merge": ("POST", "/merge", {"content": _BYTES, "key": "k"}),
    "push": ("PUT", "/sites/n?epoch=e&version=1", {"content": _BYTES}),
    "reset": ("POST", "/reset", {"key": "k"}),
    "drop": ("DELETE", "", {"key": "k"}),
    "new-spec": ("PUT", "", {"json": COUNT_MIN}),
    "new-bytes": ("PUT", "", {"content": _BYTES}),
}


def assert_all_wait(pair, calls):
    """Each call comes to wait in the database: for the standby, or behind one that does."""
    waits = "wait_event = 'SyncRep' OR wait_event_type = 'Lock'"

    def answered():
        return {name: each.result() for name, each in calls.items() if each.done()}

    eventually(lambda: len(sessions(pair.primary, waits)) + len(answered()) >= len(calls), 60)
    assert not answered(), "acknowledged while the standby was down"
    assert pair.waiting_for_standby()


def test_a_clients_retry_across_a_restart_survives_the_failover(
    make_pair, start_replicas, background
):
    pair = make_pair()
    (replica,) = start_replicas(pair.url, 1)
    create(replica)
    keys = [f"key-{number}" for number in range(100)]
    with Client(replica.url, retries=30, timeout=90) as client:
        pair.standby.crash()
        inserting = background(client.insert, "s", keys)
        eventually(pair.waiting_for_standby, 60)
        pair.restart_primary()
        eventually(lambda: inserting.done() or pair.waiting_for_standby(), 60)
        pair.fail_over(standby_is_down=True)
        inserting.result(120)
    assert holds(replica, keys)


@pytest.mark.parametrize("standby", ["returns", "is promoted"])
def test_a_repeat_that_writes_nothing_waits_for_the_standby(
    make_pair, start_replicas, background, standby
):
    pair = make_pair()
    (replica,) = start_replicas(pair.url, 1, "--database-connections", "16")
    for name in _REPEATABLE:
        if not name.startswith("new"):
            create(replica, name)
    insert(replica, "z", name="reset")

    def send(how, name):
        method, route, options = _REPEATABLE[name]
        return background(how, replica, method, route, name, **options)

    # One at a time, so that no two share a commit. Those that change the number of sketches wait
    # for each other, so each has a round of its own.
    pair.standby.crash()
    for names in (["insert", "merge", "push", "reset", "drop"], ["new-spec"], ["new-bytes"]):
        firsts = []
        for name in names:
            firsts.append(send(call, name))
            eventually(lambda sent=firsts: len(pair.waiting_for_standby()) == len(sent), 60)
        pair.restart_primary()  # which makes the waiting commits visible
        for first in firsts:
            assert_problem(first.result(90), 503, "storage_unavailable")
        eventually(lambda: call(replica, "GET", name="insert").is_success)
    repeats = {}
    for name in _REPEATABLE:
        repeats[name] = send(retried, name)
        assert_all_wait(pair, repeats)

    if standby == "returns":
        pair.standby.start()
        for repeat in repeats.values():
            repeat.result(90)
    pair.fail_over(standby_is_down=standby != "returns")
    for repeat in repeats.values():
        repeat.result(90)
    for name in ("insert", "merge", "push", "new-bytes"):
        assert holds(replica, "a", name), name
    assert holds(replica, "", "reset") and holds(replica, "", "new-spec")
    assert_problem(call(replica, "GET", name="drop"), 404, "not_found")


@pytest.mark.parametrize(
    ("where", "level"), [("server", "local"), ("DATABASE", "off"), ("ROLE", "local")]
)
def test_a_write_waits_for_the_standby_whatever_synchronous_commit_is(
    make_pair, start_replicas, background, where, level
):
    if where == "server":
        pair = make_pair(synchronous_commit=level)
    else:
        pair = make_pair()
        pair.primary.sql(f"ALTER {where} postgres SET synchronous_commit = {level}")
    assert pair.primary.sql("SHOW synchronous_commit") == [(level,)]
    (replica,) = start_replicas(pair.url, 1)
    create(replica)
    insert(replica, "a")
    pair.standby.crash()
    writing = background(insert, replica, "b", retried, key="k")
    assert_all_wait(pair, {"insert": writing})
    pair.fail_over(standby_is_down=True)
    writing.result(90)
    assert holds(replica, "ab")


def test_a_wait_for_the_standby_that_is_cut_short_is_no_acknowledgement(
    make_pair, start_replicas, background
):
    pair = make_pair()
    (replica,) = start_replicas(pair.url, 1)
    create(replica)
    pair.standby.crash()
    # The first of these is the write, and the others are its repeats.
    for how in ("cancel", "cancel", "terminate"):
        writing = background(call, replica, "POST", "/insert", content="a", key="k")
        assert_all_wait(pair, {how: writing})
        pair.primary.sql(f"SELECT pg_{how}_backend({pair.waiting_for_standby()[0]})")
        assert_problem(writing.result(90), 503, "storage_unavailable")
    pair.fail_over(standby_is_down=True)
    retried(replica, "POST", "/insert", content="a", key="k")
    assert holds(replica, "a")


def test_replicas_are_the_same_site_after_a_failover(make_pair, start_replicas, spawn):
    pair, host = make_pair(), spawn("host")
    create(host)
    (old,) = start_replicas(pair.url, 1, *site_options(host))
    wait_for_sketch(old)
    insert(old, "a")
    eventually(lambda: holds(host, "a"), 60)
    insert(old, "b")
    pair.fail_over()
    insert(old, "c", retried, key="c")
    # One that starts now must not take the promoted standby for a copy.
    (new,) = start_replicas(pair.url, 1, *site_options(host))
    insert(new, "d")
    eventually(lambda: holds(host, "abcd"), 60)
    assert old.stop() == 0
    succeeded(call(new, "POST", "/insert", content="e"))
    eventually(lambda: holds(host, "abcde"), 60)
    assert holds(new, "abcde")
    assert_one_untroubled_site(host, [new])

"""Replicas behind PgBouncer in transaction mode, where sessions are shared."""

import subprocess
import sys
from contextlib import ExitStack

import psycopg
import pytest

from tests.support.checks import assert_problem, eventually
from tests.support.contention import contend
from tests.support.replicas import (
    assert_one_untroubled_site,
    call,
    create,
    get,
    holds,
    insert,
    retried,
    site_options,
    succeeded,
    wait_for_sketch,
)

pytestmark = pytest.mark.long

# PgBouncer itself sets these two for each client.
_SESSION_STATE = """
SELECT name, setting FROM pg_settings
WHERE source = 'session' AND name NOT IN ('application_name', 'client_encoding')
UNION ALL SELECT 'prepared', statement FROM pg_prepared_statements
UNION ALL SELECT 'lock', objid::text FROM pg_locks
WHERE locktype = 'advisory' AND pid = pg_backend_pid()"""


def left_in_sessions(pooler, url):
    """What other clients would find. Open transactions take every session of the pool."""
    with ExitStack() as stack:
        clients = [stack.enter_context(psycopg.connect(url)) for _ in range(pooler.size)]
        return [row for client in clients for row in client.execute(_SESSION_STATE)]


def sketchd(*arguments):
    command = [sys.executable, "-m", "app", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr


def test_writes_reads_and_backups_work_and_leave_nothing_in_sessions(
    make_pooler, own_postgres, start_replicas, tmp_path
):
    pooler = make_pooler(own_postgres)
    url = pooler.url(own_postgres.url())
    replicas = first, second = start_replicas(url, 2)
    create(first)
    keys = contend(replicas, 960)
    large = [f"large-{number}" for number in range(60_000)]  # makes a snapshot
    for replica in replicas:
        insert(replica, large, key="large")
    assert all(holds(replica, keys + large) for replica in replicas)

    (tmp_path / "served").write_bytes(succeeded(get(second, "/v1/backup")).content)
    sketchd("backup", tmp_path / "taken", "--database-url", url)
    for backup in ("served", "taken"):
        restored = pooler.url(own_postgres.new_database())
        sketchd("restore", tmp_path / backup, "--database-url", restored)
        assert holds(*start_replicas(restored, 1), keys + large)
        assert left_in_sessions(pooler, restored) == []

    succeeded(call(second, "POST", "/reset"))
    assert holds(first, [])
    succeeded(call(first, "DELETE"))
    assert_problem(call(second, "GET"), 404, "not_found")
    assert left_in_sessions(pooler, url) == []
    assert own_postgres.errors() == []


def test_replicas_are_one_site_through_a_restart_of_the_database(
    make_pooler, own_postgres, start_replicas, spawn
):
    pooler, host = make_pooler(own_postgres), spawn("host")
    url = pooler.url(own_postgres.url())
    create(host)
    replicas = start_replicas(url, 2, *site_options(host))
    wait_for_sketch(replicas[0])
    for replica, letter in zip(replicas, "ab", strict=True):
        insert(replica, letter, key=letter)
    eventually(lambda: holds(host, "ab"), 60)

    own_postgres.crash()
    own_postgres.start()
    for replica in replicas:
        for letter in "abc":
            insert(replica, letter, retried, key=letter)
    eventually(lambda: holds(host, "abc"), 60)
    assert replicas[0].stop() == 0
    insert(replicas[1], "d", retried, key="d")
    eventually(lambda: holds(host, "abcd"), 60)
    assert_one_untroubled_site(host, replicas[1:])
    assert left_in_sessions(pooler, url) == []
    assert own_postgres.errors() == []


def test_a_setting_left_in_a_session_would_be_seen(make_pooler, postgres, database_url):
    pooler = make_pooler(postgres)
    url = pooler.url(database_url)
    with psycopg.connect(url, autocommit=True) as careless:
        careless.execute("SET search_path = elsewhere")
    assert left_in_sessions(pooler, url) == [("search_path", "elsewhere")]

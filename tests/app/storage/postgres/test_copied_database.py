"""A database that PostgreSQL has copied is another server, as a copied directory is."""

import pytest

from benchmarks.postgres_server import PostgresServer
from tests.support.checks import eventually
from tests.support.postgres_pair import sessions
from tests.support.replicas import call, create, get, holds, insert, site_options, wait_for_sketch

pytestmark = pytest.mark.long


@pytest.fixture
def copy_database(postgres, database_url, stack):
    """Copies the test's database, once its servers have gone, and gives the copy's URL."""
    name = database_url.rpartition("/")[2]

    def copy(how):
        eventually(lambda: not sessions(postgres, f"datname = '{name}'"), 60)
        if how == "template":
            return postgres.new_database(f"TEMPLATE {name}")
        target = stack.enter_context(PostgresServer()) if how == "dump elsewhere" else postgres
        url = target.new_database()
        postgres.run("pg_dump", "-Fc", "-f", f"{name}.dump", database_url)
        postgres.run("pg_restore", "-d", url, f"{name}.dump")
        return url

    return copy


@pytest.mark.parametrize("how", ["template", "dump", "dump elsewhere"])
def test_a_copy_can_be_a_site_of_its_original(database_url, start_replicas, copy_database, how):
    (original,) = start_replicas(database_url, 1)
    create(original)
    original.stop()
    url = copy_database(how)
    original.start()
    (copy,) = start_replicas(url, 1, *site_options(original))
    insert(original, "a")
    insert(copy, "b")

    def has_arrived():
        assert "cycle" not in (get(copy, "/v1/upstream").json()["error"] or "")
        return holds(original, "ab")

    eventually(has_arrived, 60)


def test_a_site_and_its_copy_both_count_and_their_past_counts_once(
    database_url, start_replicas, copy_database, spawn
):
    host = spawn("host")
    create(host)
    (original,) = start_replicas(database_url, 1, *site_options(host))
    wait_for_sketch(original)
    insert(original, "a")
    eventually(lambda: holds(host, "a"), 60)
    original.stop()
    copies = start_replicas(copy_database("template"), 2, *site_options(host))
    original.start()
    for server, letter in zip([original, *copies], "bcd", strict=True):
        insert(server, letter)
    eventually(lambda: holds(host, "abcd"), 60)
    (site,) = call(host, "GET", "/sites").json()["sites"]
    assert site["epochs"] == 2


def test_replicas_that_push_to_their_own_database_are_still_a_cycle(database_url, start_replicas):
    (first,) = start_replicas(database_url, 1)
    (second,) = start_replicas(database_url, 1, *site_options(first))
    eventually(lambda: "cycle" in (get(second, "/v1/upstream").json()["error"] or ""), 60)

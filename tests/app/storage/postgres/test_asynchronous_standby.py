"""An asynchronous failover may lose the newest writes, but no replica answers from before it."""

import pytest

from tests.support.checks import assert_problem, eventually
from tests.support.replicas import (
    call,
    create,
    get,
    holds,
    insert,
    retried,
    site_options,
    wait_for_sketch,
)

pytestmark = pytest.mark.long


@pytest.mark.parametrize("way", ["direct", "pooled"])
def test_replicas_forget_what_the_database_lost(request, make_pair, start_replicas, way):
    make_pooler = request.getfixturevalue("make_pooler") if way == "pooled" else None
    pair = make_pair(synchronous=False)
    pooler = make_pooler and make_pooler(pair.primary)
    replicas = writer, idle = start_replicas(pooler.url(pair.url) if pooler else pair.url, 2)
    # The new history of each sketch is shorter than the lost one, as long, or longer.
    later = {"untouched": "", "behind": "x", "level": "xy", "ahead": "xyz", "written": "xy"}
    for name in later:
        create(writer, name)
        insert(writer, "a", name=name)
    pair.let_standby_catch_up()
    pair.standby.crash()
    create(writer, "unborn")
    for name in (*later, "unborn"):
        for letter in "bc":
            insert(writer, letter, name=name, key=letter)
        assert holds(idle, "bc" if name == "unborn" else "abc", name)

    pair.fail_over(standby_is_down=True)
    if pooler:
        pooler.point_at(pair.primary)
    for name, letters in later.items():
        for letter in letters:
            insert(writer, letter, retried, name=name, key=letter)
    # Its first call here is a write, and one whose receipt was lost too.
    insert(idle, "b", retried, name="written", key="b")
    later["written"] += "b"
    for replica in replicas:
        for name, letters in later.items():
            assert holds(replica, "a" + letters, name), name
        assert_problem(call(replica, "GET", "/total", "unborn"), 404, "not_found")


def test_a_host_keeps_what_its_site_pushed_and_then_lost(make_pair, start_replicas, spawn):
    pair, host = make_pair(synchronous=False), spawn("host")
    create(host)
    (site,) = start_replicas(pair.url, 1, *site_options(host))
    wait_for_sketch(site)
    insert(site, "a")
    eventually(lambda: holds(host, "a"), 60)
    pair.let_standby_catch_up()
    pair.standby.crash()
    insert(site, "b")
    eventually(lambda: holds(host, "ab"), 60)

    pair.fail_over(standby_is_down=True)
    contacts = set()

    def has_had_a_whole_round():
        contacts.add(get(site, "/v1/upstream").json().get("contact_at"))
        return len(contacts - {None}) >= 4

    eventually(has_had_a_whole_round, 60)
    for letter in "cd":
        insert(site, letter, retried, key=letter)
    eventually(lambda: holds(host, "abcd"), 60)

"""PostgreSQL may end an idle connection at any time, and no caller sees it."""

import pytest

from tests.support.checks import eventually
from tests.support.contention import contend
from tests.support.postgres_pair import sessions
from tests.support.replicas import call, create, get, holds, insert, succeeded

pytestmark = pytest.mark.long


@pytest.mark.parametrize("how", ["pg_terminate_backend", "idle_session_timeout"])
def test_the_next_call_reconnects(postgres, database_url, start_replicas, how):
    database = database_url.rpartition("/")[2]
    if how == "idle_session_timeout":
        postgres.sql(f"ALTER DATABASE {database} SET idle_session_timeout = '700ms'")
    (replica,) = start_replicas(database_url, 1)
    create(replica)
    keys = contend([replica], 64)

    def end_connections():
        ours = f"datname = '{database}'"
        ended = set(sessions(postgres, ours))
        if how == "pg_terminate_backend":
            assert ended
            for pid in ended:
                postgres.sql(f"SELECT pg_terminate_backend({pid})")
        eventually(lambda: not ended & set(sessions(postgres, ours)), 60)

    for next_call in (
        lambda: insert(replica, "a"),
        lambda: insert(replica, "b", key="k"),
        lambda: call(replica, "GET", "/total"),
        lambda: get(replica, "/readyz"),
        lambda: get(replica, "/v1/sketches"),
        lambda: get(replica, "/v1/backup"),
    ):
        end_connections()
        succeeded(next_call())
    assert holds(replica, [*keys, "a", "b"])

import itertools
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from benchmarks.postgres_server import PostgresServer
from tests.support import pgbouncer
from tests.support.postgres_pair import PostgresPair


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def start_replicas(spawn):
    """Starts server processes on one database, all at once."""
    numbers = itertools.count()

    def start(url, count, *options):
        env = {"SKETCHD_DATABASE_URL": url}
        launched = [
            spawn(f"replica-{next(numbers)}", *options, env=env, wait=False).launch()
            for _ in range(count)
        ]
        return [replica.wait_until_ready() for replica in launched]

    return start


@pytest.fixture
def own_postgres(stack, postgres_installed):
    """A server whose log and settings no other test shares."""
    return stack.enter_context(PostgresServer())


@pytest.fixture
def make_pair(stack, postgres_installed):
    return lambda **options: stack.enter_context(PostgresPair(**options))


@pytest.fixture
def make_pooler(stack):
    if not pgbouncer.PROGRAM:
        pytest.skip("PgBouncer is not installed")
    return lambda server: stack.enter_context(pgbouncer.PgBouncer(server))


@pytest.fixture
def background():
    """Runs calls that may hang. They end when their servers are killed."""
    pool = ThreadPoolExecutor(16)
    yield pool.submit
    pool.shutdown(wait=False)

import os
import subprocess
import sys

import pytest

from tests.support.contention import contend
from tests.support.logs import logged_errors
from tests.support.replicas import call, create, holds

pytestmark = pytest.mark.long

WRITES = int(os.environ.get("CONTENDED_WRITES", "50000"))


@pytest.mark.parametrize(("writes", "connections"), [(960, 16), (WRITES, 64)])
def test_contended_writes_all_succeed_and_log_no_error(
    own_postgres, start_replicas, writes, connections
):
    replicas = start_replicas(own_postgres.url(), 2)
    create(replicas[0])
    keys = contend(replicas, writes, connections)
    assert own_postgres.errors() == []
    for replica in replicas:
        assert call(replica, "GET", "/total").json()["estimate"] == writes
        assert holds(replica, keys)
        assert logged_errors(replica.log()) == []


def test_an_error_in_the_databases_log_would_be_seen(postgres):
    with pytest.raises(Exception, match="division by zero"):
        postgres.sql("SELECT 1 / 0")
    assert "division by zero" in postgres.errors()[-1]


def test_an_error_in_a_replicas_log_would_be_seen():
    code = (
        "import logging; from app.telemetry.logs import configure_logging;"
        "configure_logging('auto'); logging.warning('mild'); logging.error('grave')"
    )
    log = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    (line,) = logged_errors(log)
    assert "grave" in line

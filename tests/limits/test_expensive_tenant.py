"""The server's limits hold while one tenant sends the costliest legal form of everything.

The server has a 32nd of the default limits. LIMITS_DIVISOR=1 gives it the defaults, which takes
many times as long, and LIMITS_SEED changes the order and the data.
"""

import json
import os
import re

import httpx
import pytest

import app.redis.commands  # noqa: F401 (fills the table)
from app.http.routing import OPERATIONS
from app.redis.table import COMMANDS
from benchmarks.expensive.calls import Ports
from benchmarks.expensive.forms import OPERATOR
from benchmarks.expensive.ordinary import CALLS, PROBES, ordinary_tenant
from benchmarks.expensive.server import allowed_megabytes, scaled_down, server_with
from benchmarks.expensive.tenant import FORMS, ExpensiveTenant
from benchmarks.wire import resident_megabytes
from tests.support.checks import eventually

SEED = int(os.environ.get("LIMITS_SEED", "1"))
DIVISOR = int(os.environ.get("LIMITS_DIVISOR", "32"))  # 1 is the default settings


def test_every_operation_and_command_has_an_expensive_form():
    declared = {str(each) for each in OPERATIONS} | {verb.decode() for verb in COMMANDS}
    assert {form.subject for form in FORMS} == declared


def pending_bytes(server):
    headers = {"Authorization": f"Bearer {OPERATOR}"}
    metrics = httpx.get(f"{server.url}/metrics", headers=headers, trust_env=False).text
    return float(re.search(r"^sketchd_pending_bytes (\S+)", metrics, re.MULTILINE)[1])


@pytest.mark.long
def test_an_expensive_tenant_stops_no_one_else(tmp_path):
    settings = scaled_down(DIVISOR)
    with server_with(settings, tmp_path / "data") as server:
        ports = Ports(server.port, server.redis_port)
        expensive = ExpensiveTenant(ports, settings, SEED)
        with ordinary_tenant(ports) as ordinary:
            expensive.stock()
            reports = expensive.send(FORMS)

        assert [str(each) for each in reports if not each.is_legal] == []
        assert any(each.hung_up for each in reports) and any(each.read_slowly for each in reports)
        assert ordinary.refusals == []
        assert ordinary.seconds.keys() == (CALLS | PROBES).keys()
        assert resident_megabytes(server.pid, peak=True) < allowed_megabytes(settings)
        eventually(lambda: pending_bytes(server) == 0)
        assert server.stop() == 0
        records = map(json.loads, server.log().splitlines())
        assert [each for each in records if each["level"] not in ("info", "warning")] == []

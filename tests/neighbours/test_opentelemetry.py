"""The official SDK, with the guide's stream and variables, and a network that loses replies."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

from tests.faults.proxy import FaultyProxy
from tests.support.examples import EXAMPLE_URL, blocks
from tests.support.otlp import PROTOBUF, encoded, record, request
from tests.support.paths import ROOT

pytestmark = pytest.mark.long

GUIDE = (ROOT / "docs/guides/opentelemetry.md").read_text()
DEFINITION = json.loads(re.search(r"-d '([^']*)'", GUIDE)[1])
SERVICE = Path(__file__).with_name("opentelemetry_service.py")


def client_of(server):
    headers = {"Authorization": "Bearer SECRET"}
    return httpx.Client(base_url=f"{server.url}/v1", headers=headers, trust_env=False)


def counts(api, view):
    top = api.get(f"/sketches/shop:{view}/top").json()["results"]
    return {each["item"]: each["estimate"] for each in top}


def losing_each_first_reply(link):
    carry, seen = link.carry, set()

    def carry_or_lose(request):
        reply, is_new = carry(request), request.body not in seen
        seen.add(request.body)
        return None if is_new else reply

    link.carry = carry_or_lose
    return seen


@pytest.mark.parametrize("is_lossy", [False, True], ids=["direct", "lost replies, gzip"])
def test_the_sdks_spans_and_logs_are_counted_exactly(spawn, is_lossy):
    server = spawn("data", "--token", "SECRET")
    with client_of(server) as api, FaultyProxy(seed=1) as proxy:
        api.put("/streams/shop", json=DEFINITION).raise_for_status()
        link = proxy.link("sdk", server.port)
        proxy.heal()
        bodies = losing_each_first_reply(link)
        [variables] = blocks(GUIDE, "sh")
        script = variables.replace(f"http://{EXAMPLE_URL}", link.url if is_lossy else server.url)
        environment = {"PATH": os.environ["PATH"], "OTEL_SERVICE_NAME": "shop"}
        if is_lossy:
            environment["OTEL_EXPORTER_OTLP_COMPRESSION"] = "gzip"
        command = ["sh", "-c", f'{script}exec "$0" "$1"', sys.executable, SERVICE]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)

        assert (done.returncode, done.stderr) == (0, "")
        assert counts(api, "routes") == {"/0": 300, "/1": 300, "/2": 300}
        assert counts(api, "errors") == {"out of stock": 100}
        timed = api.get("/sketches/shop:latency/total?where=service.name:shop").json()
        assert timed["estimate"] == 900
        if is_lossy:
            assert link.answered == 2 * len(bodies) >= 12


@pytest.mark.parametrize("second", ["restart", "replica"])
def test_another_process_knows_a_resend(spawn, second, request):
    options = ["--token", "SECRET"]
    if second == "replica":
        options += ["--database-url", request.getfixturevalue("database_url")]
    first = spawn("data", *options)
    with client_of(first) as api:
        api.put("/streams/shop", json=DEFINITION).raise_for_status()
        send_a_span(api)
    first.kill()
    with client_of(spawn("data" if second == "restart" else "other", *options)) as api:
        send_a_span(api)
        assert counts(api, "routes") == {"/": 1}


def send_a_span(api):
    body = encoded("traces", request("traces", [record({"http.route": "/"})]), PROTOBUF)
    path, headers = "/streams/shop/otlp/v1/traces", {"Content-Type": PROTOBUF}
    api.post(path, content=body, headers=headers).raise_for_status()

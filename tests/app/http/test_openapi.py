"""Schemathesis against a real server. FUZZ_SEED and FUZZ_EXAMPLES give another, longer run."""

import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import httpx
import pytest

from tests.support.kinds import SHAPES, fit
from tests.support.paths import ROOT

GOLDEN = ROOT / "tests" / "golden" / "kinds"
TOKEN = "a-token-for-the-schema-test"
CHECKS = (
    "not_a_server_error,status_code_conformance,content_type_conformance,"
    "response_headers_conformance,response_schema_conformance"
)


def fill(client):
    window = {"kind": "count_min", "window": {"bucket_seconds": 60, "buckets": 5}}
    client.put("/v1/sketches/window", json=window).raise_for_status()
    for name, spec in SHAPES.items():
        path, data = f"/v1/sketches/{name}", (GOLDEN / f"{name}.skc").read_bytes()
        client.put(path, json=spec).raise_for_status()
        client.post(f"{path}/insert", json={"items": fit(spec, ["a", "b", "a"])}).raise_for_status()
        client.put(f"{path}/sites/site?epoch=first&version=1", content=data).raise_for_status()


@pytest.mark.long
def test_generated_requests_get_no_server_error_and_replies_fit_the_schema(spawn, tmp_path):
    server = spawn("server", "--token", TOKEN)
    headers = {"Authorization": f"Bearer {TOKEN}"}
    with httpx.Client(base_url=server.url, headers=headers, trust_env=False) as client:
        fill(client)
        paths = client.get("/openapi.json").raise_for_status().json()["paths"]

    seed, examples = os.environ.get("FUZZ_SEED", "1"), os.environ.get("FUZZ_EXAMPLES")
    options = {
        "--header": f"Authorization: Bearer {TOKEN}",
        "--checks": CHECKS,
        "--seed": seed,
        "--max-examples": examples or "15",
        "--phases": "examples,coverage,fuzzing" if examples else "examples,fuzzing",
        "--generation-database": "none",
        "--generation-with-security-parameters": "false",
        "--suppress-health-check": "all",
        "--max-redirects": "0",
        "--request-timeout": "30",
    }
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{server.url}/openapi.json"]
    environment = os.environ | {
        "PYTHONPATH": str(ROOT),
        "PYTHONHASHSEED": "0",
        "SCHEMATHESIS_HOOKS": "tests.fuzz.steering_many",
        "FUZZ_SEED": seed,
        "FUZZ_URL": server.url,
        "FUZZ_TOKEN": TOKEN,
        "FUZZ_STATUSES": str(tmp_path / "statuses"),
        "no_proxy": "127.0.0.1",
    }
    # Steering depends on earlier requests, so a failure could not be shrunk by replaying it.
    command += ["--no-shrink", *(f"{name}={value}" for name, value in options.items())]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr + server.log()[-5000:]

    replies = [line.rsplit(" ", 1) for line in (tmp_path / "statuses").read_text().splitlines()]
    statuses = Counter(status for _, status in replies)
    print(len(replies), "requests:", dict(statuses.most_common()))
    assert max(statuses) < "500"
    routes = {f"{method.upper()} {path}" for path in paths for method in paths[path]}
    succeeded = {route for route, status in replies if status.startswith("2")}
    assert routes - succeeded == {"GET /v1/upstream"}  # which only a site answers

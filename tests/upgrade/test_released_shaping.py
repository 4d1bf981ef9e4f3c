"""A site or a buffer of the last release cannot shape events, and so counts none."""

from contextlib import ExitStack

import httpx
import pytest

from app.cli.process import ServerProcess
from benchmarks.release import LATEST
from sketchcore.client import Client
from tests.support.release import release
from tests.support.replicas import eventually, site_options

PLAIN = {"views": {"pages": {"field": "path", "spec": {"kind": "count_min"}}}}
SHAPED = PLAIN | {"derive": {"path": {"from": "path", "replace": [["[0-9]+", ":id"]]}}}
EVENT = {"path": "/7"}
BUFFER = f"""
import sys
from sketchcore.client import Client
try:
    with Client(sys.argv[1]).buffered_stream("web", timeout=2) as buffer:
        buffer.insert({EVENT})
except Exception as error:
    print(error)
"""


@pytest.mark.long
def test_the_last_release_refuses_a_shaped_stream(tmp_path):
    with ExitStack() as stack:
        host = stack.enter_context(ServerProcess(tmp_path / "host"))
        client = stack.enter_context(Client(host.url))
        client.create_stream("web", PLAIN)
        site = release(LATEST).server(tmp_path / "site", *site_options(host))
        stack.callback(site.kill)
        stream = f"{site.start().url}/v1/streams/web"
        eventually(lambda: httpx.get(stream).is_success, 30)

        client.drop_stream("web")
        client.create_stream("web", SHAPED)
        eventually(lambda: "cannot read" in httpx.get(f"{site.url}/v1/upstream").text, 30)
        eventually(lambda: httpx.get(stream).status_code == 404, 30)
        assert httpx.post(f"{stream}/events", json=EVENT).status_code == 404
        assert b"derive" in release(LATEST).python("-c", BUFFER, host.url)

        # The middleware would now create the stream at the site, with no shaping.
        httpx.put(stream, json=PLAIN).raise_for_status()
        httpx.post(f"{stream}/events", json=EVENT).raise_for_status()
        eventually(lambda: "refused its stream" in httpx.get(f"{site.url}/v1/upstream").text, 15)
        assert client.total("web:pages").estimate == 0

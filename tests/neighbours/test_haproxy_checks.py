"""deploy/haproxy.cfg before replicas whose database is slow to answer."""

import os
import shutil
import socket
import subprocess
import threading
import time
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import httpx
import pytest

from tests.support.checks import eventually

HAPROXY = shutil.which("haproxy") or shutil.which("haproxy", path="/usr/sbin")
CONFIGURATION = Path(__file__).parents[2] / "deploy" / "haproxy.cfg"


@pytest.mark.long
@pytest.mark.skipif(not HAPROXY, reason="haproxy is not installed")
def test_replicas_that_are_slow_to_say_ready_stay_in_service():
    probes = []

    class SlowlyReady(BaseHTTPRequestHandler):
        def do_GET(self):
            if self.path == "/readyz":
                probes.append(self.path)
                time.sleep(1.5)
            self.send_response(204)
            self.end_headers()

    with ExitStack() as stack:
        replica = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), SlowlyReady))
        threading.Thread(target=replica.serve_forever).start()
        stack.callback(replica.shutdown)
        with socket.create_server(("127.0.0.1", 0)) as free:
            listen = f"127.0.0.1:{free.getsockname()[1]}"
        addresses = dict.fromkeys(("REPLICA_A", "REPLICA_B"), f"127.0.0.1:{replica.server_port}")
        env = os.environ | addresses | {"LISTEN": listen}
        balancer = subprocess.Popen([HAPROXY, "-db", "-f", CONFIGURATION], env=env)
        stack.enter_context(balancer)
        stack.callback(balancer.kill)
        eventually(lambda: len(probes) >= 6, seconds=90)  # so two of each have ended
        assert httpx.get(f"http://{listen}/healthz", timeout=30).status_code == 204

"""The recipe of docs/guides/logs.md, with real nginx, a site and its host, and kills on the way."""

import http.client
import json
import math
import random
import re
import signal
import subprocess
import sys
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import httpx
import pytest

from app.cli.process import ServerProcess
from tests.support.checks import eventually
from tests.support.nginx import Nginx

RECIPE = (Path(__file__).parents[2] / "docs/guides/logs.md").read_text()
LOG_FORMAT = re.search(r"```nginx\n(log_format .*?;)", RECIPE, re.DOTALL)[1]
DEFINITION = json.loads(re.search(r"```json\n(.*?)```", RECIPE, re.DOTALL)[1])
PATHS = [f"/page/{rank}" for rank in range(1, 21)]
WORKERS = 4
CLIENTS, MOST_REQUESTS, PAUSE_SECONDS = 250, 5000, 0.01  # for each worker


class Application(BaseHTTPRequestHandler):
    def do_GET(self):
        time.sleep(float(self.path.partition("?")[2]))
        self.send_response(200)
        self.end_headers()

    def log_message(self, *_):
        pass


@contextmanager
def application():
    with ThreadingHTTPServer(("127.0.0.1", 0), Application) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def browse(port, seed, stop):
    """Returns how many requests it made, from each of its loopback addresses in turn."""
    chance, made = random.Random(seed), 0
    while made < CLIENTS or (made < MOST_REQUESTS and not stop.wait(PAUSE_SECONDS)):
        [rank] = chance.choices(range(len(PATHS)), [1 / n for n in range(1, len(PATHS) + 1)])
        source = (f"127.1.{seed}.{made % CLIENTS + 1}", 0)
        with closing(http.client.HTTPConnection("127.0.0.1", port, 60, source)) as connection:
            connection.request("GET", f"{PATHS[rank]}?{chance.expovariate(1000 / (rank + 1)):.4f}")
            assert connection.getresponse().status == 200
        made += 1
    return made


class Follower:
    def __init__(self, log, url, state):
        self._command = [sys.executable, "-m", "app", "ingest", "--stream", "web", log, "--follow"]
        self._command += ["--skip-bad-rows", "--url", url, "--state", state]
        self.start()

    def start(self):
        self.process = subprocess.Popen(self._command)

    def kill(self):
        self.process.kill()
        self.process.wait()


def total(server, view="paths"):
    return httpx.get(f"{server.url}/v1/sketches/web:{view}/total").json()["estimate"]


@pytest.mark.long
def test_the_host_holds_what_nginx_logged_through_kills_and_rotation(tmp_path):
    with ExitStack() as stack:
        host = stack.enter_context(ServerProcess(tmp_path / "host"))
        httpx.put(f"{host.url}/v1/streams/web", json=DEFINITION).raise_for_status()
        options = ("--upstream", host.url, "--site-id", "edge", "--push-interval", "0.5")
        site = stack.enter_context(ServerProcess(tmp_path / "site", *options))
        eventually(lambda: httpx.get(f"{site.url}/v1/streams/web").is_success)
        upstream = stack.enter_context(application())
        nginx = stack.enter_context(Nginx(tmp_path / "nginx", upstream, log_format=LOG_FORMAT))
        follower = Follower(nginx.access_log, site.url, tmp_path / "state")
        stack.callback(follower.kill)
        pool, stop = stack.enter_context(ThreadPoolExecutor(WORKERS)), threading.Event()
        stack.callback(stop.set)
        port = httpx.URL(nginx.url).port
        load = [pool.submit(browse, port, seed, stop) for seed in range(WORKERS)]

        def lines():
            texts = [each.read_text() for each in nginx.access_log.parent.glob("access.log*")]
            return [line for text in texts for line in text.splitlines()]

        def catch_up():
            logged = len(lines())
            eventually(lambda: total(site) > logged or all(each.done() for each in load), 60)

        catch_up()
        follower.kill()
        follower.start()
        catch_up()
        site.kill()
        site.start()
        catch_up()
        # The hardest case: a request has no reply, and the log rotates while both are down.
        site.kill()
        eventually(lambda: json.loads((tmp_path / "state").read_text())["pending"])
        follower.kill()
        old = nginx.rotate_log()
        follower.start()
        site.start()
        catch_up()
        follower.kill()
        follower.start()
        catch_up()
        stop.set()
        made = sum(each.result() for each in load)
        eventually(lambda: len(lines()) == made)
        assert old.stat().st_size and nginx.access_log.stat().st_size
        eventually(lambda: total(site) >= made, 60)
        follower.process.send_signal(signal.SIGTERM)
        assert follower.process.wait(60) == 0
        eventually(lambda: min(total(host), total(host, "latency")) >= made, 60)
        assert total(site) == total(host) == total(host, "latency") == made
        check_answers(host, [line.split() for line in lines()])


def check_answers(host, rows):
    def ask(question, **parameters):
        return httpx.get(f"{host.url}/v1/sketches/web:{question}", params=parameters).json()

    seconds = defaultdict(list)
    for row in rows:
        seconds[row[6].partition("?")[0]].append(float(row[-1].removeprefix("seconds=")))
    counts = Counter({path: len(each) for path, each in seconds.items()})
    top = ask("paths/top", k=10)["results"]
    assert [counts[each["item"]] for each in top] == [n for _, n in counts.most_common(10)]
    assert all(each["lower"] <= counts[each["item"]] <= each["upper"] for each in top)

    clients, answer = {row[0] for row in rows}, ask("clients/distinct")
    assert len(clients) == WORKERS * CLIENTS
    assert answer["lower"] <= len(clients) <= answer["upper"] < 1.2 * len(clients)

    groups = ask("latency/quantiles", q=0.99, by="path")["groups"]
    assert {each["labels"]["path"] for each in groups} == set(seconds)
    for group in groups:
        values, [p99] = sorted(seconds[group["labels"]["path"]]), group["results"]
        exact = values[math.floor(0.99 * (len(values) - 1))]
        assert p99["lower"] <= exact <= p99["upper"] <= 1.05 * exact

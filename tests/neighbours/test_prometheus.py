"""Prometheus scrapes streams, with the configuration and the alerts that the manual gives."""

import json
import shutil
import socket
import subprocess
from contextlib import contextmanager, suppress

import httpx
import pytest

from sketchcore.kinds import KINDS
from tests.support.checks import eventually
from tests.support.examples import blocks
from tests.support.paths import ROOT
from tests.support.scrapes import KEYS, PLAIN, Scraped, fill_awkward_stream

pytestmark = [
    pytest.mark.long,
    pytest.mark.skipif(
        not (shutil.which("prometheus") and shutil.which("promtool")),
        reason="prometheus is not installed",
    ),
]
WINDOW = {"window": {"bucket_seconds": 60, "buckets": 10}}
STREAMS = ("web", "odd")


@pytest.fixture
def api(spawn):
    server = spawn("data", env={"SKETCHD_TOKENS": "root admin; scrape-secret read"})
    with httpx.Client(base_url=server.url, headers={"Authorization": "Bearer root"}) as client:
        specs = {kind: {"kind": kind} for kind in KINDS} | {"latency": {"kind": "ddsketch"}}
        views = {
            name: {"field": "ms", "spec": spec | WINDOW | {"labels": ["path"]}}
            for name, spec in (specs | {"gone": {"kind": "kmv"}}).items()
        }
        client.put("/v1/streams/web", json={"views": views}).raise_for_status()
        events = [{"path": "/pay", "ms": 800}, {"path": "/", "ms": 5}, {"ms": 7}]
        client.post("/v1/streams/web/events", json=events).raise_for_status()
        client.delete("/v1/sketches/web:gone").raise_for_status()
        fill_awkward_stream(client)
        yield client


@contextmanager
def prometheus(folder, target):
    """Gives a function that reads its API, or returns None while that is not ready."""
    scraping, rules = blocks((ROOT / "docs/reference/prometheus.md").read_text(), "yaml")
    (folder / "token").write_text("scrape-secret")
    (folder / "rules.yml").write_text(rules)
    job = scraping.removeprefix("scrape_configs:\n").replace("localhost:8000", target)
    job = job.replace("/etc/prometheus/sketchd-token", str(folder / "token"))
    (folder / "prometheus.yml").write_text(
        "global: {scrape_interval: 2s, evaluation_interval: 1s}\nrule_files: [rules.yml]\n"
        + "scrape_configs:\n"
        + "".join(job.replace("-web", f"-{s}").replace("/web/", f"/{s}/") for s in STREAMS)
    )
    with socket.create_server(("127.0.0.1", 0)) as free:
        listen = f"127.0.0.1:{free.getsockname()[1]}"
    command = ["prometheus", f"--web.listen-address={listen}"]
    command += [f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/tsdb"]

    def get(path, **query):
        assert process.poll() is None, "prometheus ended"
        with suppress(httpx.TransportError):
            reply = httpx.get(f"http://{listen}/api/v1/{path}", params=query, timeout=30)
            return None if reply.status_code == 503 else reply.raise_for_status().json()["data"]

    with subprocess.Popen(command) as process:
        try:
            yield get
        finally:
            process.kill()


def test_prometheus_keeps_every_series_and_alerts_on_a_bound(api, tmp_path):
    texts = {s: api.get(f"/v1/streams/{s}/metrics?last=300&limit=25") for s in STREAMS}
    for reply in texts.values():
        check = ["promtool", "check", "metrics"]
        done = subprocess.run(check, input=reply.content, capture_output=True, timeout=60)
        assert (done.returncode, done.stdout + done.stderr) == (0, b"")

    with prometheus(tmp_path, api.base_url.netloc.decode()) as get:

        def query(expression):
            found = (get("query", query=expression) or {}).get("result", [])
            return [(each["metric"], float(each["value"][1])) for each in found]

        eventually(lambda: len(query("up == 1")) == len(STREAMS), seconds=120)
        for stream, reply in texts.items():
            kept = query(f'{{__name__=~"sketchd_.+", stream="{stream}"}}')
            assert len(kept) == len(Scraped(reply).samples)
        for count, text in enumerate(PLAIN, 1):
            # PromQL takes the replacement character only as an escape.
            quoted = json.dumps(text, ensure_ascii=text == "\ufffd")
            for selector in (
                f'sketchd_view_top_lower{{view="a", key={quoted}}}',
                f'sketchd_group_total_lower{{view="a", label_user_x2e_id={quoted}}}',
                f'sketchd_group_total_lower{{view="b", label___name__={quoted}}}',
            ):
                assert [value for _, value in query(selector)] == [count], selector
        keys = {m.get("key", ""): n for m, n in query('sketchd_view_top_upper{view="a"}')}
        assert keys == Scraped(texts["odd"]).by("key", "view_top_upper", view="a")
        assert len(keys) == len(KEYS)

        def alerts():
            return {(m["alertname"], m["view"], m.get("label_path")) for m, _ in query("ALERTS")}

        expected = {("SlowPath", "latency", "/pay"), ("ViewUnreliable", "gone", None)}
        eventually(lambda: alerts() >= expected, seconds=60)
        assert alerts() == expected

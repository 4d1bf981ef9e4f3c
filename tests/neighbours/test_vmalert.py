"""vmalert evaluates the rules of docs/guides/grafana.md and deploy/grafana against real servers."""

import shutil
import time
from contextlib import ExitStack, contextmanager

import httpx
import pytest

from app.cli.demo.shop import DEFINITION
from benchmarks.metrics_stores import running
from tests.support.checks import eventually
from tests.support.examples import blocks
from tests.support.paths import ROOT

pytestmark = [
    pytest.mark.long,
    pytest.mark.skipif(not shutil.which("vmalert"), reason="vmalert is not installed"),
]
TOKENS = {"SKETCHD_TOKENS": "root admin; alerts read prefix=web"}
ADMIN = {"Authorization": "Bearer root"}
SITES = ("north", "south", "west")


@contextmanager
def vmalert(server, rules):
    """Gives a function that lists the alerts, once every rule has been evaluated anew."""
    options = [f"-rule={rules}", "-evaluationInterval=1s", "-datasource.bearerToken=alerts"]
    # It insists on somewhere to send alerts. Our server refuses them, which does no harm.
    options += [f"-datasource.url={server.url}/prometheus", f"-notifier.url={server.url}/nowhere"]
    options += ["-external.url=http://127.0.0.1"]
    with running("vmalert", "-httpListenAddr", *options) as http:

        def evaluated(before):
            groups = http.get("/api/v1/rules").json()["data"]["groups"]
            found = [rule for group in groups for rule in group["rules"]]
            return all(rule["lastEvaluation"] not in before for rule in found) and found

        def firing():
            found = eventually(lambda: evaluated(()))
            for _ in range(2):
                before = {rule["lastEvaluation"] for rule in found}
                found = eventually(lambda before=before: evaluated(before))
            assert [rule["lastError"] for rule in found] == [""] * len(found)
            alerts = http.get("/api/v1/alerts").json()["data"]["alerts"] or []
            assert all(alert["state"] == "firing" for alert in alerts)
            return {
                (alert["name"], alert["labels"].get("key") or alert["labels"]["path"]): float(
                    alert["value"]
                )
                for alert in alerts
            }

        yield firing


def post(server, events):
    url = f"{server.url}/v1/streams/web"
    eventually(lambda: httpx.get(url, headers=ADMIN).is_success)
    recent = [event | {"ts": time.time() - 100} for event in events]
    httpx.post(f"{url}/events", json=recent, headers=ADMIN).raise_for_status()


def test_an_address_passes_a_threshold_only_across_three_sites(spawn, tmp_path):
    [rules] = blocks((ROOT / "docs/guides/grafana.md").read_text(), "yaml")
    (tmp_path / "rules.yml").write_text(rules)
    host = spawn("host", env=TOKENS)
    options = ("--upstream", host.url, "--upstream-token", "root", "--push-interval", "0.2")
    sites = [spawn(s, *options, "--site-id", s, env=TOKENS, wait=False).launch() for s in SITES]
    # So few counters are kept that the answers are not exact.
    spec = {"kind": "space_saving", "capacity": 32, "window": {"tiers": ["60x1m"]}}
    stream = {"time": "ts", "views": {"addresses": {"field": "address", "spec": spec}}}
    httpx.put(f"{host.url}/v1/streams/web", json=stream, headers=ADMIN).raise_for_status()

    def send(site):
        # The threshold is 1,000. The others come in between, and push each other out.
        others = [f"2001:db8::{number:x}" for number in range(1500)]
        for some in (["192.0.2.1"] * 450 + ["192.0.2.2"] * 30, others, ["192.0.2.2"] * 300):
            post(site.wait_until_ready(), [{"address": address} for address in some])

    def ask_host(question, **parameters):
        url = f"{host.url}/v1/sketches/web:addresses/{question}"
        return httpx.get(url, params=parameters, headers=ADMIN).json()

    with ExitStack() as stack:
        send(sites[0])
        send(sites[1])
        at_host, at_site = (
            stack.enter_context(vmalert(server, tmp_path / "rules.yml"))
            for server in (host, sites[0])
        )
        eventually(lambda: ask_host("total")["estimate"] == 2 * 2280)
        assert at_host() == {}
        send(sites[2])
        eventually(lambda: ask_host("total")["estimate"] == 3 * 2280)
        heavy, below = (ask_host("query", item=f"192.0.2.{n}")["results"][0] for n in (1, 2))
        assert below["upper"] > 1000, "an alert on the wrong bound would not be noticed"
        assert at_host() == {("HeavyAddress", "192.0.2.1"): heavy["lower"]}
        assert 1000 < heavy["lower"] <= 3 * 450
        assert at_site() == {}


def test_the_demos_rules_find_a_slow_path_and_a_quiet_one_that_always_fails(spawn):
    server = spawn("data", env=TOKENS)
    httpx.put(f"{server.url}/v1/streams/web", json=DEFINITION, headers=ADMIN).raise_for_status()
    usual = {"region": "north", "client": "a", "status": 200, "ms": 20, "requests": 1}
    events = [usual | {"path": f"/{number % 200}"} for number in range(6000)]
    events += [usual | {"path": "/0", "status": 500}, usual | {"path": "/quiet", "status": 503}]
    post(server, [*events, usual | {"path": "/slow", "ms": 3000}])
    with vmalert(server, ROOT / "deploy" / "grafana" / "rules.yml") as firing:
        slow = pytest.approx(2970, abs=30)
        assert firing() == {("FailingPath", "/quiet"): 1, ("SlowPath", "/slow"): slow}

"""The page behind an nginx that answers in the server's place, or waits for it."""

import os
import signal

import httpx
import pytest

from app.cli.process import ServerProcess
from tests.app.web import browsing
from tests.app.web.browsing import expect, panel
from tests.support.checks import eventually
from tests.support.nginx import Nginx

pytestmark = browsing.pytestmark

# A file of the fault's name turns it on. The 503 has members that the server's errors have.
FAULTS = """
default_type application/json;
proxy_set_header Host $http_host;
if (-f {folder}/down) {{ return 503 '{{"code": "down", "status": 503, "detail": "No route"}}'; }}
location ~ /events$ {{
    if (-f {folder}/impatient) {{ rewrite ^ /impatient$uri last; }}
    proxy_pass {upstream};
}}
location ^~ /impatient/ {{
    proxy_pass {upstream}/;
    # No reply fits this buffer, so nginx gives up only once the server has done the write.
    proxy_buffering off;
    proxy_buffer_size 32;
    error_page 502 = @late;
}}
location @late {{ return 504 '{{"message": "Endpoint request timed out"}}'; }}
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with ServerProcess(tmp_path_factory.mktemp("gateway") / "data") as started:
        yield started


@pytest.fixture
def direct(server):
    with httpx.Client(base_url=f"{server.url}/v1", timeout=60) as client:
        yield client


@pytest.fixture
def gateway(server, tmp_path):
    faults = FAULTS.format(folder=tmp_path, upstream=server.url)
    with Nginx(tmp_path, server.url, directives=faults) as proxy:
        yield proxy.url


def test_a_post_that_a_gateway_gave_up_on_has_an_unknown_outcome(page, direct, gateway, tmp_path):
    def total():
        return direct.get("sketches/web:hits/total").json()["estimate"]

    views = {"hits": {"field": "path", "spec": {"kind": "count_min"}}}
    direct.put("streams/web", json={"views": views}).raise_for_status()
    page.goto(f"{gateway}/#/streams/web")
    box, post = page.get_by_label("Events", exact=True), page.get_by_role("button", name="Post")
    status = panel(page, "Send events").get_by_role("status")
    box.fill('{"path": "/"}')
    (tmp_path / "impatient").touch()
    post.click()
    expect(status).to_contain_text("HTTP 504 in its place. The outcome is unknown.")
    assert total() == 1
    (tmp_path / "impatient").unlink()
    box.press("Enter")
    post.click()
    expect(status).to_have_text("Counted 1 event.")
    assert total() == 1

    box.evaluate(
        "box => { box.value = `${JSON.stringify({path: 'a '.repeat(50)})}\\n`.repeat(1e4) }"
    )
    post.click()
    expect(status).to_contain_text("Nothing was counted: A gateway refused it as too large")


@pytest.fixture
def shown(page, direct, gateway, request):
    """The total of a labelled sketch, whose panels rest after slow answers."""
    name = request.node.name
    direct.put(f"sketches/{name}", json={"kind": "count_min", "labels": ["app"]})
    page.goto(f"{gateway}/#/sketches/{name}")
    figure = panel(page, "Total").locator("strong")
    expect(figure).to_have_text("0")
    return figure, lambda: direct.post(f"sketches/{name}/insert?label=app:a", content="k")


def test_a_gateways_errors_raise_the_banner_and_leave_the_figures(page, shown, tmp_path):
    figure, insert = shown
    (tmp_path / "down").touch()
    page.clock.run_for(2000)
    expect(page.locator("#outage")).to_contain_text("a gateway gave HTTP 503")
    expect(figure).to_have_text("0")
    expect(page.locator("main .error")).to_have_count(0)
    insert().raise_for_status()
    (tmp_path / "down").unlink()
    page.clock.run_for(2000)
    expect(figure).to_have_text("1")
    expect(page.locator("#outage")).to_be_hidden()


def test_figures_are_marked_in_a_hang_and_then_catch_up(page, shown, server):
    figure, insert = shown
    # The server stops amid a refresh, whose length is what decides the next rest.
    held = []
    page.route("**/total?by=*", lambda route: held.append(route), times=1)
    eventually(lambda: page.clock.run_for(500) or held, 60)
    os.kill(server.pid, signal.SIGSTOP)
    try:
        held[0].continue_()
        page.clock.run_for(10_000)
        expect(page.locator("#outage")).to_contain_text("Figures may be old")
        page.clock.run_for(10_000)
    finally:
        os.kill(server.pid, signal.SIGCONT)
    expect(page.locator("#outage")).to_be_hidden()
    insert().raise_for_status()
    expect(figure).to_have_text("1")

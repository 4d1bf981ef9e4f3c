"""The page of a host whose sites are real servers."""

import re
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

from app.cli.demo.shop import DEFINITION
from app.cli.process import ServerProcess
from tests.app.web import browsing
from tests.app.web.browsing import expect, panel

pytestmark = browsing.pytestmark


class ImpatientServer(ServerProcess):
    module = "tests.support.impatient_server"


@pytest.fixture
def dashboard(tmp_path):
    """The address of a running demo's stream."""
    text = tmp_path / "text.txt"
    text.write_text("one two three " * 100)
    command = [sys.executable, "-m", "app", "demo", "--stay", text]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        try:
            yield next(m[1] for line in demo.stdout if (m := re.search(r"Dashboard: (\S+)", line)))
        finally:
            demo.terminate()


def test_a_killed_site_is_named_at_the_top_until_it_is_back(page, spawn, tmp_path):
    root = {"PYTHONPATH": str(Path(__file__).parents[3])}
    with ImpatientServer(tmp_path / "host", env=root) as host:
        site = spawn("site", "--upstream", host.url, "--site-id", "south", "--push-interval", "0.2")
        httpx.put(f"{site.url}/v1/sketches/hits", json={"kind": "count_min"}).raise_for_status()
        httpx.post(f"{site.url}/v1/sketches/hits/insert", json={"items": ["k"]}).raise_for_status()
        page.goto(f"{host.url}/#/sketches/hits")
        expect(panel(page, "Total").first.locator("strong")).to_have_text("1")
        notice = page.locator(".silent")
        expect(notice).to_have_count(0)
        site.kill()
        expect(notice).to_contain_text("The site south was last heard")
        expect(notice).to_be_in_viewport()
        site.start()
        expect(notice).to_have_count(0)


def test_the_demos_panels_all_follow_a_path_and_it_outlives_its_stream(page, dashboard):
    page.goto(dashboard)
    views = page.locator(".view")
    expect(views).to_have_count(len(DEFINITION["views"]))

    def figure(view):
        card = view.locator(".headline > .card").last
        shown = card.locator(".live:not(.outdated) .figure strong")
        return int(shown.inner_text().replace(",", ""))

    whole = [figure(view) for view in views.all()]
    page.get_by_label("Value to filter by", exact=True).fill("/help")
    page.keyboard.press("Enter")
    expect(page.get_by_role("button", name="Remove path: /help")).to_be_visible()
    for view, before in zip(views.all(), whole, strict=True):
        assert 0 < figure(view) < before / 2

    page.get_by_role("button", name="Drop stream").click()
    page.get_by_role("button", name="Drop it").click()
    expect(views).to_have_count(0)
    page.goto(dashboard.replace("streams/web", "sketches/words"))
    total = panel(page, "Total").first.locator("strong")
    for _ in range(3):  # The sites hear of the drop within a push or two.
        expect(total).not_to_have_text(total.inner_text())
    expect(page.locator("#outage")).to_be_hidden()

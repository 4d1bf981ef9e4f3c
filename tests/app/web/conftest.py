"""A browser, a server and a tab for the page's tests."""

import httpx
import pytest

from app.cli.process import ServerProcess
from tests.app.web.browsing import CHROMIUM, TOKEN, playwright


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=CHROMIUM, args=["--disable-quic"])


@pytest.fixture(scope="module")
def http(tmp_path_factory):
    with (
        ServerProcess(tmp_path_factory.mktemp("page") / "data", "--token", TOKEN) as server,
        httpx.Client(
            base_url=f"{server.url}/v1/sketches", headers={"Authorization": f"Bearer {TOKEN}"}
        ) as client,
    ):
        yield client


@pytest.fixture
def page(browser):
    page, errors = browser.new_page(), []
    page.clock.install()
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda line: "Security Policy" in line.text and errors.append(line.text))
    yield page
    page.close()
    assert not errors

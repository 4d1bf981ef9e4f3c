"""A server with a token, under a path prefix of a stock nginx."""

import shutil

import httpx
import pytest

from app.cli.process import ServerProcess
from sketchcore.client import Client
from tests.support.nginx import Nginx

pytestmark = pytest.mark.long
PREFIX, TOKEN = "/tools/sketchd", "s3cret"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    data = tmp_path_factory.mktemp("prefix") / "data"
    with ServerProcess(data, "--token", TOKEN, "--root-path", PREFIX) as started:
        yield started


@pytest.fixture(params=["stripped", "kept"])
def name(request):
    return request.param


@pytest.fixture
def url(server, name, tmp_path):
    with Nginx(tmp_path, server.url, PREFIX, strips=name == "stripped") as proxy:
        yield proxy.url


def test_what_is_public_needs_no_token_and_the_rest_does(url):
    for path in ("/healthz", "/readyz", "/", "/docs", "/assets/swagger-ui.css"):
        assert httpx.get(url + path).status_code == 200
    assert httpx.get(f"{url}/openapi.json").json()["servers"] == [{"url": PREFIX}]
    for path in ("/metrics", "/v1/sketches", "/assets/%2e%2e/metrics"):
        assert httpx.get(url + path).status_code in (401, 404)


def test_the_client_counts_through_it(url, name):
    with Client(url, token=TOKEN) as client:
        client.create(name, {"kind": "count_min"})
        client.insert(name, ["a", "b", "a"])
        assert client.total(name).estimate == 3


def test_a_repeat_that_comes_another_way_is_counted_once(server, url, name):
    path = f"/v1/sketches/once-{name}"
    with httpx.Client(headers={"Authorization": f"Bearer {TOKEN}"}) as http:
        http.put(url + path, json={"kind": "count_min"}).raise_for_status()
        for start in (server.url + PREFIX, server.url + PREFIX, server.url, url):
            once = {"Idempotency-Key": "once"}
            http.post(f"{start}{path}/insert", content="a", headers=once).raise_for_status()
        assert http.get(f"{url}{path}/total").json()["estimate"] == 1


@pytest.mark.skipif(not shutil.which("chromium"), reason="there is no chromium on PATH")
def test_the_page_and_the_api_docs_work_in_a_browser(url, name):
    playwright = pytest.importorskip("playwright.sync_api")
    with Client(url, token=TOKEN) as client:
        client.create(f"page-{name}", {"kind": "space_saving"})
        client.insert(f"page-{name}", ["a-counted-key"])
    asked = []
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.set_default_timeout(90_000)
        page.on("request", lambda request: asked.append(request.url))
        page.goto(f"{url}#/sketches/page-{name}")
        page.get_by_label("Token", exact=True).fill(TOKEN)
        page.keyboard.press("Enter")
        page.get_by_text("a-counted-key").first.wait_for()
        page.get_by_role("link", name="API", exact=True).click()
        page.locator("#operations-operation-health .opblock-summary").click()
        page.get_by_role("button", name="Try it out").click()
        with page.expect_response(f"{url}/healthz") as probe:
            page.get_by_role("button", name="Execute").click()
        assert probe.value.status == 200
    assert [each for each in asked if not each.startswith((url, "data:"))] == []

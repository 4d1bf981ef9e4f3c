"""New stream: what it proposes from a sample, what it previews, and what it keeps."""

import json
import time
from datetime import UTC, datetime

import pytest

from tests.app.web import browsing
from tests.app.web.browsing import expect, panel, visit

pytestmark = browsing.pytestmark
NOW = int(time.time())
CADDY = {
    "level": "info",
    "ts": NOW + 0.25,
    "logger": "http.log.access.log0",
    "msg": "handled request",
    "request": {
        "remote_ip": "192.0.2.7",
        "remote_port": "41342",
        "client_ip": "192.0.2.7",
        "proto": "HTTP/2.0",
        "method": "GET",
        "host": "shop.example",
        "uri": "/orders/17/3/lines/2024-report?token=hunter2",
        "headers": {"User-Agent": ["curl/8"], "Cookie": ["a=b"], "Authorization": ["hunter2"]},
        "tls": {"resumed": False, "version": 772, "cipher_suite": 4865},
    },
    "bytes_read": 0,
    "user_id": "",
    "duration": 0.0045,
    "size": 5120,
    "status": 200,
    "resp_headers": {"Server": ["Caddy"], "Set-Cookie": ["a=b"]},
}
ROUTE = "/orders/:id/:id/lines/2024-report"


@pytest.fixture(scope="module")
def tab(browser, http):
    # Chromium gives this zone its old name, Asia/Calcutta, and its days start on a half hour.
    page, errors = browser.new_page(timezone_id="Asia/Kolkata"), []
    page.on("pageerror", lambda error: errors.append(error))
    visit(page, http, "new-stream")
    yield page
    assert not errors


@pytest.fixture
def page(tab, http):
    tab.goto(f"{http.base_url.join('/')}#/new-stream")
    tab.reload()
    return tab


def paste(page, *events):
    page.get_by_label("Sample event").fill("\n".join(map(json.dumps, events)))


def definition(page):
    command = panel(page, "Create").locator("pre").text_content()
    return json.loads(command.partition("-d '")[2][:-1])


def kinds(page):
    return {view["field"]: view["spec"]["kind"] for view in definition(page)["views"].values()}


def taken(page, view):
    return page.get_by_role("group", name=f"Preview of {view}", exact=True)


def create(page, name):
    page.get_by_label("Stream name").fill(name)
    page.get_by_role("button", name="Create stream").click()


def test_a_caddy_line_makes_a_stream_that_counts_what_was_previewed(page, http):
    paste(page, CADDY)
    assert kinds(page) == {
        "request.uri": "space_saving",
        "duration": "ddsketch",
        "status": "space_saving",
        "request.remote_ip": "hyperloglog",
        "size": "ddsketch",
        "request.method": "space_saving",
    }
    expect(taken(page, "request.uri").locator("code")).to_have_text(ROUTE)
    expect(taken(page, "duration").locator("li")).to_have_text(
        f"0.0045request.uri {ROUTE}status 200"
    )
    assert http.get(http.base_url.join("/v1/streams/preview")).status_code == 404
    create(page, "caddy")
    page.get_by_role("button", name="Post the sample").click()
    expect(page.get_by_text("Counted 1 event.")).to_be_visible()
    assert http.get("/caddy:request.uri/top").json()["results"][0]["item"] == ROUTE
    window = http.get("/caddy:duration").json()["spec"]["window"]
    assert window["tiers"] == ["180x1m", "360x1h", "400x1d", "60x1mo"]
    assert window["timezone"] in {"Asia/Calcutta", "Asia/Kolkata"}


def test_proposals_go_by_values_and_leave_out_secrets(page):
    secrets = {
        "password": "hunter2",
        "apiKey": "abc",
        "access_token": "abc",
        "auth_code": "123456",
        "payment_type": "4111 1111 1111 1111",
        "plan": "Bearer abc",
        "note": "eyJhbGciOiJub25lIn0.eyJhIjoxfQ.",
        "referer": "https://a.example/?token=abc",
    }
    times = {
        "created_at": "2019-03-04T05:06:07Z",
        "renews_at": NOW + 30 * 86400,
        "timestamp": datetime.fromtimestamp(NOW, UTC).isoformat(),
    }
    plain = {"client_latency_ms": 12, "input_tokens": 9, "client_country": "NO", "peer": "::1"}
    paste(page, secrets | times | plain)
    assert kinds(page) == {
        "client_latency_ms": "ddsketch",
        "input_tokens": "ddsketch",
        "client_country": "space_saving",
        "peer": "hyperloglog",
    }
    made = definition(page)
    assert made["time"] == "timestamp"
    assert made["views"]["peer"]["spec"]["labels"] == ["client_country"]
    expect(page.get_by_text("look secret").locator("code")).to_have_text(list(secrets))
    expect(panel(page, "Labels")).not_to_contain_text("password")

    paste(page, {"password": "hunter2"})
    assert kinds(page) == {}
    paste(page, {"path": "/cart"})
    assert "derive" not in definition(page)


def test_the_preview_gives_the_servers_objections(page):
    preview = panel(page, "Preview")
    paste(page, {"ts": "2001-02-03T04:05:06Z", "path": "/a/7"})
    expect(preview).to_contain_text("times are outside the history")
    expect(taken(page, "path").locator("code")).to_have_text("/a/:id")
    page.get_by_label("Path field").select_option("")
    expect(taken(page, "path").locator("code")).to_have_text("/a/7")
    page.get_by_label("Time field").select_option("")
    page.get_by_label("Answer").select_option("Quantiles")
    expect(preview).to_contain_text("1 event would be refused. Line 1, field 'path'")
    expect(taken(page, "path")).to_contain_text("takes nothing")
    page.get_by_label("Time zone").fill("Mars/Olympus")
    expect(preview).to_contain_text("Mars/Olympus")


def test_choices_outlast_an_edit_of_the_sample_and_going_back(page):
    event = {"path": "/a/7", "ms": 12, "region": "north"}
    paste(page, event)
    page.get_by_label("View name").first.fill("pages")
    page.get_by_role("button", name="Remove").last.click()
    page.get_by_role("checkbox", name="region").uncheck()
    page.get_by_label("Id pattern").fill("[0-9]")
    page.get_by_role("textbox", name="Tiers").fill("24x1h, 7x1d")
    page.get_by_label("Stream name").fill("kept")
    chosen = definition(page)
    assert chosen["views"]["pages"]["spec"]["window"]["tiers"] == ["24x1h", "7x1d"]

    page.get_by_label("Sample event").fill('{"path": ')
    paste(page, {"user": "ann", "path": "/b", "region": "west"})
    assert definition(page) == chosen
    expect(taken(page, "ms")).to_contain_text("takes nothing")
    page.get_by_role("link", name="New sketch").click()
    expect(page.get_by_label("Sample event")).to_have_count(0)
    page.go_back()
    expect(page.get_by_label("Stream name")).to_have_value("kept")
    assert definition(page) == chosen

    page.get_by_role("button", name="Propose again").click()
    assert list(kinds(page)) == ["path", "user", "region"]


def test_a_create_whose_reply_was_lost_can_be_tried_again(page):
    def lose_the_reply(route):
        if route.request.method != "PUT":
            return route.continue_()
        route.fetch()
        return route.abort()

    paste(page, {"path": "/"})
    page.route("**/v1/streams/lost", lose_the_reply)
    create(page, "lost")
    expect(panel(page, "Create")).to_contain_text("The outcome is unknown")
    page.unroute("**/v1/streams/lost")
    create(page, "lost")
    expect(page.get_by_role("button", name="Post the sample")).to_be_visible()

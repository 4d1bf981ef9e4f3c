"""A stream's dashboard, and the form that makes one, in headless Chromium against a real server."""

import json
import os
import random
import re
import subprocess
import time
from collections import Counter

import httpx
import pytest

from app.cli.process import ServerProcess
from tests.app.web import browsing
from tests.app.web.browsing import TOKEN, expect

pytestmark = browsing.pytestmark

HOUR = {"bucket_seconds": 60, "buckets": 60}
LABELLED = {"labels": ["path", "country"], "window": HOUR}
WEB = {
    "time": "ts",
    "views": {
        "latency": {"field": "ms", "spec": {"kind": "ddsketch", **LABELLED}},
        "visitors": {"field": "user.id", "spec": {"kind": "hyperloglog", **LABELLED}},
        "pages": {
            "field": "path",
            "spec": {"kind": "space_saving", "labels": ["country"], "window": HOUR},
        },
        "failures": {
            "field": "path",
            "where": {"status": [500, 503]},
            "spec": {"kind": "space_saving"},
        },
    },
}
USUAL_MS = {"/": 22, "/search": 85, "/products": 40, "/cart": 48, "/login": 60, "/checkout": 130}
USUAL_MS |= {"/account": 35, "/help": 15, "/orders": 70}


def traffic(now):
    """Most of an hour, in which searches turn slow, and then nothing arrives for three minutes."""
    rng, paths = random.Random(1), list(USUAL_MS)
    for ago in [*range(52, 21, -1), *range(18, -1, -1)]:
        for _ in range(rng.randrange(290, 330) - 4 * abs(ago - 28)):
            path = rng.choices(paths, [1 / rank for rank in range(1, len(paths) + 1)])[0]
            is_slow = path == "/search" and 22 <= ago <= 30
            yield {
                "ts": now // 60 * 60 - 60 * ago,
                "path": path,
                "status": 503 if rng.random() < (0.2 if is_slow else 0.004) else 200,
                "country": rng.choices(["US", "DE", "IN", "BR", "NO"], [9, 5, 4, 2, 1])[0],
                "user": {"id": f"u{int(9000 * rng.random() ** 2)}"},
                "ms": USUAL_MS[path] * rng.lognormvariate(0, 0.35) * (1 + 2.5 * is_slow),
            }


@pytest.fixture(scope="module")
def http(tmp_path_factory):
    options = ["--token", TOKEN, "--root-path", "/stats"]
    with (
        ServerProcess(tmp_path_factory.mktemp("streams") / "data", *options) as server,
        httpx.Client(
            base_url=f"{server.url}/stats/v1",
            headers={"Authorization": f"Bearer {TOKEN}"},
            timeout=60,
        ) as client,
    ):
        yield client


def create(http, name, definition, events):
    http.put(f"streams/{name}", json=definition).raise_for_status()
    http.post(f"streams/{name}/events", json=events).raise_for_status()


@pytest.fixture(scope="module")
def events(http):
    events = list(traffic(time.time()))
    create(http, "web", WEB, events)
    return events


def visit(page, http, place):
    page.goto(f"{http.base_url.join('..')}#/{place}")
    page.get_by_label("Token", exact=True).fill(TOKEN)
    page.keyboard.press("Enter")


def view(page, name):
    return page.get_by_role("region", name=name, exact=True)


def figure(page, name):
    """The total, or else the distinct count."""
    return view(page, name).locator(".figure strong").last


def press(within, name):
    within.get_by_role("button", name=name, exact=True).click()


def test_one_filter_and_one_range_rule_every_view_that_can_keep_to_them(page, http, events):
    def expect_total(name, **wanted):
        matching = [event for event in events if wanted.items() <= event.items()]
        expect(figure(page, name)).to_have_text(f"{len(matching):,}")

    outside = []
    page.on("request", lambda sent: "/stats/" not in sent.url and outside.append(sent.url))
    visit(page, http, "streams/web")
    expect(page.locator("#streams [aria-current] .name")).to_have_text("web")
    expect_total("latency")
    ranked = Counter(event["path"] for event in events).most_common(3)
    top = view(page, "pages").locator("table:not(.groups) td.number")
    expect(top).to_contain_text([f"{count:,}" for _, count in ranked])
    bounds = view(page, "visitors").locator(".figure .note").text_content()
    lower, upper = map(int, re.findall(r"\d+", bounds.replace(",", "")))
    assert lower <= len({event["user"]["id"] for event in events}) <= upper

    press(view(page, "visitors"), "/search")
    expect_total("latency", path="/search")
    expect(view(page, "latency").locator(".warning")).to_have_count(0)
    expect(view(page, "pages")).to_contain_text(re.compile("Not filtered by path.*does not apply"))
    expect_total("pages")
    press(view(page, "pages"), "DE")
    expect_total("latency", path="/search", country="DE")
    expect_total("pages", country="DE")
    expect(view(page, "pages")).to_contain_text("only the rest of the filter applies")
    expect(view(page, "failures")).to_contain_text("Not filtered by path or country")
    press(view(page, "visitors"), "/search")
    expect_total("latency", country="DE")

    page.get_by_label("Span").select_option("900")
    expect(view(page, "failures").locator(".warning").last).to_contain_text("range does not apply")
    expect(view(page, "pages").locator(".chart svg")).to_have_attribute("data-points", "16")
    expect_total("failures", status=503)
    assert page.url.endswith("#/streams/web?where=country:DE&last=900")
    page.set_viewport_size({"width": 375, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") == 375
    assert not outside


@pytest.mark.parametrize("place", ["streams/web", "sketches/web:latency"])
def test_quantiles_over_time_have_bands_gaps_and_a_readout(page, http, events, place):
    visit(page, http, place)
    chart = page.locator(".timeline").first
    for part in ("line", "band"):
        expect(chart.locator(f"path.{part}")).to_have_count(2)
        assert chart.locator(f"path.{part}").last.get_attribute("d").count("M") == 2
    plot = chart.locator("svg")
    plot.hover(position={"x": plot.bounding_box()["width"] * 0.4, "y": 50})
    readout = chart.locator(".readout").inner_text().replace(",", "")
    minute = re.search(r"\d\d:(\d\d)", readout)[1]
    offset = page.evaluate("new Date().getTimezoneOffset()")
    values = sorted(e["ms"] for e in events if (e["ts"] // 60 - offset) % 60 == int(minute))
    assert f"of {len(values)} numbers" in readout
    lower, upper = map(float, re.findall(r"([\d.]+) to\s([\d.]+)", readout)[0])
    assert lower <= values[len(values) // 2] and values[(len(values) - 1) // 2] <= upper
    line = chart.locator("path.line").last.get_attribute("d")
    gap = sum(map(float, re.search(r"L([\d.]+) [\d.]+M([\d.]+)", line).groups())) / 2
    width = float(plot.get_attribute("viewBox").split()[2])
    plot.hover(position={"x": plot.bounding_box()["width"] * gap / width, "y": 50})
    expect(chart.locator(".readout")).to_contain_text("No numbers")


def test_a_stream_is_made_from_a_sample_fed_and_dropped(page, http, events):
    visit(page, http, "new-stream")
    sample = page.get_by_label("Sample event")
    sample.fill('{"a": 1}\n{"a": oops}')
    expect(page.locator("main .error")).to_contain_text("Line 2 is not valid JSON")
    key = "<img src=x> it's $HOME é"
    event = {"at": "2020-01-02T03:04:05Z", "route": key, "user": {"id": 2**63 - 1}, "<b>ms": 12.5}
    sample.fill(f"{json.dumps(event)}\n{json.dumps(event | {'user': {'id': 2**63 - 2}})}")
    rows = page.get_by_role("group", name="View", exact=True)
    expect(rows).to_have_count(3)
    rows.nth(2).get_by_label("View name").fill("route")
    page.get_by_label("Stream name").fill("web")
    press(page, "Create stream")
    expect(page.locator("main .error")).to_have_text("Two views are named route.")
    rows.nth(2).get_by_label("View name").fill("users")
    press(page, "Create stream")
    expect(page.locator("main .error")).to_contain_text("already a stream named web")
    page.get_by_label("Stream name").fill("made")
    press(page, "Create stream")

    press(page, "Post the sample")
    expect(page.locator("main .error")).to_contain_text(re.compile("Nothing was counted.*outside"))
    made = http.get("streams/made").json()
    assert made["time"] == "at"
    assert {name: (v["field"], v["spec"]["kind"]) for name, v in made["views"].items()} == {
        "route": ("route", "space_saving"),
        "users": ("user.id", "hyperloglog"),
        "b_ms": ("<b>ms", "ddsketch"),
    }
    press(page, "Set the time to now")
    command = page.locator("pre").text_content()
    assert TOKEN not in command
    subprocess.run(command, shell=True, check=True, env=os.environ | {"SKETCHD_TOKEN": TOKEN})
    press(page, "Post the sample")
    expect(page.get_by_text("Counted 2 events.")).to_be_visible()
    expect(figure(page, "route")).to_have_text("4")
    expect(figure(page, "users")).to_have_text("2")
    expect(view(page, "users").locator(".groups td.key")).to_have_text(key)
    expect(page.locator("main img, main b")).to_have_count(0)

    press(page, "Drop stream")
    press(page, "Drop it")
    expect(page.get_by_text("This stream has been dropped.")).to_be_visible()
    assert http.get("streams/made").status_code == 404


def test_every_kind_has_a_live_panel_and_a_dropped_sketch_spoils_no_other(page, http):
    kinds = [kind["kind"] for kind in http.get("kinds").json()["kinds"]]
    extra = {"labels": ["app"], "window": {"bucket_seconds": 3600, "buckets": 2}}
    views = {kind: {"field": "n", "spec": {"kind": kind, **extra}} for kind in kinds}
    create(http, "all", {"views": views}, [{"n": 7, "app": "a"}])
    http.delete("sketches/all:count_min").raise_for_status()
    visit(page, http, "streams/all")
    expect(view(page, "count_min")).to_contain_text("sketch has been dropped")
    expect(page.locator(".view:has(.figure strong):has(.groups)")).to_have_count(len(kinds) - 1)
    expect(page.locator("main .error")).to_have_count(0)

    view(page, "count_min").scroll_into_view_if_needed()
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    http.post("streams/all/events", json=[{"n": 7}] * 2).raise_for_status()
    expect(figure(page, "count_min")).to_have_text("2", timeout=90_000)
    assert 0 < len({url for url in asked if "/series" in url}) < len(kinds) / 2


def test_a_field_that_was_never_seen_is_named_until_it_comes(page, http):
    views = {name: {"field": name, "spec": {"kind": "kmv"}} for name in ("path", "userid")}
    http.put("streams/typo", json={"views": views}).raise_for_status()
    http.post("streams/typo/events", json={"path": "/", "user_id": 1}).raise_for_status()
    visit(page, http, "streams/typo")
    expect(page.locator(".unseen")).to_contain_text("No event has had userid.")
    http.post("streams/typo/events", json={"userid": 1}).raise_for_status()
    expect(page.locator(".unseen")).to_be_hidden()


def test_a_shaped_stream_shows_its_conditions_and_counts_events(page, http):
    derive = {"route": {"from": "path", "replace": [["[0-9]+", ":id"]]}}
    errors = {"where": ["status>=500"], "spec": {"kind": "count_min", "labels": ["route"]}}
    definition = {"derive": derive, "where": ["agent!~bot"], "views": {"errors": errors}}
    http.put("streams/shaped", json=definition).raise_for_status()
    event = {"path": "/7", "status": 503, "agent": "curl"}
    http.post("streams/shaped/events", json=event).raise_for_status()
    visit(page, http, "streams/shaped")
    expect(page.locator(".view")).to_contain_text("of events, where agent!~bot and status>=500")
    expect(page.locator(".view")).to_contain_text("/:id")
    expect(page.locator(".unmatched")).to_contain_text("No event has matched agent!~bot.")

"""Spans of time on the page: the chart's readout, narrowing, comparing, and a window's own days."""

import re
import time
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from tests.app.web import browsing
from tests.app.web.browsing import expect, panel, visit

pytestmark = browsing.pytestmark

PARIS = ZoneInfo("Europe/Paris")
SHARED = {"window": {"tiers": ["168x1h", "500x1d", "36x1mo"], "timezone": "Europe/Paris"}}
SHOP = {
    "time": "ts",
    "derive": {"ms": {"from": "seconds", "times": 1000}},
    "views": {
        "orders": {"spec": {"kind": "count_min", "labels": ["item"], **SHARED}},
        "items": {"field": "item", "spec": {"kind": "space_saving", **SHARED}},
        "waits": {"field": "ms", "spec": {"kind": "ddsketch", **SHARED}},
        "recent": {"field": "item", "spec": {"kind": "kmv", "window": {"tiers": ["600x1d"]}}},
    },
}


def midnight(days_ago):
    today = datetime.now(PARIS).replace(hour=0, minute=0, second=0, microsecond=0)
    return int((today - timedelta(days_ago)).timestamp())


@pytest.fixture(scope="module", autouse=True)
def shop(http):
    """A hat in each day's first and last second, and 50 slow kites a day, 12 to 10 days ago."""
    # The tests count days back from today, so today must last until they end.
    if (left := midnight(-1) - time.time()) < 120:
        time.sleep(left + 2)
    hat, kite = {"item": "hat", "seconds": 0.1}, {"item": "kite", "seconds": 2}
    events = [
        {"ts": at, **hat} for day in range(400) for at in (midnight(day + 1), midnight(day) - 1)
    ]
    events += [{"ts": midnight(day) + 3600, **kite} for day in (10, 11, 12)] * 50
    streams = http.base_url.join("/v1/streams/")
    http.put(streams.join("shop"), json=SHOP).raise_for_status()
    http.post(streams.join("shop/events"), json=events, timeout=60).raise_for_status()


@pytest.fixture
def page(browser):
    """A tab with a touch screen, in a zone and at a time that are far from the window's."""
    context = browser.new_context(timezone_id="Pacific/Auckland", has_touch=True)
    page, errors = context.new_page(), []
    page.clock.install(time=time.time() - 40 * 86_400)
    page.on("pageerror", lambda error: errors.append(error))
    yield page
    context.close()
    assert not errors


def view(page, name):
    return page.get_by_role("region", name=name, exact=True)


def total(page, name):
    return view(page, name).locator(".figure strong").last


def day_text(days_ago):
    day = datetime.fromtimestamp(midnight(days_ago), PARIS)
    return f"{day:%b} {day.day}, {day.year}"


def place_of(chart, days_ago):
    """Where a day is on the screen, in a chart of the last 30."""
    expect(chart.locator("svg")).to_have_attribute("data-points", "30")
    chart.scroll_into_view_if_needed()
    box = chart.locator("svg").bounding_box()
    return {"x": box["x"] + box["width"] * (29.5 - days_ago) / 30, "y": box["y"] + 30}


@pytest.mark.parametrize("place", ["streams/shop", "sketches/shop:orders"])
def test_a_bar_is_read_by_a_tap_by_the_mouse_and_by_the_keyboard(page, http, place):
    visit(page, http, f"{place}?last=2592000")
    chart = page.locator(".timeline").first
    readout = chart.locator(".readout")
    page.touchscreen.tap(**place_of(chart, 11))
    expect(readout).to_have_text(f"{day_text(11)}Total52exact")
    page.mouse.move(**place_of(chart, 20))
    expect(readout).to_have_text(f"{day_text(20)}Total2exact")
    chart.press("End")
    expect(readout).to_contain_text(f"{day_text(0)}, so far")
    chart.press("PageUp")
    chart.press("ArrowLeft")
    expect(readout).to_have_text(f"{day_text(11)}Total52exact")
    assert page.url.endswith("?last=2592000")


def by_mouse(page, chart):
    page.mouse.move(**place_of(chart, 10))
    page.mouse.down()
    page.mouse.move(**place_of(chart, 12), steps=3)
    page.mouse.up()


def by_touch(page, chart):
    devtools = page.context.new_cdp_session(page)
    for kind, days in ("Start", [12]), ("Move", [11]), ("Move", [10]), ("End", []):
        points = [place_of(chart, day) for day in days]
        devtools.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})


def by_keyboard(page, chart):
    place_of(chart, 0)
    for key in ("End", "PageUp", "Shift+ArrowLeft", "Shift+ArrowLeft", "Enter"):
        chart.press(key)


@pytest.mark.parametrize("select", [by_mouse, by_touch, by_keyboard])
def test_selecting_a_spike_narrows_every_panel_and_back_undoes_it(page, http, select):
    visit(page, http, "streams/shop?last=2592000")
    expect(total(page, "items")).to_have_text("208")
    select(page, view(page, "orders").locator(".timeline"))
    for name in ("orders", "items", "waits"):
        expect(total(page, name)).to_have_text("156")
    assert page.url.endswith(f"?from={midnight(12)}&to={midnight(9)}")
    page.go_back()
    expect(total(page, "items")).to_have_text("208")


def test_the_period_before_is_in_the_chart_the_figures_and_the_top_keys(page, http):
    visit(page, http, f"streams/shop?from={midnight(12)}&to={midnight(9)}")
    page.get_by_label("Compare with the period before").check()
    orders, items, waits = (view(page, name) for name in ("orders", "items", "waits"))
    expect(orders.locator(".headline .change")).to_have_text(re.compile(r"\+150 \(exact\).*3.days"))
    expect(items.locator(".change tbody tr")).to_have_text(["kite+150exact"])
    expect(orders.locator(".change tbody tr")).to_have_text(["kite+150exact"])
    before = waits.locator(".change").first
    expect(before).to_contain_text("p99")
    was = re.search(r"p99 [\d.]+ \(([\d.]+) to\s([\d.]+)", before.inner_text())
    assert float(was[1]) <= 100 <= float(was[2])
    expect(orders.locator("svg .before .line")).to_have_count(1)
    orders.locator(".timeline").press("Home")
    expect(orders.locator(".readout")).to_have_text(
        f"{day_text(12)}Total52exact{day_text(15)}Total2exact"
    )
    page.goto(page.url.split("?")[0] + f"?from={midnight(700)}&to={midnight(0)}&compare=1")
    expect(orders.locator(".headline .change")).to_contain_text("only partly kept")
    page.goto(page.url.split("?")[0] + f"?from={midnight(1200)}&to={midnight(0)}&compare=1")
    expect(orders.locator(".headline .change")).to_have_text("The period before is not kept.")
    expect(page.locator("main .error")).to_have_count(0)


@pytest.mark.parametrize("hours", [23, 25])
def test_a_day_on_which_the_clocks_change_is_the_windows_own(page, http, hours):
    day = next(n for n in range(10, 390) if midnight(n - 1) - midnight(n) == hours * 3600)
    visit(page, http, "sketches/shop:items")
    page.get_by_label("Span").select_option("custom")
    for label, days_ago in ("From", day), ("To", day - 1):
        local = datetime.fromtimestamp(midnight(days_ago), PARIS)
        page.get_by_label(label, exact=True).fill(f"{local:%Y-%m-%dT%H:%M}")
    page.keyboard.press("Enter")
    expect(page.get_by_text("Covers")).to_have_text(f"Covers {day_text(day)}")
    assert page.url.endswith(f"?from={midnight(day)}&to={midnight(day - 1)}")
    page.get_by_label("Compare with the period before").check()
    expect(panel(page, "Total").locator(".change")).to_have_text("0 (exact) from a day earlier")


def test_the_step_follows_the_span_and_the_tiers_that_keep_it(page, http):
    visit(page, http, "streams/shop")
    expect(view(page, "waits")).to_contain_text("of ms (from seconds)")
    orders, recent = view(page, "orders"), view(page, "recent")
    expect(orders.get_by_label("Measure").locator("option")).to_have_text(["Total"])
    expect(orders).to_contain_text(re.compile("Each bar is a (week|month)"))
    expect(recent).to_contain_text(re.compile("Only the last 600.days.*Each bar is a week"))
    for span, step in ("86400", "1 h"), ("604800", "1 h"), ("31536000", "a day"):
        page.get_by_label("Span").select_option(span)
        expect(orders.locator(".live:not(.outdated) footer").first).to_contain_text(f"is {step}.")
    expect(total(page, "orders")).to_have_text(f"{2 * 364 + 150}")
    today = datetime.now(UTC)
    expect(recent.locator(".covered")).to_contain_text(f"{today:%b} {today.day}, {today.year}")
    page.goto(page.url.split("?")[0] + f"?from={midnight(800)}&to={midnight(700)}")
    expect(recent).to_contain_text("Nothing in this range.")
    expect(orders).to_contain_text("Each bar is a month.")
    expect(page.locator("main .error:visible")).to_have_count(0)


def test_what_a_chart_draws_is_in_the_address(page, http):
    visit(page, http, "streams/shop?last=2592000")
    waits, items = view(page, "waits"), view(page, "items")
    box = waits.get_by_label("Quantiles to draw")
    for typed, shown in ("95", ["p95"]), ("p99", ["p99"]), ("0.5,0.9", ["p50", "p90"]):
        box.fill(typed)
        box.press("Enter")
        expect(waits.locator("footer .swatch")).to_have_text(shown)
    items.get_by_label("Measure").select_option("query")
    items.get_by_label("Key to draw").fill("kite")
    page.keyboard.press("Enter")
    page.wait_for_url(re.compile("kite"))
    page.reload()
    expect(waits.locator("footer .swatch")).to_have_text(["p50", "p90"])
    page.mouse.move(**place_of(items.locator(".timeline"), 11))
    expect(items.locator(".readout")).to_contain_text("Count50exact")
    box.fill("fast")
    box.press("Enter")
    expect(waits.locator(".error")).to_contain_text("“fast” is not a quantile")


def test_a_span_that_is_over_is_asked_about_once_a_minute(page, http):
    visit(page, http, f"sketches/shop:items?from={midnight(12)}&to={midnight(9)}")
    expect(panel(page, "Total").locator("strong")).to_have_text("156")
    asked = []
    page.on("request", lambda request: asked.append(request.url))

    def poll(milliseconds):
        with page.expect_response(re.compile(r"shop%3Aitems$")):
            page.clock.fast_forward(milliseconds)

    for _ in range(3):
        poll(2000)
    assert not [url for url in asked if "from=" in url]
    with page.expect_request(re.compile(r"total\?from=")):
        poll(60_000)


def test_a_slow_list_of_groups_holds_back_no_figure_and_is_withdrawn_with_its_span(page, http):
    slow = re.compile(rf"by=item.*from={midnight(29)}")
    page.route(slow, lambda route: None)
    with page.expect_request(slow):
        visit(page, http, "streams/shop?last=2592000")
    expect(page.locator(".chart")).to_have_count(4)
    with page.expect_event("requestfailed", lambda request: bool(slow.search(request.url))):
        page.get_by_label("Span").select_option("604800")
    expect(view(page, "orders").locator(".groups td.number")).to_have_text(["12"])
    expect(page.locator("main .error, #outage:visible")).to_have_count(0)


PLAN = """async ([window, spans]) => {
    const { resolved } = await import("./assets/scope/span.js");
    const { keptFrom, stepFor } = await import("./assets/scope/window.js");
    const { spelling } = await import("./assets/scope/calendar.js");
    return spans.map((each) => resolved(each, window)).filter((span) => span.isKept).map((span) => [
        keptFrom(window, span.now),
        { ...span.parameters, step: spelling(stepFor(window, [span], span.now)) },
    ]);
}"""
ODD_WINDOWS = {
    "offset": {"bucket_seconds": 86_400, "buckets": 3000, "offset_seconds": -19_800},
    "sevens": {"bucket_seconds": 7 * 3600, "buckets": 5000},
    "hours": {"tiers": ["9000x1h"], "timezone": "Australia/Lord_Howe"},
    "quarters": {"tiers": ["5000x6h"], "timezone": "America/New_York"},
    "weeks": {"tiers": ["48x1h", "30x1d", "600x1w"], "timezone": "Asia/Kolkata"},
    "months": {"tiers": ["400x1d", "500x1mo"], "timezone": "America/Santiago"},
}


def test_the_server_takes_every_step_that_the_page_picks(page, http):
    visit(page, http, "sketches/shop:items")
    expect(panel(page, "Total").locator("strong")).to_be_visible()
    spans = [{}, {"last": 3600}, {"last": 7 * 86_400}, {"last": 365 * 86_400}]
    spans += [{"from": midnight(a) + 7, "to": midnight(b)} for a, b in [(31, 29), (900, 300)]]
    for name, window in ODD_WINDOWS.items():
        http.put(name, json={"kind": "count_min", "window": window}).raise_for_status()
        starts = [http.get(f"{name}/total").json()["from"]]
        plans = page.evaluate(PLAN, [window, spans])
        assert len(plans) >= 5
        for kept_from, asked in plans:
            reply = http.get(f"{name}/series", params=asked)
            assert 0 < len(reply.json().get("results", [])) <= 372, (name, asked, reply.text)
            # A bucket may have expired in between.
            starts.append(http.get(f"{name}/total").json()["from"])
            assert kept_from in starts, name


@pytest.mark.parametrize(
    ("tiers", "days_ago", "step", "points"),
    [
        (["48x1h", "400x1d", "60x1mo"], range(20), "a day", 20),
        (["48x1h", "400x1d", "60x1mo"], [1, 0], "1.h", None),
        (["2160x1h"], range(7), "1.h", None),
        (["400x1d"], range(300, 320), "a day", 20),
    ],
)
def test_with_no_range_a_chart_fits_the_data(page, http, tiers, days_ago, step, points):
    name = f"young{len(tiers)}-{len(days_ago)}"
    window = {"tiers": tiers, "timezone": "Europe/Paris"}
    http.put(name, json={"kind": "count_min", "window": window}).raise_for_status()
    for day in days_ago:
        http.post(f"{name}/insert?at={midnight(day)}", json={"items": ["k"]}).raise_for_status()
    visit(page, http, f"sketches/{name}")
    chart = panel(page, "Over time")
    expect(chart).to_contain_text(re.compile(f"is {step}.*Only the time with data"))
    expect(panel(page, "Total").locator("strong")).to_have_text(f"{len(days_ago)}")
    if points:
        expect(chart.locator("svg")).to_have_attribute("data-points", f"{points}")
    chart.locator(".timeline").press("Home")
    expect(chart.locator(".readout")).to_contain_text(day_text(max(days_ago)))
    expect(chart.locator(".readout")).to_contain_text("Total1exact")

"""The page's figures are right, and it says what is about to go wrong beside them."""

import re
import time
from decimal import Decimal

import sketchcore
from tests.app.web import browsing
from tests.app.web.browsing import expect, panel, visit
from tests.support.checks import fall_silent

pytestmark = browsing.pytestmark


def create(http, name, spec, **rows):
    http.put(name, json=spec).raise_for_status()
    if rows:
        http.post(f"{name}/insert", json=rows).raise_for_status()


def push(http, name, site, items, earlier=(), **labels):
    share = sketchcore.create(http.get(name).json()["spec"])
    if earlier:
        share.insert(earlier, at=time.time() - 1800, **labels)
    share.insert(items, **labels)
    path = f"{name}/sites/{site}?epoch=e&version=1"
    http.put(path, content=share.to_bytes()).raise_for_status()


def stream_url(http, rest):
    return http.base_url.join(f"/v1/streams/{rest}")


def enter(page, label, text):
    page.get_by_label(label).fill(text)
    page.keyboard.press("Enter")


def site_cells(page, kind):
    return page.locator(f".sites td.{kind}")


def test_an_exact_value_is_whole_and_bounds_are_rounded_outwards(page, http):
    create(http, "exact", {"kind": "ddsketch", "extremes": True}, items=[1234567])
    visit(page, http, "sketches/exact?quantiles=p50")
    cells = panel(page, "Quantiles").locator("td:not(.plot)")
    expect(cells).to_have_text(["p50", "1,234,567", "exact"])

    values = [sign * 1.234567 * 7.3**power for sign in (-1, 1) for power in range(-7, 17)]
    create(http, "spread", {"kind": "ddsketch"}, items=list(map(str, values)))
    qs, ranked = [number / 20 for number in range(21)], values[::5]
    asked = {"quantiles": ",".join(map(str, qs)), "rank": ";".join(map(str, ranked))}
    page.evaluate("hash => location.hash = hash", "#/sketches/spread")
    expect(page.locator("main h1")).to_have_text("spread")
    enter(page, "Quantiles, such as", asked["quantiles"])
    enter(page, "Values to rank", asked["rank"])
    for title, answer, scale in [
        ("Quantiles", http.get("spread/quantiles", params={"q": qs}), 1),
        ("Share under", http.get("spread/rank", params={"value": ranked}), 100),
    ]:
        rows = answer.json(parse_float=Decimal)["results"]
        cells = panel(page, title).locator("td.bounds")
        expect(cells).to_have_count(len(rows))
        for row, text in zip(rows, cells.all_text_contents(), strict=True):
            low, high = (Decimal(end) / scale for end in re.sub("[,%]", "", text).split("to"))
            slack = max(abs(low), abs(high)) / 100
            assert row["lower"] - slack <= low <= row["lower"]
            assert row["upper"] <= high <= row["upper"] + slack


def test_quantiles_are_read_as_people_write_them_and_kept_in_the_address(page, http):
    create(http, "typed", {"kind": "ddsketch"}, items=list(range(1, 2001)))
    visit(page, http, "sketches/typed")
    names = panel(page, "Quantiles").locator("td.key")
    for text, shown in [
        ("95", ["p95"]),
        ("p99 p999", ["p99", "p99.9"]),
        ("0.5,0.9", ["p50", "p90"]),
    ]:
        enter(page, "Quantiles, such as", text)
        expect(names).to_have_text(shown)
    enter(page, "Values to rank", "10,20 1,500")
    page.reload()
    expect(names).to_have_text(["p50", "p90"])
    expect(panel(page, "Share under").locator("td.key")).to_have_text(["10", "20", "1,500"])
    enter(page, "Quantiles, such as", "p50 101")
    expect(panel(page, "Quantiles")).to_contain_text("“101” is not a quantile")
    page.go_back()
    expect(names).to_have_text(["p50", "p90"])


def test_joined_emoji_are_whole_and_long_keys_and_names_keep_their_ends(page, http):
    emoji = ["👨\u200d👩\u200d👧", "❤\ufe0f"]
    urls = [f"https://example.com/{'long/' * 60}?id={number}" for number in (1, 2)]
    keys = [*emoji, *urls, "a\u200db"]
    names = [f"{'production.europe.' * 4}v{number}" for number in (1, 2)]
    for name in names:
        create(http, name, {"kind": "space_saving"}, items=keys, weights=[5, 4, 3, 2, 1])
    visit(page, http, f"sketches/{names[0]}?k=25")
    shown = [*emoji, re.compile(r"more.*id=1$"), re.compile(r"more.*id=2$"), "aU+200Db"]
    expect(panel(page, "Top keys").locator("td.key")).to_have_text(shown)
    expect(page.get_by_label("How many keys")).to_have_value("25")
    for name in names:
        shown = page.locator("nav .name", has_text=name)
        assert shown.evaluate("node => node.scrollWidth <= node.clientWidth")


def test_shares_count_the_hosts_own_keys_and_a_silent_site_is_named_at_the_top(page, http):
    create(http, "shared", {"kind": "count_min"}, items=["k"], weights=[9000])
    for site, size in {"north": 100, "east": 600, "south": 300}.items():
        push(http, "shared", site, ["k"] * size)
    page.clock.set_system_time(time.time() + 86400)  # The browser's clock must not matter.
    visit(page, http, "sketches/shared")
    expect(site_cells(page, "key")).to_have_text(["this server", "east", "south", "north"])
    figures = ["9,000", "90%", "600", "6%", "300", "3%", "100", "1%"]
    expect(site_cells(page, "number")).to_have_text(figures)
    expect(page.locator(".silent, .sites .error")).to_have_count(0)

    fall_silent(http, "south", 600, str(http.base_url.join("/")).rstrip("/"))
    page.clock.run_for(2000)
    expect(page.locator(".silent")).to_contain_text("The site south was last heard 10 min ago.")
    expect(page.locator(".silent")).to_be_in_viewport()
    expect(page.locator(".sites .error")).to_have_text("10 min ago")


def test_each_of_many_sites_of_a_hyperloglog_has_its_own_answer(page, http):
    create(http, "many", {"kind": "hyperloglog"})
    for number in range(1, 56):
        push(http, "many", f"s{number}", list(range(10 * number)))
    visit(page, http, "sketches/many")
    largest = http.get("many/distinct?site=s55").json()["estimate"]
    row = page.locator(".sites tbody tr").nth(1)
    expect(row.locator("td:is(.key, .number)")).to_have_text(["s55", f"{largest:.0f}", "≈100%"])
    for first in (21, 41):
        page.get_by_label("Next sites").click()
        expect(page.locator(".sites .position")).to_contain_text(f"{first} to")
    page.reload()
    expect(site_cells(page, "key").last).to_have_text("s1")


def test_sites_follow_the_range_and_the_filter(page, http):
    create(
        http, "scoped", {"kind": "count_min", "labels": ["page"], "window": {"tiers": ["60x1m"]}}
    )
    push(http, "scoped", "west", ["k"] * 2, earlier=["k"] * 2, labels={"page": ["/a", "/b"]})
    http.post("scoped/insert?label=page:/a", json={"items": ["k"]}).raise_for_status()
    visit(page, http, "sketches/scoped")
    expect(site_cells(page, "number")).to_have_text(["1", "20%", "4", "80%"])
    page.evaluate("location.hash += '?last=300&where=page:/a'")
    expect(site_cells(page, "number")).to_have_text(["1", "50%", "1", "50%"])


def test_each_view_says_what_is_going_wrong_with_it(page, http):
    by_path = {"kind": "count_min", "labels": ["path"]}
    views = {
        "filling": {"spec": by_path | {"max_groups": 10}},
        "full": {"spec": by_path | {"max_groups": 2}},
        "typo": {"field": "usr", "spec": {"kind": "kmv"}},
        "errors": {"where": {"status": ["5xx"]}, "spec": {"kind": "count_min"}},
        "well": {"spec": by_path},
    }
    http.put(stream_url(http, "ill"), json={"views": views}).raise_for_status()
    events = [{"path": f"/{number}", "user": 1, "status": 500} for number in range(9)]
    http.post(stream_url(http, "ill/events"), json=events).raise_for_status()
    visit(page, http, "streams/ill")
    said = {
        "filling": "This view is 90% full. It has 9 of its 10 groups.",
        "full": "This view is full.",
        "typo": "No event has had usr. So this view has nothing to count.",
        "errors": "No event has matched status=5xx.",
    }
    for name, text in said.items():
        view = page.get_by_role("region", name=name, exact=True)
        expect(view.locator(".notices .warning")).to_contain_text(text)
    expect(page.locator(".notices .warning")).to_have_count(len(said))
    expect(page.get_by_text("reached its max_groups").filter(visible=True)).to_have_count(0)
    page.get_by_role("link", name="typo", exact=True).click()
    expect(page.locator("main h1")).to_have_text("ill:typo")
    expect(page.locator(".notices .warning")).to_contain_text(said["typo"])


def test_a_views_groups_and_a_condition_are_kept_in_the_address(page, http):
    view = {"field": "ms", "spec": {"kind": "ddsketch", "labels": ["path", "status"]}}
    http.put(stream_url(http, "kept"), json={"views": {"ms": view}}).raise_for_status()
    statuses = [200] * 3 + [500] * 2 + [503]
    events = [{"ms": 5, "path": "/", "status": status} for status in statuses]
    http.post(stream_url(http, "kept/events"), json=events).raise_for_status()
    visit(page, http, "streams/kept")
    page.get_by_label("Label to group by").select_option("status")
    page.get_by_label("Answer to list").select_option("total")
    page.get_by_label("Label to filter by").select_option("status")
    page.get_by_label("Test to filter by").select_option(">=")
    page.get_by_label("Value to filter by", exact=True).fill("500")
    page.keyboard.press("Enter")
    page.reload()
    expect(page.locator(".groups td:is(.key, .number)")).to_have_text(["500", "2", "503", "1"])
    expect(page.locator(".filter .clause")).to_contain_text("status is at least 500")
    page.evaluate("location.hash = location.hash.replace(/where=.*/, 'where=status!=500')")
    expect(page.locator(".groups td.key")).to_have_text(["200", "503"])
    page.get_by_label("Remove status").click()
    expect(page.locator(".groups td.key")).to_have_count(3)


def test_a_key_of_a_usual_length_stays_on_one_line(page, http):
    keys = ["/", "/products/teapots/cast_iron"]
    create(http, "paths", {"kind": "space_saving"}, items=keys, weights=[2, 1])
    visit(page, http, "sketches/paths")
    cells = panel(page, "Top keys").locator("td.key")
    expect(cells).to_have_text(keys)
    short, long = (cell.bounding_box()["height"] for cell in cells.locator("bdi").all())
    assert long == short


def test_an_estimate_that_falls_within_its_bounds_shows_no_rate(page, http):
    visit(page, http, "new")
    page.evaluate("""async () => {
        const { rateMeter } = await import("./assets/rate.js");
        window.meters = [rateMeter(), rateMeter()];
        meters.forEach((meter) => meter({ estimate: 1000, upper: 1100 }));
    }""")
    page.clock.fast_forward(2000)
    assert page.evaluate("meters[0]({ estimate: 950, upper: 1050 })") == ""
    assert page.evaluate("meters[1]({ estimate: 500, upper: 550 })").startswith("-")

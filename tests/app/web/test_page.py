"""The page, in headless Chromium against a real server."""

import os
import re
import subprocess
import time

import pytest

import sketchcore
from tests.app.web import browsing
from tests.app.web.browsing import TOKEN, expect, panel, visit

pytestmark = browsing.pytestmark


def create(http, name, kind, **keys):
    http.put(name, json={"kind": kind}).raise_for_status()
    if keys:
        http.post(f"{name}/insert", json=keys).raise_for_status()


def test_keys_are_text_and_counts_are_exact_at_a_phones_width(page, http):
    items = ["<img src=x>", "", "a\u202eb\x1b", "x" * 5000, "12345678901234567890"]
    create(http, "odd", "space_saving", items=items, weights=[2**62 + 1, 5, 4, 3, 2])
    http.post("odd/insert", json={"items_base64": ["/w=="]})
    page.set_viewport_size({"width": 375, "height": 700})
    visit(page, http, "sketches/odd")
    shown = [
        "<img src=x>",
        "empty key",
        "aU+202EbU+001B",
        "x" * 80 + "4,880 more" + "x" * 40,
        items[-1],
    ]
    expect(page.locator("td.key")).to_have_text([*shown, "base64/w=="])
    expect(page.locator("td.number").first).to_have_text(f"{2**62 + 1:,}")
    assert page.evaluate("document.documentElement.scrollWidth") == 375


def test_a_sketch_is_planned_created_filled_and_queried(page, http):
    visit(page, http, "new", token="wrong")
    expect(page.get_by_text("refused that token")).to_be_visible()
    page.keyboard.type(f"{TOKEN}\n")
    page.locator("main input").first.fill("made")
    page.get_by_label("epsilon").fill("lots")
    expect(panel(page, "Memory").locator(".error")).to_contain_text("epsilon")
    page.get_by_label("epsilon").fill("0.0001")
    expect(panel(page, "Memory")).to_contain_text("1.09 MB")
    page.keyboard.press("Enter")
    key = 'it\'s $HOME `id` \\ "é"'
    page.get_by_label("Keys, one a line").fill(f"{key}\n\n{key}\n")
    command = page.locator("pre").text_content()
    assert TOKEN not in command
    subprocess.run(command, shell=True, check=True, env=os.environ | {"SKETCHD_TOKEN": TOKEN})
    page.get_by_role("button", name="Insert").click()
    expect(page.get_by_text("Inserted 2 keys.")).to_be_visible()
    page.get_by_label("Key", exact=True).fill(key)
    page.keyboard.press("Enter")
    expect(panel(page, "Query").locator("td.number")).to_have_text("4")


def test_a_hyperloglog_has_the_hash_of_datasketches_only_if_it_is_chosen(page, http):
    visit(page, http, "new")
    page.locator("main select").first.select_option("hyperloglog")
    page.get_by_label("precision").fill("12")
    expect(page.locator("pre")).to_contain_text("precision")
    expect(page.locator("pre")).not_to_contain_text("hash")
    page.locator("main select").last.select_option("datasketches")
    expect(page.locator("pre")).to_contain_text("datasketches")


def test_every_kind_shows_the_panels_that_it_supports(page, http):
    titles = [("total", "Total"), ("sum", "Sum"), ("mean", "Mean")]
    titles += [("distinct", "Distinct"), ("f2", "F2"), ("contains", "False")]
    titles += [("top", "Top"), ("recover", "Recovered"), ("quantiles", "Quantiles")]
    titles += [("rank", "Share"), ("query", "Query"), ("contains", "Look for"), ("insert", "Add")]
    visit(page, http, "")
    for kind in sketchcore.KINDS:
        create(http, kind, kind, items=["1", "1", "2"])
        page.goto(f"{http.base_url.join('/')}#/sketches/{kind}")
        expect(page.locator("h1:visible")).to_have_text(kind)
        supports = http.get(kind).json()["supports"]
        expected = [title for question, title in titles if question in supports]
        expect(page.locator("h2:visible")).to_have_count(len(expected))
        expect(page.locator("h2:visible")).to_contain_text(expected)
        expect(page.locator(".figure strong").first).to_be_visible()
        expect(page.locator("main .error")).to_have_count(0)


def kind_for(question):
    for kind in sketchcore.KINDS:
        if question in sketchcore.plan({"kind": kind}).supports:
            return kind
    pytest.skip(f"no kind answers {question}")


def test_a_window_is_created_drawn_and_narrowed_to_a_span(page, http):
    visit(page, http, "new")
    page.locator("main input").first.fill("recent")
    for name, value in {"bucket_seconds": "60", "buckets": "30", "ttl_seconds": "7200"}.items():
        page.get_by_label(name).fill(value)
    page.keyboard.press("Enter")
    expect(page.locator(".heading")).to_contain_text("window 30 \u00d7 1 min · dropped after 2 h")
    http.post(f"recent/insert?at={time.time() - 900}", json={"items": ["a&b"] * 7 + ["c"]})
    http.post("recent/insert", json={"items": ["c", "c"]})
    page.clock.run_for(2000)
    total = panel(page, "Total").locator("strong")
    expect(total).to_have_text("10")
    expect(page.locator(".chart svg")).to_have_attribute("data-points", re.compile("^1[67]$"))
    expect(page.locator(".columns")).to_have_attribute("d", re.compile(r"V0\.00h"))
    page.get_by_label("Measure").select_option("query")
    page.get_by_label("Key to draw").fill("a&b")
    page.keyboard.press("Enter")
    expect(page.locator(".columns")).to_have_attribute("d", re.compile(r"V12\.50h"))  # 7 of 8
    whole = page.get_by_text("Covers").text_content()
    page.get_by_label("Span").select_option("300")
    expect(total).to_have_text("2")
    expect(page.locator(".chart svg")).to_have_attribute("data-points", "6")
    expect(page.get_by_text("Covers")).not_to_have_text(whole)


def test_a_window_with_tiers_is_created_and_drawn_by_the_tier_that_fits(page, http):
    visit(page, http, "new")
    page.locator("main input").first.fill("years")
    page.get_by_label("tiers").fill("60x1m, 48x1h, 40x1d, 12x1mo")
    page.get_by_label("timezone").fill("Europe/Paris")
    page.keyboard.press("Enter")
    expect(page.locator(".heading")).to_contain_text("12 \u00d7 1mo, Europe/Paris")
    http.post(f"years/insert?at={time.time() - 100 * 86_400}", json={"items": ["a"] * 7})
    http.post("years/insert", json={"items": ["c", "c"]})
    page.clock.run_for(2000)
    total = panel(page, "Total").locator("strong")
    expect(total).to_have_text("9")
    expect(page.locator(".chart svg")).to_have_attribute("data-points", "12")
    expect(page.get_by_text("Each bar is a month.")).to_be_visible()
    page.get_by_label("Span").select_option("86400")
    expect(total).to_have_text("2")
    expect(page.get_by_text("Each bar is 1 h.")).to_be_visible()


def test_close_values_of_a_tdigest_are_told_apart(page, http):
    http.put("close", json={"kind": "tdigest"}).raise_for_status()
    visit(page, http, "sketches/close")
    page.get_by_label("Numbers, one a line").fill("1800000001\n1800000002.5\n1800000007")
    page.get_by_role("button", name="Insert").click()
    estimates = panel(page, "Quantiles").locator("td.number")
    expect(estimates).to_have_text(["1,800,000,001", *["1,800,000,002.5"] * 4])
    expect(panel(page, "Mean").locator("strong")).to_have_text("1,800,000,003.5")


def test_pasted_numbers_give_quantiles(page, http):
    create(http, "numbers", kind_for("quantiles"))
    visit(page, http, "sketches/numbers")
    expect(page.get_by_text("No numbers yet")).to_be_visible()
    page.get_by_label("Numbers, one a line").fill("-3\n 0.25\n900")
    page.get_by_role("button", name="Insert").click()
    expect(page.get_by_text("Inserted 3 numbers.")).to_be_visible()
    page.get_by_label("Quantiles, such as").fill("0.5")
    page.keyboard.press("Enter")
    median = panel(page, "Quantiles").locator("td.number")
    expect(median).to_have_count(1)
    expect(median).to_contain_text("0.2")
    expect(panel(page, "Mean").locator("strong")).to_have_text(
        f"{http.get('numbers/mean').json()['estimate']:.4g}"
    )
    page.get_by_label("Values to rank").fill("300")
    page.keyboard.press("Enter")
    expect(panel(page, "Share under").locator("td.number")).to_have_text("66.7%")


def test_a_filter_shows_presence_and_its_false_positive_rate(page, http):
    create(http, "a-filter", kind_for("contains"), items=["in"])
    visit(page, http, "sketches/a-filter")
    for key in ("in", "out"):
        page.get_by_label("Key to look for").fill(key)
        page.keyboard.press("Enter")
    expect(panel(page, "Look for").locator("td.number")).to_have_text(["no", "probably"])
    expect(panel(page, "False-positive").locator("strong")).to_contain_text("%")
    expect(page.locator("nav li", has_text="a-filter")).to_contain_text("false positives")


def test_a_void_guarantee_a_sites_share_and_a_drop_are_shown(page, http):
    create(http, "void", "count_min", items=["a"], weights=[-5])
    share = sketchcore.create({"kind": "count_min"})
    share.insert(["b", "c"])
    http.put("void/sites/north?epoch=e&version=1", content=share.to_bytes()).raise_for_status()
    visit(page, http, "sketches/void")
    expect(panel(page, "Sites").locator("td")).to_contain_text(
        ["-5", "north", "2", "\N{EN DASH}", "s ago"]
    )
    page.get_by_role("button", name="Query").click()
    expect(panel(page, "Query")).to_contain_text("No guarantee")
    expect(panel(page, "Query")).to_contain_text(http.get("void/query?item=").json()["warning"])
    expect(panel(page, "Query").locator("td.bounds")).not_to_have_text("exact")
    http.delete("void")
    page.clock.run_for(2000)
    expect(page.get_by_text("has been dropped")).to_be_visible()


def test_only_sketches_on_screen_are_polled_and_none_in_a_hidden_tab(page, http):
    for number in range(60):
        create(http, f"0-{number:02}", "majority")
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    visit(page, http, "new")
    expect(page.locator("nav li")).to_have_count(50)
    expect(page.locator("nav .amount").nth(5)).to_have_text("0")
    page.evaluate("Object.defineProperty(document, 'hidden', {value: true, configurable: true})")
    page.wait_for_timeout(500)
    assert 5 < len({url for url in asked if url.endswith("/total")}) < 20
    asked.clear()
    page.clock.run_for(10_000)
    page.wait_for_timeout(100)
    assert not asked
    page.evaluate("delete document.hidden")
    page.get_by_role("button", name="Next").click()
    expect(page.locator("nav .name").first).to_have_text("0-50")
    page.keyboard.type("/0-3")
    expect(page.locator("nav .name")).to_have_text([f"0-3{digit}" for digit in range(10)])


@pytest.mark.long
def test_an_empty_server_and_one_that_is_down_are_explained(page, spawn):
    server = spawn("data")
    assert "script-src 'self';" in page.goto(server.url).headers["content-security-policy"]
    expect(page.get_by_text("No sketches yet")).to_be_visible()
    server.kill()
    page.clock.run_for(2000)
    expect(page.get_by_role("alert")).to_contain_text("not answering")

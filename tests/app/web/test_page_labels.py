"""A labelled sketch on the page, in headless Chromium against a real server."""

import json
import os
import re
import subprocess
import time

from tests.app.web import browsing
from tests.app.web.browsing import TOKEN, expect, panel, visit
from tests.support.checks import eventually

pytestmark = browsing.pytestmark


def create(http, name, kind, items, labels, **spec):
    http.put(name, json={"kind": kind, "labels": list(labels)} | spec).raise_for_status()
    http.post(f"{name}/insert", json={"items": items, "labels": labels}).raise_for_status()


def names(page):
    return page.locator(".groups tbody button")


def total(page):
    return panel(page, "Total").locator("strong")


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def add_filter(page, label, value):
    page.get_by_label("Label to filter by").select_option(label)
    page.get_by_label("Value to filter by", exact=True).fill(value)
    page.keyboard.press("Enter")


def run_curl(section):
    command, env = section.locator("pre").first.text_content(), {"SKETCHD_TOKEN": TOKEN}
    return json.loads(subprocess.check_output(command, shell=True, env=os.environ | env))


def test_groups_are_sorted_both_ways_and_paged_by_the_server(page, http):
    pages = [f"p{number:02}" for number in range(23)]
    rows = [name for number, name in enumerate(pages) for _ in range(23 - number)]
    create(http, "sorted", "count_min", rows, {"page": rows})
    visit(page, http, "sketches/sorted")
    expect(names(page)).to_have_text(pages[:10])
    expect(page.locator("nav li", has_text="sorted")).to_contain_text("by page")
    press(page, "Total")
    expect(names(page)).to_have_text(pages[::-1][:10])
    press(page, "Next groups")
    expect(names(page)).to_have_text(pages[::-1][10:20])
    press(page, "Next groups")
    expect(names(page)).to_have_text(pages[::-1][20:])
    expect(page.get_by_text("21 to 23 of 23")).to_be_visible()
    expect(page.get_by_label("Next groups")).to_be_disabled()
    press(page, "page")
    expect(names(page)).to_have_text(pages[:10])
    page.go_back()
    page.reload()
    expect(names(page)).to_have_text(pages[::-1][20:])
    page.goto(page.url.split("?")[0] + "?page=99")
    expect(names(page)).to_have_text(pages[20:])


def test_panels_and_curl_follow_the_filter_and_the_chosen_group(page, http):
    labels = {"page": ["/a"] * 4 + ["/b"] * 2 + [""], "country": ["NO"] * 3 + ["SE"] * 4}
    window = {"bucket_seconds": 60, "buckets": 30}
    create(http, "views", "count_min", ["x"] * 7, labels, window=window)
    old = f"views/insert?at={time.time() - 900}&label=page:/b&label=country:SE"
    http.post(old, json={"items": ["x"], "weights": [10]}).raise_for_status()
    visit(page, http, "sketches/views")
    add_filter(page, "page", "/a")
    expect(total(page)).to_have_text("4")
    add_filter(page, "page", "")
    expect(names(page)).to_have_text(["/a", "empty value"])
    expect(total(page)).to_have_text("5")
    assert run_curl(panel(page, "Total"))["estimate"] == 5
    assert run_curl(panel(page, "Groups"))["group_count"] == 2
    press(page, "Remove page: /a")
    expect(total(page)).to_have_text("1")
    press(page, "Remove page: empty value")
    expect(names(page)).to_have_count(3)
    add_filter(page, "country", "SE")
    expect(total(page)).to_have_text("14")
    expect(page.locator(".groups td.number")).to_have_text(["12", "1", "1"])
    names(page).nth(1).focus()
    page.keyboard.press("ArrowUp")
    page.keyboard.press("Enter")
    expect(total(page)).to_have_text("12")
    expect(page.locator(".values span").first).to_have_text("10")
    assert run_curl(panel(page, "Groups"))["estimate"] == 14
    http.post(old, json={"items": ["x"]}).raise_for_status()
    # A jump of the clock during a refresh makes it look slow, and the page then rests again.
    largest = page.locator(".groups td.number").first
    eventually(lambda: page.clock.fast_forward(60_000) or largest.inner_text() == "13", 60)
    expect(names(page).first).to_be_focused()
    page.get_by_label("Span").select_option("300")
    expect(total(page)).to_have_text("2")
    page.reload()
    expect(total(page)).to_have_text("2")
    expect(names(page).first).to_have_attribute("aria-pressed", "true")
    page.go_back()
    page.go_back()
    expect(total(page)).to_have_text("15")
    page.get_by_role("checkbox", name="country", exact=True).check()
    expect(page.locator(".groups td.key").nth(1)).to_have_text("SE")


def test_odd_values_stay_text_and_keep_their_bytes_at_a_phones_width(page, http):
    values = ["<img src=x>", "a\u202eb\n", "x" * 8192, "\ufeffa+b &%41#?:'", "é" * 4096]
    rows = [value for number, value in enumerate(values) for _ in range(6 - number)]
    create(http, "odd", "count_min", ["k"] * len(rows), {"$integer": rows})
    http.post("odd/insert?label=$integer:%FF", content="k").raise_for_status()
    page.set_viewport_size({"width": 375, "height": 700})
    visit(page, http, "sketches/odd")
    shown = ["<img src=x>", "aU+202EbU+000A", "8,072 more", "U+FEFFa+b &%41#?:'", "é", "base64/w"]
    expect(names(page)).to_contain_text(shown)
    for number in range(6):
        names(page).nth(number).click()
        expect(total(page)).to_have_text(str(6 - number))
        assert page.evaluate("document.documentElement.scrollWidth") == 375
    press(page, "Use as filter")
    expect(names(page)).to_have_count(1)
    page.get_by_label("Keys, one a line").fill("k")
    run_curl(panel(page, "Add keys"))
    press(page, "Insert")
    expect(total(page)).to_have_text("3")


def test_each_kind_lists_its_main_answer(page, http):
    mains = {"hyperloglog": "Distinct", "ddsketch": "Median", "count_sketch": "F2"}
    mains |= {"space_saving": "Top keys", "bloom": "False positives", "morris": "Total"}
    visit(page, http, "new")
    for kind, title in mains.items():
        create(http, kind, kind, ["7", "7", "9", "1"], {"app": ["a", "a", "a", "b"]})
        page.goto(f"{http.base_url.join('/')}#/sketches/{kind}")
        expect(page.locator(".groups thead")).to_contain_text(title)
        expect(names(page)).to_have_text(["a", "b"])
        expect(page.locator("main .error")).to_have_count(0)
    page.goto(f"{http.base_url.join('/')}#/sketches/ddsketch")
    page.get_by_label("Answer to list").select_option("total")
    expect(page.locator(".groups td.number")).to_have_text(["3", "1"])


def test_a_labelled_sketch_is_created_filled_and_overflows(page, http):
    visit(page, http, "new")
    page.locator("main input").first.fill("made")
    page.get_by_label("labels").fill("page, country")
    page.get_by_label("max_groups").fill("1")
    page.keyboard.press("Enter")
    expect(page.get_by_text("No groups yet")).to_be_visible()
    for number, value in enumerate(["/a", "/b"], 1):
        expect(page.get_by_text("This sketch is full")).to_be_hidden()
        page.get_by_label("Label page", exact=True).fill(value)
        page.get_by_label("Keys, one a line").fill("k")
        press(page, "Insert")
        expect(total(page)).to_have_text(str(number))
    expect(page.get_by_text("This sketch is full")).to_be_visible()
    expect(names(page)).to_have_text(["/a"])


def test_the_overflow_group_is_a_row_that_no_label_can_pass_for(page, http):
    pages = ["Overflow group", *["/late"] * 5]
    create(http, "full", "count_min", ["k"] * 6, {"page": pages}, max_groups=1)
    visit(page, http, "sketches/full")
    expect(page.locator(".groups td.number")).to_have_text(["5", "1"])
    expect(page.locator(".groups tr.overflow .tag")).to_have_text("Overflow group")
    expect(names(page)).to_have_text(["Overflow group"])
    expect(panel(page, "Groups")).not_to_contain_text("none of them belongs")


def test_a_slow_table_is_asked_for_less_often(page, http):
    create(http, "slow", "count_min", ["k"], {"app": "a"})
    held = []
    page.route(re.compile("by=app"), lambda route: held.append(route))
    visit(page, http, "sketches/slow")
    expect(total(page)).to_have_text("1")
    for _ in range(2):  # One slow answer may be the network's fault, so it takes two.
        eventually(lambda: page.clock.run_for(500) or page.wait_for_timeout(20) or held, 30)
        page.clock.run_for(4000)
        with page.expect_response(re.compile("by=app")) as answer:
            held.pop().continue_()
        answer.value.finished()
        expect(names(page)).to_have_text(["a"])
    for _ in range(5):
        page.clock.run_for(2000)
        page.wait_for_timeout(100)
    assert not held
    with page.expect_request(re.compile("by=app")):
        page.clock.fast_forward(600_000)

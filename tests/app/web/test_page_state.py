"""The address, what was typed, and writes that are meant once."""

import pytest

from tests.app.web import browsing
from tests.app.web.browsing import TOKEN, expect, panel, visit

pytestmark = browsing.pytestmark
HOUR = {"bucket_seconds": 60, "buckets": 60}


@pytest.fixture(scope="module")
def shop(http):
    """A stream, and one that is listed before it."""
    labelled = {"labels": ["country", "path"], "window": HOUR}
    views = {
        "users": {"field": "user", "spec": {"kind": "count_min", **labelled}},
        "ms": {"field": "ms", "spec": {"kind": "ddsketch", **labelled}},
    }
    for name in ("first", "shop"):
        http.put(f"../streams/{name}", json={"views": views}).raise_for_status()
    events = [{"user": "a&b é", "ms": 5, "country": "NO", "path": "/a"}] * 3
    events += [{"user": "c", "ms": 50, "country": "SE", "path": "/b"}]
    http.post("../streams/shop/events", json=events).raise_for_status()


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def total(http, name):
    return http.get(f"/{name}/total").json()["estimate"]


def test_an_address_opens_what_it_names_or_nothing(page, http, shop):
    visit(page, http, "streams/shop/")
    expect(page.locator("main h1")).to_have_text("shop")
    expect(page.locator("nav [aria-current] .name")).to_have_text("shop")
    for place, title in {
        "sketches/shop%3Ams": "shop:ms",
        "streams/shop/ms": "Not found",
        "sketches/shop%3ausers/?last=60": "shop:users",
        "sketches/a%20b": "Not found",
        "new/": "New sketch",
        "elsewhere": "Not found",
        "": "first",
    }.items():
        page.goto(f"{http.base_url.join('/')}#/{place}")
        expect(page.locator("main h1")).to_have_text(title)


def test_a_dashboards_address_holds_each_views_choices(page, http, shop):
    visit(page, http, "streams/shop")
    users, ms = (page.get_by_role("region", name=name, exact=True) for name in ("users", "ms"))
    choices = [
        (users.get_by_label("Label to group by"), "path"),
        (users.get_by_label("Measure"), "query"),
        (users.get_by_label("Key to draw"), "a&b é"),
        (ms.get_by_label("Answer to list"), "total"),
        (ms.get_by_label("Quantiles to draw"), "p90, 0.95"),
    ]
    usual = choose_each(choices)
    page.reload()  # Only the address and the token outlast this, as in a new tab.
    expect(users.locator(".groups td.key")).to_have_text(["/a", "/b"])
    expect(ms.locator(".groups td.key")).to_have_text(["NO", "SE"])
    expect(ms.locator(".groups td.number")).to_have_text(["3", "1"])
    undo_each(page, choices, usual)
    expect(users.locator(".groups td.key")).to_have_text(["NO", "SE"])


def test_a_sketchs_address_holds_each_panels_choices(page, http, shop):
    visit(page, http, "sketches/shop:ms")
    choices = [
        (page.get_by_label("Span", exact=True), "900"),
        (page.get_by_label("Answer to list"), "total"),
        (page.get_by_label("Measure"), "mean"),
        (page.get_by_label("Quantiles, such as"), "p10"),
        (page.get_by_label("Values to rank"), "10"),
    ]
    usual = choose_each(choices)
    page.reload()  # Only the address and the token outlast this, as in a new tab.
    expect(panel(page, "Share under").locator("td.number")).to_have_text("75%")
    expect(panel(page, "Quantiles").locator("td.number")).to_have_count(1)
    undo_each(page, choices, usual)
    expect(panel(page, "Quantiles").locator("td.number")).to_have_count(5)


def choose_each(choices):
    """Gives what each control held before."""
    usual = []
    for control, value in choices:
        usual.append(control.input_value())
        if control.locator("option").count():
            control.select_option(value)
        else:
            control.fill(value)
            control.press("Enter")
    return usual


def undo_each(page, choices, usual):
    for (control, value), before in reversed(list(zip(choices, usual, strict=True))):
        expect(control).to_have_value(value)
        page.go_back()
        expect(control).to_have_value(before)


def test_keys_that_were_asked_about_are_in_the_address(page, http, shop):
    visit(page, http, "sketches/shop:users")
    counts = panel(page, "Query").locator("td.number")
    for number, key in enumerate(["a&b é", "", "c"], 1):
        page.get_by_label("Key", exact=True).fill(key)
        page.keyboard.press("Enter")
        expect(counts).to_have_count(number)
    page.reload()
    expect(counts).to_have_text(["1", "0", "3"])
    page.go_back()
    expect(counts).to_have_text(["0", "3"])


def test_a_form_outlasts_a_better_token_and_back(page, spawn):
    page.goto(f"{spawn('data', '--token', TOKEN).url}/#/new")
    token = page.get_by_label("Token", exact=True)
    token.fill(TOKEN)
    page.keyboard.press("Enter")
    name, kind = page.locator("main input").first, page.locator("main select").first
    name.fill("kept")
    kind.select_option("hyperloglog")
    page.get_by_label("precision").fill("11")
    page.evaluate("sessionStorage.setItem(sessionStorage.key(0), 'revoked')")
    page.clock.run_for(2000)
    expect(page.get_by_text("refused that token")).to_be_visible()
    token.fill(TOKEN)
    page.keyboard.press("Enter")
    button(page, "Create").click()
    expect(page.locator(".heading")).to_contain_text("precision 11")

    box = page.get_by_label("Keys, one a line")
    box.fill("a\nb")
    button(page, "Forget token").click()
    assert token.input_value() == ""
    token.fill(TOKEN)
    page.keyboard.press("Enter")
    expect(box).to_have_value("a\nb")
    page.go_back()
    expect(name).to_have_value("kept")
    expect(kind).to_have_value("hyperloglog")
    page.go_forward()
    expect(box).to_have_value("a\nb")
    page.get_by_role("link", name="New sketch").click()
    expect(name).to_have_value("")

    page.get_by_role("link", name="New stream").click()
    page.get_by_label("Sample event").fill('{"path": "/a"}')
    page.get_by_label("Stream name").fill("later")
    page.go_back()
    expect(page.locator("main h1")).to_have_text("New sketch")
    page.go_forward()
    expect(page.get_by_label("Sample event")).to_have_value('{"path": "/a"}')
    expect(page.get_by_label("Stream name")).to_have_value("later")


def test_a_double_click_posts_once_and_a_second_paste_counts_again(page, http, shop):
    visit(page, http, "streams/first")
    box = page.get_by_label("Events", exact=True)
    for posts in (1, 2):
        box.fill('{"user": "a"}')
        button(page, "Post").click()
        expect(box).to_have_value("")
        button(page, "Post").dispatch_event("click", {"detail": 2})
        expect(page.get_by_text("Counted 1 event.")).to_be_visible()
        assert total(http, "first:users") == posts
    box.fill('{"user": "a"}')
    button(page, "Post").dblclick()
    expect(box).to_have_value("")
    assert total(http, "first:users") == 3


def lose_next_reply(page, pattern):
    def lose(route):
        route.fetch()
        route.abort()

    page.route(pattern, lose, times=1)


def test_an_insert_whose_reply_was_lost_counts_once(page, http):
    http.put("lost", json={"kind": "count_min"}).raise_for_status()
    visit(page, http, "sketches/lost")
    box = page.get_by_label("Keys, one a line")
    box.fill("a\nb")
    lose_next_reply(page, "**/insert")
    button(page, "Insert").click()
    expect(panel(page, "Add keys")).to_contain_text("The outcome is unknown")
    assert total(http, "lost") == 2
    box.press("Enter")
    page.get_by_role("link", name="New sketch").click()
    expect(page.locator("main h1")).to_have_text("New sketch")
    page.go_back()
    button(page, "Insert").click()
    expect(page.get_by_text("Inserted 2 keys.")).to_be_visible()
    assert total(http, "lost") == 2
    box.fill("a\nb")
    button(page, "Delete").click()
    expect(page.get_by_text("Deleted 2 keys.")).to_be_visible()
    assert total(http, "lost") == 0


def test_a_window_offers_no_delete_and_a_bad_number_is_named_by_its_line(page, http):
    http.put("timed", json={"kind": "ddsketch", "window": HOUR}).raise_for_status()
    visit(page, http, "sketches/timed")
    page.get_by_label("Numbers, one a line").fill("1\n\n2\n1,5\n7")
    button(page, "Insert").click()
    adding = panel(page, "Add numbers")
    expect(adding).to_contain_text("Nothing was inserted: the value on line 4 is '1,5', not a")
    expect(adding).to_contain_text("To delete from a window")
    expect(button(page, "Delete")).to_have_count(0)
    assert total(http, "timed") == 0


def test_a_taken_name_is_refused_until_its_sketch_is_dropped(page, http):
    http.put("taken", json={"kind": "count_min"}).raise_for_status()
    http.post("taken/insert", json={"items": ["a"]}).raise_for_status()
    visit(page, http, "new")
    page.locator("main input").first.fill("taken")
    page.locator("main select").first.select_option("count_min")
    button(page, "Create").click()
    expect(page.locator("main .error")).to_contain_text("already a sketch named taken")
    page.get_by_role("link", name="open it").click()
    button(page, "Drop sketch").click()
    button(page, "Drop it").click()
    expect(page.get_by_text("This sketch has been dropped.")).to_be_visible()
    page.go_back()
    lose_next_reply(page, "**/v1/sketches/taken")
    button(page, "Create").click()
    expect(page.locator("main .error")).to_contain_text("The outcome is unknown")
    button(page, "Create").click()
    expect(panel(page, "Total").locator("strong")).to_have_text("0")


def test_long_names_are_whole_in_the_list(page, http):
    names = [f"long.{'production.checkout.' * 4}{end}" for end in ("east", "west")]
    for name in names:
        http.put(name, json={"kind": "morris"}).raise_for_status()
    visit(page, http, "new")
    page.get_by_label("Filter by prefix").fill("long.")
    shown = page.locator("nav .name")
    expect(shown).to_have_text(names)
    assert shown.evaluate_all("all => all.every(name => name.scrollWidth <= name.clientWidth)")

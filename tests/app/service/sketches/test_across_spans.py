"""A funnel, retention and last week's changes, each as a reader with a limited token asks it."""

import time
from itertools import count

import numpy as np
import pytest

import sketchcore
from tests.support.checks import assert_problem

DAY, WEEK = 86_400, 7 * 86_400
ROOT, READER = ({"Authorization": f"Bearer {token}"} for token in ("root", "reader"))
WINDOW = {"window": {"tiers": ["100x1d"]}, "labels": ["page"]}


@pytest.fixture
def api(make_api):
    api = make_api(token="root", tokens="reader read prefix=shop:")
    for name, kind in [("shop:users", "kmv"), ("shop:hits", "space_saving"), ("other", "kmv")]:
        api.put(f"/v1/sketches/{name}", json={"kind": kind} | WINDOW, headers=ROOT)
    return api


def insert(api, name, keys, page, at):
    body = {"items": list(keys), "labels": {"page": page}}
    assert api.post(f"/v1/sketches/{name}/insert?at={at}", json=body, headers=ROOT).is_success


def ask(api, body, route="sets"):
    return api.post(f"/v1/{route}", json=body, headers=READER)


def assert_close(found, truth):
    assert found["lower"] <= truth <= found["upper"] < found["lower"] + 0.3 * truth
    assert found["confidence"] == 0.99


def test_a_funnel_takes_one_request(api):
    chance, steps = np.random.default_rng(1), {}
    for page, size in [("/", 30_000), ("/cart", 15_000), ("/paid", 9000)]:
        steps[page] = set(chance.choice(40_000, size, replace=False).tolist())
        insert(api, "shop:users", steps[page], page, time.time() - 2 * DAY)
        insert(api, "shop:users", range(-500, 0), page, time.time() - 20 * DAY)
    filters = [{"page": ["/"]}, ["page=/cart"], ["page~^/pa"]]
    operands = [{"name": "shop:users", "where": each, "last": WEEK} for each in filters]
    found = ask(api, {"intersection": operands}).json()
    home, cart, paid = steps.values()
    for stage, truth in zip(found["stages"], [home, home & cart, home & cart & paid], strict=True):
        assert_close(stage, len(truth))
    assert_close(found, len(home & cart & paid))


def test_eight_weeks_of_retention_take_one_request_each(api):
    chance, first = np.random.default_rng(2), time.time() // DAY * DAY - 10 * WEEK
    active, weeks = [], []
    for week in range(10):
        active.append(set(chance.choice(20_000, 8000, replace=False).tolist()))
        start = first + week * WEEK
        insert(api, "shop:users", active[-1], "/", start + 3 * DAY)
        weeks.append({"name": "shop:users", "from": start, "to": start + WEEK})
    cohort = {"difference": [weeks[1], weeks[0]]}
    for week in range(2, 10):
        found = ask(api, {"intersection": [cohort, weeks[week]]}).json()
        assert_close(found["stages"][0], len(active[1] - active[0]))
        assert_close(found, len((active[1] - active[0]) & active[week]))
        assert [s["to"] for s in found["spans"]] == [weeks[each]["to"] for each in (1, 0, week)]


def test_what_changed_since_last_week(api):
    insert(api, "shop:hits", ["gone"] * 9 + ["same"] * 5, "/old", time.time() - 10 * DAY)
    insert(api, "shop:hits", ["new"] * 4 + ["same"] * 5, "/new", time.time() - 3 * DAY)
    for start in ("/v1/sketches/shop:hits/{}?", "/v1/merged/{}?name=shop:hits&"):
        url = f"{start}last={WEEK}&against=7d"
        top = api.get(url.format("top") + "&k=1", headers=READER).json()
        row = {"item": "gone", "estimate": -9, "lower": -9, "upper": -9, "guaranteed": True}
        assert (top["results"], top["unlisted"], top["total"]) == ([row], 4, -5)
        assert top["against"]["from"] == top["from"] - WEEK
        total = api.get(url.format("total") + "&by=page", headers=READER).json()
        groups = [(each["labels"]["page"], each["estimate"]) for each in total["groups"]]
        assert (total["estimate"], groups) == (-5, [("/old", -14), ("/new", 9)])


def test_the_urls_filter_holds_too_and_its_span_is_a_default(api):
    for page, days, keys in [("/a", 2, "abc"), ("/a", 20, "abde"), ("/b", 20, "c")]:
        insert(api, "shop:users", keys, page, time.time() - days * DAY)
    right = {"name": "shop:users", "last": 30 * DAY, "where": {"page": ["/a", "/b"]}}
    body = {"left": "shop:users", "right": right, "measure": "jaccard"}
    assert ask(api, body, f"compare?last={WEEK}").json()["estimate"] == 3 / 5
    body["measure"] = "union"
    assert ask(api, body, f"compare?last={WEEK}&where=page:/b").json()["estimate"] == 1


def test_every_last_counts_back_from_one_moment():
    from app.service.sketches.operands import NamedOperand, comparison
    from app.service.sketches.subset import WHOLE

    sketch = sketchcore.create({"kind": "kmv", "window": {"tiers": ["1000x1s"]}})
    sketch.clock = count(5000).__next__
    operands = (NamedOperand(name=name, last=100) for name in "ab")
    found = comparison(*operands, "union").answer([("a", sketch), ("b", sketch)], WHOLE)
    assert [each["from"] for each in found["spans"]] == [4900, 4900]


def test_refusals_name_their_cause(api):
    users = "shop:users"
    api.put("/v1/sketches/shop:small", json={"kind": "kmv", "k": 16}, headers=ROOT)
    for part, status, code, words in [
        ({"difference": [users, {"name": "other"}]}, 403, "forbidden", "shop:"),
        ("shop:absent", 404, "not_found", "shop:absent"),
        ("shop:zzz", 404, "not_found", "shop:zzz"),
        ("shop:hits", 400, "unsupported", "space_saving cannot"),
        ("shop:small", 409, "incompatible", "'shop:users' and 'shop:small'"),
        ({"name": users, "lats": 5}, 422, "invalid_input", "lats"),
        ({"name": users, "where": ["town=x"]}, 422, "invalid_input", "operand 2"),
        ({"name": users, "last": 5, "from": 5}, 422, "invalid_input", "not both"),
        ({"name": users, "where": "page=/"}, 422, "invalid_input", "a list of conditions"),
        ({"name": users, "from": True}, 422, "invalid_input", "from is Unix seconds"),
        ({"last": 5}, 422, "invalid_input", "name"),
        (7, 422, "invalid_input", "an operand is a name"),
        ({"union": [users] * 128}, 413, "too_large", "128 operands"),
    ]:
        assert_problem(ask(api, {"union": [users, part]}), status, code, words)
    body = {"left": users, "right": {"name": "other"}, "measure": "union"}
    assert ask(api, body, "compare").status_code == 403

import csv
import time

import httpx

import sketchcore
from tests.support.checks import assert_problem, eventually, fall_silent, sketch_of

HITS = "/v1/sketches/hits"


def push(api, site, version, items, epoch="e", **parameters):
    parameters |= {"epoch": epoch, "version": version}
    return api.put(f"{HITS}/sites/{site}", params=parameters, content=sketch_of(items).to_bytes())


def holds(api, items, site=None):
    exported = api.get(f"{HITS}/export", params={"site": site} if site else {})
    return exported.content == sketch_of(list(items)).to_bytes()


def test_the_host_answers_from_the_newest_pushes_and_its_own_inserts(api):
    assert push(api, "a", 1, ["x"]).json() == {"applied": True, "version": 1}
    push(api, "b", 7, ["y"])
    api.post(f"{HITS}/insert", content="z")
    push(api, "a", 3, ["x", "x"])
    assert holds(api, "xxyz")
    assert holds(api, "xx", site="a")
    assert api.get(f"{HITS}/query?item=x&site=b").json()["results"][0]["estimate"] == 0
    sites = api.get(f"{HITS}/sites").json()["sites"]
    assert [(s["site"], s["version"], s["total"]) for s in sites] == [("a", 3, 2), ("b", 7, 1)]
    assert_problem(api.get(f"{HITS}/total?site=c"), 404, "not_found", "'c'")


def test_a_measure_is_answered_for_each_site_for_the_host_and_for_all(api):
    push(api, "a", 1, list("xxy"))
    push(api, "b", 1, ["y"])
    api.post(f"{HITS}/insert", json={"items": list("zzzzz")})
    found = api.get(f"{HITS}/sites?measure=total").json()
    answers = [*found["sites"], found["own"], found["all"]]
    bounded = [(each["lower"], each["estimate"], each["upper"]) for each in answers]
    assert bounded == [(3, 3, 3), (1, 1, 1), (5, 5, 5), (9, 9, 9)]
    table = api.get(f"{HITS}/sites?measure=total", headers={"Accept": "text/csv"}).text
    assert [row["estimate"] for row in csv.DictReader(table.splitlines())] == ["3", "1"]
    assert_problem(api.get(f"{HITS}/sites?last=60"), 422, "invalid_input", "needs a measure")
    assert api.get(f"{HITS}/sites?measure=distinct").json() == api.get(f"{HITS}/distinct").json()


def test_each_sites_answer_keeps_to_the_span_and_the_groups(api):
    spec = {"kind": "kmv", "labels": ["page"], "window": {"tiers": ["60x1m"]}}
    api.put("/v1/sketches/users", json=spec).raise_for_status()
    share = sketchcore.from_bytes(api.get("/v1/sketches/users/export").content)
    share.insert(["old"], labels={"page": "/a"}, at=time.time() - 1800)
    share.insert(["ann", "bo", "cy"], labels={"page": ["/a", "/a", "/b"]})
    api.put("/v1/sketches/users/sites/a?epoch=e&version=1", content=share.to_bytes())
    api.post("/v1/sketches/users/insert?label=page:/a", json={"items": ["ann", "di"]})

    def estimates(scope):
        found = api.get(f"/v1/sketches/users/sites?measure=distinct{scope}").json()
        return [each["estimate"] for each in (*found["sites"], found["own"], found["all"])]

    assert estimates("") == [4, 2, 5]
    assert estimates("&last=300") == [3, 2, 4]
    assert estimates("&last=300&where=page:/b") == [1, 0, 1]


def test_a_description_names_the_sites_that_are_silent(api):
    for site in "abc":
        push(api, site, 1, ["x"])
    assert "silent_sites" not in api.get(HITS).json()
    for site, seconds in {"a": 100, "b": 30, "c": 900}.items():
        fall_silent(api, site, seconds)
    silent = api.get(HITS).json()["silent_sites"]
    assert [(each["site"], each["silent_seconds"] // 100) for each in silent] == [
        ("c", 9),
        ("a", 1),
    ]
    assert 30 <= api.get(f"{HITS}/sites").json()["sites"][1]["silent_seconds"] < 100


def test_a_repeated_or_late_push_changes_nothing(api):
    push(api, "a", 2, ["x", "y"])
    for version in (2, 1):
        assert push(api, "a", version, ["x"]).json() == {"applied": False, "version": 2}
    assert holds(api, "xy")


def test_a_new_epoch_adds_to_the_old_one(api):
    push(api, "a", 5, ["x"], epoch="first")
    push(api, "a", 1, ["y"], epoch="second")
    push(api, "a", 6, ["x", "x"], epoch="first")
    assert holds(api, "xxy")
    (site,) = api.get(f"{HITS}/sites").json()["sites"]
    assert (site["total"], site["epochs"]) == (3, 2)


def test_a_push_of_another_spec_is_refused_by_field(api):
    other = sketch_of(["x"], seed=1).to_bytes()
    refused = api.put(f"{HITS}/sites/a?epoch=e&version=1", content=other)
    assert_problem(refused, 409, "incompatible", "seed")
    assert api.get(f"{HITS}/sites").json() == {"sites": []}


def test_a_push_that_would_overflow_the_sum_is_refused(api):
    api.post(f"{HITS}/insert", json={"items": ["x"], "weights": [2**63 - 1]})
    assert_problem(push(api, "a", 1, ["y"]), 422, "overflow")
    assert api.get(f"{HITS}/total").json()["estimate"] == 2**63 - 1


def test_retired_counts_stay_gone_when_the_site_pushes_again(api):
    push(api, "a", 1, ["x"])
    push(api, "b", 1, ["y"])
    assert api.delete(f"{HITS}/sites/a").status_code == 204
    assert_problem(api.delete(f"{HITS}/sites/a"), 404, "not_found")
    push(api, "a", 1, ["x"])
    assert holds(api, "y")
    assert [s["site"] for s in api.get(f"{HITS}/sites").json()["sites"]] == ["b"]
    push(api, "a", 2, ["x", "z"])
    assert holds(api, "yz")


def test_after_a_reset_only_what_sites_count_later_is_added(api):
    push(api, "a", 1, ["x"])
    api.post(f"{HITS}/reset")
    assert holds(api, "")
    push(api, "a", 2, ["x", "y"])
    assert holds(api, "y")
    assert api.get(f"{HITS}/sites").json()["sites"][0]["total"] == 1


def test_a_regions_new_relay_replaces_its_old_one(api):
    push(api, "region", 4, ["own"], epoch="own")
    push(api, "region", 4, ["x", "y"], epoch="old", relay=True)
    push(api, "region", 1, ["x", "y", "z"], epoch="new", relay=True, replaces="old")
    assert_problem(push(api, "region", 9, ["x"], epoch="late", relay=True), 409, "conflict", "new")
    assert_problem(push(api, "region", 5, ["x"], epoch="old", relay=True), 409, "epoch_closed")
    assert holds(api, ["own", "x", "y", "z"])


def test_guards_refuse_a_push_meant_for_another_state(api):
    push(api, "a", 3, ["x"])
    assert_problem(push(api, "a", 4, ["y"], previous=2), 409, "conflict", "version 3")
    assert_problem(push(api, "a", 4, ["y"], sketch_id="gone"), 409, "conflict", "created again")
    assert holds(api, "x")


def test_a_write_that_would_overflow_a_tracked_sum_is_refused(api):
    tracked = "/v1/sketches/tracked"
    api.put(tracked, json={"kind": "count_min", "track": 5})
    share = sketch_of(["a", "b"], [2**62, -(2**62)], track=5).to_bytes()
    api.put(f"{tracked}/sites/s?epoch=e&version=1", content=share).raise_for_status()
    refused = api.post(f"{tracked}/insert", json={"items": ["a"], "weights": [2**62]})
    assert_problem(refused, 422, "overflow")
    assert api.get(f"{tracked}/total").json()["estimate"] == 0


def test_a_windows_sites_are_listed_without_their_expired_counts(api):
    spec = {"kind": "count_min", "window": {"bucket_seconds": 1, "buckets": 2}}
    api.put("/v1/sketches/w", json=spec).raise_for_status()
    pushed = sketchcore.create(spec)
    pushed.insert(["x", "y"])
    query = {"epoch": "e", "version": 1}
    api.put("/v1/sketches/w/sites/a", params=query, content=pushed.to_bytes()).raise_for_status()
    eventually(lambda: api.get("/v1/sketches/w/total?site=a").json()["estimate"] == 0)
    assert [each["total"] for each in api.get("/v1/sketches/w/sites").json()["sites"]] == [0]


def test_only_a_site_says_that_an_unknown_name_may_come_with_its_next_check_in(node):
    host = node("host")
    site = node("north", host)
    for path in ("/v1/sketches/new/insert", "/v1/streams/new/events"):
        at_site, at_host = (
            httpx.post(each.url + path, json={"items": ["a"]}) for each in (site, host)
        )
        assert_problem(at_site, 404, "not_found", "next check-in (every 0.03 s)")
        assert at_host.json()["detail"].endswith("create it with PUT")

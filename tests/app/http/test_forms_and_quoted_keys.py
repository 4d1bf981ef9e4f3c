"""Bodies and idempotency keys as other HTTP libraries write them."""

import httpx
import pytest

from app.cli.process import ServerProcess
from tests.support.checks import assert_problem

HITS = "/v1/sketches/hits"
FORM = {"Content-Type": "application/x-www-form-urlencoded"}
# By the lane, through ASGI, and with a reply that is not the plain one.
WAYS = [("", {}), ("", {"Connection": "close"}), ("?estimate=true", {})]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with ServerProcess(tmp_path_factory.mktemp("forms") / "data") as started:
        yield started


@pytest.fixture
def http(server):
    with httpx.Client(base_url=server.url) as client:
        client.delete(HITS)
        client.put(HITS, json={"kind": "count_min"}).raise_for_status()
        yield client


def total(http):
    return http.get(f"{HITS}/total").json()["estimate"]


@pytest.mark.parametrize(
    "form",
    [
        {"items": ["a", "b"]},
        {"items": "a"},
        {"items[]": ["a"]},
        {"items[0]": "a"},
        {"weights": [2], "items": ["a"]},
        {"values": [1.5]},
        {"item": "a"},
        {"key": "a"},
        {"page": "home"},
        {"page": ""},
        {"user[id]": 7},
        {"città": "a=b"},
        {"page": "home", "user": 7},
        {"json": '{"items": ["a"]}'},
        {'{"items": ["a"]}': ""},
    ],
)
def test_a_form_is_refused_naming_json(http, form):
    for query, headers in WAYS:
        response = http.post(f"{HITS}/insert{query}", data=form, headers=headers)
        assert_problem(response, 415, "unsupported_encoding", "JSON", "text/plain")
    for route in ("delete", "query", "contains"):
        assert http.post(f"{HITS}/{route}", data=form).status_code == 415
    assert total(http) == 0


@pytest.mark.parametrize("typed", ["user:id=7", "page = home", "a&b=2", "page=/a b"])
def test_a_form_as_it_is_typed_for_curl_is_refused(http, typed):
    assert http.post(f"{HITS}/insert", content=typed, headers=FORM).status_code == 415


def test_a_form_of_our_fields_needs_no_label_to_be_refused(http):
    assert http.post(f"{HITS}/insert", content="items=a&items=b").status_code == 415


@pytest.mark.parametrize(
    ("body", "headers"),
    [
        *[
            (key, FORM)
            for key in ("home", "user=42\n", "YQ==", "AT&T", "/find?q=a&page=2", "items")
        ],
        ("a=1&b=2\na=3&b=4\n", FORM),
        ("items=a&items=b", {"Content-Type": "text/plain"}),
    ],
)
def test_keys_that_curl_calls_a_form_are_counted(http, body, headers):
    http.post(f"{HITS}/insert", content=body, headers=headers).raise_for_status()
    rows = http.get(f"{HITS}/query", params={"item": body.split()}).json()["results"]
    assert [row["estimate"] for row in rows] == [1] * len(body.split())


def test_json_that_curl_calls_a_form_may_have_an_equals_sign(http):
    http.post(f"{HITS}/insert", content='{"items":["user=42"]}', headers=FORM).raise_for_status()
    assert http.get(f"{HITS}/query", params={"item": "user=42"}).json()["results"][0]["estimate"]


def insert(http, key, body="a", query="", headers=()):
    headers = {"Idempotency-Key": key, **dict(headers)}
    return http.post(f"{HITS}/insert{query}", content=body, headers=headers)


@pytest.mark.parametrize(("query", "headers"), WAYS)
def test_a_quoted_key_is_the_bare_key(http, query, headers):
    way = f"{query}{len(headers)}"  # receipts outlive the sketch
    longest = way.ljust(255, "k")
    pairs = [
        (f'"abc{way}"', f"abc{way}"),
        (f"def{way}", f'"def{way}"'),
        (rf'"a\"b\\{way}"', rf'a"b\{way}'),
        (f'"{longest}"', longest),
    ]
    for counted, spellings in enumerate(pairs, 1):
        for key in spellings * 2:
            insert(http, key, "a", query, headers).raise_for_status()
        assert total(http) == counted


def test_keys_that_differ_within_their_quotes_stay_apart(api):
    for key in (r'"\"abc\""', '"abc"', '"abc', 'abc"'):
        insert(api, key).raise_for_status()
    assert total(api) == 4
    assert_problem(insert(api, '""'), 422, "invalid_input", "1 to 255")


def test_a_receipt_that_was_stored_with_its_quotes_still_stops_a_repeat(api, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr("app.http.request._unquoted", str)
        insert(api, '"abc"', "a").raise_for_status()
        insert(api, "abc", "b\nc").raise_for_status()
    assert insert(api, '"abc"', "a").json() == {"applied": 1}
    assert insert(api, "abc", "b\nc").json() == {"applied": 2}
    assert_problem(insert(api, '"abc"', "d"), 422, "idempotency_key_reused")
    assert total(api) == 3

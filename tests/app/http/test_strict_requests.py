"""A request is done as it was written or not at all: no part of it is passed over in silence."""

import gzip
import re
import zlib

import datasketches
import httpx
import pytest
import zstandard

from app.cli.process import ServerProcess
from tests.support.checks import assert_problem

HITS, WEB = "/v1/sketches/hits", "/v1/streams/web"
SPEC = {"kind": "count_min"}
VIEW = {"field": "path", "spec": SPEC}
# A plain head takes the lane, and any other goes through ASGI.
WAYS = pytest.mark.parametrize("way", [{}, {"Connection": "close"}], ids=["lane", "asgi"])


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with ServerProcess(tmp_path_factory.mktemp("unmeant") / "data") as started:
        yield started


@pytest.fixture
def http(server):
    with httpx.Client(base_url=server.url) as client:
        for path in (HITS, WEB, f"{HITS}2", f"{WEB}2"):
            client.delete(path)
        client.put(HITS, json=SPEC).raise_for_status()
        client.post(f"{HITS}/insert", json={"items": ["a"]}).raise_for_status()
        client.put(WEB, json={"views": {"pages": VIEW}}).raise_for_status()
        yield client


def state(http):
    paths = (f"{HITS}/export", "/v1/sketches", "/v1/streams")
    return [http.get(path).raise_for_status().content for path in paths]


def count(http, key):
    return http.get(f"{HITS}/query", params={"item": key}).json()["results"][0]["estimate"]


def operations(http):
    """Each one's method, a URL that it would take, and its part of the schema."""
    needed = {"item": "a", "value": "1", "epoch": "e", "version": "1", "source": "s", "place": "1"}
    for path, methods in http.get("/openapi.json").json()["paths"].items():
        name = "web" if path.startswith("/v1/streams") else "hits"
        for method, described in methods.items():
            query = {
                each["name"]: needed[each["name"]]
                for each in described.get("parameters", ())
                if each["in"] == "query" and each.get("required")
            }
            url = re.sub(r"\{\w+\}", "pages", path.replace("{name}", name))
            yield method.upper(), httpx.URL(url, params=query), described


@WAYS
def test_every_operation_refuses_what_it_does_not_take(http, way):
    before, walked = state(http), list(operations(http))
    for method, url, described in walked:
        stray = http.request(method, url.copy_add_param("pretend", "true"), headers=way)
        assert_problem(stray, 422, "invalid_input", "pretend")
        unmatched = http.request(method, url, headers=way | {"If-Match": '"no"'})
        assert_problem(unmatched, 412, "precondition_failed", "If-Match")
        if "requestBody" not in described:
            for body in (b'{"where": {"tenant": "a"}}', iter([b"", b"a"])):
                refused = http.request(method, url, content=body, headers=way)
                assert_problem(refused, 422, "invalid_input", "no body")
    assert len(walked) > 50
    assert state(http) == before


@pytest.mark.parametrize(
    ("method", "url", "stray"),
    [
        ("POST", f"{HITS}/reset?label=tenant:a", "label"),
        ("POST", f"{HITS}/reset?dry_run", "dry_run"),
        ("DELETE", f"{HITS}?where=tenant:a", "where"),
        ("DELETE", f"{WEB}?view=pages", "view"),
        ("POST", f"{HITS}/merge?weight=-1", "weight"),
        ("GET", f"{HITS}/total?site=north&site=south", "site"),
        ("POST", f"{HITS}/insert?estimate=true&estimate=false", "estimate"),
    ],
)
def test_a_parameter_that_would_be_passed_over_is_named(http, method, url, stray):
    before = state(http)
    body = before[0] if "merge" in url else None
    assert_problem(http.request(method, url, content=body), 422, "invalid_input", stray)
    assert state(http) == before


def test_a_question_takes_no_weights(http):
    refused = http.post(f"{HITS}/query", json={"items": ["a"], "weights": [3]})
    assert_problem(refused, 422, "invalid_input", "weights")


def test_an_empty_body_is_none_and_a_page_ignores_its_query(http):
    assert http.post(f"{HITS}/reset?", content=iter([])).status_code == 200
    assert count(http, "a") == 0
    assert http.get("/?utm_source=mail").status_code == 200


@WAYS
def test_a_write_whose_condition_fails_changes_nothing(http, way):
    before, other_view = state(http), {"views": {"more": VIEW}}
    free, taken = {"If-None-Match": "*"}, {"If-Match": "*"}
    for method, path, body, condition in [
        ("PUT", HITS, {"json": SPEC}, free),
        ("PUT", HITS, {"json": {"kind": "kmv"}}, free),
        ("PUT", HITS, {"content": before[0]}, free),
        ("PUT", WEB, {"json": other_view}, free),
        ("PUT", f"{HITS}2", {"json": SPEC}, taken),
        ("PUT", f"{HITS}2", {"content": before[0]}, taken),
        ("PUT", f"{WEB}2", {"json": other_view}, taken),
        ("DELETE", HITS, {}, free),
        ("POST", f"{HITS}/insert", {"content": "a"}, free),
        ("DELETE", HITS, {}, {"If-Unmodified-Since": "Sat, 29 Oct 1994 19:43:31 GMT"}),
    ]:
        refused = http.request(method, path, headers=way | condition, **body)
        assert_problem(refused, 412, "precondition_failed", *condition)
    assert state(http) == before


def test_a_write_whose_condition_holds_is_done(http):
    once = {"If-None-Match": "*", "Idempotency-Key": "create"}
    for _ in range(2):  # a repeat gets the first reply, though the name is taken by then
        assert http.put(f"{HITS}2", json=SPEC, headers=once).status_code == 201
    assert http.put(f"{WEB}2", json={"views": {"pages": VIEW}}, headers=once).status_code == 201
    assert http.put(HITS, json=SPEC, headers={"If-Match": "*"}).status_code == 200
    assert http.get(HITS, headers={"If-None-Match": '"cached"'}).status_code == 200
    assert http.delete(HITS, headers={"If-Match": "*"}).status_code == 204


def insert(http, body, *encodings, content_type="application/octet-stream"):
    headers = [("Content-Type", content_type), *(("Content-Encoding", each) for each in encodings)]
    return http.post(f"{HITS}/insert", content=body, headers=headers)


@pytest.mark.parametrize(
    ("body", "encodings"),
    [
        (gzip.compress(gzip.compress(b"b\nb")), ["gzip", "gzip"]),
        (gzip.compress(gzip.compress(b"b\nb")), ["gzip"]),
        (gzip.compress(gzip.compress(b"b\nb")), []),
        (zstandard.compress(zlib.compress(b"b\nb")), ["Deflate, zstd"]),
        (zlib.compress(b"b\nb"), ["identity", "deflate"]),
        (zlib.compress(b"b\nb"), ["deflate"]),
    ],
    ids=["both named", "one named", "none named", "in one header", "identity", "deflate"],
)
def test_every_coding_of_a_body_is_undone(http, body, encodings):
    assert insert(http, body, *encodings).json() == {"applied": 2}
    assert count(http, "b") == 2


def test_bytes_that_are_not_lines_of_keys_are_never_counted(http):
    before, lines, theirs = state(http), b"b\n" * 100, datasketches.hll_sketch(12)
    deflated = zlib.compress(lines)
    for body in (deflated[:-1], deflated + b"c", lines):
        assert_problem(insert(http, body, "deflate"), 400, "malformed_body", "deflate")
    assert_problem(insert(http, gzip.compress(lines), "gzip", "gzip"), 400, "malformed_body")
    assert_problem(insert(http, zlib.compress(bytes(2**26 + 1), 1), "deflate"), 413, "too_large")
    thrice = gzip.compress(gzip.compress(gzip.compress(lines)))
    assert_problem(insert(http, thrice), 415, "unsupported_encoding", "2 times")
    assert_problem(insert(http, deflated), 400, "malformed_body", "charset=binary")
    assert_problem(insert(http, theirs.serialize_compact()), 422, "invalid_input", "merge")
    for other in ("text/csv", "application/xml", "application/x-ndjson"):
        refused = insert(http, b'"page"\n"home"', content_type=other)
        assert_problem(refused, 415, "unsupported_encoding", other, "text/plain")
    assert state(http) == before


@pytest.mark.parametrize("name", ["Content-Type", "Idempotency-Key"])
def test_two_headers_that_disagree_on_what_to_count_are_refused(http, name):
    refused = http.post(f"{HITS}/insert", content="a", headers=[(name, "x"), (name, "y")])
    assert_problem(refused, 400, "malformed_body", name.lower())
    assert count(http, "a") == 1


@WAYS
@pytest.mark.parametrize(
    "forwarding",
    [
        [("X-Forwarded-For", "203.0.113.9")],
        [("X-Forwarded-For", "127.0.0.1, 203.0.113.9")],
        [("X-Forwarded-For", "127.0.0.1"), ("X-Forwarded-For", "203.0.113.9")],
        [("X-Forwarded-For", "127.0.0.1"), ("X-Real-IP", "203.0.113.9")],
        [("Forwarded", 'for=127.0.0.1, For="[2001:db8::1]:4711";proto=https')],
        [("Forwarded", "for=_hidden")],
        [("Via", "1.1 gateway")],
    ],
)
def test_without_a_token_a_proxy_lets_no_stranger_in(http, way, forwarding):
    headers = [*way.items(), *forwarding]
    for method, path in [("GET", "/v1/backup"), ("GET", f"{HITS}/export"), ("DELETE", HITS)]:
        assert_problem(http.request(method, path, headers=headers), 403, "forbidden", "TOKEN")
    assert http.get("/healthz", headers=headers).status_code == 200


@pytest.mark.parametrize("local", [{"X-Forwarded-For": "::1"}, {"Forwarded": 'for="[::1]:80"'}])
def test_without_a_token_a_local_caller_of_a_proxy_gets_all_but_the_backup(http, make_api, local):
    assert http.get(f"{HITS}/export", headers=local).status_code == 200
    assert_problem(http.get("/v1/backup", headers=local), 403, "forbidden", "proxy")
    assert make_api(allow_unauthenticated=True).get("/v1/backup", headers=local).status_code == 200

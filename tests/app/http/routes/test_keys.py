import gzip
import json

import pytest
import zstandard

from tests.support.checks import assert_problem, sketch_of

HITS = "/v1/sketches/hits"
FORM = "application/x-www-form-urlencoded"
WORDS = ["café", "007", "a b", "café"]
LINES = "\n".join(WORDS)
REQUEST = json.dumps({"items": WORDS})


def insert(api, body, content_type=None, **headers):
    headers |= {"Content-Type": content_type} if content_type else {}
    return api.post(f"{HITS}/insert", content=body, headers=headers)


def exported(api):
    return api.get(f"{HITS}/export").content


@pytest.mark.parametrize(
    ("body", "content_type"),
    [
        (REQUEST, "application/json"),
        (REQUEST, None),
        (REQUEST, FORM),
        (REQUEST, "text/plain;charset=UTF-8"),
        (REQUEST.encode("utf-8-sig"), "application/json"),
        (REQUEST.encode("utf-16"), FORM),
        (LINES, "text/plain"),
        (LINES, FORM),
        (LINES + "\n", None),
        (f" \t\n{LINES}\n  ", None),
        (LINES.replace("\n", "\r\n\r\n").encode("utf-8-sig"), "text/plain"),
        (LINES.replace("\n", "\r"), "text/plain"),
        (LINES.encode("utf-16"), FORM),
        (LINES.encode("utf-16-be"), "text/plain; charset=utf-16-be"),
        (LINES.encode("utf-32"), FORM),
        (LINES.encode("cp1252"), 'Text/Plain; Charset="Windows-1252"'),
        (gzip.compress(LINES.encode(), mtime=0), FORM),
    ],
)
def test_every_way_of_writing_a_body_counts_the_same_keys(api, body, content_type):
    assert insert(api, body, content_type).json() == {"applied": 4}
    assert exported(api) == sketch_of(WORDS).to_bytes()


@pytest.mark.parametrize(
    ("name", "compress"), [("gzip", gzip.compress), ("zstd", zstandard.compress)]
)
def test_compressed_bodies_count_whole_or_not_at_all(api, name, compress):
    body = compress(b"a\n" * 1000) + compress(b"b\n")
    encoding = {"Content-Encoding": name}
    for cut in (body[:-1], body[:10], b"plain"):
        assert_problem(insert(api, cut, **encoding), 400, "malformed_body", name)
    assert insert(api, body, **encoding).json() == {"applied": 1001}
    assert exported(api) == sketch_of(["a", "b"], [1000, 1]).to_bytes()


@pytest.mark.parametrize(
    "body", ['{"items": ["a"', '{"itmes": ["a"]}', '["a"]', "{items:[a]}", ' \n{"items": "a"}']
)
@pytest.mark.parametrize("content_type", [None, FORM, "text/plain", "application/json"])
def test_a_json_request_is_never_counted_as_a_key(api, body, content_type):
    assert insert(api, body, content_type).status_code in (400, 422)
    assert exported(api) == sketch_of([]).to_bytes()


@pytest.mark.parametrize(
    "body", [f"// keys\n{REQUEST}", f"```json\n{REQUEST}\n```", f"'{REQUEST}'"]
)
def test_what_is_declared_to_be_json_is_never_lines(api, body):
    for kind in ("application/json", "Application/JSON; charset=utf-8", "application/ld+json"):
        assert_problem(insert(api, body, kind), 400, "malformed_body", "JSON")
    assert_problem(insert(api, body, "application/x-json"), 415, "unsupported_encoding")
    assert exported(api) == sketch_of([]).to_bytes()
    assert insert(api, body, None).json() == {"applied": len(body.splitlines())}


def test_lines_that_start_with_a_bracket_count_as_plain_text(api):
    lines = '[error] one\n{"level": 2}\n'
    assert_problem(insert(api, lines, FORM), 400, "malformed_body", "text/plain")
    assert insert(api, lines, "text/plain").json() == {"applied": 2}


@pytest.mark.parametrize(
    ("body", "word"),
    [
        ('{"items": ["a", 1.5]}', "position 1"),
        ('{"items": ["a", "b", true]}', "position 2"),
        ('{"items": ["a", null]}', "position 1"),
        ('{"items": ["a", ["b"]]}', "position 1"),
        ('{"items": ["a", "\\ud800"]}', "position 1"),
        ('{"items": ["a", "b"], "weights": [1]}', "2 keys but 1 weights"),
        ('{"items": ["a", "b"], "weights": [1, 2.0]}', "position 1"),
        ('{"items": ["a", "b"], "weights": [1, 9223372036854775808]}', "position 1"),
        ('{"items_base64": ["YQ==", "!"]}', "position 1"),
    ],
)
def test_a_bad_last_item_is_named_and_nothing_is_counted(api, body, word):
    assert_problem(insert(api, body), 422, "invalid_input", word)
    assert exported(api) == sketch_of([]).to_bytes()


def test_an_integer_is_its_decimal_text_whichever_way_it_arrives(api):
    insert(api, json.dumps({"items": [42, "42", 2**70]}))
    insert(api, f"42\n{2**70}")
    results = api.get(f"{HITS}/query?item=42&item={2**70}").json()["results"]
    assert [row["estimate"] for row in results] == [3, 2]


def test_odd_keys_are_ordinary(api):
    keys = ["", "a\0b", "a\nb", "a+b &c"]
    insert(api, json.dumps({"items": keys, "weights": [1, 2, 3, 4]}))
    by_url = api.get(f"{HITS}/query", params={"item": keys}).json()
    assert [(r["item"], r["estimate"]) for r in by_url["results"]] == list(
        zip(keys, [1, 2, 3, 4], strict=True)
    )
    assert api.post(f"{HITS}/query", json={"items": keys}).json() == by_url


def test_bytes_that_are_not_utf8_need_to_be_declared(api):
    assert_problem(insert(api, b"a\ncaf\xe9"), 400, "malformed_body", "line 2", "charset")
    insert(api, b"caf\xe9", "text/plain; charset=binary")
    insert(api, b"caf\xe9", "application/octet-stream; charset=binary")
    insert(api, '{"items_base64": ["Y2Fm6Q=="]}')
    (row,) = api.get(f"{HITS}/query?item=caf%E9").json()["results"]
    assert row == {"item_base64": "Y2Fm6Q==", "estimate": 3, "lower": 3, "upper": 3}


def test_sketch_bytes_and_forms_are_not_counted_as_keys(api):
    assert_problem(insert(api, exported(api)), 422, "invalid_input", "merge")
    upload = api.post(f"{HITS}/insert", files={"file": b"a\n"})
    assert_problem(upload, 415, "unsupported_encoding", "--data-binary")


def test_counts_are_exact_and_overflow_is_refused_whole(api):
    insert(api, json.dumps({"items": ["a", "a"], "weights": [2**53, 1]}))
    assert api.get(f"{HITS}/query?item=a").json()["results"][0]["estimate"] == 2**53 + 1
    before = exported(api)
    too_much = json.dumps({"items": ["b", "c"], "weights": [1, 2**63 - 1]})
    assert_problem(insert(api, too_much), 422, "overflow")
    assert exported(api) == before


def test_a_write_with_estimate_agrees_with_a_query_on_a_tiny_table(api):
    tiny = "/v1/sketches/tiny"
    api.put(tiny, json={"kind": "count_min", "width": 2, "depth": 2})
    body = {"items": list("abcabda")}
    for route in ("insert", "insert", "delete"):
        written = api.post(f"{tiny}/{route}?estimate=true", json=body).json()
        assert written == api.post(f"{tiny}/query", json=body).json() | {"applied": 7}


def test_deleting_what_was_not_inserted_voids_the_confidence_until_it_is(api):
    api.post(f"{HITS}/delete", content="a")
    answer = api.get(f"{HITS}/query?item=a").json()
    assert answer["confidence"] is None
    assert "negative" in answer["warning"]
    insert(api, "a")
    assert api.get(f"{HITS}/query?item=a").json()["confidence"] > 0.99
    assert api.get(f"{HITS}/total").json() == {
        "estimate": 0,
        "lower": 0,
        "upper": 0,
        "confidence": 1,
    }

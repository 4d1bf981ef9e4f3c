"""OTLP's logs and spans, as protobuf and as JSON."""

import gzip
import json
import subprocess
import sys
import time

import pytest
from google.protobuf.json_format import Parse

from app.errors import DiskFullError, OverloadedError, SlowClientError
from app.readers import otlp
from sketchcore.core.format import encode_varint
from tests.support.otlp import JSON, PROTOBUF, SIGNALS, encoded, record, request, value

STREAM = "/v1/streams/s"
TOP = {"kind": "space_saving"}


class Sender:
    def __init__(self, api, media_type):
        self.api, self.media_type = api, media_type

    def define(self, *fields, spec=TOP, **more):
        views = {f"v{n}": {"field": field, "spec": spec} for n, field in enumerate(fields)}
        self.api.put(STREAM, json={"views": views, **more}).raise_for_status()

    def post(self, signal, body, **headers):
        data = body if isinstance(body, bytes) else encoded(signal, body, self.media_type)
        headers["Content-Type"] = self.media_type
        return self.api.post(f"{STREAM}/otlp/v1/{signal}", content=data, headers=headers)

    def parsed(self, reply, message):
        assert reply.headers["content-type"] == self.media_type
        if self.media_type == JSON:
            return Parse(reply.content, message())
        return message.FromString(reply.content)

    def send(self, signal, body, **headers):
        """The partial success, or None for a full one."""
        reply = self.post(signal, body, **headers)
        assert reply.status_code == 200, reply.content
        response = self.parsed(reply, SIGNALS[signal].message_class("Response"))
        return response.partial_success if response.HasField("partial_success") else None

    def refusal(self, reply):
        from google.rpc.status_pb2 import Status  # It is absent where the lowest versions run.

        return reply.status_code, self.parsed(reply, Status).message

    def counts(self, view=0, query=""):
        top = self.api.get(f"/v1/sketches/s:v{view}/top?{query}").json()
        return {each["item"]: each["estimate"] for each in top["results"]}


@pytest.fixture(params=[PROTOBUF, JSON], ids=["protobuf", "json"])
def media_type(request):
    return request.param


@pytest.fixture
def sender(make_api, media_type):
    return Sender(make_api(), media_type)


@pytest.mark.parametrize("copies", [1, 300], ids=["a few", "as columns"])
def test_a_spans_fields(sender, copies):
    expected = {
        "service.name": ["shop"],
        "a": ["span"],
        "b": ["scope"],
        "otel.scope.name": ["library"],
        "name": ["GET /"],
        "attributes.name": ["hidden"],
        "kind": ["server"],
        "status": ["error"],
        "duration_ms": ["12.5"],
        "trace_id": ["5b8efff798038103d269b633813fc60c"],
        "parent_span_id": [],
        "db.query.table": ["t"],
        "tags": ["x", "7"],
        "tags[1]": ["7"],
        "big": [str(2**63 - 1)],
        "zero": ["0"],
        "no": ["false"],
        "raw": ["/wA="],
        "nan": ["nan"],
        "empty": [],
    }
    given = {"a": "span", "name": "hidden", "db.query": {"table": "t"}, "tags": ["x", 7]}
    given |= {"big": 2**63 - 1, "zero": 0, "no": False, "raw": b"\xff\0", "empty": None}
    span = record(
        given | {"nan": float("nan"), "unread": {"x": 1}},
        name="GET /",
        kind=2,
        status={"code": 2},
        traceId="5B8EFFF798038103D269B633813FC60C",
        startTimeUnixNano="1700000000000000001",
        endTimeUnixNano=1700000000012500001,
    )
    resource = {"service.name": "shop", "a": "resource", "b": "resource"}
    sender.define(*expected)
    body = request("traces", [span] * copies, resource, {"a": "scope", "b": "scope"})
    assert sender.send("traces", body) is None
    found = {field: sender.counts(view) for view, field in enumerate(expected)}
    assert found == {field: dict.fromkeys(keys, copies) for field, keys in expected.items()}


@pytest.mark.parametrize("copies", [1, 300], ids=["a few", "as columns"])
def test_spans_are_shaped_as_any_events_are(sender, copies):
    views = {"v0": {"field": "route", "spec": TOP}, "all": {"spec": {"kind": "count_min"}}}
    derive = {"route": {"from": "url.path", "replace": [["/\\d+", "/:id"]]}}
    definition = {"derive": derive, "where": ["kind=server"], "views": views}
    sender.api.put(STREAM, json=definition).raise_for_status()
    spans = [record({"url.path": f"/a/{kind}"}, kind=kind) for kind in (2, 3)] + [{"kind": 2}]
    assert sender.send("traces", request("traces", spans * copies)) is None
    assert sender.send("logs", request("logs", [{}] * copies)) is None
    assert sender.counts() == {"/a/:id": copies}
    assert sender.api.get("/v1/sketches/s:all/total").json()["estimate"] == 2 * copies


def test_a_log_records_fields(sender):
    sender.define("severity", "body.user.id", "status")
    records = [
        record({"status": 404}, severityNumber=14, severityText="WARNING", body=value("text")),
        record(severityText="Notice", body=value({"user": {"id": 7}})),
        record(severityNumber=24),
    ]
    assert sender.send("logs", request("logs", records)) is None
    assert sender.counts(0) == {"warn": 1, "notice": 1, "fatal": 1}
    assert (sender.counts(1), sender.counts(2)) == ({"7": 1}, {"404": 1})


@pytest.mark.parametrize(
    "clock", [{}, {"time": "time", "time_format": "milliseconds"}, {"time": "ts"}]
)
def test_windows_take_a_record_at_its_own_time(sender, clock):
    sender.define("k", spec=TOP | {"window": {"tiers": ["60x1m"]}}, **clock)
    now = int(time.time())
    earlier = str((now - 1800) * 10**9)
    records = [
        record({"k": "timed", "ts": now}, timeUnixNano=earlier, observedTimeUnixNano=now * 10**9),
        record({"k": "observed", "ts": now}, observedTimeUnixNano=earlier),
        record({"k": "untimed", "ts": now - 1800}),
    ]
    assert sender.send("logs", request("logs", records)) is None
    assert len(sender.counts()) == 3
    recent = {"timed", "observed"} if clock.get("time") == "ts" else {"untimed"}
    assert sender.counts(query="last=300").keys() == recent


def test_bad_records_are_rejected_and_a_resend_counts_once(sender, media_type):
    sender.define("k", spec=TOP | {"window": {"tiers": ["60x1m"]}})
    records = [record({"k": "a"}), record({"k": {"x": 1}}), record({"other": 1})]
    records.append(record({"k": "old"}, startTimeUnixNano=str(10**18)))
    data = encoded("traces", request("traces", records), media_type)
    first = sender.send("traces", data)
    assert first.rejected_spans == 2
    assert "event 2, field 'k'" in first.error_message and "event 4" in first.error_message
    assert sender.send("traces", gzip.compress(data), **{"Content-Encoding": "gzip"}) == first
    assert sender.counts() == {"a": 1}
    sender.send("traces", request("traces", records[:1]))
    assert sender.counts() == {"a": 2}


def test_a_stream_that_is_made_again_has_had_no_request(sender):
    body = request("logs", [record({"k": "a"})])
    for fields in (["k"], ["k", "other"]):
        sender.define(*fields)
        sender.send("logs", body)
    assert sender.counts() == {"a": 1}
    sender.api.delete(STREAM)
    sender.define("k")
    sender.send("logs", body)
    assert sender.counts() == {"a": 1}


def test_a_misspelt_field_shows_in_the_description_and_is_no_error(sender):
    sender.define("htp.route")
    assert sender.send("traces", request("traces", [record({"http.route": "/"})])) is None
    assert sender.api.get(STREAM).json()["never_seen"] == ["htp.route"]
    assert sender.send("logs", {}) is None


def test_every_error_is_a_status(make_api, media_type):
    sender = Sender(make_api(token="secret", max_body_bytes=2000), media_type)
    assert sender.refusal(sender.post("logs", {}))[0] == 401
    sender.api.headers["Authorization"] = "Bearer secret"
    assert sender.refusal(sender.post("logs", {}))[0] == 404
    sender.define("k")
    assert sender.refusal(sender.post("logs", b"\n\xff"))[0] == 400
    assert sender.refusal(sender.post("logs?x=1", b""))[0] == 400
    assert sender.refusal(sender.post("logs", b" " * 2001))[0] == 413
    status, message = sender.refusal(sender.post("metrics", b""))
    assert status == 404 and "metrics are not taken" in message
    status, message = sender.refusal(
        sender.post("logs", request("logs", [{}] * 99, {"k": "x" * 99}))
    )
    assert status == 413 and "come to over 8,000 bytes" in message
    assert sender.counts() == {}
    assert sender.api.post(f"{STREAM}/otlp/v1/logs", data={"a": "b"}).status_code == 415
    assert "/v1/streams/NAME/otlp" in sender.api.post(f"{STREAM}/v1/traces").text


@pytest.mark.parametrize("error", [DiskFullError, OverloadedError, SlowClientError])
def test_what_may_pass_is_retried(sender, error, monkeypatch):
    async def fail(*_):
        raise error("é" * 200)

    sender.define("k")
    monkeypatch.setattr(sender.api.app.server.events, "count", fail)
    reply = sender.post("logs", {})
    assert sender.refusal(reply) == (503, "é" * 200) and reply.headers["retry-after"] == "1"


@pytest.mark.parametrize(
    ("document", "words"),
    [
        ([], "must be a JSON object"),
        ({"resourceLogs": []}, "no 'resourceSpans'"),
        ({"resourceSpans": {"a": 1}}, "resourceSpans cannot be"),
        (request("traces", [{"attributes": {"k": "v"}}]), "not a list of keys and values"),
        (request("traces", [{"attributes": [{"key": "k", "value": "v"}]}]), "each AnyValue"),
        (request("traces", [{"traceId": "W47/95gDgQPSabYzgT/GDA=="}]), "Span.traceId cannot be"),
        (request("traces", [{"endTimeUnixNano": "1e999999"}]), "endTimeUnixNano cannot be"),
    ],
)
def test_json_of_the_wrong_shape_is_refused(make_api, document, words):
    sender = Sender(make_api(), JSON)
    sender.define("k", "trace_id", "duration_ms")
    status, message = sender.refusal(sender.post("traces", document))
    assert status == 400 and words in message


def test_json_may_have_unknown_fields_named_enums_and_broken_text(make_api):
    sender = Sender(make_api(), JSON)
    sender.define("kind", "k")
    spans = [record(kind="SPAN_KIND_CLIENT", novelty=[1], name=None), record({"k": "\ud83d"})]
    assert sender.send("traces", request("traces", spans)).rejected_spans == 1
    assert sender.counts() == {"client": 1}


def _field(number, data):
    return bytes([number << 3 | 2]) + encode_varint(len(data)) + data


def test_deep_values_are_refused(sender):
    sender.define("body")
    body, text = b"", "{}"
    for _ in range(300):
        body, text = _field(5, _field(1, body)), f'{{"arrayValue":{{"values":[{text}]}}}}'
    data = _field(1, _field(2, _field(2, _field(5, body))))
    if sender.media_type == JSON:
        data = json.dumps(request("logs", [{"body": 0}])).replace("0", text).encode()
    status, message = sender.refusal(sender.post("logs", data))
    assert status in (400, 413) and "deep" in message


def test_a_small_body_that_would_fill_memory_is_refused_unparsed(make_api):
    sender = Sender(make_api(), PROTOBUF)
    sender.define("k")
    data = _field(1, _field(2, b"\x12\0" * 4_000_000))
    assert sender.refusal(sender.post("traces", data))[0] == 413


_MEASURE = """
import os, sys
from app.readers import otlp
from benchmarks.wire import resident_megabytes
data, request = sys.stdin.buffer.read(), otlp.SPANS.message_class("Request")
before = resident_megabytes(os.getpid())
parsed = request.FromString(data)
print((resident_megabytes(os.getpid()) - before) * 1e6)
"""


@pytest.mark.long
@pytest.mark.parametrize(
    "span",
    [
        b"",
        _field(9, b""),
        _field(9, _field(2, _field(5, _field(1, b"")))),
        _field(13, b""),
        _field(9, b"\xf8\1\0") + b"\xf8\1\0",
        b"\xf8\1\0",
    ],
)
def test_the_charge_covers_what_parsing_takes(span):
    data = _field(1, _field(2, _field(2, span) * (2**18 + 1)))
    taken = float(subprocess.check_output([sys.executable, "-c", _MEASURE], input=data))
    assert 10 * len(data) < taken <= otlp.most_parsed_bytes(data)


@pytest.mark.long
def test_a_server_starts_without_protobuf():
    code = "import sys, app.http.application; sys.exit('google.protobuf' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)

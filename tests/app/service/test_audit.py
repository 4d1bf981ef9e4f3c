"""Who dropped, changed or copied what is logged, at a bounded rate, and no secret is."""

import logging

import pytest

from tests.support.resp import Wire, served

TOKENS = "s3cret admin name=ops\nhunter2 admin; r3ader read"
LABELLED = {"kind": "hyperloglog", "labels": ["user"]}
VIEW = {"spec": LABELLED, "field": "page"}


@pytest.fixture
def lines(caplog):
    caplog.set_level(logging.INFO, "sketchd.audit")
    return lambda: [each.getMessage() for each in caplog.records if each.name == "sketchd.audit"]


def test_each_drop_reset_erasure_change_retirement_and_backup_is_logged(tmp_path, lines):
    with served(data_dir=tmp_path, tokens=TOKENS) as server, Wire(server.port) as wire:
        server.http.headers["Authorization"] = "Bearer s3cret"
        sketch = wire.pipeline([("AUTH", "hunter2"), ("PFADD", "a", 1), ("PFADD", "b", 1)])
        assert sketch == [b"OK", 1, 1]
        share = server.http.get("/v1/sketches/a/export").content
        server.http.put(
            "/v1/sketches/a/sites/north?epoch=e&version=1", content=share
        ).raise_for_status()
        for method, path, body in [
            ("DELETE", "sketches/a/sites/north", None),
            ("PUT", "sketches/s", LABELLED),
            ("POST", "sketches/s/reset", None),
            ("POST", "sketches/s/reset?where=user:alice", None),
            ("PATCH", "sketches/s", {"max_groups": 50}),
            ("DELETE", "sketches/s", None),
            *[("PUT", "streams/t", {"views": {"one": VIEW}})] * 2,
            ("PUT", "streams/t", {"views": {"one": VIEW, "two": VIEW}}),
            ("PATCH", "streams/t/views/one", {"max_groups": 50}),
            ("POST", "streams/t/reset?where=user:alice", None),
            ("DELETE", "streams/t/views/two", None),
            ("DELETE", "streams/t", None),
            ("GET", "backup", None),
        ]:
            server.http.request(method, f"/v1/{path}", json=body).raise_for_status()
        assert server.http.delete("/v1/sketches/missing").status_code == 404
        refused = server.http.delete("/v1/sketches/a", headers={"Authorization": "Bearer r3ader"})
        assert refused.status_code == 403
        commands = (
            "DEL a missing",
            "TDIGEST.CREATE d",
            "TDIGEST.RESET d",
            "RENAME d e",
            "EXPIRE e 0",
        )
        assert wire.pipeline([each.split() for each in commands]) == [1, *[b"OK"] * 3, 1]
        assert wire("FLUSHALL") == b"OK"
    ops, other = "by the token 'ops'", "by the token 'SKETCHD_TOKENS, line 2, entry 1'"
    assert lines() == [
        f"retire {ops}: name 'a', site 'north'",
        *[f"{action} {ops}: name 's'" for action in ("reset", "erase", "patch", "drop")],
        f"add_views {ops}: name 't'",
        f"patch_view {ops}: name 't', view 'one'",
        f"erase_stream {ops}: name 't'",
        f"drop_view {ops}: name 't', view 'two'",
        f"drop_stream {ops}: name 't'",
        f"backup {ops}",
        f"del {other}: name 'a'",
        f"tdigest.reset {other}: name 'd'",
        f"rename {other}: name 'd'",
        f"expire {other}: name 'e'",
        f"flushdb {other}: prefix ''",
    ]


def test_a_flood_is_counted_and_hides_no_other_action(tmp_path, lines, monkeypatch):
    monkeypatch.setattr("app.telemetry.audit._MOST_ACTIONS", 2)
    with served(data_dir=tmp_path, tokens=TOKENS) as server, Wire(server.port) as wire:
        for _ in range(13):
            server.http.get("/v1/kinds", headers={"Authorization": "Bearer guess"})
        assert server.http.get("/v1/kinds").status_code == 401
        wire.pipeline([("AUTH", "guess"), ("HELLO", 2, "AUTH", "me", "guess"), ("AUTH", "s3cret")])
        wire.pipeline([*[("PFADD", name) for name in "abcdef"], ("DEL", *"abcde"), ("FLUSHDB",)])
        metrics = server.http.get("/metrics", headers={"Authorization": "Bearer r3ader"}).text
    assert 'sketchd_refused_tokens_total{port="http"} 13.0' in metrics
    assert 'sketchd_refused_tokens_total{port="redis"} 2.0' in metrics
    assert lines() == [
        *["refused a token on the http port: from 127.0.0.1"] * 10,
        *["refused a token on the redis port: from 127.0.0.1"] * 2,
        *[f"del by the token 'ops': name {name!r}" for name in "ab"],
        "flushdb by the token 'ops': prefix ''",
        "refused a token on the http port: 3 more in the last minute, which are not listed",
        "del by the token 'ops': 3 more in the last minute, which are not listed",
    ]

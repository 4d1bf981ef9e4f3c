import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import httpx
import pytest

from app.ledger import receipts
from tests.support.checks import assert_problem, eventually, sketch_of

HITS = "/v1/sketches/hits"
ONCE = {"Idempotency-Key": "once"}


@pytest.mark.parametrize(
    ("method", "path", "body"),
    [
        ("POST", f"{HITS}/insert?estimate=true", b"a"),
        ("POST", f"{HITS}/delete", b"a"),
        ("POST", f"{HITS}/merge", sketch_of("a").to_bytes()),
        ("POST", f"{HITS}/merge", b'{"sources": [{"name": "hits"}]}'),
        ("POST", f"{HITS}/reset", b""),
        ("PUT", f"{HITS}/sites/b?epoch=e&version=1", sketch_of("a").to_bytes()),
        ("DELETE", f"{HITS}/sites/a", b""),
        ("PUT", "/v1/sketches/new", b'{"kind": "kmv"}'),
        ("DELETE", HITS, b""),
    ],
)
def test_a_repeat_of_any_write_gets_the_first_reply_and_changes_nothing(api, method, path, body):
    api.put(f"{HITS}/sites/a?epoch=e&version=1", content=sketch_of("z").to_bytes())
    first = api.request(method, path, content=body, headers=ONCE)
    api.put(HITS, json={"kind": "count_min"})
    api.post(f"{HITS}/insert", content="a")
    before = api.get(f"{HITS}/export").content
    repeat = api.request(method, path, content=body, headers=ONCE)
    assert first.is_success
    assert (repeat.status_code, repeat.content) == (first.status_code, first.content)
    assert api.get(f"{HITS}/export").content == before


def test_a_key_cannot_be_used_for_another_request(api):
    api.post(f"{HITS}/insert", content="a", headers=ONCE)
    for route, body in (("insert", "b"), ("delete", "a")):
        reused = api.post(f"{HITS}/{route}", content=body, headers=ONCE)
        assert_problem(reused, 422, "idempotency_key_reused")


def test_a_refused_write_does_not_use_its_key_up(api):
    assert api.post("/v1/sketches/late/insert", content="a", headers=ONCE).status_code == 404
    api.put("/v1/sketches/late", json={"kind": "count_min"})
    assert api.post("/v1/sketches/late/insert", content="a", headers=ONCE).json() == {"applied": 1}


@pytest.mark.long
def test_simultaneous_repeats_and_repeats_after_a_kill_count_once(spawn):
    server = spawn("data")
    with httpx.Client(base_url=server.url) as http:
        http.put(HITS, json={"kind": "count_min"})

        def send(number):
            key = {"Idempotency-Key": str(number // 8)}
            return http.post(f"{HITS}/insert", content="a", headers=key).json()

        for _ in range(2):
            with ThreadPoolExecutor(8) as pool:
                assert list(pool.map(send, range(80))) == [{"applied": 1}] * 80
            server.kill()
            server.start()
        assert http.get(f"{HITS}/total").json()["estimate"] == 10


def test_keys_expire_and_leave_the_disk(make_api, monkeypatch, tmp_path):
    monkeypatch.setattr(receipts, "RECEIPT_SECONDS", -1)
    monkeypatch.setattr("app.service.server._SWEEP_SECONDS", 0.01)
    api = make_api(data_dir=tmp_path)
    api.put(HITS, json={"kind": "count_min"})
    for _ in range(2):
        api.post(f"{HITS}/insert", content="a", headers=ONCE)
    assert api.get(f"{HITS}/total").json()["estimate"] == 2
    storage = api.app.server.ledger.storage
    eventually(lambda: storage.receipts([("hits", ONCE["Idempotency-Key"])]) == [])
    with closing(sqlite3.connect(f"file:{tmp_path}/sketchd.db?mode=ro", uri=True)) as db:
        assert not db.execute("SELECT * FROM receipt_blocks").fetchall()

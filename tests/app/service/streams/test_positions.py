import logging
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pytest

from app.storage import backup
from sketchcore import InputError, TooLargeError
from sketchcore.client import Client, Move, PositionConflictError
from sketchcore.streams.positions import MAX_MOVES, MAX_POSITIONS

WEB = {"views": {"hits": {"field": "k", "spec": {"kind": "count_min", "width": 64}}}}
STREAM = "/v1/streams/web"


def with_stream(api):
    api.put(STREAM, json=WEB).raise_for_status()
    return api


@pytest.fixture(params=["sqlite", "postgres"])
def servers(request, make_api):
    """Two ways to one store."""
    if request.param == "sqlite":
        return [with_stream(make_api())] * 2
    url = request.getfixturevalue("database_url")
    return [with_stream(make_api(database_url=url)), make_api(database_url=url)]


@pytest.fixture
def web(make_api):
    return with_stream(make_api())


def post(api, *positions, body=b'{"k": "a"}\n', key=None, **query):
    headers = {"content-type": "application/x-ndjson"} | ({"idempotency-key": key} if key else {})
    query["position"] = list(positions)
    return api.post(f"{STREAM}/events", params=query, content=body, headers=headers)


def listing(api):
    return api.get(f"{STREAM}/positions").raise_for_status().json()


def held(api):
    total = api.get("/v1/sketches/web:hits/total").raise_for_status().json()["estimate"]
    return total, listing(api)["positions"]


def test_a_write_counts_only_if_every_belief_is_true(servers):
    first, second = servers
    assert post(first, "p/0,,5", "p/1,,7", key="k").status_code == 200
    assert post(second, "p/0,,5", "p/1,,7", key="k").json()["applied"] == 1
    for wrong in ("p/1,,9", "p/1,6,9"):
        refusal = post(second, "p/0,5,6", wrong, "p/2,,1")
        assert (refusal.status_code, refusal.json()["code"]) == (409, "position_conflict")
        assert refusal.json().items() >= listing(first).items()
    assert post(second, "p/2,0,1").json()["positions"] == {}
    assert post(second, "p/0,5,6", body=b'{"k": {}}').status_code == 422
    assert held(first) == (1, {"p/0": "5", "p/1": "7"})
    assert post(second, "p/0,5,8", body=b"").json()["applied"] == 0
    assert held(first) == (1, {"p/0": "8", "p/1": "7"})


def test_rivals_count_each_place_once(servers):
    def write(api):
        return sum(post(api, f"p,{n or ''},{n + 1}").status_code == 200 for n in range(10))

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(write, servers * 2)) == 10
    assert held(servers[0]) == (10, {"p": "10"})


def test_a_reset_keeps_positions_and_a_drop_takes_only_its_own(servers):
    api, other = servers
    api.put(f"{STREAM}2", json=WEB)
    api.post(f"{STREAM}2/events?position=p,,9")
    post(api, "p,,1")
    other.post(f"{STREAM}/reset").raise_for_status()
    post(api, "q,,1", body=b"")
    assert held(api) == (0, {"p": "1", "q": "1"})
    other.delete(STREAM).raise_for_status()
    assert api.get(f"{STREAM}/positions").status_code == 404
    assert held(with_stream(api)) == (0, {})
    assert api.get(f"{STREAM}2/positions").json()["positions"] == {"p": "9"}


def test_a_restore_brings_back_positions_under_a_new_store(
    servers, make_api, postgres, tmp_path, web
):
    post(servers[0], "p,,1")
    (file := tmp_path / "backup").write_bytes(servers[1].get("/v1/backup").content)
    post(servers[0], "p,1,2")
    backup.restore_directory(file, tmp_path / "restored")
    backup.restore_database(file, url := postgres.new_database())
    before = listing(servers[0])
    assert before["origin"] != listing(web)["origin"]
    for restored in make_api(data_dir=tmp_path / "restored"), make_api(database_url=url):
        after = listing(restored)
        assert after["origin"] == before["origin"] and after["store"] != before["store"]
        assert post(restored, "p,1,2", store=before["store"]).json()["store"] == after["store"]
        assert held(restored) == (1, {"p": "1"})
        assert post(restored, "p,1,2", store=after["store"]).status_code == 200


def test_positions_need_only_the_journal(web, monkeypatch):
    post(web, "p,,1")
    post(web, "p,1,2")
    monkeypatch.setattr("app.storage.sqlite.storage._write", None)
    assert post(web, "p,2,3", key="k").status_code == 200
    assert post(web, "p,3,4", body=b"").status_code == 200
    assert held(web) == (3, {"p": "4"})
    monkeypatch.undo()


@pytest.mark.parametrize("count", [5, 5000])
def test_skipped_events_are_traced_to_their_lines(web, count):
    lines = [b'{"k": "a"}', b"{not json", b"", b'{"k": 1}', b'{"other": 1}'] * (count // 5)
    reply = post(web, "p,,1", body=b"\n".join(lines), on_error="skip").json()
    assert {each["cause"]: each["lines"] for each in reply["reasons"]} == {
        "malformed": list(range(2, count + 1, 5)),
        "no_fields": list(range(5, count + 1, 5)),
    }


def test_skipped_rows_of_a_table_are_traced_too(web):
    table, sink = pa.table({"k": ["a", "x" * 100_000, "b"] * 2}), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table, max_chunksize=2)
    path = f"{STREAM}/events?on_error=skip&position=p,,1"
    (reason,) = web.post(path, content=sink.getvalue().to_pybytes()).json()["reasons"]
    assert reason["lines"] == [2, 5]


def test_a_body_of_only_bad_events_moves_its_position(web):
    reply = post(web, "p,,1", body=b"junk\n" * 1500, on_error="skip").json()
    assert (reply["skipped"], reply["reasons"][0]["lines"]) == (1500, list(range(1, 1001)))
    assert held(web) == (0, {"p": "1"})


@pytest.mark.parametrize(
    "positions",
    [
        ["p,1"],
        ["p,,"],
        [",,1"],
        ["~,,1"],
        ["é,,1"],
        ["p,,1\n"],
        ["p,,1", "p,1,2"],
        ["p" * 401 + ",,1"],
        ["p,," + "1" * 101],
        [f"{n},,1" for n in range(MAX_MOVES + 1)],
    ],
    ids=range(10),
)
def test_malformed_positions_are_refused(web, positions):
    assert post(web, *positions).status_code == 422
    assert held(web) == (0, {})


def test_a_stream_has_room_for_so_many(web):
    for first in range(0, MAX_POSITIONS, MAX_MOVES):
        post(web, *[f"{n},,1" for n in range(first, first + MAX_MOVES)]).raise_for_status()
    assert post(web, "new,,1").status_code == 413
    assert web.put(f"{STREAM}/positions?source=new&place=1").status_code == 413
    assert post(web, "0,1,2").status_code == 200
    web.delete(f"{STREAM}/positions?source=0").raise_for_status()
    assert post(web, "new,,1").status_code == 200


def test_a_writer_lists_them_and_only_an_admin_changes_them(make_api, tmp_path, caplog):
    scopes = {"w" * 32: "write", "a" * 32: "admin"}
    (file := tmp_path / "tokens").write_text("".join(f"{t} {s}\n" for t, s in scopes.items()))
    api = make_api(tokens_file=file)
    writer, admin = ({"authorization": f"Bearer {token}"} for token in scopes)
    api.put(STREAM, json=WEB, headers=admin).raise_for_status()
    path = f"{STREAM}/positions?source=p"
    assert api.put(f"{path}&place=3", headers=writer).status_code == 403
    assert api.delete(path, headers=writer).status_code == 403
    with caplog.at_level(logging.INFO):
        assert api.put(f"{path}&place=3", headers=admin).status_code == 204
        assert api.get(f"{STREAM}/positions", headers=writer).json()["positions"] == {"p": "3"}
        assert [api.delete(path, headers=admin).status_code for _ in range(2)] == [204, 404]
    assert "source 'p', place '3'" in caplog.text and "forget_position" in caplog.text


@pytest.mark.long
def test_the_client_sends_one_request_whose_positions_outlive_a_kill(spawn):
    server = spawn("server")
    events = [{"k": "a"}] * 5
    with Client(server.url, batch_size=2) as client:
        client.create_stream("web", WEB)
        client.send_events("web", events, positions=[Move("a&b=%2C+", None, "#5")])
        client.send_events("web", pa.Table.from_pylist(events), positions=[("p", None, "5")])
        reply = client.send_events("web", [{}], positions=[("p", "5", "6")], on_error="skip")
        assert reply.reasons[0].lines == (1,)
        before = client.positions("web")
    server.kill()
    with Client(server.start().url) as client:
        assert client.positions("web") == before
        assert before.positions == {"a&b=%2C+": "#5", "p": "6"}
        with pytest.raises(PositionConflictError) as caught:
            client.send_events("web", events, positions=[Move("p", "5", "9")])
        assert caught.value.stored.positions == {"p": "6"} and not caught.value.outcome_unknown
        with pytest.raises(InputError, match="not a place"):
            client.send_events("web", events, positions=[Move("p", 6, 7)])
        with pytest.raises(TooLargeError, match="fewer positions"):
            client.send_events("web", [], positions=[(f"{n:0400}", None, "1") for n in range(200)])
        client.move_position("web", "p", "0")
        client.forget_position("web", "a&b=%2C+")
        assert client.positions("web").positions == {"p": "0"}
        assert client.total("web:hits").estimate == 10

"""The database's encoding changes nothing that a caller sees."""

from contextlib import closing

import pytest
from redis import Redis

from app.storage import open_postgres
from app.storage.backup import restore_database
from app.storage.records import Change, FinalPush, Listing
from benchmarks.release import LATEST
from sketchcore.client import Client
from tests.support.checks import sketch_of
from tests.support.release import release
from tests.support.replicas import call, create, get, holds, insert, succeeded

pytestmark = pytest.mark.long

_ITEMS = ["Zürich", "東京", "🙂"]
_KEYS = ["plain", "clé".encode(), "clé".encode("latin-1"), "鍵🙂".encode(), b"\x81\xff"]


def database_in(postgres, encoding):
    return postgres.new_database(f"TEMPLATE template0 LOCALE 'C' ENCODING '{encoding}'")


@pytest.mark.parametrize("encoding", ["SQL_ASCII", "LATIN1", "WIN1251"])
def test_writes_and_their_repeats_work_across_a_restart(postgres, start_replicas, encoding):
    (replica,) = start_replicas(database_in(postgres, encoding), 1)
    create(replica)
    pushed = sketch_of(["p"]).to_bytes()
    for is_repeat in (False, True):
        for key in _KEYS:
            assert insert(replica, _ITEMS, key=key).json() == {"applied": len(_ITEMS)}
        push = succeeded(call(replica, "PUT", "/sites/n?epoch=e&version=1", content=pushed))
        assert push.json()["applied"] != is_repeat
        assert holds(replica, [*_ITEMS * len(_KEYS), "p"])
        if not is_repeat:
            replica.kill()
            replica.start()
    assert [each["name"] for each in get(replica, "/v1/sketches").json()["sketches"]] == ["s"]
    assert [each["site"] for each in call(replica, "GET", "/sites").json()["sites"]] == ["n"]
    for odd in ({"prefix": "東"}, {"after": "東"}, {"prefix": "\0"}, {"after": "\0"}):
        assert get(replica, "/v1/sketches", params=odd).status_code < 500, odd


def test_repeats_are_known_after_a_move_to_another_encoding(postgres, start_replicas, tmp_path):
    backup = tmp_path / "backup"
    for encoding in ("WIN1251", "SQL_ASCII", "WIN1252"):
        url, is_first = database_in(postgres, encoding), not backup.exists()
        if not is_first:
            restore_database(backup, url)
        (replica,) = start_replicas(url, 1)
        if is_first:
            create(replica)
        for key in _KEYS:
            insert(replica, "a", key=key)
        assert holds(replica, "a" * len(_KEYS)), encoding
        backup.write_bytes(succeeded(get(replica, "/v1/backup")).content)


@pytest.mark.parametrize("encoding", ["SQL_ASCII", "LATIN1"])
def test_labels_and_fields_may_be_in_any_script(postgres, start_replicas, tmp_path, encoding):
    (replica,) = start_replicas(database_in(postgres, encoding), 1, "--redis-port", "0")
    spec = {"kind": "space_saving", "labels": ["город"]}
    with Client(replica.url, retries=0) as client, Redis(port=replica.redis_port) as port:
        client.create_stream("web", {"views": {"top": {"field": "путь 🙂", "spec": spec}}})
        client.send_events("web", {"путь 🙂": "дом", "город": "Москва"})
        port.pfadd("ключ", "a")
        replica.kill()
        replica.start()
        assert client.top("web:top", by="город").to_dict()["город"] == ["Москва"]
        assert client.describe_stream("web").definition["views"]["top"]["field"] == "путь 🙂"
        assert port.pfcount("ключ") == 1


@pytest.mark.parametrize("encoding", ["SQL_ASCII", "LATIN1", "EUC_JP"])
def test_any_text_is_stored_found_and_backed_up(postgres, tmp_path, encoding):
    spec = {"labels": ["город", "Zürich", '100% "🙂"\\%41']}
    final_push = FinalPush("e", "s", spec, None, None, 1, 1)
    change = Change(
        created=[Listing("id", "s", spec, 0, {"aside": "東京"}, 0)],
        final_pushes=[(final_push, b"")],
        settings=[("note", "東京")],
    )
    with closing(open_postgres(database_in(postgres, encoding))) as storage:
        storage.commit([change])
        storage.back_up(tmp_path / "backup")
    restore_database(tmp_path / "backup", url := database_in(postgres, "LATIN2"))
    with closing(open_postgres(url)) as storage:
        assert storage.listings() == change.created
        assert (storage.final_pushes(["s"]), storage.setting("note")) == ([final_push], "東京")


def test_a_released_database_keeps_its_text_and_keys(postgres, start_replicas, tmp_path):
    url, field = database_in(postgres, "WIN1251"), "§°"
    definition = {"views": {"top": {"field": field, "spec": {"kind": "space_saving"}}}}
    old = release(LATEST).server(tmp_path / "old", env={"SKETCHD_DATABASE_URL": url})
    with old, Client(old.url) as client:
        client.create_stream("web", definition)
        create(old)
        for key in _KEYS:
            insert(old, "a", key=key)
    (replica,) = start_replicas(url, 1)
    for key in _KEYS:
        insert(replica, "a", key=key)
    assert holds(replica, "a" * len(_KEYS))
    assert get(replica, "/v1/streams/web").json()["views"]["top"]["field"] == field

"""The database's encoding changes nothing that a caller sees."""

import pytest

from app.storage.backup import restore_database
from tests.support.checks import sketch_of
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

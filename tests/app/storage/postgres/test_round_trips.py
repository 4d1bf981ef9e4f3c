"""A write's statements share round trips, and are as safe as if each had its own."""

from contextlib import closing

import pytest

from app.errors import StorageError
from app.storage.postgres.connections import Pipeline
from app.storage.postgres.storage import PostgresStorage
from app.storage.records import Change, Listing, Snapshot
from tests.support.checks import eventually
from tests.support.postgres_pair import sessions


@pytest.fixture
def storage(database_url):
    with closing(PostgresStorage(database_url)) as storage:
        created = [Listing("id", "a", {}, 0.0, {}, 0)]
        storage.commit([Change(created=created, snapshots=[("id", Snapshot(1, 0, b"first"))])])
        yield storage


def version(storage):
    ((listing,), _) = storage.latest(["a", "absent"])
    return listing.version


def test_a_write_takes_two_trips(storage, monkeypatch):
    trips, run = [], Pipeline.run
    monkeypatch.setattr(Pipeline, "run", lambda *given: trips.append(1) or run(*given))
    monkeypatch.setattr("app.storage.postgres.connections.PostgresSession.run", None)
    with storage.exclusive(["a", "absent"]):
        assert version(storage) == 1
        storage.commit([Change(entries=[("id", 2, b"entry")], news=[("north", "a")])])
    assert len(trips) == 2


def test_a_write_sees_what_the_last_holder_of_its_lock_wrote(postgres, storage, background):
    def version_once_locked():
        with storage.exclusive(["a", "absent"]):
            return version(storage)

    with storage.exclusive(["a", "absent"]):
        waiting = background(version_once_locked)
        eventually(lambda: sessions(postgres, "wait_event = 'advisory'"), 60)
        storage.commit([Change(entries=[("id", 2, b"entry")])])
        assert version(storage) == 2
    assert waiting.result(60) == 2


@pytest.mark.parametrize("size", [1, 2**22])
def test_a_statement_that_fails_undoes_those_sent_with_it(storage, size):
    entries = [("id", number, bytes(size)) for number in (2, 3, 3, 4)]
    with pytest.raises(StorageError, match="UniqueViolation"):
        storage.commit([Change(entries=entries)])
    assert version(storage) == 1
    storage.commit([Change(entries=entries[:2])])
    assert storage.load("a").entries == [entry[1:] for entry in entries[:2]]

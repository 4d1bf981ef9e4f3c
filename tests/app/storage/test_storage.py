"""One suite for both databases."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing

import pytest

from app.errors import StorageError
from app.settings import Settings
from app.storage import open_postgres, open_storage
from app.storage.backup import restore_database, restore_directory
from app.storage.records import Change, FinalPush, Listing, Receipt, Share, ShareIncrement, Snapshot

SHARE = Share("north", "e", 2**63 - 1, 1.5, -7, 3, True, "counted", 2**32 - 1, b"\0data", b"base")
GROUPED = SHARE._replace(version=1, state="forgotten", parts=())
GROWN = GROUPED._replace(version=5, total=9, state="counted", checksum=4)
FINAL_PUSH = FinalPush("epoch", "a", {"kind": "kmv"}, None, "/north", 4, 3)
RECEIPT = Receipt("a", "key ü", b"\0digest", b"{}", 100.25)


@pytest.fixture(params=["sqlite", "postgres"])
def settings(request, tmp_path):
    if request.param == "sqlite":
        return Settings(data_dir=tmp_path / "data")
    return Settings(database_url=request.getfixturevalue("database_url"))


@pytest.fixture
def storage(settings):
    with closing(open_storage(settings)) as opened:
        yield opened


def creating(*names):
    return Change(
        created=[Listing(f"id-{name}", name, {"kind": "kmv"}, 1.5, {}, 0) for name in names],
        snapshots=[(f"id-{name}", Snapshot(1, 0, b"first")) for name in names],
    )


def fill(storage):
    more = Change(
        entries=[("id-a", 2, b"two"), ("id-a", 3, b"\0three")],
        links=[("id-a", {"epoch": "x"})],
        shares=[("id-a", SHARE)],
        final_pushes=[(FINAL_PUSH, b"parcel")],
        receipts=[RECEIPT],
        contacts=[("north", 9.5)],
    )
    storage.commit([creating("a", "gone"), more, Change(dropped=["id-gone"])])
    storage.commit([Change(shares=[("id-grouped", GROUPED)])])
    storage.commit([Change(increments=[("id-grouped", ShareIncrement(GROWN, 3, 77, b"\0more"))])])


def assert_filled(storage):
    listing, snapshot, entries, has_shares = storage.load("a")
    assert has_shares
    assert list(storage.load_all(["none", "a"])) == [None, storage.load("a")]
    assert (
        listing
        == storage.listing("a")
        == Listing("id-a", "a", {"kind": "kmv"}, 1.5, {"epoch": "x"}, 3)
    )
    assert (snapshot, entries) == ((1, 0, b"first"), [(2, b"two"), (3, b"\0three")])
    assert storage.full_share("id-a", "north", "e") == SHARE
    facts = SHARE._replace(data=None, baseline=None)
    assert storage.shares("id-a") == [facts]
    assert storage.shares_of_site("north", ["id-a"]) == [("id-a", facts)]
    assert storage.full_share("id-grouped", "north", "e") == GROWN._replace(parts=(b"\0more",))
    assert [storage.increments_since("id-grouped", at) for at in (2, 3)] == [[b"\0more"], []]
    assert storage.share_room("id-grouped", "north", "e") == 77
    assert (storage.final_pushes(), storage.final_push_data("epoch")) == ([FINAL_PUSH], b"parcel")
    assert storage.receipts([("a", "key ü")])[0] == RECEIPT
    assert (storage.contacts(), storage.stalest_sites(1)) == ({"north": 9.5}, [("north", 9.5)])
    assert (storage.count(), storage.were_dropped(["id-a", "id-gone"])) == (1, ["id-gone"])


def test_everything_is_there_after_reopening(settings):
    with closing(open_storage(settings)) as first:
        fill(first)
    with closing(open_storage(settings)) as second:
        assert_filled(second)
        assert second.server_id == first.server_id


def test_a_commit_is_whole_or_absent(storage):
    fill(storage)
    with pytest.raises(StorageError):
        storage.commit([creating("b"), Change(entries=[("id-a", 3, b"taken")])])
    assert_filled(storage)


def test_a_snapshot_trims_the_log_and_a_reader_gets_only_what_it_lacks(storage):
    fill(storage)
    assert storage.load("a", ("id-a", 2))[1:3] == ((1, 0, b""), [(3, b"\0three")])
    assert storage.load("a", ("another", 2)) == storage.load("a", ("id-a", 9)) == storage.load("a")
    storage.commit([Change(snapshots=[("id-a", Snapshot(4, 4, b"second"))], trimmed=["id-a"])])
    assert storage.load("a", ("id-a", 2))[1:3] == ((4, 4, b"second"), [])
    assert storage.listing("a").version == 4


def test_names_are_ordered_by_their_bytes(storage):
    storage.commit([creating("a_", "B", "a", "a:1", "a-", "b")])
    assert [each.name for each in storage.listings()] == ["B", "a", "a-", "a:1", "a_", "b"]
    assert [each.name for each in storage.listings("a", "a-", 1)] == ["a:1"]


def test_a_drop_leaves_only_versions_and_receipts_which_then_expire(storage):
    fill(storage)
    storage.commit([Change(dropped=["id-a"], expire_before=100)])
    assert storage.load("a") is None
    left = storage.full_share("id-a", "north", "e")
    assert (left.version, left.state) == (2**63 - 1, "closed")
    assert left.total is left.data is left.baseline is None
    assert storage.receipts([("a", "key ü")])[0] == RECEIPT
    storage.commit([Change(expire_before=time.time())])
    assert storage.receipts([("a", "key ü")]) == []


def test_a_backup_restores_into_either_database(storage, tmp_path, postgres):
    fill(storage)
    storage.back_up(tmp_path / "backup")
    url = postgres.new_database()
    assert restore_directory(tmp_path / "backup", tmp_path / "new") == 1
    assert restore_database(tmp_path / "backup", url) == 1
    for target in (Settings(data_dir=tmp_path / "new"), Settings(database_url=url)):
        with closing(open_storage(target)) as restored:
            assert_filled(restored)
            assert restored.server_id != storage.server_id


def test_servers_that_start_at_once_create_the_schema_once(database_url):
    def start(_):
        with closing(open_postgres(database_url)) as storage:
            return storage.server_id

    with ThreadPoolExecutor(6) as pool:
        assert len(set(pool.map(start, range(6)))) == 1


def test_closing_lets_a_read_under_way_finish_and_refuses_later_ones(storage):
    storage.commit([creating("a")])
    begun, may_go_on = threading.Event(), threading.Event()

    def read():
        with storage._reading(consistent=True):
            begun.set()
            assert may_go_on.wait(60)
            return storage.names("", 9)

    with ThreadPoolExecutor(2) as threads:
        reading = threads.submit(read)
        assert begun.wait(60)
        closed = threads.submit(storage.close)
        wait([closed], timeout=0.3)  # time enough for a close that does not wait
        may_go_on.set()
        assert (reading.result(), closed.result()) == (["a"], None)
        for refused in [threads.submit(storage.names, "", 9) for _ in range(4)]:
            assert isinstance(refused.exception(), StorageError)
    with pytest.raises(StorageError):
        storage.names("", 9)

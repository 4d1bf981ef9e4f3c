"""Storage's feed of changed names, and the indexes that keep a check-in off idle sketches."""

import shutil
import sqlite3
from contextlib import closing

import psycopg
import pytest

from app.settings import Settings
from app.storage import open_postgres, open_storage
from app.storage.backup import back_up_directory, restore_database
from app.storage.feed import FOR_ALL_SITES, FOR_UPLINK
from app.storage.records import Change, FinalPush, Listing, Share
from tests.support.paths import ROOT

OLD_DIRECTORY = ROOT / "tests" / "golden" / "data-v2"
INDEXES = {"counted_shares", "sketches_set_aside", "parcels_by_name"}


@pytest.fixture(params=["sqlite", "postgres"])
def storage(request, tmp_path):
    url = request.getfixturevalue("database_url") if request.param == "postgres" else None
    settings = Settings(database_url=url) if url else Settings(data_dir=tmp_path)
    with closing(open_storage(settings)) as opened:
        yield opened


def tell(storage, audience, *names):
    storage.commit([Change(news=[(audience, name) for name in names])])


def test_each_reader_hears_its_own_news_once(storage):
    first = {reader: storage.changed_since(reader, None) for reader in ("north", FOR_UPLINK)}
    assert [each.names for each in first.values()] == [None, None]
    tell(storage, FOR_ALL_SITES, "made", "made")
    tell(storage, "north", "reset")
    tell(storage, "south", "other")
    tell(storage, FOR_UPLINK, "written")
    for reader, expected in (("north", ["made", "reset"]), (FOR_UPLINK, ["written"])):
        for _ in range(2):  # the first reply may be lost
            names, cursor = storage.changed_since(reader, first[reader].cursor)
            assert sorted(names) == expected
        assert storage.changed_since(reader, cursor).names == []


def test_a_cursor_that_is_garbled_or_too_far_behind_is_of_no_use(storage, monkeypatch):
    for module in ("sqlite.feed", "postgres.feed"):
        monkeypatch.setattr(f"app.storage.{module}.MOST_NAMES", 2)
    cursor = storage.changed_since("north", None).cursor
    for garbled in ("", "a b c", f"x{cursor}", f"{cursor} 1", cursor + "9" * 5000):
        assert storage.changed_since("north", garbled).names is None
    tell(storage, "north", "a", "b")
    assert sorted(storage.changed_since("north", cursor).names) == ["a", "b"]
    tell(storage, "north", "c")
    assert storage.changed_since("north", cursor).names is None


def test_a_commit_that_began_early_and_ended_late_is_not_missed(database_url):
    with closing(open_postgres(database_url)) as slow, closing(open_postgres(database_url)) as fast:
        cursor = fast.changed_since("north", None).cursor
        with slow.exclusive(["late"]):
            tell(slow, "north", "late")
            slow.count()  # which sends what would otherwise go with COMMIT
            tell(fast, "north", "early")
            names, cursor = fast.changed_since("north", cursor)
            assert names == ["early"]
            names, cursor = fast.changed_since("north", cursor)
            assert names == []
        assert slow.changed_since("north", cursor).names == ["late"]


def test_postgres_keeps_news_only_for_a_reader_and_not_for_ever(database_url):
    with (
        closing(open_postgres(database_url)) as storage,
        psycopg.connect(database_url, autocommit=True) as db,
    ):
        tell(storage, FOR_ALL_SITES, "unread")
        storage.changed_since("north", None)
        tell(storage, FOR_ALL_SITES, "old", "new")
        db.execute("UPDATE sketchd.news SET told_at = told_at - 86400 WHERE name = 'old'")
        storage.commit([Change(expire_before=0)])
        assert db.execute("SELECT name FROM sketchd.news").fetchall() == [("new",)]


def test_asides_final_pushes_and_the_stalest_site_are_found(storage):
    links = {"a": {}, "a:aside-1": {"aside": "why"}, "b:aside-2": {"aside": None}}
    final_pushes = [FinalPush(name, name, {}, None, None, 1, 1) for name in "ab"]
    share = Share("", "e", 1, 1.0, 0)
    shares = [
        share,
        share._replace(site="checks-in", pushed_at=2.0),
        share._replace(site="retired", pushed_at=3.0, state="closed"),
        share._replace(site="pushes", pushed_at=4.0),
        share._replace(site="pushes", epoch="f", pushed_at=5.0),
    ]
    assert storage.stalest_sites(9) == []
    change = Change(
        created=[Listing(name, name, {}, 0, link, 0) for name, link in links.items()],
        shares=[("a", each) for each in shares],
        final_pushes=[(each, b"") for each in final_pushes],
        contacts=[("checks-in", 6.0), ("retired", 1.0)],
    )
    storage.commit([change])
    assert storage.set_aside() == {"a:aside-1": "why"}
    assert storage.final_pushes(["b", "c", "d"]) == final_pushes[1:]
    assert storage.stalest_sites(9) == [("pushes", 5.0), ("checks-in", 6.0)]
    assert storage.names("a", 9, after="a") == ["a:aside-1"]
    assert storage.names("b", 9, after="a") == ["b:aside-2"]


def test_an_old_directory_gains_the_indexes(tmp_path):
    shutil.copytree(OLD_DIRECTORY, tmp_path / "data")
    open_storage(Settings(data_dir=tmp_path / "data")).close()
    with closing(sqlite3.connect(tmp_path / "data" / "sketchd.db")) as db:
        assert {name for (name,) in db.execute("SELECT name FROM sqlite_master")} > INDEXES


def test_restoring_an_old_backup_voids_cursors(tmp_path, database_url):
    shutil.copytree(OLD_DIRECTORY, tmp_path / "data")
    count = back_up_directory(tmp_path / "data", tmp_path / "backup")
    with closing(open_postgres(database_url)) as storage:
        cursor = storage.changed_since("north", None).cursor
        restore_database(tmp_path / "backup", database_url)
        storage.changed_since("south", None)
        assert storage.changed_since("north", cursor).names is None
        assert storage.count() == count > 0

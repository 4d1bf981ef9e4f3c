"""A server that was killed does not pass for healthy once its files have lost writes."""

import os
import shutil
import sqlite3
from contextlib import closing

import pytest

from app.cli import main
from app.cli.process import ServerProcess
from app.errors import StartupError
from app.storage.backup import back_up_directory, restore_directory
from app.storage.sqlite.storage import SQLiteStorage
from benchmarks.release import COMMIT, LATEST
from sketchcore.client import Client
from tests.support.release import release

JOURNAL = "sketchd.db-recent"
FLAG = "--accept-lost-writes"
BLOCK = 4096


def total_in(make_api, directory, **settings):
    api = make_api(data_dir=directory, **settings)
    return api.get("/v1/sketches/hits/total").json()["estimate"]


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    """The directory `killed` after 50 writes, and its journal at two earlier moments."""
    root = tmp_path_factory.mktemp("lost")
    with ServerProcess(root / "killed") as server, Client(server.url) as client:
        client.create("other", kind="count_min")
        client.insert("other", "a")
        shutil.copy(server.data_dir / JOURNAL, root / "before")
        client.create("hits", kind="count_min")
        for number in range(50):
            client.insert("hits", "a")
            if number == 9:
                shutil.copy(server.data_dir / JOURNAL, root / "after ten")
        server.kill()
    return root


@pytest.fixture
def data(originals, tmp_path):
    return shutil.copytree(originals / "killed", tmp_path / "data")


def rewrite(change):
    return lambda file, _: file.write_bytes(change(file.read_bytes()))


# Each way to lose records, and how many writes it leaves.
LOSSES = {
    "missing": (lambda file, _: file.unlink(), 0),
    "emptied": (rewrite(lambda _: b""), 0),
    "zeroed": (rewrite(lambda old: bytes(len(old))), 0),
    "cut between records": (rewrite(lambda old: old[: 20 * BLOCK]), 20),
    "cut in a record": (rewrite(lambda old: old[: 20 * BLOCK + 30]), 20),
    "last record zeroed": (rewrite(lambda old: old[:-BLOCK] + bytes(BLOCK)), 49),
    "an earlier copy": (lambda file, root: shutil.copy(root / "after ten", file), 10),
    "an earlier journal": (lambda file, root: shutil.copy(root / "before", file), 0),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_a_loss_stops_the_start_and_backups_until_it_is_accepted(
    originals, data, tmp_path, make_api, loss
):
    lose, left = LOSSES[loss]
    lose(data / JOURNAL, originals)
    for _ in range(2):  # a refusal must not cover the traces
        with pytest.raises(StartupError, match=f"{JOURNAL} is .*{FLAG}"):
            SQLiteStorage(data)
        with pytest.raises(StartupError, match=FLAG):
            back_up_directory(data, tmp_path / "copy")
    assert not list(tmp_path.glob("copy*"))
    with pytest.raises(SystemExit) as ended:
        main(["backup", str(tmp_path / "copy"), "--data-dir", str(data), FLAG])
    assert ended.value.code == 0
    restore_directory(tmp_path / "copy", tmp_path / "restored")
    assert total_in(make_api, tmp_path / "restored") == left
    with closing(SQLiteStorage(data, accept_loss=True)):
        killed_again = shutil.copytree(data, tmp_path / "again")
    assert total_in(make_api, killed_again) == left


def test_a_missing_wal_stops_the_start(data):
    (data / "sketchd.db-wal").unlink()
    with pytest.raises(StartupError, match=f"sketchd.db-wal is missing.*{FLAG}"):
        SQLiteStorage(data)


@pytest.mark.parametrize("size", [20, 512, BLOCK])
def test_a_torn_write_that_was_never_acknowledged_is_no_loss(data, make_api, size):
    records = (data / JOURNAL).read_bytes()
    (data / JOURNAL).write_bytes(records + records[-BLOCK:][:18].ljust(size, b"\0"))
    assert total_in(make_api, data) == 50


def test_a_clean_stop_needs_no_journal(data, tmp_path, make_api):
    SQLiteStorage(data).close()
    (tmp_path / "alone").mkdir()
    shutil.copy(data / "sketchd.db", tmp_path / "alone")
    assert total_in(make_api, tmp_path / "alone") == 50


@pytest.mark.long
@pytest.mark.parametrize("commit", [COMMIT, LATEST])
def test_a_killed_release_opens_only_with_its_journal(tmp_path, spawn, make_api, commit):
    data = tmp_path / "data"
    with release(commit).server(data) as server, Client(server.url) as client:
        client.create("hits", kind="count_min")
        for _ in range(5):
            client.insert("hits", "a")
        server.kill()
    assert total_in(make_api, shutil.copytree(data, tmp_path / "whole")) == 5
    os.truncate(data / JOURNAL, 2 * BLOCK + 1000)
    with pytest.raises(StartupError, match=FLAG):
        SQLiteStorage(data)
    (data / JOURNAL).unlink()
    with pytest.raises(StartupError, match=FLAG):
        spawn("data")
    before = server_id_in(data)
    with Client(spawn("data", FLAG).url) as client:
        assert client.total("hits").estimate == 0
    assert server_id_in(data) != before, "a site would push old versions in the same epoch"


def server_id_in(data):
    with closing(sqlite3.connect(data / "sketchd.db")) as db:
        return db.execute("SELECT value FROM settings WHERE name = 'server_id'").fetchall()

"""Who may read the data and its backups, and backups of what may only be read."""

import os
import shutil
import sqlite3
import stat
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

from app.cli.commands.backup import backup
from app.cli.process import ServerProcess
from app.errors import StartupError
from app.storage.backup import back_up_directory, restore_directory, write_atomically
from app.storage.sqlite.storage import SQLiteStorage
from benchmarks.release import LATEST
from sketchcore.client import Client
from tests.support.release import release

# Permissions do not bind root, so it becomes nobody.
AS_A_USER = """
import os, sys
from pathlib import Path
from app.errors import StartupError
from app.storage import backup

if os.getuid() == 0:
    os.setuid(65534)
try:
    getattr(backup, sys.argv[1])(Path(sys.argv[2]), Path(sys.argv[3]))
except StartupError as error:
    print(error)
"""


def as_a_user(*arguments):
    command = [sys.executable, "-c", AS_A_USER, *arguments]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.fixture(autouse=True)
def usual_umask():
    earlier = os.umask(0o022)
    yield
    os.umask(earlier)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    """Data directories that hold three keys, one `stopped` and one `crashed`; and a `download`."""
    root = tmp_path_factory.mktemp("originals")
    with ServerProcess(root / "stopped") as server, Client(server.url) as client:
        client.create("hits", kind="count_min")
        for key in "abc":
            client.insert("hits", key)
        shutil.copytree(root / "stopped", root / "crashed")
        backup(root / "download", url=server.url)
    return root


@pytest.fixture
def folder():
    """One that any user may enter and write."""
    with tempfile.TemporaryDirectory() as name:
        os.chmod(name, 0o777)
        yield Path(name)


def read_only_copy(source, target):
    shutil.copytree(source, target, ignore=shutil.ignore_patterns("*-shm"))
    for file in target.iterdir():
        file.chmod(0o444)
    target.chmod(0o555)
    return target


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o644])
def test_a_backup_and_its_restoration_are_for_the_owner_alone(originals, folder, mode):
    data = shutil.copytree(originals / "stopped", folder / "data")
    (data / "sketchd.db").chmod(mode)
    back_up_directory(data, folder / "copy.db")
    restore_directory(folder / "copy.db", folder / "new")
    assert mode_of(folder / "copy.db") == mode_of(folder / "new" / "sketchd.db") == 0o600


def open_to_others(directory):
    return [path.name for path in (directory, *directory.iterdir()) if mode_of(path) & 0o077]


@pytest.mark.parametrize("umask", [0o022, 0o000, 0o277])
@pytest.mark.parametrize("is_supplied", [False, True])
def test_a_data_directory_is_for_its_owner_alone(tmp_path, umask, is_supplied):
    data = tmp_path / "data"
    if is_supplied:
        (data / "lost+found").mkdir(0o700, parents=True)
    os.umask(umask)
    with closing(SQLiteStorage(data)) as storage:
        storage.back_up(tmp_path / "copy.db")
        assert (data / "sketchd.db-wal").exists() and open_to_others(data) == []
        assert mode_of(data) == 0o700
        assert mode_of(data / "sketchd.db") == mode_of(tmp_path / "copy.db") == 0o600
    restore_directory(tmp_path / "copy.db", tmp_path / "new")
    assert open_to_others(tmp_path / "new") == []


def test_a_directory_with_other_uses_keeps_its_mode_but_not_for_our_files(tmp_path):
    (tmp_path / "notes.txt").touch()
    tmp_path.chmod(0o755)
    with closing(SQLiteStorage(tmp_path)):
        assert open_to_others(tmp_path) == [tmp_path.name, "notes.txt"]


@pytest.mark.long
def test_a_released_directory_is_closed_to_others_and_stays_the_same_server(tmp_path):
    data = tmp_path / "data"
    with release(LATEST).server(data) as server, Client(server.url) as client:
        client.create("hits", kind="count_min")
        with closing(sqlite3.connect(data / "sketchd.db")) as db:
            ((server_id,),) = db.execute("SELECT value FROM settings WHERE name = 'server_id'")
        server.kill()
    assert "sketchd.db-wal" in open_to_others(data)
    for _ in range(2):
        with closing(SQLiteStorage(data)) as storage:
            assert (storage.server_id, open_to_others(data)) == (server_id, [])


def test_a_backup_is_no_more_open_than_the_file_that_it_replaces(originals, folder):
    (folder / "copy.db").touch(0o600)
    back_up_directory(shutil.copytree(originals / "stopped", folder / "data"), folder / "copy.db")
    assert mode_of(folder / "copy.db") == 0o600


def test_a_download_is_private_from_its_first_byte(originals, folder):
    def write(partial):
        assert mode_of(partial) == 0o600
        partial.write_bytes((originals / "download").read_bytes())

    assert write_atomically(folder / "copy.db", write) == 1
    assert mode_of(originals / "download") == 0o600


@pytest.mark.parametrize("state", ["stopped", "crashed"])
def test_a_read_only_directory_is_backed_up_whole(originals, folder, make_api, state):
    data = read_only_copy(originals / state, folder / "data")
    assert as_a_user("back_up_directory", data, folder / "copy.db") == ""
    assert sorted(os.listdir(folder)) == ["copy.db", "data"]
    restore_directory(folder / "copy.db", folder / "new")
    assert make_api(data_dir=folder / "new").get("/v1/sketches/hits/total").json()["estimate"] == 3


def test_a_stopped_database_is_restored_from_a_read_only_directory(originals, folder):
    data = read_only_copy(originals / "stopped", folder / "data")
    assert as_a_user("restore_directory", data / "sketchd.db", folder / "new") == ""
    assert (folder / "new" / "sketchd.db").is_file()


def test_the_side_at_fault_is_blamed(originals, folder):
    data = read_only_copy(originals / "stopped", folder / "data")
    database = data / "sketchd.db"
    assert f"cannot write {data}/copy.db" in as_a_user("back_up_directory", data, data / "copy.db")
    database.chmod(0o200)
    assert f"cannot read {database}" in as_a_user("back_up_directory", data, folder / "copy.db")
    database.chmod(0o600)
    database.write_bytes(b"no database" * 100)
    with pytest.raises(StartupError, match=f"cannot read {database}"):
        back_up_directory(data, folder / "copy.db")

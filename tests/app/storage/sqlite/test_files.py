"""Syncing on macOS, with its `fcntl` mocked."""

import errno
import fcntl
import os
import runpy
import sys
from contextlib import closing

import pytest

from app.storage.sqlite import files, journal
from app.storage.sqlite.storage import SQLiteStorage


def sync_on_macos(monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", refuse)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "darwin")
        return runpy.run_path(files.__file__)["sync_data"]


@pytest.mark.parametrize("code", [errno.ENOTSUP, errno.EINVAL, errno.ENOTTY])
def test_a_file_system_without_full_sync_gets_fsync(monkeypatch, tmp_path, code):
    sync, synced = sync_on_macos(monkeypatch, code), []
    monkeypatch.setattr(journal, "sync_data", sync)
    with closing(SQLiteStorage(tmp_path)) as storage:
        assert storage.count() == 0
    monkeypatch.setattr(os, "fsync", synced.append)
    sync(7)
    assert synced == [7]


def test_a_failing_disk_is_not_hidden(monkeypatch):
    with pytest.raises(OSError, match=os.strerror(errno.EIO)):
        sync_on_macos(monkeypatch, errno.EIO)(7)

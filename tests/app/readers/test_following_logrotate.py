"""Following a log that the real logrotate moves to other folders, compresses and shreds."""

import os
import shutil
import subprocess
from collections import Counter
from pathlib import Path

import pytest

from tests.support.following import Scene

LOGROTATE = shutil.which("logrotate", path=f"{os.environ['PATH']}:/usr/sbin")
pytestmark = [pytest.mark.long, pytest.mark.skipif(not LOGROTATE, reason="needs logrotate")]
LOG = "var/log/app/app.log"


@pytest.fixture
def scene(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scene = Scene(LOG)
    scene.write(0)
    yield scene
    scene.close()


def rotate(settings):
    lines = ["rotate 9", "create", "createolddir", *settings.split(", ")]
    Path("conf").write_text(f"{Path(LOG).absolute()} {{\n" + "\n".join(lines) + "\n}\n")
    Path("conf").chmod(0o600)
    subprocess.run([LOGROTATE, "--force", "--state", "status", "conf"], check=True)


def outage(scene, settings, read_first, who):
    """Three rotations go by. While only the server is down, the follower goes on looking."""
    scene.write(read_first)
    scene.start()
    scene.check()
    if who == "follower":
        scene.stop()
    for _ in range(3):
        scene.write(300)
        if who == "server":
            scene.log.notice_rotation()
        rotate(settings)
        if who == "server":
            scene.log.notice_rotation()
    scene.write(300)
    if who == "follower":
        scene.start()
    scene.catch_up()


@pytest.mark.parametrize("who", ["follower", "server"])
@pytest.mark.parametrize(
    "settings",
    [
        "olddir old",
        "olddir old, compress",
        "olddir old, copytruncate",
        "olddir ../archive, compress, delaycompress",
        "olddir old, extension .log",
        "shred, compress",
        "shred, compress, delaycompress",
        "shred, compress, copytruncate",
    ],
)
def test_every_line_is_found(scene, settings, who):
    outage(scene, settings, 600, who)
    scene.check()
    assert not scene.losses


def test_a_far_folder_is_known_once_a_file_has_been_seen_to_go_there(scene, tmp_path):
    settings = f"olddir {tmp_path}/archive, compress"
    scene.write(3)
    scene.start()
    rotate(settings)
    scene.check()
    scene.stop()
    outage(scene, settings, 0, "follower")
    scene.check()
    assert not scene.losses


@pytest.mark.parametrize("who", ["follower", "server"])
@pytest.mark.parametrize("read_first", [0, 5])
@pytest.mark.parametrize(
    "settings",
    [
        "shred, rotate 1",
        "shred, rotate 1, compress",
        "shred, rotate 2, copytruncate",
        "olddir old, compress",
        "olddir old, copytruncate",
        "olddir ../../../far",
    ],
)
def test_lines_are_never_lost_in_silence(scene, settings, read_first, who):
    outage(scene, settings, read_first, who)
    assert not Counter(scene.read) - Counter(scene.written)
    assert bool(scene.losses) == (len(scene.read) < len(scene.written))


def test_a_file_that_is_being_shredded_is_not_read(scene):
    scene.write(3)
    scene.start()
    rotate("nocompress")
    scene.check()
    for name in (f"{LOG}.1", f"{LOG}.2"):
        Path(name).touch()
        subprocess.run(["shred", "--size", "8K", name], check=True)
    scene.check()
    assert not scene.losses


def test_the_rotated_files_of_another_log_with_the_same_name_are_left_alone(scene):
    scene.start()
    scene.stop()
    Path("var/log/app/other").mkdir()
    for name in ("app.log", "app.log.1"):
        Path("var/log/app/other", name).write_text("another log\n")
    scene.write(3)
    scene.start()
    scene.check()
    assert not scene.notes

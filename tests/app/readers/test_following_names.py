"""Following through symbolic links, patterns and several names."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest

from app.readers.following import log
from tests.support.following import Scene, pack, point, rotate_as_kubelet, rotate_by_number

down_or_not = pytest.mark.parametrize("is_down", [False, True])


@pytest.fixture
def scene(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scene = Scene(None)
    yield scene
    scene.close()


def follow(scene, names):
    scene.names = names
    scene.start()
    scene.check()


@contextmanager
def unseen(scene, is_down=True):
    """What happens within is seen only afterwards, and no line may be lost by it."""
    if is_down:
        scene.stop()
    yield
    if is_down:
        scene.start()
    scene.check()
    assert not scene.losses


ROTATIONS = {
    "kubelet": ("pods/web_1/app/0.log", rotate_as_kubelet),
    "docker": ("docker/5e1f/5e1f-json.log", lambda path, _: rotate_by_number(path)),
    "copy": ("data/app.log", lambda path, _: rotate_by_number(path, "copy gzip")),
}


@down_or_not
@pytest.mark.parametrize("by", ROTATIONS)
@pytest.mark.parametrize("name", ["containers/web.log", "containers/*.log"])
def test_a_log_behind_links_is_rotated_beside_its_target(scene, by, name, is_down):
    target, rotate = ROTATIONS[by]
    Path(target).parent.mkdir(parents=True)
    Path(target).write_text("from before\n")
    rotate(target, 0)
    point("middle/0.log", target)
    point("containers/web.log", "middle/0.log")
    scene.write(105, target)
    follow(scene, name)
    for number in (1, 4):
        with unseen(scene, is_down):
            for rotation in range(3):
                scene.write(50, target)
                rotate(target, number + rotation)
            scene.write(2 * (number > 1), target)


@down_or_not
@pytest.mark.parametrize("day", ["logs/web-1.2025-03-{:02}.log", "logs/2025/03/{:02}/web-1.log"])
def test_a_link_is_pointed_at_a_new_file_each_day(scene, day, is_down):
    def begin(number):
        scene.write(5, day.format(number))
        point("logs/current", day.format(number))
        Path(day.format(number).replace("web-1", "web-2")).write_text("another log\n")

    begin(8)
    scene.written.clear()
    begin(9)
    follow(scene, "logs/current")
    with unseen(scene, is_down):
        scene.write(3, day.format(9))
        for number in (10, 11, 12):
            begin(number)
        pack(day.format(9))
        pack(day.format(10))
    with unseen(scene, is_down):
        begin(13)


def test_a_link_is_pointed_back_at_an_earlier_file(scene, monkeypatch):
    monkeypatch.setattr(log, "LINGER_SECONDS", -1)
    scene.write(3, "blue.log")
    point("current", "blue.log")
    follow(scene, "current")
    for target in ("green.log", "blue.log", "green.log"):
        with unseen(scene):
            scene.write(3, target)
            point("current", target)


@down_or_not
def test_a_pattern_takes_in_each_days_file(scene, is_down):
    follow(scene, "access.*.log")
    assert "matches no file" in scene.notes[0]
    for day in (1, 4):
        with unseen(scene, is_down):
            scene.write(5, f"access.{day}.log")
        with unseen(scene, is_down):
            for later in range(3):
                scene.write(5, f"access.{day + later}.log")
            if is_down:
                pack(f"access.{day}.log")
                pack(f"access.{day + 1}.log")
    with unseen(scene):
        pass


@down_or_not
def test_files_with_the_same_lines_each_count(scene, is_down):
    follow(scene, "*.log")
    for name in ("a.log", "b.log", "c.log"):
        with unseen(scene, is_down):
            Path(name).write_bytes(b"started\n" * 1000)
            scene.written += [b"started\n"] * 1000


@down_or_not
def test_containers_come_and_write_and_rotate_at_the_same_time(scene, is_down):
    follow(scene, "containers/*.log")
    for count in range(1, 5):
        with unseen(scene, is_down):
            point(f"containers/{count}.log", f"pods/{count}/0.log")
            for pod in range(1, count + 1):
                scene.write(3, f"pods/{pod}/0.log")
                rotate_as_kubelet(f"pods/{pod}/0.log", count)
                scene.write(3, f"pods/{pod}/0.log")


@down_or_not
@pytest.mark.parametrize("how", ["rename", "copy", "rename gzip", "copy gzip"])
@pytest.mark.parametrize("is_quoted", [True, False])
def test_rotation_renames_files_into_the_pattern(scene, how, is_quoted, is_down):
    def names():
        return "app.log*" if is_quoted else sorted(map(str, Path().glob("app.log*")))

    for _ in range(2):
        scene.write(4, "app.log")
        rotate_by_number("app.log", how)
    scene.write(4, "app.log")
    follow(scene, names())
    for rotations in (1, 3, 1):
        with unseen(scene, is_down):
            for _ in range(rotations):
                scene.write(900, "app.log")
                rotate_by_number("app.log", how)
            scene.write(4, "app.log")
            scene.names = names()


@pytest.mark.parametrize("copy", ["app.log.1", "app.1.log"])
def test_a_copy_in_the_pattern_is_seen_before_the_truncation(scene, copy, monkeypatch):
    monkeypatch.setattr(log, "COMPLETE_SECONDS", 600)
    scene.write(4, "app.log")
    follow(scene, "app*")
    for _ in range(2):
        Path(copy).write_text("")
        scene.check()
        shutil.copy("app.log", copy)
        scene.check()
        os.truncate("app.log", 0)
        scene.write(4, "app.log")
        scene.check()
    assert not scene.losses


@pytest.mark.parametrize("name", ["app[1].log", "app*.log"])
def test_a_name_with_a_wildcard_in_it_is_that_file_alone(scene, name):
    Path("app1.log").write_text("another log\n")
    scene.write(3, name)
    follow(scene, name)
    with unseen(scene):
        scene.write(3, name)
        os.rename(name, f"{name}.1")
    scene.write(3, name)
    scene.check()


def test_a_pattern_may_be_in_a_folder_with_a_wildcard_in_its_name(scene):
    scene.write(3, "logs [old]/a.log")
    follow(scene, "logs [old]/*.log")


def test_a_file_that_one_run_leaves_out_keeps_its_place(scene):
    scene.write(3, "a.log")
    scene.write(3, "b.log")
    follow(scene, ["a.log", "b.log"])
    for names in (["a.log"], ["a.log", "b.log"]):
        with unseen(scene):
            scene.names = names
            scene.write(3, names[-1])


def test_old_files_are_not_held_open_and_are_read_on_if_they_grow(scene):
    for day in range(300):
        scene.write(100, f"{day}.log")
        os.utime(f"{day}.log", (1000 + day, 1000 + day))
    before = len(os.listdir("/dev/fd"))
    follow(scene, "*.log")
    assert len(os.listdir("/dev/fd")) <= before + log.FEW_OPEN
    with unseen(scene):
        # Each file's path is in it, and how long this folder's name is depends on the run.
        assert len(Path("state").read_text().replace(os.getcwd(), "")) < 300 * 600
        scene.write(1, "0.log")
    with unseen(scene, is_down=False):
        scene.write(1, "1.log")
        os.remove("2.log")
    assert len(scene.log.progress().histories) == 299


def test_a_file_of_a_pattern_that_is_deleted_unseen_is_named(scene):
    scene.write(3, "a.log")
    follow(scene, "*.log")
    scene.stop()
    os.remove("a.log")
    scene.start()
    [loss] = scene.losses
    assert "a.log" in loss and "after line 3" in loss

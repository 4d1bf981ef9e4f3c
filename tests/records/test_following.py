import gzip
import os
import shutil
from collections import Counter
from pathlib import Path

import pytest

from app.records.following import followed, log, state, stream
from app.records.following.files import Range
from app.records.following.log import Log
from app.records.following.ranges import RangeReader
from app.records.options import FileError, ReadOptions
from app.records.picking import Pick

LOG = Path("app.log")


class Scene:
    """Writes numbered lines, and follows them with a follower that can be restarted."""

    def __init__(self):
        self.written, self.read, self.notes = [], [], []
        LOG.touch()
        self.log = Log(str(LOG), self.notes.append)

    def write(self, count, path=LOG):
        lines = [b"line %d\n" % (len(self.written) + n) for n in range(count)]
        self.written += lines
        with open(path, "ab") as file:
            file.writelines(lines)

    def catch_up(self):
        for _ in range(2):
            while lines := self.log.take():
                self.read += lines.text.splitlines(keepends=True)

    def stop(self):
        state.save(Path("state"), state.State("", "", "", self.log.progress()))
        self.log.close()

    def start(self):
        self.log = Log(str(LOG), self.notes.append, state.load(Path("state")).progress)

    def check(self):
        self.catch_up()
        assert Counter(self.read) == Counter(self.written)


@pytest.fixture
def scene(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("app.log.1").write_text("from before\n")
    scene = Scene()
    yield scene
    scene.log.close()


def rotate(how):
    for number in range(8, 0, -1):
        for end in ("", ".gz"):
            if os.path.exists(f"{LOG}.{number}{end}"):
                os.rename(f"{LOG}.{number}{end}", f"{LOG}.{number + 1}{end}")
    if "copy" in how:
        shutil.copy(LOG, "app.log.1")
        os.truncate(LOG, 0)
    else:
        LOG.rename("app.log.1")
        LOG.touch()
    if "gzip" in how:
        Path("app.log.1.gz").write_bytes(gzip.compress(Path("app.log.1").read_bytes()))
        os.remove("app.log.1")


@pytest.mark.parametrize("how", ["rename", "copy", "rename gzip", "copy gzip"])
@pytest.mark.parametrize("is_down", [False, True])
@pytest.mark.parametrize(("read_first", "turns"), [(0, 1), (3, 1), (900, 1), (3, 3)])
def test_each_line_comes_once_through_rotation(scene, how, is_down, read_first, turns):
    for _ in range(2):
        scene.write(read_first)
        scene.check()
        if is_down:
            scene.stop()
        for _ in range(turns):
            scene.write(5)
            rotate(how)
        scene.write(1000)  # past the old offset
        if is_down:
            scene.start()
        scene.check()
    assert not [each for each in scene.notes if "lost" in each]


def test_a_restart_goes_on_in_a_file_that_was_packed_long_ago(scene):
    scene.write(3)
    os.utime(LOG, (1000, 1000))
    scene.check()
    scene.stop()
    scene.write(50_000)
    rotate("rename gzip")
    os.utime("app.log.1.gz", (2000, 2000))
    scene.start()
    scene.read += scene.log.take().text.splitlines(keepends=True)
    assert len(scene.read) < len(scene.written)
    scene.stop()
    scene.start()
    scene.check()
    assert not [each for each in scene.notes if "lost" in each]


def test_a_renamed_file_is_read_on_and_its_last_line_needs_no_end(scene, monkeypatch):
    scene.write(2)
    LOG.rename("elsewhere")
    scene.check()
    scene.write(1)
    scene.check()
    scene.write(2, "elsewhere")
    scene.stop()
    scene.start()
    with open("elsewhere", "ab") as file:
        file.write(b"last")
    scene.check()
    monkeypatch.setattr(log, "COMPLETE_SECONDS", -1)
    monkeypatch.setattr(log, "LINGER_SECONDS", -1)
    scene.written.append(b"last")
    scene.check()
    assert len(scene.log.progress().places) == 1


def test_plain_truncation_says_what_may_be_lost(scene):
    scene.write(3)
    scene.check()
    size = LOG.stat().st_size
    os.truncate(LOG, 0)
    os.truncate(LOG, size)  # as a writer leaves it that keeps its offset
    scene.write(9)
    scene.check()
    assert "after line 3 are lost" in scene.notes[0]


def test_a_copy_that_lacks_the_latest_lines_is_not_read_again(scene):
    scene.write(3)
    shutil.copy(LOG, "app.log.0")
    scene.write(1)
    scene.check()
    os.truncate(LOG, 0)
    scene.write(2)
    scene.check()


def test_another_log_with_a_like_name_is_left_alone(scene):
    scene.write(1)
    scene.check()
    for name in ("app-2.log", "app.log.errors"):
        Path(name).write_text("other\n")
    rotate("rename")
    scene.check()


def test_a_copy_may_be_written_over_the_last(scene):
    for _ in range(3):
        scene.write(2)
        scene.check()
        scene.write(2)
        shutil.copy(LOG, "app.log.1")
        os.truncate(LOG, 0)
        scene.check()


def test_the_stream_gives_whole_lines_and_one_header(tmp_path, monkeypatch):
    monkeypatch.setattr(stream, "POLL_SECONDS", 0)
    path = tmp_path / "a.log"
    steps = {b"k,n\na,1\nha": b"k,n\na,1\n", b"k,n\na,1\nhalf,2\n": b"half,2\n"}
    with followed([str(path)], print, ReadOptions(), ["k"]) as lines:
        for text, given in (steps | {b"k,n\nnew,3\n": b"new,3\n"}).items():
            path.write_bytes(text)
            assert lines.read1(99) == given
        path.write_bytes(b"n,k\n4,turned\n")
        with pytest.raises(FileError, match="another header"):
            lines.read1(99)


def test_a_packed_file_and_a_foreign_state_are_refused(scene):
    LOG.write_bytes(gzip.compress(b"a\n"))
    with pytest.raises(FileError, match="packed"):
        scene.catch_up()
    with pytest.raises(FileError, match="no state"):
        state.load(Path("app.log.1"))
    with (
        state.locked(Path("s")),
        pytest.raises(FileError, match="another"),
        state.locked(Path("s")),
    ):
        pass


ACCESS = b'10.0.0.1 - - [01/Feb/2026:12:00:00 +0000] "GET /%s HTTP/1.1" 200 5\n'


@pytest.mark.parametrize(
    ("column", "text", "keys", "bad_line"),
    [
        ("k", b'Report\n\nn;k\n1;a,b\n2;"c\nd"\n3\n4;5" disk\n', ["a,b", "c\nd", '5" disk'], 7),
        ("path", ACCESS % b"a" + ACCESS % b"b" + b"cut\n" + ACCESS % b"c", ["/a", "/b", "/c"], 3),
        ("k", b'{"k": "a"}\n{"k"\n{"k": "b"}\n', ["a", "b"], 2),
        (
            "c-ip",
            b"#Version: 1.0\n#Fields: c-ip s\na 1\nb 2\n#Fields: s c-ip\n3 c\n4\n5 d\n",
            ["a", "b", "c", "d"],
            7,
        ),
    ],
)
def test_a_file_reads_alike_a_line_at_a_time(column, text, keys, bad_line):
    notes, found = [], []
    ranges = RangeReader("log", ReadOptions(skip_bad_rows=True), [column], notes.append)
    rest = Range(b"", 1, b"", b"")
    for line in text.splitlines(keepends=True):
        rest = Range(rest.text + line, rest.first_line, rest.opening, rest.fields)
        if cut := ranges.whole_rows(rest):
            lines, rest = rest.split(cut)
            for batch in ranges.reader(lines).batches(Pick((column,))):
                found += [key.decode() for key in batch.key_list()]
    assert found == keys
    [skipped] = [each for each in notes if "bad row" in each]
    assert f"line {bad_line}:" in skipped

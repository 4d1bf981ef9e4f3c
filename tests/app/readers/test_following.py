import gzip
import io
import json
import os
import shutil
from pathlib import Path

import pytest

from app.readers.following import log, ranges, state
from app.readers.following.files import Range
from app.readers.following.ranges import RangeReader, followed
from app.readers.options import FileError, ReadOptions
from app.readers.picking import Pick
from app.readers.reader import Reader
from tests.support.following import Scene, rotate_by_number

LOG = Path("app.log")


@pytest.fixture
def scene(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("app.log.1").write_text("from before\n")
    LOG.touch()
    scene = Scene(str(LOG))
    scene.start()
    yield scene
    scene.close()


def test_a_state_file_keeps_the_names_that_releases_wrote(scene):
    scene.stop()
    [place] = json.loads(Path("state").read_text())["progress"]["places"]
    assert place["home"] == os.path.realpath(LOG) and "live_path" not in place
    assert state.load(Path("state")).progress.places[0].live_path == place["home"]


def rotate(how):
    rotate_by_number(LOG, how)


@pytest.mark.parametrize("how", ["rename", "copy", "rename gzip", "copy gzip"])
@pytest.mark.parametrize("is_down", [False, True])
@pytest.mark.parametrize(("read_first", "rotations"), [(0, 1), (3, 1), (900, 1), (3, 3)])
def test_each_line_comes_once_through_rotation(scene, how, is_down, read_first, rotations):
    for _ in range(2):
        scene.write(read_first)
        scene.check()
        if is_down:
            scene.stop()
        for _ in range(rotations):
            scene.write(5)
            rotate(how)
        scene.write(1000)  # past the old offset
        if is_down:
            scene.start()
        scene.check()
    assert not scene.losses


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
    assert not scene.losses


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
    monkeypatch.setattr(ranges, "POLL_SECONDS", 0)
    path = tmp_path / "a.log"
    steps = {b"k,n\na,1\nha": b"k,n\na,1\n", b"k,n\na,1\nhalf,2\n": b"half,2\n"}
    with followed([str(path)], print, ReadOptions(), ["k"]) as lines:
        for text, given in (steps | {b"k,n\nnew,3\n": b"new,3\n"}).items():
            path.write_bytes(text)
            assert lines.read1(99) == given
        path.write_bytes(b"n,k\n4,turned\n")
        with pytest.raises(FileError, match="another header"):
            lines.read1(99)


def test_lines_that_never_end_are_not_waited_for_in_silence(scene):
    LOG.write_bytes(b"a\rb\rc\r")
    with pytest.raises(FileError, match="end in CR"):
        scene.catch_up()
    LOG.write_bytes(b"a\nb")
    os.utime(LOG, (1000, 1000))
    scene.catch_up()
    assert scene.notes[-1].startswith("app.log: line 2 is unfinished")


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


def keys_by_range(text, column, **options):
    """As they are read when the lines come one at a time."""
    ranges = RangeReader("log", ReadOptions(**options), [column] if column else [], print)
    rest, found = Range(b"", 1, b"", b""), []
    for line in text.splitlines(keepends=True):
        rest = Range(rest.text + line, rest.first_line, rest.opening, rest.fields)
        if cut := ranges.whole_rows(rest):
            lines, rest = rest.split(cut)
            batches = ranges.reader(lines).batches(Pick((column,) if column else ()))
            found.append([key.decode() for batch in batches for key in batch.key_list()])
    return found


def test_a_range_never_ends_inside_a_quoted_field():
    text = b'k,n\na,1\n"b\n""c""\nd",2\ne,"3\n"\n"f",4\n'
    assert keys_by_range(text, "k") == [[], ["a"], ['b\n"c"\nd'], ["e"], ["f"]]


@pytest.mark.parametrize("header", [b"", b"name,count\n"])
def test_only_a_files_first_line_is_judged_as_a_header(header):
    first = Range(header + b"a1,1\na2,2\na3,3\nname,x\nb,5\nc,6\n", 1, b"", b"")
    _, later = first.split(first.text.index(b"name,x"))
    reader = RangeReader("log", ReadOptions(), ["1"], print).reader(later)
    keys = [key for batch in reader.batches(Pick(("1",))) for key in batch.key_list()]
    assert keys == [b"name", b"b", b"c"]


def test_one_year_is_not_given_to_every_range():
    lines = Range(b"Jan  1 00:00:01 host a\n", 1, b"", b"")
    with pytest.raises(FileError, match="--year"):
        RangeReader("log", ReadOptions(year=2024), ["5"], print).reader(lines)


def cri(stream, text, goes_on):
    return f"2025-03-04T10:00:00Z {stream} {'P' if goes_on else 'F'} {text}\n".encode()


def docker(stream, text, goes_on):
    record = {"log": text + "\n" * (not goes_on), "stream": stream, "time": "2025-03-04T10:00:00Z"}
    return json.dumps(record).encode() + b"\n"


@pytest.mark.parametrize("wrap", [cri, docker])
@pytest.mark.parametrize("column", ["path", None])
def test_a_range_never_ends_inside_a_line_that_a_container_split(wrap, column):
    lines = [json.dumps({"path": f"/{n}", "more": "x" * 40_000 * (n % 2)}) for n in range(1, 5)]
    pieces = [
        wrap("stdout", lines[0][: 2**14], True),
        wrap("stdout", lines[0][2**14 : 2**15], True),
        wrap("stdout", lines[0][2**15 :], False),
        wrap("stdout", lines[2][: 2**14], True),
        wrap("stderr", lines[1], False),
        wrap("stdout", lines[2][2**14 :], False),
        wrap("stdout", lines[3], False),
    ]
    keys = ["/1", "/2", "/3", "/4"] if column else lines
    found = keys_by_range(b"".join(pieces), column, format=None if column else "lines")
    assert found == [keys[:1], keys[1:3], keys[3:]]


def test_the_stream_keeps_each_files_own_columns(tmp_path, monkeypatch):
    monkeypatch.setattr(ranges, "POLL_SECONDS", 0)
    one, two = tmp_path / "1.log", tmp_path / "2.log"
    one.write_bytes(b"#Fields: c-ip s\na 1\n")
    with followed(str(tmp_path / "*.log"), print, ReadOptions(), ["c-ip"]) as lines:
        given = lines.read1(99)
        two.write_bytes(b"#Fields: s c-ip\n2 b\n")
        given += lines.read1(99)
        with one.open("ab") as file:
            file.write(b"c 3\n")
        given += lines.read1(99)
    batches = Reader("log", ReadOptions(), stream=io.BytesIO(given)).batches(Pick(("c-ip",)))
    assert [key for batch in batches for key in batch.key_list()] == [b"a", b"b", b"c"]

"""The logs of containers: CRI's lines, and Docker's."""

import gzip
import io
import json
import random

import pytest

from app.readers import blocks
from app.readers.options import FileError, ReadOptions
from app.readers.picking import Pick
from app.readers.reader import Reader
from app.readers.table import OWN_TIME
from sketchcore.conditions import parse_condition

TIME, SECONDS = "2025-03-04T10:00:00.123456789Z", 1741082400
ACCESS = '192.0.2.1 - - [04/Mar/2025:09:00:00 +0000] "GET {} HTTP/1.1" 200 5'


def cri(text, stream="stdout", goes_on=False):
    data = text if isinstance(text, bytes) else text.encode()
    return f"{TIME} {stream} {'P' if goes_on else 'F'} ".encode() + data + b"\n"


def docker(text, stream="stdout", goes_on=False):
    record = {"log": text + "\n" * (not goes_on), "stream": stream, "time": TIME}
    return json.dumps(record, separators=(",", ":")).encode() + b"\n"


wrappers = pytest.mark.parametrize("wrap", [cri, docker])


def reader(data, **options):
    return Reader("0.log", ReadOptions(**options), stream=io.BytesIO(data))


def keys(data, *columns, where=(), **options):
    pick = Pick(columns, where=tuple(map(parse_condition, where)))
    batches = reader(data, **options).batches(pick)
    return [key.decode() for batch in batches for key in batch.key_list()]


@wrappers
@pytest.mark.parametrize("is_given", [False, True])
@pytest.mark.parametrize(
    ("line", "column", "options"),
    [
        ('{{"path":"{}"}}', "path", {"format": "jsonl"}),
        ('{{"path":"{}"}}', "path", {"format": "json"}),
        (ACCESS, "path", {"format": "access"}),
        ("level=info path={}", "path", {"format": "logfmt"}),
        ("GET {} 200", "2", {"format": "fields"}),
        ("{}", None, {"format": "lines"}),
    ],
)
def test_the_wrapped_line_is_read_in_any_format(wrap, is_given, line, column, options):
    data = b"".join(wrap(line.format(path)) for path in ("/a", "/é", "/a"))
    columns, options = [column] if column else [], options if is_given else {}
    for saved in (data, gzip.compress(data), data.replace(b"\n", b"\r\n"), data.rstrip()):
        assert keys(saved, *columns, **options) == ["/a", "/é", "/a"]


@wrappers
def test_a_pattern_and_a_client_are_of_the_wrapped_line(wrap):
    data = wrap(ACCESS.format("/a"))
    assert keys(data, "client", format="access") == ["192.0.2.1"]
    assert keys(data, "x", regex=r"^(?P<x>\S+)") == ["192.0.2.1"]


def interleaved(wrap, chance):
    """Lines of the file, each with the wrapped line that it completes, if any."""
    streams = []
    for stream in ("stdout", "stderr"):
        streams.append([])
        for n in range(20):
            line = f"{stream} {n} " + "x" * chance.randrange(30)
            pieces = [line[at : at + 16] for at in range(0, len(line), 16)]
            streams[-1] += [(wrap(each, stream, True), None) for each in pieces[:-1]]
            streams[-1].append((wrap(pieces[-1], stream), line))
    count = sum(map(len, streams))
    return [chance.choice([each for each in streams if each]).pop(0) for _ in range(count)]


@wrappers
@pytest.mark.parametrize("block_bytes", [700, 2**20])
def test_split_lines_of_two_streams_are_joined(monkeypatch, wrap, block_bytes):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", block_bytes)
    lines = interleaved(wrap, random.Random(1))
    data, whole = b"".join(each for each, _ in lines), [each for _, each in lines if each]
    assert keys(data) == whole
    assert keys(data, "stream", "line", format="lines") == [f"{k[:6]}\t{k}" for k in whole]
    assert keys(data, unwrap="stderr") == [each for each in whole if each.startswith("stderr")]


@wrappers
def test_a_log_is_cut_only_between_whole_lines(wrap):
    from app.readers.formats.containers import whole_lines

    lines = interleaved(wrap, random.Random(2))
    data, cuts = b"".join(each for each, _ in lines), set()
    for count in range(8, len(lines), 5):
        cuts.add(cut := whole_lines(b"".join(each for each, _ in lines[:count])))
        assert keys(data[:cut]) + keys(data[cut:]) == keys(data)
    assert len(cuts) > 3
    assert whole_lines(data) == len(data)
    assert whole_lines(wrap("a", goes_on=True)) == 0


def test_a_split_may_fall_inside_a_character():
    line = json.dumps({"pad": "€" * 6000, "path": "/é"}, ensure_ascii=False).encode()
    assert keys(cri(line[:16384], goes_on=True) + cri(line[16384:]), "path") == ["/é"]


def test_dockers_pieces_of_16_kb():
    line = json.dumps({"pad": "x" * 40_000, "path": "/a"})
    pieces = [docker(line[at : at + 16384], goes_on=at < 32768) for at in (0, 16384, 32768)]
    assert keys(b"".join(pieces) * 2, "path") == ["/a", "/a"]
    with pytest.raises(FileError, match="line 4: the file ends before the rest"):
        keys(b"".join(pieces) + pieces[0], "path")
    assert keys(docker("a\r") + docker("b", goes_on=True)) == ["a", "b"]


@wrappers
def test_errors_name_the_files_own_lines(wrap):
    start = wrap('{"k":', goes_on=True) + wrap("1}") + wrap("") + wrap('{"k":\r2}')
    for line, problem in ((wrap("oops"), "not one whole JSON"), (b"oops\n", "container's log")):
        with pytest.raises(FileError, match=f"line 5: .*{problem}"):
            keys(start + line, "k")
        assert keys(start + line + start, "k", skip_bad_rows=True) == ["1", "2"] * 2


def test_a_split_line_has_the_limit_of_any_line():
    data = cri("a") + cri("x" * 2**14, goes_on=True) * 300 + cri("") + cri("b")
    with pytest.raises(FileError, match="line 302: it is over 4,194,304 bytes"):
        keys(data, "1", format="fields")
    assert keys(data, skip_bad_rows=True) == ["a", "b"]


@wrappers
@pytest.mark.parametrize(
    ("line", "column", "early"),
    [
        ('{"k":1}', "k", 0),
        ('{"k":1,"ts":"2025-03-04T09:00:00Z"}', "k", 3600),
        ("k=1 a=2", "k", 0),
        ("k=1 ts=2025-03-04T09:00:00Z", "k", 3600),
        (ACCESS.format("/"), "path", 3600),
        ("some time passed", "1", 0),
        ("2025-03-04T09:00:00Z up", None, 3600),
        ("up", None, 0),
    ],
)
def test_the_wrappers_time_stands_in_for_the_lines_own(wrap, line, column, early):
    data = wrap(line) * 2
    for pick in (Pick((), only_rows=True), Pick((column,) if column else ())):
        (part,) = reader(data).parts(Pick(pick.keys, time=(OWN_TIME,), only_rows=pick.only_rows))
        assert part.seconds.astype(int).tolist() == [SECONDS - early] * 2


@wrappers
def test_the_wrappers_own_fields(wrap):
    data = wrap('{"k":1}') + wrap('{"k":2,"time":5}', "stderr")
    assert keys(data, "stream") == ["stdout", "stderr"]
    assert keys(data, "k", where=["stream=stderr"]) == ["2"]
    assert keys(data, "time") == [TIME, "5"]
    assert keys(data, "k", "container.time") == [f"1\t{TIME}", f"2\t{TIME}"]
    assert keys(data, unwrap="none", format="lines") == data.decode().splitlines()
    assert keys(wrap('{"stream":"orders"}'), "stream") == ["orders"]


def test_what_is_not_unwrapped():
    assert keys(docker("a b"), "log") == ["a b\n"]
    shipped = b'{"log":"a","stream":"stdout"}\n{"log":"b","stream":"stdout"}\n'
    assert keys(shipped, "stream") == ["stdout"] * 2
    assert keys(b'{"log":"a\\n","pod":"p"}\n', "pod") == ["p"]
    assert keys(cri("a"), unwrap="none", format="lines") == [cri("a").decode().strip()]
    with pytest.raises(FileError, match="--unwrap stdout is for a container's log"):
        keys(b"a\n", unwrap="stdout")

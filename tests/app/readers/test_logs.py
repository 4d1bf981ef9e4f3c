import io
import random
from contextlib import suppress
from datetime import UTC, datetime

import pytest

from app.readers.bad_rows import BadRows
from app.readers.formats.logs.access import COLUMNS, access_rows
from app.readers.formats.logs.logfmt import logfmt_rows
from app.readers.formats.logs.regex import regex_rows
from app.readers.formats.logs.w3c import w3c_rows
from app.readers.guesses.fields import fields_rows
from app.readers.guesses.format import (
    resembles_access,
    resembles_fields,
    resembles_logfmt,
    resembles_w3c,
)
from app.readers.options import FileError, ReadOptions
from app.readers.picking import Pick
from app.readers.reader import Reader
from app.readers.table import OWN_TIME, Reading

TIME = "17/May/2025:10:05:03 +0200"
HEAD = f"192.0.2.1 - - [{TIME}]"
LINE = f'{HEAD} "GET /a?b=1 HTTP/1.1" 200 10 "http://r/" "Mozilla/5.0 (X11; Linux)"'
IIS = (
    "#Software: Microsoft Internet Information Services 10.0\r\n"
    "#Fields: date time c-ip cs(User-Agent)\r\n"
    "2025-05-17 08:05:03 192.0.2.1 Mozilla/5.0+(X11)\r\n"
    "#Date: 2025-05-17 09:00:00\r\n"
    "#Fields: date time sc-status c-ip\r\n"
    "2025-05-17 08:05:03 200 192.0.2.2\r\n"
)
CLOUDFRONT = "#Version: 1.0\n#Fields: date time c-ip x\n2025-05-17\t08:05:03\t192.0.2.1\ta b\n"
ZEEK = (
    "#separator \\x09\n#unset_field\t?\n#fields\tts\tid.orig_h\tquery\n#types\ttime\taddr\tstring\n"
    '1747469103.000000\t192.0.2.1\t"a b\n#close\t2025-05-17-09-00-00\n'
)
HEROKU = '2025-05-17T08:05:03.0+00:00 heroku[router]: at=info path="/a b" dyno= status=200\n'
PS = "  PID TTY      CMD\n    1 ?        init\n   22 pts/0    sleep 5\n"


class Read:
    def __init__(self, rows_of, text, *wanted, optional=(), **options):
        self.notes, self.numbers, self.rows = [], [], []
        self.bad = BadRows(None)
        self.reading = Reading(
            ReadOptions(**options), wanted, set(optional), self.bad, self.notes.append, 0
        )
        blocks = [text] if isinstance(text, str) else text
        for rows in rows_of((each.encode() for each in blocks), self.reading):
            self.bad.settle()
            self.numbers += rows.numbers.tolist()
            for column in rows.columns.values():
                column.validate(full=True)
            columns = [rows.columns[name].to_pylist() for name in wanted or [""]]
            self.rows += zip(*columns, strict=True)


def test_an_access_line_has_every_column():
    (row,) = Read(access_rows, LINE, *COLUMNS[:11], "7", "Status", OWN_TIME).rows
    assert row == (
        *("192.0.2.1", "-", TIME, "GET", "/a", "b=1", "HTTP/1.1", "200", "10", "http://r/"),
        *("Mozilla/5.0 (X11; Linux)", "/a?b=1", "200", TIME),
    )


@pytest.mark.parametrize(
    ("start", "vhost", "client", "user"),
    [
        ("2001:db8::1 - bob", None, "2001:db8::1", "bob"),
        ("192.0.2.9 - Jo Ann", None, "192.0.2.9", "Jo Ann"),
        ("a.example:443 192.0.2.9 - -", "a.example:443", "192.0.2.9", "-"),
        ("a.example:80 ::1 - Jo Ann", "a.example:80", "::1", "Jo Ann"),
        ("localhost gw - -", "localhost", "gw", "-"),
        ("192.0.2.9 a.example - -", "a.example", "192.0.2.9", "-"),
        ("192.0.2.9, 10.0.0.1 - -", None, "192.0.2.9, 10.0.0.1", "-"),
        ("\0\0\x00192.0.2.9 - -", None, "192.0.2.9", "-"),
    ],
)
def test_what_comes_before_the_time(start, vhost, client, user):
    text = f'{LINE}\n{start} [{TIME}] "GET /b HTTP/1.0" 200 -\n{LINE}\n'
    usual = (None, "192.0.2.1", "-", "/a", "10")
    read = Read(access_rows, text, "vhost", "client", "user", "path", "bytes")
    assert read.rows == [usual, (vhost, client, user, "/b", "-"), usual]


@pytest.mark.parametrize(
    ("request_line", "parts"),
    [
        ("-", ("-", "-", "-", "-")),
        ("", ("-", "-", "-", "-")),
        (r"\x16\x03 \x01 \\", ("-", "-", "-", "-")),
        ("GET /old", ("GET", "/old", "-", "-")),
        ("GET /a b?c d HTTP/1.1", ("GET", "/a b", "c d", "HTTP/1.1")),
        (r"GET /a\" 500 1 HTTP/1.1", ("GET", '/a" 500 1', "-", "HTTP/1.1")),
        ('GET /a"b HTTP/1.0', ("GET", '/a"b', "-", "HTTP/1.0")),
        ('GET /a" HTTP/1.0', ("GET", '/a"', "-", "HTTP/1.0")),
        ("OPTIONS * RTSP/1.0", ("OPTIONS", "*", "-", "RTSP/1.0")),
    ],
)
def test_odd_requests(request_line, parts):
    text = f'{LINE}\n{HEAD} "{request_line}" 400 0 "-" "x"\n'
    read = Read(access_rows, text, "method", "path", "query", "protocol", "status", "agent")
    assert read.rows[1] == (*parts, "400", "x")
    assert [note[:6] for note in read.notes] == ["line 2"] * (parts[0] == "-")


@pytest.mark.parametrize("agent", [r"a \"b\" c", 'a "b" c'])
def test_quotes_in_an_agent(agent):
    text = f'{HEAD} "GET / HTTP/1.1" 200 1 "" "{agent}"'
    assert Read(access_rows, text, "referer", "agent").rows == [("-", 'a "b" c')]


def test_fields_after_the_usual_ones():
    text = f'{LINE} "10.0.0.1, 10.0.0.2" rt=0.5 up="a b"\n{HEAD} "GET / HTTP/1.1" 200 1 77\n'
    assert Read(access_rows, text, "extra1", "rt", "up", "agent").rows == [
        ("10.0.0.1, 10.0.0.2", "0.5", "a b", "Mozilla/5.0 (X11; Linux)"),
        ("77", None, None, None),
    ]
    with pytest.raises(FileError, match="no column 'ip'; the columns are 'client'"):
        Read(access_rows, LINE, "ip")


@pytest.mark.parametrize("wanted", [COLUMNS[:11], ("client", "path", "status")])
def test_a_line_cut_anywhere_gives_only_whole_fields(wanted):
    (whole,) = Read(access_rows, LINE, *wanted).rows
    # Nothing shows that a number at a line's end has lost a digit.
    cuts = [LINE[:end] for end in range(10, len(LINE)) if not LINE[:end].endswith(" 200 1")]
    read = Read(access_rows, "".join(f"{cut}\n{LINE}\n" for cut in cuts), *wanted)
    assert read.rows[1::2] == [whole] * len(cuts)
    for cut, row in zip(cuts, read.rows[::2], strict=True):
        assert all(cell in (None, full) for cell, full in zip(row, whole, strict=True)), cut
        assert row[0] == "192.0.2.1"
        assert (row[wanted.index("path")] == "/a") == ("?b=1 " in cut)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_lines_keep_their_numbers(end):
    blocks = [end.join([LINE, "", " \t", "restarting now", ""]), end, end.join([LINE, LINE])]
    read = Read(access_rows, blocks, "agent", first_line=11)
    assert (read.numbers, read.bad.first["malformed"].number) == ([11, 16, 17], 14)
    assert set(read.rows) == {("Mozilla/5.0 (X11; Linux)",)}


def test_w3c_columns_move_in_mid_file():
    for text in (IIS, IIS.splitlines(keepends=True)):
        read = Read(w3c_rows, text, "c-ip", "cs(user-agent)")
        assert read.rows == [("192.0.2.1", "Mozilla/5.0+(X11)"), ("192.0.2.2", None)]
        assert read.numbers == [3, 6]
    assert Read(w3c_rows, IIS, "sc-status").rows == [(None,), ("200",)]


def test_other_forms_of_w3c():
    assert Read(w3c_rows, CLOUDFRONT, "x", "3").rows == [("a b", "192.0.2.1")]
    zeek = Read(w3c_rows, ZEEK, "id.orig_h", "query")
    assert (zeek.rows, zeek.reading.blank) == ([("192.0.2.1", '"a b')], "?")
    quoted = Read(w3c_rows, '#Fields: a b\n"x y" 1\nq="z 2\ncut\n1 2 3\n', "a", "b")
    assert (quoted.rows, quoted.bad.skipped.total()) == ([("x y", "1"), ('q="z', "2")], 2)
    assert Read(w3c_rows, '#Fields: a,b\n"x,y",1\n', "a", "b").rows == [("x,y", "1")]
    assert Read(w3c_rows, "#Time Format: Local\n" + IIS, OWN_TIME).reading.zone is None


def test_logfmt_values():
    text = (
        'msg="level=fake \\"x\\" \\u00e9\\\\n" level=info\n'
        "sublevel=1 levels=2 msg=C:\\new\n"
        "level=a level=b msg=\n"
        "level msg=c\n"
        "the level is prose\n"
        'level=d msg="cut level=e\n'
    )
    read = Read(logfmt_rows, text, "Level", "msg")
    assert read.rows == [
        ("info", 'level=fake "x" é\\n'),
        (None, "C:\\new"),
        ("b", ""),
        ("true", "c"),
        (None, None),
        ("d", None),
    ]
    assert read.notes == ["line 3 repeats a key; on such lines its last value counts"]


def test_a_logfmt_key_may_come_late():
    assert Read(logfmt_rows, ["a=1\n", "b=2\n"], "b").rows == [(None,), ("2",)]
    assert Read(logfmt_rows, "a=1\n", "b", optional=["b"]).rows == [(None,)]


def test_fields_are_as_awk_has_them():
    read = Read(fields_rows, '  5 \t"a b"\n100 c\n', "1", "3", no_header=True)
    assert (read.rows, read.notes) == ([("5", 'b"'), ("100", None)], [])


def test_fields_under_a_header():
    named = Read(fields_rows, "up 3 days\n" + PS + PS, "pid", "CMD")
    assert named.rows == [("1", "init"), ("22", "sleep 5")] * 2
    assert named.notes == ["the header is on line 2; what is above it is not counted"]
    guessed = Read(fields_rows, PS, "3")
    assert guessed.rows == [("init",), ("sleep",)]
    assert len(Read(fields_rows, PS, "3", no_header=True).rows) == 3
    assert len(Read(fields_rows, "192.0.2.1 GET\n192.0.2.2 GET\n", "1").rows) == 2


@pytest.mark.parametrize(
    ("text", "key"),
    [
        (LINE, "client"),
        (IIS, "c-ip"),
        (CLOUDFRONT, "c-ip"),
        (ZEEK, "query"),
        (HEROKU, "path"),
        ("level=info ts=2025-05-17T08:05:03Z\n", "level"),
        ("May 17 08:05:03 web sshd: ok\n", "5"),
        ("<34>May 17 2025 08:05:03 web sshd: ok\n", "5"),
        ("<34>1 2025-05-17T10:05:03.000+02:00 web su - ID47 - ok\n", "3"),
        ("2025-05-17 08:05:03,000 INFO ok\n", "3"),
        ("2025/05/17 08:05:03 [error] 1#1: no\n", "3"),
        ("[Sat May 17 08:05:03.000000 2025] [core:notice] ok\n", "6"),
    ],
)
def test_each_log_is_recognised_and_has_its_own_time(text, key):
    reader = Reader("x.log", ReadOptions(timezone="UTC"), stream=io.BytesIO(text.encode()))
    (part,) = reader.parts(Pick((key,), time=(OWN_TIME,)))
    moment = datetime.fromtimestamp(part.seconds[0], UTC)
    assert f"{moment:%m-%d %H:%M:%S}" == "05-17 08:05:03"


@pytest.mark.parametrize(
    "pattern", [r"(GET|PUT) (?P<page>\w+)\Z", r"[(A-Z]{,3} (?<page>[\w]+)$", r"\(?T (?<page>\S+)"]
)
def test_named_groups_are_columns(pattern):
    read = Read(regex_rows, "GET Zürich\r\nnothing\r\nPUT b\r\n", "page", regex=pattern)
    assert (read.rows, read.bad.first["malformed"].number) == ([("Zürich",), ("b",)], 2)


def test_a_pattern_never_backtracks():
    read = Read(regex_rows, "a" * 100_000 + "!\naa\n", regex="^(?P<x>(a+)+)$")
    assert read.rows == [("aa",)]


@pytest.mark.parametrize(
    ("rows_of", "text", "column", "regex", "message"),
    [
        (w3c_rows, IIS, "ip", None, "no column 'ip'; the columns are 'date'"),
        (w3c_rows, "a b\n", "1", None, "line 1 comes before any #Fields"),
        (logfmt_rows, "a=1 b=2\n", "c", None, "no column 'c'; the columns are 'a', 'b'"),
        (fields_rows, PS, "user", None, "no column 'user'; give a field's number"),
        (fields_rows, "a 1\n", OWN_TIME, None, "--time-column"),
        (regex_rows, "a", "x", "(a)", "needs a named group"),
        (regex_rows, "a", "x", "(?P<x>a)(?=b)", "no lookahead"),
        (regex_rows, "a", "y", "(?P<x>a)", "the columns are 'x'"),
        (regex_rows, "a", "x", "a" * 4097, "over 4,096"),
    ],
    ids=range(9),
)
def test_refusals_name_the_cause(rows_of, text, column, regex, message):
    with pytest.raises(FileError, match=message):
        Read(rows_of, text, column, regex=regex)


@pytest.mark.parametrize(
    "text",
    [
        "city\nNew York\nLos Angeles\n",
        "2025-05-17 08:05:03,home page\n2025-05-17 08:05:04,cart page\n",
        "2025-05-17 08:05:03,200,a b\n2025-05-17 08:05:04,404,c d\n",
        "Jo Ann\t1\nAl Li\t2\n",
        "id,tags\n1,a=1 b=2 c=3\n2,a=1 b=2 c=3\n",
        f"id,raw\n1,{HEAD}\n",
    ],
)
def test_a_table_is_not_taken_for_a_log(text):
    guesses = (resembles_access, resembles_fields, resembles_logfmt, resembles_w3c)
    assert not any(resembles(text.splitlines(keepends=True)) for resembles in guesses)


@pytest.mark.parametrize(
    ("rows_of", "text", "wanted"),
    [
        (access_rows, f"{LINE} a=1\n" * 3, (*COLUMNS, "a", "extra1", "3")),
        (w3c_rows, IIS + ZEEK, ("c-ip", OWN_TIME)),
        (logfmt_rows, HEROKU * 3, ("path", "dyno", OWN_TIME)),
        (fields_rows, PS * 2, ("CMD", "2")),
    ],
    ids=["access", "w3c", "logfmt", "fields"],
)
def test_damage_never_crashes_or_disorders(rows_of, text, wanted):
    chance, finished = random.Random(2), 0
    for _ in range(60):
        damaged = text
        for at in chance.choices(range(len(text)), k=4):
            mark = chance.choice('"\\ \t\r\n[]#=é\0')
            damaged = damaged[:at] + mark + damaged[at + chance.choice([0, 1, 20]) :]
        with suppress(FileError):
            numbers = Read(rows_of, damaged, *wanted).numbers
            assert numbers == sorted(set(numbers))
            finished += 1
    assert finished > 10

"""Logs and ordinary files, through the commands that need no server."""

import gzip
import json
import uuid
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet
import pytest


def visit(client, clock, agent='"Mozilla/5.0 (X11; Linux) Gecko"', path="/a"):
    request = f'"GET {path} HTTP/1.1" 200 10 "-" {agent}'
    return f"192.0.2.{client} - - [17/May/2025:{clock}:03 +0000] {request}\n"


ACCESS = visit(1, "10:05") + visit(1, "10:06", path="/b") + visit(2, "11:05")
CUT = visit(1, "11:06", '"Mozilla/5.0 (cut') + visit(2, "11:07", '"Some Feed Reader"') * 3
SYSLOG = "Jun  9 06:06:20 web sshd: ok\n" * 2 + "Jun 10 06:06:20 web cron: ok\n" * 3
W3C = "#Version: 1.0\n#Fields: date c-ip sc-status\n" + "2025-01-01 192.0.2.1 200\n" * 2
FILES = {
    "spaces.log": "192.0.2.1 GET /a\n192.0.2.1 GET /b\n192.0.2.2 GET /a\n",
    "access.log": ACCESS,
    "access.log.gz": gzip.compress(ACCESS.encode()),
    "cut.log": ACCESS + CUT,
    "syslog.log": SYSLOG,
    "uniq.txt": "      5 home\n     12 cart\n    100 help\n",
    "w3c.log": W3C,
    "logfmt.log": 'level=info msg="a b"\nlevel=error msg=c\nlevel=info msg=d\n',
    "ids.jsonl": '{"_id":"x1","id":"a"}\n{"_id":"x2"}\n{"_id":"x3","id":"a"}\n',
    "banner.log": 'starting up\n{"page":"a"}\n{"page":"a"}\n',
    "array.json": '[\n{"page":"home"},\n{"page":"home"},\n{"page":"cart"}\n]\n',
    "records.json": json.dumps({"Records": [{"eventName": n} for n in ("Get", "Get", "Put")]}),
    "strings.json": '[\n "a",\n "b",\n "a"\n]\n',
    "quotes.tsv": 'id\ttitle\n1\t"Open quote\n2\tb\n3\tc\n4\tdisc 12"\n5\td\n',
    "two.csv": "page,user\nhome,a\ncart,a\n",
    "excel.csv": "Stadt;Zahl\r\nZürich;1\r\nKöln;2\r\nZürich;3\r\n".encode("cp1252"),
    "comma.csv": "item;ms\na;12,5\nb;30,25\n",
    "total.csv": "item,amount\na,10\nb,20\nc,30\nTotal,60\n",
    "sizes.txt": "10\n-\n30\n",
    "old.csv": "when,ip\n2015-05-17T11:05Z,a\n2015-05-17T10:05Z,a\n2015-05-17T10:06Z,b\n",
    "empty.csv": 'id\na\n""\na\n',
    "case.txt": " Ann\nann \nBO\n",
}


@pytest.fixture(autouse=True)
def files(sketchd):
    for name, data in FILES.items():
        Path(name).write_bytes(data.encode() if isinstance(data, str) else data)


def counts(answer):
    return {row["item"]: row["estimate"] for row in answer["results"]}


def groups(answer):
    return [(*each["labels"].values(), each["estimate"]) for each in answer["groups"]]


TOPS = {
    "access.log -c path": {"/a": 2, "/b": 1},
    "cut.log -c client": {"192.0.2.2": 4, "192.0.2.1": 3},
    "syslog.log -c 5 --no-header": {"cron:": 3, "sshd:": 2},
    "uniq.txt -c 2 --weight-column 1 --no-header": {"help": 100, "cart": 12, "home": 5},
    "w3c.log -c c-ip": {"192.0.2.1": 2},
    "logfmt.log -c level": {"info": 2, "error": 1},
    "ids.jsonl -c id --skip-bad-rows": {"a": 2},
    "banner.log -c page --skip-bad-rows": {"a": 2},
    "array.json -c page": {"home": 2, "cart": 1},
    "records.json -c eventName": {"Get": 2, "Put": 1},
    "two.csv -c page -c user": {"home\ta": 1, "cart\ta": 1},
    "excel.csv -c Stadt --encoding cp1252": {"Zürich": 2, "Köln": 1},
    "empty.csv -c id --keep-empty": {"a": 2, "": 1},
    "case.txt --trim --lower": {"ann": 2, "bo": 1},
    "access.log -c client --mask 24": {"192.0.2.0/24": 3},
    r"syslog.log --regex (?P<program>[a-z]+): -c program": {"cron": 3, "sshd": 2},
    "access.log -c client --where path=/b --exact": {"192.0.2.1": 1},
    "access.log -c path --where client!=192.0.2.1": {"/a": 1},
    "total.csv -c item --where amount>10 --where item~^[a-b] --totals count": {"b": 1},
}


@pytest.mark.parametrize("options", TOPS)
def test_top(sketchd, options):
    assert counts(sketchd(f"top {options} --json")) == TOPS[options]


@pytest.mark.parametrize(
    "options", ["spaces.log -c 1 --no-header", "access.log -c 1 --no-header", "strings.json"]
)
def test_distinct(sketchd, options):
    assert sketchd(f"distinct {options} --json")["estimate"] == 2


@pytest.mark.parametrize(
    ("command", "code", "words"),
    [
        ("top ids.jsonl -c id", 2, "line 2"),
        ("top empty.csv -c id", 2, "line 3"),
        ("top excel.csv -c Stadt", 2, "--encoding"),
        ("distinct quotes.tsv -c id", 2, "--no-quotes"),
        ("quantiles total.csv -c amount", 2, "line 5"),
        ("total total.csv --weight-column amount", 2, "line 5"),
        ("total total.csv -c amount --totals skip", 0, "--weight-column"),
        ("quantiles ./sizes.txt", 0, "1 missing value"),
        ("quantiles sizes.txt --skip-bad-rows", 0, "line 2"),
        ("quantiles two.csv -c page --skip-bad-rows", 2, "every row"),
        ("total two.csv --weight-column page --skip-bad-rows", 2, "every row"),
        ("top two.csv -c page --every 1h", 2, "--time-column"),
        ("top two.csv -c page --by user --exact", 2, "--by"),
        ("top old.csv -c ip --time-column when", 2, "--every"),
        ("top two.csv - --follow", 2, "--follow takes"),
        ("top --sketch any --every 1h", 2, "series"),
    ],
)
def test_what_is_said(sketchd, command, code, words):
    assert words in sketchd(command, code).err


@pytest.mark.parametrize(
    ("options", "values"),
    [("comma.csv 0 1 -c ms", [12.5, 30.25]), ("sizes.txt 0 1 --skip-bad-rows", [10, 30])],
)
def test_quantiles(sketchd, options, values):
    answer = sketchd(f"quantiles {options} --json")
    assert answer["total"] == 2
    assert [row["estimate"] for row in answer["results"]] == pytest.approx(values, rel=0.01)


def test_total_needs_no_keys(sketchd):
    assert sketchd("total ./two.csv").out == "2\t2\t2\n"
    assert sketchd("total access.log access.log.gz --weight-column bytes").out == "60\t60\t60\n"
    assert groups(sketchd("total ./access.log --by path --json")) == [("/a", 2), ("/b", 1)]
    assert sketchd("total ./access.log --where path=/c").out == "0\t0\t0\n"


def test_stretches_of_any_age_come_in_order(sketchd):
    expected = [("2015-05-17T10:00:00Z", 2), ("2015-05-17T11:00:00Z", 1)]
    for time in ("", "--time-column when"):
        assert groups(sketchd(f"distinct old.csv -c ip --every 1h {time} --json")) == expected
    said = sketchd("distinct access.log.gz -c client --every 1h")
    assert said.out == "2025-05-17T10:00:00Z\t1\t1\t1\n2025-05-17T11:00:00Z\t1\t1\t1\n"


def test_every_stretch_and_group_is_listed(sketchd):
    rows = "".join(f"{10**9 + 3600 * (n * 7 % 300)},{n}\n" for n in range(300))
    Path("many.csv").write_text(f"time,n\n{rows}")
    listed = groups(sketchd("total many.csv --every 1h --json"))
    assert len(listed) == 300 and listed == sorted(listed)
    assert len(sketchd("top many.csv -c time --by n").out.splitlines()) == 300
    assert "2 of 300" in sketchd("total many.csv --every 1h --limit 2").err


def test_stretches_follow_the_clock_of_the_zone(sketchd):
    start = 1_761_429_600  # midnight in Paris, on a Sunday of 25 hours
    Path("t.csv").write_text("time\n" + "".join(f"{start + 3600 * n}\n" for n in range(26)))

    def listed(every, zone):
        return groups(sketchd(f"total t.csv --every {every} --timezone {zone} --json"))

    days = [("2025-10-26T00:00:00+02:00", 25), ("2025-10-27T00:00:00+01:00", 1)]
    assert listed("1d", "Europe/Paris") == days
    assert listed("7d", "Europe/Paris") == [("2025-10-20T00:00:00+02:00", 25), days[1]]
    twice = [("2025-10-26T02:00:00+02:00", 1), ("2025-10-26T02:00:00+01:00", 1)]
    assert listed("1h", "Europe/Paris")[2:4] == twice
    assert listed("1h", "Asia/Kolkata")[0] == ("2025-10-26T03:00:00+05:30", 1)


def test_groups_are_saved_as_labels_and_added_to(sketchd):
    options = "-c client --every 1h --by path"
    first = groups(sketchd(f"distinct access.log {options} --spec hyperloglog --save s --json"))
    assert groups(sketchd("distinct s --by time --by path --order labels --json")) == first
    assert groups(sketchd(f"distinct s access.log {options} --json")) == first
    assert "labels time, path" in sketchd("distinct s access.log -c client", 2).err
    assert "not both" in sketchd(f"distinct s access.log {options} --where path=/a", 2).err


def test_nested_and_uuid_columns_of_parquet(sketchd):
    one = uuid.UUID(int=2**100)
    columns = {"user": [{"id": k} for k in "aab"], "id": pa.array([one.bytes] * 3, pa.uuid())}
    pyarrow.parquet.write_table(pa.table(columns), "t.parquet")
    assert counts(sketchd("top t.parquet -c user.id --json")) == {"a": 2, "b": 1}
    assert counts(sketchd("top t.parquet -c id --json")) == {str(one): 3}


@pytest.mark.parametrize("far", [2**62, 2**63 - 1, -(2**63) + 1])
def test_a_time_beyond_the_calendar_is_a_bad_row(sketchd, far):
    times = pa.array([10**15, far], pa.timestamp("us", "UTC"))
    pyarrow.parquet.write_table(pa.table({"t": times, "k": ["a", "b"]}), "t.parquet")
    command = "distinct t.parquet -c k --time-column t --every 1d"
    assert "row 2" in sketchd(command, 2).err
    assert groups(sketchd(f"{command} --skip-bad-rows --json")) == [("2001-09-09T00:00:00Z", 1)]


@pytest.mark.parametrize(
    ("line", "options"), [("k" * 10**6, ""), ("," * 4_000_000, "-c 1")], ids=["long", "wide"]
)
def test_huge_lines_meet_a_stated_limit(sketchd, line, options):
    Path("huge").write_text(f"a{line}\nb{line}\n")
    said = sketchd(f"top huge {options}", 2).err
    assert len(said) < 500 and any(limit in said for limit in ("65,536", "64 KiB", "100,000"))

"""Times, lists, addresses and wrappers in logs, and the digits of answers."""

import json
import os
from datetime import UTC, datetime
from pathlib import Path

import pytest

from app.readers import blocks

LINE = '192.0.2.1 - - [04/Mar/2025:09:00:00 +0000] "GET /a HTTP/1.1" 200 5 "-" "x y"'


def rows(result):
    return [line.split("\t") for line in result.out.splitlines()]


def syslog(days, written, copies=1):
    Path("syslog").write_text(
        "".join(f"{day} 10:00:00 web {day[:3]}: ok\n" * copies for day in days)
    )
    moment = datetime.fromisoformat(written).replace(tzinfo=UTC).timestamp()
    os.utime("syslog", (moment, moment))


def days_of(result):
    return [row[0][:10] for row in rows(result)]


@pytest.mark.parametrize("copies", [1, 20])
@pytest.mark.parametrize(
    ("days", "written", "expected"),
    [
        (["Jun 14", "Jun 15", "Jun 17"], "2025-06-13", ["2024-06-14", "2024-06-15", "2024-06-17"]),
        (["Jun 17", "Jun 14"], "2025-06-13", ["2024-06-14", "2024-06-17"]),
        (["Dec 31", "Jan  1", "Jan  9"], "2025-01-01", ["2023-12-31", "2024-01-01", "2024-01-09"]),
        (["Dec 31", "Jan  1", "Dec 30"], "2025-01-02", ["2024-12-30", "2024-12-31", "2025-01-01"]),
        (["Mar  1", "Mar  9", "Jan  2"], "2025-03-02", ["2024-03-01", "2024-03-09", "2025-01-02"]),
        (["Nov  1", "Mar  1", "Dec  1"], "2025-12-02", ["2025-03-01", "2025-11-01", "2025-12-01"]),
    ],
)
def test_a_run_of_lines_with_no_year_stays_together(sketchd, days, written, expected, copies):
    syslog(days, written, copies)
    assert days_of(sketchd("total syslog --every 1d")) == expected


def test_the_year_that_is_given_is_that_of_the_first_line(sketchd, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 700)
    syslog(["Dec 31", "Jan  1", "Feb 29"], "2025-06-13", copies=30)
    command = "total syslog --every 1d --year 2019"
    assert days_of(sketchd(command)) == ["2019-12-31", "2020-01-01", "2020-02-29"]
    assert days_of(sketchd(f"{command} --where 5=Jan:")) == ["2020-01-01"]


def test_lines_that_run_past_the_files_date_ask_for_the_year(sketchd, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 700)
    syslog(["Jun 14", "Jun 17"], "2025-06-13", copies=60)
    assert "--year" in sketchd("total syslog --every 1d --skip-bad-rows", code=2).err


@pytest.mark.parametrize("other", ["2025-03-04T23:30:00Z", "1741131000"])
@pytest.mark.parametrize("copies", [1, 20])
def test_times_with_and_without_a_zone_need_one(sketchd, other, copies):
    Path("t.csv").write_text("time,k\n" + f"2025-03-04 23:30:00,a\n{other},b\n" * copies)
    assert "--timezone" in sketchd("total t.csv --every 1d", code=2).err
    found = days_of(sketchd("total t.csv --every 1d --timezone Asia/Tokyo"))
    assert found == ["2025-03-04", "2025-03-05"]


def test_a_unix_time_is_read_only_where_its_unit_is_beyond_doubt(sketchd):
    Path("t.jsonl").write_text('{"ts": 1741131000000}\n')
    result = sketchd("total t.jsonl --every 1d")
    assert (days_of(result), result.err) == (["2025-03-04"], "")
    Path("t.jsonl").write_text('{"ts": 17411310000}\n')
    assert "--time-format" in sketchd("total t.jsonl --every 1d", code=2).err


def test_logfmt_has_its_own_time_with_no_column_named(sketchd):
    Path("app.log").write_text("ts=2025-03-04T10:00:00Z level=info\n" * 2)
    assert rows(sketchd("total app.log --every 1d")) == [["2025-03-04T00:00:00Z", "2", "2", "2"]]


@pytest.mark.parametrize("start", [LINE, "at=info a=1 b=2 c=3"])
@pytest.mark.parametrize("times", ["0.002 : 2.000", "0.002, 2.000", "- : 2.000", "1, 2 : -, 3"])
def test_a_list_of_upstream_times_is_one_cell_and_no_number(sketchd, start, times):
    Path("a.log").write_text(f'{start} urt={times} rt=3\n{start} urt="{times}" rt=3\n')
    assert rows(sketchd("top a.log -c urt -c rt")) == [["2", "2", "2", f"{times}\\t3"]]
    assert f"line 1: the value '{times}'" in sketchd("sum a.log -c urt", code=2).err


def test_a_list_does_not_shift_the_fields_after_it(sketchd):
    Path("a.log").write_text(f"{LINE} 10.0.0.1:80, 10.0.0.2:80 0.1, 0.2 id\n{LINE} - - id\n")
    assert rows(sketchd("top a.log -c extra3")) == [["2", "2", "2", "id"]]


def test_an_ipv6_address_may_have_a_port_with_no_brackets(sketchd):
    hosts = ["2001:db8:1:2:3:4:5:6:50718", "2001:db8:1:2:3:4:5:6:80", "2001:db8:1::6:50718"]
    Path("hosts").write_text("\n".join([*hosts, "[2001:db8:1::6]:80", "2001:db8:1::6"]))
    assert rows(sketchd("top hosts --mask 24")) == [["5", "5", "5", "2001:db8:1::/48"]]


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("name", ["page.json", "page"])
def test_a_wrapper_and_its_records_that_both_fit_are_refused(sketchd, indent, order, name):
    fields = [("id", "r"), ("data", [{"id": "a"}, {"id": "a"}])]
    Path(name).write_text(json.dumps(dict(fields[::order]), indent=indent))
    error = sketchd(f"top {name} -c id", code=2).err
    assert "'data.id'" in error and "'.id'" in error
    assert rows(sketchd(f"top {name} -c data.id")) == [["2", "2", "2", "a"]]
    assert rows(sketchd(f"top {name} -c .id")) == [["1", "1", "1", "r"]]
    assert "'data'" in sketchd(f"total {name}", code=2).err


@pytest.mark.parametrize(("late", "path"), [("id", "'.id'"), ("more", "'more.id'")])
def test_a_rival_to_the_records_may_come_late(sketchd, late, path):
    records = [{"id": "a", "pad": "x" * 1000}] * 1100
    Path("page.json").write_text(json.dumps({"data": records, late: records[:1]}))
    assert path in sketchd("top page.json -c id", code=2).err


def test_each_of_several_lines_is_a_record_whatever_it_holds(sketchd):
    Path("orders.json").write_text('{"id":"r","items":[{"id":"a"}]}\n' * 2)
    for option in ("", "--format json"):
        assert rows(sketchd(f"top orders.json -c id {option}")) == [["2", "2", "2", "r"]]


def test_a_null_in_a_list_is_left_out_and_counted(sketchd):
    Path("t.jsonl").write_text('{"t":["a",null,"b"]}\n{"t":[null,"a"]}\n')
    result = sketchd("top t.jsonl -c t")
    assert rows(result) == [["2", "2", "2", "a"], ["1", "1", "1", "b"]]
    assert "left out 2 " in result.err


@pytest.mark.parametrize("spec", ["ddsketch", "tdigest"])
@pytest.mark.parametrize("least", [1e-7, 0.1234567, 1000.1, -1234567.1, 1e25])
def test_printed_bounds_hold_and_close_quantiles_differ(sketchd, spec, least):
    Path("n").write_text("".join(f"{least * (1 + n * 1e-8)!r}\n" for n in range(5)))
    command = f"quantiles n 0 0.5 0.9999999 --spec {spec} --decimal ."
    exact = sketchd(f"{command} --json")["results"]
    printed = [list(map(float, row)) for row in rows(sketchd(command))]
    for (q, estimate, lower, upper), row in zip(printed, exact, strict=True):
        assert q == row["q"]
        assert lower <= row["lower"] <= row["upper"] <= upper
        assert lower <= estimate <= upper
    assert len({row[1] for row in printed}) == len({row["estimate"] for row in exact})

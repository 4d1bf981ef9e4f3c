"""Files as real programs write them, and hints that must lead to the right answer."""

import json
from datetime import datetime
from pathlib import Path

import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest

TRAIL = [{"name": "Get", "arn": "x"}, {"name": "Put", "error": "Denied"}]
BALANCER = 'https 2025-05-17T10:05:03.186641Z app/x 192.0.2.1:2817 200 "curl/7, x"\n'
FILES = {
    "trail.json": json.dumps({"Records": TRAIL}, indent=1),
    "rare.json": json.dumps({"Records": TRAIL[:1] * 200 + TRAIL}),
    "array.jsonl": json.dumps(TRAIL, indent=1),
    "lines.log": "\n".join(map(json.dumps, TRAIL)),
    "balancer.log": BALANCER * 2,
    "times.csv": "when,ip\n2025-05-17 10:05:00,192.0.2.1\n2025-05-17 12:05:00,2001:db8:1:2::1\n",
    "thousands.csv": "k,w\na,1.200\nb,3\n",
    "floats.jsonl": '{"k": "a", "w": 3.000}\n',
    "pairs.log": "level=info msg=a\nlevel=info msg=b\n",
    "w3c.log": "#Version: 1.0\n#Fields: date c-ip\n" + "2025-01-01 192.0.2.1\n" * 2,
    "long.txt": "k" * 70_000 + "\n",
}


@pytest.fixture(autouse=True)
def files(sketchd):
    for name, text in FILES.items():
        Path(name).write_text(text)


@pytest.mark.parametrize(
    ("options", "counts"),
    [
        ("trail.json -c name --where error=Denied", {"Put": 1}),
        ("trail.json -c arn --where name=Get", {"x": 1}),
        ("trail.json -c error --keep-empty", {"": 1, "Denied": 1}),
        ("rare.json -c error --skip-bad-rows", {"Denied": 1}),
        ("rare.json -c name --where error=Denied", {"Put": 1}),
        ("array.jsonl -c name", {"Get": 1, "Put": 1}),
        ("balancer.log -c 4 --mask 24", {"192.0.2.0/24": 2}),
        ("times.csv -c ip --mask 16,48", {"192.0.0.0/16": 1, "2001:db8:1::/48": 1}),
        ("times.csv -c ip --where when<2025-05-17T09:00:00Z --timezone +02:00", {"192.0.2.1": 1}),
        ("thousands.csv -c k --weight-column w --decimal ,", {"a": 1200, "b": 3}),
        ("floats.jsonl -c k --weight-column w", {"a": 3}),
        ("long.txt --max-key-bytes 70000", {"k" * 70_000: 1}),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_top(sketchd, options, counts):
    rows = [line.split("\t") for line in sketchd(f"top {options}").out.splitlines()]
    assert {row[3]: int(row[0]) for row in rows} == counts


@pytest.mark.parametrize(
    ("command", "code", "said", "unsaid"),
    [
        ("top thousands.csv -c k --weight-column w --skip-bad-rows", 2, "--decimal", "skip"),
        ("top pairs.log -c levl", 2, "'level'", "--keep-empty"),
        ("top trail.json", 2, "--column", "--format lines"),
        ("top trail.json -c name --where eror!=x", 2, "no field 'eror'", "--skip"),
        ("top long.txt", 2, "--max-key-bytes", "kkkk"),
        ("distinct ./long.txt", 0, "", "bytes"),
        ("distinct times.csv -c ip --every 1h", 0, "taken as UTC", "has no zone"),
    ],
)
def test_hints(sketchd, command, code, said, unsaid):
    told = sketchd(command, code).err
    assert said in told and unsaid not in told


@pytest.mark.parametrize("name", ["trail.json", "lines.log", "w3c.log", "times.csv", "t.parquet"])
def test_total_counts_rows_with_no_column_named(sketchd, name):
    pyarrow.parquet.write_table(pa.table({"a": [None, 1], "b": [[1, 2, 3], []]}), "t.parquet")
    assert sketchd(f"total ./{name}").out.split() == ["2"] * 3


def test_an_int96_key_has_nine_decimals(sketchd):
    table = pa.table({"t": [datetime(9999, 12, 31, 0, 0, 1, 5)]})
    pyarrow.parquet.write_table(table, "t.parquet", use_deprecated_int96_timestamps=True)
    assert sketchd("top t.parquet").out.endswith("\t9999-12-31 00:00:01.000005000\n")


def test_the_sheet_is_the_one_with_the_columns(sketchd):
    book = openpyxl.Workbook()
    book.active.append(["Exported in May"])
    sheet = book.create_sheet("Visits")
    sheet.append(["page", "hits"])
    sheet.append(["home", 3])
    book.save("book.xlsx")
    told = sketchd("top book.xlsx -c page --weight-column hits")
    assert told.out == "3\t3\t3\thome\n" and "reading the sheet 'Visits'" in told.err

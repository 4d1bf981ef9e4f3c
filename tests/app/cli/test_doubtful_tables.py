"""What a table shows beyond doubt is read, and anything else names the flag that settles it."""

import io
import json
import re
import zipfile
from datetime import date
from pathlib import Path

import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest

MANY = "x,0\n" * 300  # enough for the fast parser
DOCKER = """\
CONTAINER ID   IMAGE     CREATED       STATUS       PORTS    NAMES
4c01db0b339c   nginx     2 hours ago   Up 2 hours   80/tcp   web
d7886598dbe2   redis     3 days ago    Up 3 days             cache
"""
PS = """\
USER         PID %CPU    VSZ   RSS TTY      STAT COMMAND
root           1  0.0 167744 11904 ?        Ss   /sbin/init splash
ann         4242  1.5 1186259844 304112 ?   Sl   chrome --type=renderer
"""
DF = """\
Filesystem     1K-blocks    Used Use% Mounted on
/dev/sda1       41152736 9000000  23% /
tmpfs              65536       0   0% /dev/shm
"""


@pytest.fixture
def run(sketchd):
    def run(data, command, code=0, name="t"):
        Path(name).write_bytes(data.encode() if isinstance(data, str) else data)
        verb, _, options = command.partition(" ")
        return sketchd(f"{verb} ./{name} {options}", code)

    return run


@pytest.fixture
def top(run):
    def top(data, options):
        return {r["item"]: r["estimate"] for r in run(data, f"top {options} --json")["results"]}

    return top


def figure(told):
    """A sum is an estimate, to within 1%."""
    return pytest.approx(float(told.out.split()[0]), rel=0.01)


def workbook(*sheets, edit=lambda name, xml: xml):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(file := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, edit(name, old.read(name).decode()))
    return file.getvalue()


def as_sheet(text):
    rows = [line.split(",") for line in text.splitlines()]
    return workbook([[int(cell) if cell.isdigit() else cell for cell in row] for row in rows])


SAVED = pytest.mark.parametrize(
    "save",
    [str, lambda text: text.replace(",", "\t"), lambda text: text.replace(",", " "), as_sheet],
    ids=["csv", "tsv", "fields", "xlsx"],
)


@SAVED
def test_a_number_is_a_position_and_a_first_row_of_data_counts(run, top, save):
    assert top(save("alice,1\nbob,2\nalice,3\n"), "-c 1") == {"alice": 2, "bob": 1}
    assert figure(run(save("1,70\n2,10\n3,50\n"), "sum -c 2")) == 130
    assert top(save("name,1\nalice,2\nbob,3\n"), "-c 1 --header") == {"alice": 1, "bob": 1}
    assert figure(run(save("who,ms\na,70\nb,10\n"), "sum -c 2")) == 80


@SAVED
@pytest.mark.parametrize("text", ["ann,red\nbo,blue\n", "land,2024\nno,5\n", "0,1\n7,5\n"])
def test_a_first_row_that_could_be_either_is_asked_about(run, top, save, text):
    assert "--header or --no-header" in run(save(text), "top -c 1", 2).err
    assert [len(top(save(text), f"-c 1 --{flag}")) for flag in ("header", "no-header")] == [1, 2]


@pytest.mark.parametrize("save", [str, as_sheet])
def test_a_cell_further_down_is_not_taken_for_the_header(run, save):
    assert "could be a header" in run(save("page,n\na,1\nhome,3\nb,2\n"), "top -c home", 2).err


def test_a_number_is_a_position_in_parquet(top):
    pyarrow.parquet.write_table(pa.table({"k": ["a"], "1": ["b"]}), file := io.BytesIO())
    assert top(file.getvalue(), "-c 1") == {"a": 1}


@SAVED
@pytest.mark.parametrize(
    ("rows", "number", "whole"),
    [
        ("a,1\nb,2\nSubtotal,3\nc,4\nTotal,7\n", 4, 17),
        ("a,1\nb,2\nc,4\nTotal,7\n", 5, 14),
        ("a,1\nb,2\nc,4\nTOTAL:,8\n", 5, 15),
        ("Total,7\na,1\nb,2\nc,4\n", 2, 14),
        ("a,1\nb,2\nGesamt,3\nc,4\n", 4, 10),
    ],
)
def test_a_row_of_totals_is_refused_until_a_flag_settles_it(run, save, rows, number, whole):
    data, command = save(f"k,n\n{rows}"), "total --weight-column n"
    assert re.search(rf"(line|row) {number}: .*--totals", run(data, command, 2).err)
    assert figure(run(data, f"{command} --totals skip")) == 7
    assert figure(run(data, f"{command} --totals count")) == whole


@pytest.mark.parametrize(
    "text",
    [
        "k,n\na,1\nb,2\n,3\n",
        "k,n\n" + MANY * 2000 + ",0\n",
        "k,n\na,1\nb,2\nEast Total,3\nc,9\n",
        "area,k,n\nE,a,1\nE,b,2\nE,Total,3\nW,c,9\n",
        "k,n\n" + MANY * 2000 + "Total,0\nSource: us,\n",
    ],
    ids=["unlabelled", "unlabelled and long", "named", "second column", "long"],
)
def test_other_rows_of_totals(run, text):
    assert "--totals" in run(text, "top -c k", 2).err


@pytest.mark.parametrize(
    ("text", "answer"),
    [
        ("k,cur,n\n" + "a,USD,2\n" * 1500 + "Total,USD,3000\n", 3000),
        ("k,cur,n\n" + "a,USD,2\n" * 1500 + "Grand Total,USD,3000\n", 3000),
        ("k,cur,n\n" + "a,USD,2\n" * 1500 + ",,3000\n", 3000),
        ("k,n\n" + "a,2\n" * 1500 + "Total,3000\nAverage,2\n", 3000),
        ("year,k,n\n2024,Total,5\n2024,a,2\n2024,b,3\n2025,Total,9\n2025,a,4\n2025,b,5\n", 14),
        ("k,n\na,2\nb,4\nAverage,3\nTotal,6\nMax,4\n", 6),
        ("k,n\na,10\nb,25\nc,7\nAll regions,42\n", 42),
        ("k,n\nUp,5\nTotal Recall,9\nHeat,7\nTotal,21\n", 21),
    ],
    ids=range(8),
)
def test_totals_among_text_statistics_and_titles(run, text, answer):
    assert "--totals" in run(text, "total --weight-column n", 2).err
    assert figure(run(text, "total --weight-column n --totals skip")) == answer


def test_a_title_that_sums_nothing_is_a_key(top):
    assert len(top("film,n\nUp,5\nAll Saints,2\nHeat,7\nTotal Recall,9\n", "-c film")) == 4


@pytest.mark.parametrize(
    "text",
    [
        "store,101,102,103\nA,5,6,7000\nB,8,9,1\n",
        "product,10,20\na,1,2\nb,3,4\n",
        "user,action,result\nbob,login,ok\nann,logout,ok\nuser,login,failed\n",
        "Mexico City\nParis\nRome\nParis\n",
    ],
)
def test_a_first_row_with_signs_of_both_is_asked_about(run, text):
    assert "--header or --no-header" in run(text, "top -c 1", 2, name="t.csv").err


def test_lines_whose_commas_are_their_own_need_no_flag(run, top):
    assert figure(run("1,234.50\n2,469.00\n3,703.50\n", "sum")) == 7407
    assert len(top("https://a.com/x?a=1,2\nhttps://b.com/?q=1,3\n", "")) == 2
    assert len(top("".join(f"2025-01-01 10:00:0{n},120 INFO go\n" for n in range(9)), "")) == 9
    assert figure(run("USER PID\nroot 1\nbob 2\n", "total --header")) == 2


def test_a_key_called_total_is_counted_among_other_keys(run, top):
    assert top("k,n\na,1\ntotal,5\nb,2\ntotal,8\n", "-c k --weight-column n")["total"] == 13
    assert top("id,k,who\n1,a,x\n2,b,y\n3,total,z\n", "-c k")["total"] == 1
    assert top("k\na\ntotal\n", "-c k")["total"] == 1
    assert "--totals" in run(" 3 a.py\n 4 b.py\n 7 total\n", "sum -c 1", 2).err


@pytest.mark.parametrize(
    ("text", "flag", "answer"),
    [
        ("k;v\na;1,234\n", "--decimal ,", 1.234),
        ('k,v\na,"1,234"\n', "--decimal .", 1234),
        ('k,v\na,1.234\nb,"1,234"\n', "--decimal .", 1235.234),
        ('{"v":1.234}\n{"v":"12,5"}\n', "--decimal ,", 1246.5),
        ("k,v\na,12%\nb,0.5\n", "--percent fraction", 0.62),
        ("k,v\na,0.5\nb,12%\n", "--percent number", 12.5),
        ("k,v\na,(12)\nb,2\n", "--accounting", -10),
    ],
)
def test_a_number_with_two_meanings_is_not_even_skipped(run, text, flag, answer):
    assert flag.split()[0] in run(text, "sum -c v --skip-bad-rows", 2).err
    assert figure(run(text, f"sum -c v {flag}")) == answer


@pytest.mark.parametrize(
    ("cells", "answer"), [("1.234 2.345", 3.579), ("12% 0 3%", 15), ("$5 ($2) 1", 4)]
)
def test_a_number_with_one_meaning_needs_no_flag(run, cells, answer):
    told = run("k,v\n" + "".join(f"a,{cell}\n" for cell in cells.split()), "sum -c v")
    assert figure(told) == answer and "--" not in told.err


@pytest.mark.parametrize("command", ["sum -c v", "total --weight-column v"])
def test_missing_numbers_are_left_out_and_counted(run, command):
    cells = ["3", "", "n/a", "NULL", "NA", "NaN", "-", "4"]
    told = run("k,v\n" + "".join(f"a,{cell}\n" for cell in cells), command)
    assert figure(told) == 7 and "6 missing values; the first is in line 3" in told.err
    pyarrow.parquet.write_table(pa.table({"v": [3, None, float("nan"), 4]}), file := io.BytesIO())
    for data in (file.getvalue(), '{"v":3}\n{"v":null}\n{"v":""}\n{"v":4}\n'):
        told = run(data, command)
        assert figure(told) == 7 and "2 missing values" in told.err
    assert "'slow'" in run("k,v\na,slow\n", command, 2).err


def test_a_null_in_a_list_costs_only_itself(run):
    told = run('{"t":["a",null,"b"]}\n', "top -c t")
    assert len(told.out.splitlines()) == 2 and "1 missing value" in told.err


@pytest.mark.parametrize("above", ["", MANY, '0,"High Street\nYork"\n' * 150], ids=range(3))
def test_a_stray_quote_that_joins_rows_is_refused(run, top, above):
    text = f'id,title\n{above}1,"Open\n2,b\n3,shut"\n'
    assert "--no-quotes if they are, or --quotes" in run(text, "top -c id --skip-bad-rows", 2).err
    assert "2" in top(text, "-c id --no-quotes --skip-bad-rows")
    assert "2" not in top(text, "-c id --quotes")


def test_a_backslash_does_not_escape_a_quote(run):
    assert 'writes as ""' in run('k,n\n"say \\"hi\\", x",1\n', "top -c k", 2).err


@pytest.mark.parametrize("above", ["", MANY], ids=range(2))
@pytest.mark.parametrize("end", ["\r\n", "\r", "\n"])
def test_line_ends_in_a_quoted_key_stay_as_written(top, above, end):
    keys = ["a\r\nb", "a\nb", "a\rb"]
    text = f"k,n\n{above}".replace("\n", end) + "".join(f'"{key}",1{end}' for key in keys)
    assert top(text, "-c k").keys() - {"x"} == {*keys}


@pytest.mark.parametrize("column", ["IMAGE", "STATUS", "NAMES", "5"])
def test_columns_whose_cells_hold_blanks_are_refused(run, column):
    assert "--regex" in run(DOCKER, f"top -c {column}", 2).err


def test_columns_that_line_up_are_read(run, top):
    assert top(PS, "-c STAT") == {"Ss": 1, "Sl": 1}
    assert "/sbin/init splash" in top(PS, "-c COMMAND")
    assert top(DF, "-c Use%") == {"23%": 1, "0%": 1}
    assert top(DOCKER, "-c 2 --header") == {"nginx": 1, "redis": 1}
    as_many = "CONTAINER ID   STATUS\n4c01db0b339c   Up (Paused)\n"
    assert "--regex" in run(as_many, "top -c STATUS", 2).err
    with_a_gap = "ID   STATUS       PORTS    NAMES\nab   Up Paused             web\n"
    assert "--regex" in run(with_a_gap, "top -c PORTS", 2).err


def test_marks_within_a_logs_phrases_make_no_table(run, top):
    assert top("[pid: 1|app: 0] GET /a\n" * 3, "-c 2") == {"1|app:": 3}
    assert top("1 Mozilla (X11; Linux)\n2 Opera (Mac; Intel)\n", "-c 1") == {"1": 1, "2": 1}
    assert "--format fields" in run("GET /a,b 200\nPUT /c,d 404\n", "top -c 2", 2).err


def test_whole_lines_of_a_table_must_be_confirmed(run, top):
    assert "--format lines" in run("k,n\na,1\n", "top", 2).err
    assert len(top("k,n\na,1\n", "--format lines")) == 2
    assert len(top("Mozilla (X11; Linux)\nOpera (Mac; Intel)\n", "")) == 2
    assert figure(run("k,n\na,1\n", "total")) == 1


@pytest.mark.parametrize("column", ["k", "1"])
def test_two_sheets_that_both_fit_are_refused(run, top, column):
    data = workbook([["k", "n"], ["a", 1]], [["k", "n"], ["b", 2]])
    assert "--sheet" in run(data, f"top -c {column}", 2).err
    assert top(data, f"-c {column} --sheet 2") == {"b": 1}


@pytest.mark.parametrize("number", [31, 57, 81])
def test_a_date_in_a_built_in_local_format(top, number):
    def edit(_, xml):
        return xml.replace('<xf numFmtId="164"', f'<xf numFmtId="{number}"')

    assert top(workbook([["k"], [date(2025, 3, 1)]], edit=edit), "-c k") == {"2025-03-01": 1}


def test_a_workbooks_escapes_are_undone_once(top):
    data = workbook([["k"], ["a_x000D_b"], ["_x005F_x000D_"]])
    assert top(data, "-c k").keys() == {"a\rb", "_x000D_"}


def test_escapes_in_shared_texts_as_excel_writes_them(top):
    office = "application/vnd.openxmlformats-officedocument.spreadsheetml"
    part = f'<Override PartName="/xl/texts.xml" ContentType="{office}.sharedStrings+xml"/>'

    def edit(_, xml):
        return re.sub(r't="n"(><v>\d<)', r't="s"\1', xml).replace("</Types>", f"{part}</Types>")

    with zipfile.ZipFile(file := io.BytesIO(workbook([["k"], [0], [1]], edit=edit)), "a") as book:
        book.writestr(
            "xl/texts.xml",
            '<sst xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main">'
            "<si><t>a_x000D_b</t></si><si><t>_x005F_x000D_</t></si></sst>",
        )
    assert top(file.getvalue(), "-c k").keys() == {"a\rb", "_x000D_"}


def test_a_strict_workbook_is_called_so(run):
    def edit(_, xml):
        usual = "schemas.openxmlformats.org/spreadsheetml/2006/main"
        return xml.replace(usual, "purl.oclc.org/ooxml/spreadsheetml/main")

    assert "Strict Open XML" in run(workbook([["k"], ["a"]], edit=edit), "top -c k", 2).err


@pytest.mark.parametrize("is_int96", [True, False])
@pytest.mark.parametrize("zone", [None, "UTC"])
def test_a_key_beyond_the_calendar_is_a_bad_row(run, top, is_int96, zone):
    table = pa.table({"t": pa.array([0, 288_030 * 31_556_952 * 10**6], pa.timestamp("us", zone))})
    file = io.BytesIO()
    pyarrow.parquet.write_table(table, file, use_deprecated_int96_timestamps=is_int96)
    assert "row 2" in run(file.getvalue(), "top -c t", 2).err
    assert [key[:4] for key in top(file.getvalue(), "-c t --skip-bad-rows")] == ["1970"]


@pytest.mark.parametrize("names", ["time_local", "time_iso8601 time_local", "StartUTC StartLocal"])
def test_the_times_of_nginx_and_traefik_need_no_flag(run, names):
    line = json.dumps(dict.fromkeys(names.split(), "2025-03-04T10:00:00Z")) + "\n"
    assert run(line * 2, "total --every 1d").out.startswith("2025-03-04T00:00:00Z\t2")
